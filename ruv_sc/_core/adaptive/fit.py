"""The adaptive method, put together: its limits, the contrasts, the joint test and the diagnostics."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.anchor import anchor
from ruv_sc._core.adaptive.doubts import OUTLYING, warn_of_doubts
from ruv_sc._core.adaptive.factors import leading_factors
from ruv_sc._core.adaptive.regression import regress
from ruv_sc._core.adaptive.tails import draw_scores, shuffle, tail_df
from ruv_sc._core.adaptive.whitening import Whitened, whiten
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._errors import InputError

_GENES_PER_ROW = 4
_LEAST_GENES = 50
_MOST_ROWS = 1000


@dataclass(frozen=True)
class _Contrast:
    """The fit of one combination, of length 1, of the rows of Y2."""

    unwanted: Floats  # slopes, then the level
    effect: Floats
    variance: Floats
    df: float
    converged: bool
    diagnostics: dict[str, float]


def adaptive(data: Rotated, rng: np.random.Generator) -> Effects:
    """Effects, standard errors and the joint test, with no number of factors to choose."""
    _check_size(*data.y3.shape)
    white = whiten(data.y3, data.mean)
    scores = draw_scores(data, rng)
    axes = _principal_axes(data.y2, white)
    along = [_fit(data, white, axis, scores) for axis in axes]
    effects = np.array([fit.effect for fit in along])

    # Estimates come from the axes, so that contrasts add up. Each contrast has noise of its own, though, so it is also
    # fitted alone, and its variance is the estimate's mean squared error under that fit.
    lengths = np.linalg.norm(data.contrasts, axis=1, keepdims=True)
    directions = data.contrasts / lengths
    effect = directions @ axes.T @ effects
    if len(axes) == 1:
        alone, signs = along * len(directions), directions @ axes.T
    else:
        alone, signs = [_fit(data, white, direction, scores) for direction in directions], np.ones_like(lengths)
    variance = np.array([fit.variance for fit in alone]) + (effect - signs * [fit.effect for fit in alone]) ** 2

    diagnostics = {name: np.array([fit.diagnostics[name] for fit in alone]) for name in alone[0].diagnostics}
    warn_of_doubts(int(data.control.sum()), diagnostics, all(f.converged for f in along + alone))
    return Effects(
        coef=lengths * effect,
        se=lengths * np.sqrt(variance),
        df=np.outer([fit.df for fit in alone], np.ones(effect.shape[1])),
        f_stat=(effects**2 / [fit.variance for fit in along]).mean(axis=0),
        f_df=np.full(effect.shape[1], min(fit.df for fit in along)),
        factors=leading_factors(white, axes.T @ [fit.unwanted for fit in along]),
        diagnostics=diagnostics,
    )


def _check_size(n3: int, p: int) -> None:
    if n3 > _MOST_ROWS:
        raise InputError(
            f"The adaptive method takes at most {_MOST_ROWS:,} residual degrees of freedom, and this design has "
            f"{n3:,}. If the rows are cells, sum them with pp.pseudobulk; otherwise use tl.ruvb or tl.cate."
        )
    if p < (needed := max(_GENES_PER_ROW * n3, _LEAST_GENES)):
        raise InputError(
            f"The adaptive method learns from many more genes than samples: {n3:,} residual degrees of freedom need "
            f"at least {needed:,} genes, and there are {p:,}. Fit more genes, or use tl.ruvb."
        )


def _principal_axes(y2: Floats, white: Whitened) -> Floats:
    """A basis for the term that does not depend on its coding, and that keeps large effects apart from small ones."""
    if len(y2) == 1:
        return np.ones((1, 1))
    root = np.sqrt(white.s2)
    x, y = np.vstack([white.w, np.ones(len(root))]) / root, y2 / root
    residual = y - np.linalg.lstsq(x @ x.T, x @ y.T)[0].T @ x
    return np.linalg.eigh(residual @ residual.T)[1].T


def _fit(data: Rotated, white: Whitened, direction: Floats, scores: Floats) -> _Contrast:
    y, control = direction @ data.y2, data.control
    tails = tail_df(data, white, shuffle(data, white, direction, scores))
    fit = regress(y, white, control, tails)
    held = anchor(fit, white, control)
    correction = held.change[:-1] @ white.w + held.change[-1]
    effect = fit.residual - correction

    cov = held.cov
    fit_variance = fit.variance + np.einsum("ij,ij->j", cov[:-1, :-1] @ white.w, white.w)
    fit_variance += 2 * cov[-1, :-1] @ white.w + cov[-1, -1]
    variance = held.scale * white.s2 + fit_variance
    # Doubt about the noise scale costs degrees of freedom, as in Satterthwaite's approximation.
    df = 1 / (1 / tails + (fit.log_scale_variance + held.log_scale_variance) / 2)

    figures = {
        "noise_scale": held.scale / white.expected_scale,
        "tail_df": tails,
        "overruled_probability": held.overruled,
        "overruled_by": np.sqrt(np.mean(correction**2 / variance)),
        "leak_share": held.leak,
        "effective_controls": held.effective_controls,
    }
    if control.any():
        # Judged by the other genes' noise, since controls that respond raise the scale and would hide behind it.
        z2 = effect**2 / (min(fit.mixture.scale, held.scale) * white.s2 + fit_variance)
        figures["controls_outlying"] = np.mean(z2[control] > special.stdtrit(df, OUTLYING / 2) ** 2)
        figures["controls_spread"] = np.mean((y**2 / white.s2)[control]) / white.expected_scale
    return _Contrast(np.r_[fit.slopes, fit.level] + held.change, effect, variance, df, fit.converged, figures)
