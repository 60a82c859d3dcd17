"""RUV*: any way of filling in the unwanted part of Y2 at the genes that are not controls."""

import copy
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ruv_sc._core.inference.posterior import Draws, Posterior
from ruv_sc._core.linalg import principal_axes, signs
from ruv_sc._core.linear.estimators import ruv4
from ruv_sc._core.linear.factor_analysis import FactorAnalysis, svd
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Estimate, Floats, Mask
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint, progress

Imputer: TypeAlias = Callable[[Floats], ArrayLike]

_MOST_HELD_OUT = 40
_HARD_IMPUTE_STEPS = 500


def ruv_star(data: Rotated, q: int, imputer: Imputer) -> Estimate | Posterior:
    k2, other = len(data.y2), ~data.control
    # An imputer need not be indifferent to the rotation's basis, which depends on the order of the samples.
    turn = _canonical_turn(data.y2[:, data.control])
    y = np.vstack([turn @ data.y2, _canonical_rows(data.y3)])
    filled = _impute(imputer, y.copy(), k2, other)
    effect = data.y2[:, other] - turn.T @ filled
    if filled.ndim == 3:
        draws = Draws(effect, np.full((len(effect), 1), 1 / len(effect)))
        return Posterior(*draws.moments(), len(data.y3) - q, draws, diagnostics={"n_imputations": len(effect)})
    errors, n_held_out = _held_out_errors(imputer, y, k2, other)
    full, sigma2 = np.full(data.y2.shape, np.nan), np.full(len(other), np.nan)
    # A held-out row has an average leverage on the factors. Y2 has its own, which is large under confounding.
    full[:, other], sigma2[other] = effect, errors * (1 - q / len(data.y3))
    df = min(n_held_out, len(data.y3) - q)
    return Estimate(full, sigma2, df, ruv4(data, q, svd).unscaled, reports_controls=False)


def _canonical_turn(rows: Floats) -> Floats:
    axes = np.linalg.eigh(rows @ rows.T)[1].T
    return axes * signs(axes @ rows)[:, None]


def _canonical_rows(y3: Floats) -> Floats:
    """Return Y3 in a basis that its Gram matrix alone decides, with every principal axis spread over all rows."""
    principal = principal_axes(y3, min(y3.shape))[0].T @ y3
    if len(principal) == 0:
        return y3
    mixed = fft.idct(principal * signs(principal)[:, None], n=len(y3), axis=0, norm="ortho")
    # Without these fixed signs the first axis would be a constant, which an imputer could learn from the other rows.
    mixed *= np.random.default_rng(0).permutation(np.resize([1.0, -1.0], len(y3)))[:, None]
    return mixed


def _impute(imputer: Imputer, y: Floats, k2: int, other: Mask) -> Floats:
    checkpoint()
    y[:k2, other] = np.nan
    filled = np.asarray(imputer(y), dtype=np.float64)
    if filled.shape[-2:] != y.shape or filled.ndim > 3 or filled.size == 0:
        raise InputError(
            f"The imputer must return the filled matrix of shape {y.shape}, or a stack of them, but gave the shape "
            f"{filled.shape}."
        )
    block = filled[..., :k2, :][..., other]
    if not np.isfinite(block).all():
        raise InputError("The imputer left NaN or infinite values in the missing block. It must fill all of it.")
    if block.ndim == 3 and len(block) > 1 and not np.ptp(block, axis=0).any():
        raise InputError("The imputer's stack holds one imputation many times. Return it once, or draw them at random.")
    return block[0] if block.ndim == 3 and len(block) == 1 else block


def _held_out_errors(imputer: Imputer, y: Floats, k2: int, other: Mask) -> tuple[Floats, int]:
    """Return each gene's mean squared error when a residual row, which holds no effect, is imputed in place of Y2."""
    rows = np.unique(np.linspace(k2, len(y) - 1, _MOST_HELD_OUT).round().astype(int))
    total = np.zeros(other.sum())
    with progress(len(rows), "Held-out rows") as done, hold_warnings():
        for row in rows:
            trial = y.copy()  # rows of zeros keep the shape that the imputer has seen
            trial[:k2], trial[row] = 0, 0
            trial[0] = y[row]
            total += (y[row, other] - _impute(imputer, trial, k2, other)[0]) ** 2
            done(1)
    return total / len(rows), len(rows)


def _blocks(y: Floats) -> tuple[int, Mask]:
    """Return k2 and the controls, read off the missing block."""
    control = ~np.isnan(y[0])
    return int(np.isnan(y[:, control.argmin()]).sum()), control


def hard_impute(y: Floats, q: int) -> Floats:
    """Return `y` with the block filled from its own best rank-q fit, once that settles (Mazumder et al. 2010).

    Each step solves for the top rows' scores on the controls outright, which has the same fixed point as filling
    in the fit but needs far fewer steps when the controls are few.
    """
    k2, control = _blocks(y)
    source, fit = y[k2:], np.zeros_like(y[:k2])
    for _ in range(_HARD_IMPUTE_STEPS):
        checkpoint()
        alpha = principal_axes(source, q)[0].T @ source
        previous, fit = fit, np.linalg.lstsq(alpha[:, control].T, y[:k2, control].T)[0].T @ alpha
        np.copyto(y[:k2], fit, where=~control)
        if np.linalg.norm(fit - previous) <= 1e-7 * np.linalg.norm(fit):
            break
        source = y
    else:
        warn(notices.imputation_unsettled())
    return y


def functional(y: Floats, q: int, analyse: FactorAnalysis, predictor: Any) -> Floats:
    """Return `y` filled by RUVfun, which learns each row of Y2 from the controls' loadings and predicts the rest."""
    k2, control = _blocks(y)
    features = analyse(y[k2:], q)[1].T
    for row in y[:k2]:
        if q == 0 or not row[control].any():
            row[~control] = 0
        elif predictor is None:
            row[~control] = features[~control] @ np.linalg.lstsq(features[control], row[control])[0]
        else:
            model = copy.deepcopy(predictor)
            model.fit(features[control], row[control])
            predicted = np.ravel(model.predict(features[~control]))
            if len(predicted) != (~control).sum():
                raise InputError(f"predictor must predict one value for each gene, but gave {len(predicted)} values.")
            row[~control] = predicted
    return y
