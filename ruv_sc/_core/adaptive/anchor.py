"""Step 4: let the controls overrule the regression where real effects leaked into it.

Dense real effects look just like unwanted variation to the regression: they enter its slopes, its level and its noise
scale. Each hypothesis here says how much of each is real. It is weighed by how well it explains the controls, and by
how much the unwanted variation that it leaves resembles that between replicates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.regression import WRONG, Mixture, Regression
from ruv_sc._core.adaptive.tails import density
from ruv_sc._core.adaptive.whitening import PRIOR_DF, SCALE_SPREAD, Whitened
from ruv_sc._core.stages import Floats, Mask

_DOUBT = 0.1  # the prior chance that effects are dense, and that all genes but the controls have shifted
_LEAKS = np.array([0, 1 / 32, 1 / 8, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 63 / 64])  # the real share of the slopes' variance
_SHIFTS = np.array([0, 1 / 4, 2, 32, 1024])  # a common shift's variance, in units of the typical gene's noise
_N_SCALES = 10


@dataclass(frozen=True)
class Anchor:
    """Corrections to the regression, averaged over the hypotheses."""

    change: Floats  # to the slopes, then to the level
    cov: Floats
    scale: float
    log_scale_variance: float
    overruled: float  # the posterior chance that the regression needed correcting
    leak: float
    effective_controls: float


def anchor(fit: Regression, white: Whitened, control: Mask) -> Anchor:
    """Correct `fit` by the controls' residuals. Without controls it stands as it is."""
    rank, residual, df = len(white.w), fit.residual[control], fit.mixture.df
    if not control.any():
        cov = np.diag(np.r_[np.zeros(rank), fit.level_variance])
        return Anchor(np.zeros(rank + 1), cov, fit.mixture.scale, 0.0, 0.0, 0.0, 0.0)

    # In these units the fitted slopes are standard normal, and the controls' noise has the squared scale c.
    units = np.r_[np.sqrt(fit.strength * white.expected_slopes), 1]
    root = np.sqrt(white.s2[control])
    x, y = np.vstack([white.w[:, control], np.ones(len(root))]) * units[:, None] / root, residual / root
    weights, own_scale = _robust_weights(x, y, fit.mixture)
    effective = _effective_number(x)
    worth = effective / len(y)
    weights *= worth
    leak, scale, shift, log_prior = _hypotheses(fit, white, own_scale, effective)

    # Given a hypothesis the correction is a ridge regression. One eigendecomposition serves all of them; the level
    # is then eliminated by its Schur complement.
    gram, cross = (x * weights) @ x.T, x @ (weights * y)
    d, u = np.linalg.eigh(gram[:-1, :-1])
    d, link = np.maximum(d, 0), u.T @ gram[:-1, -1]
    centre = -np.outer(leak, u.T @ (fit.slopes / units[:-1]))
    spread = (leak * (1 - leak))[:, None]
    gain = spread / (scale[:, None] + spread * d)
    left = u.T @ cross[:-1] - centre * d
    level_information = np.maximum(gram[-1, -1] - gain @ link**2, 0) / scale
    level_variance = shift / (1 + shift * level_information)
    level = level_variance * (cross[-1] - (centre + gain * left) @ link) / scale
    moved = gain * (left - np.outer(level, link))
    changes = np.c_[(centre + moved) @ u.T, level]

    # Laplace's approximation to the evidence, in which any control may be a wrong one.
    likelihood = density((y - changes @ x) ** 2 / scale[:, None], df)
    likelihood *= ((1 - WRONG) / np.sqrt(scale))[:, None]
    likelihood += WRONG * root * fit.mixture.density(residual, white.s2[control])
    penalty = (moved**2 / np.maximum(spread, 1e-300) + np.log1p(spread * d / scale[:, None])).sum(axis=1)
    penalty += level**2 / shift + np.log1p(shift * level_information)
    belief = special.softmax(log_prior + worth * np.log(likelihood).sum(axis=1) - penalty / 2)

    change = belief @ changes
    with_level = np.c_[-(gain * link) @ u.T, np.ones(len(belief))]
    cov = ((changes - change).T * belief) @ (changes - change) + (with_level.T * belief * level_variance) @ with_level
    cov[:-1, :-1] += (u * ((belief * scale) @ gain)) @ u.T
    log_scale = belief @ np.log(scale)
    return Anchor(
        change=change * units,
        cov=cov * np.outer(units, units),
        scale=float(np.exp(log_scale)),
        log_scale_variance=float(belief @ (np.log(scale) - log_scale) ** 2),
        overruled=float(1 - belief[0]),
        leak=float(belief @ leak),
        effective_controls=effective,
    )


def _effective_number(x: Floats) -> float:
    """How many genes picked at random would speak for all genes as well as the controls do.

    The rows of `x` are uncorrelated across all genes, so across m random ones their correlations have mean square
    1/m. Housekeeping genes and spike-ins vary in ways of their own, and have more.
    """
    unit = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    squares = (unit @ unit.T)[np.triu_indices(len(x), 1)] ** 2
    return float(1 / max(squares.mean(), 1 / x.shape[1]))


def _robust_weights(x: Floats, y: Floats, mixture: Mixture) -> tuple[Floats, float]:
    """The controls' weights and noise scale in a t regression that is free to correct much."""
    ridge = np.diag(np.r_[np.full(len(x) - 1, 4.0), 1 / (_SHIFTS[-1] * mixture.unit)])
    df = min(mixture.df, 8)  # so that a wrong control loses its weight even where the noise has light tails
    weights, scale = np.ones(len(y)), mixture.scale
    for _ in range(5):
        weighted = x * (weights / scale)
        solved = np.linalg.inv(weighted @ x.T + ridge) @ x
        squares = (y - (solved @ (weights * y / scale)) @ x) ** 2 + (solved * x).sum(axis=0)
        weights = (df + 1) / (df + squares / scale)
        scale = float(weights @ squares + mixture.scale) / (len(y) + 1)
    return weights, scale


def _hypotheses(fit: Regression, white: Whitened, own_scale: float, m: float) -> tuple[Floats, ...]:
    """Leak, noise scale, variance of the shift and log prior. The first hypothesis is "nothing to correct"."""
    # Controls that were picked for being quiet must not push c below both the fit's and the replicates'.
    low, high = np.log([min(fit.mixture.scale, white.expected_scale), 4 * fit.mixture.scale])
    reach = 0.3 + 5 / np.sqrt(max(m - len(white.w), 1))  # beyond it, the controls' likelihood is negligible
    middle = np.clip(np.log(own_scale), low, high)
    start, stop = max(low, middle - reach), min(high, middle + reach)
    scales = np.exp(np.linspace(start, stop, _N_SCALES))

    leak, scale = np.r_[0, np.repeat(_LEAKS, _N_SCALES)], np.r_[fit.mixture.scale, np.tile(scales, len(_LEAKS))]
    prior = np.r_[1 - _DOUBT, np.full(len(leak) - 1, _DOUBT * (stop - start) / (high - low) / (len(leak) - 1))]
    unwanted = (1 - leak) * fit.strength
    prior *= density(np.log(unwanted) ** 2 / (SCALE_SPREAD**2 + 2 / len(white.w)), PRIOR_DF)
    prior *= density(white.scale_surprise(scale, unwanted) ** 2, PRIOR_DF)

    # Dense effects need not average to zero: part of the variance that they explain may be a shift.
    dense = (leak > 0) * np.maximum(fit.mixture.scale - scale, 0) / 10
    shift = fit.level_variance + white.typical * (dense + fit.mixture.scale * _SHIFTS[:, None])
    shift_prior = np.r_[1 - _DOUBT, np.full(len(_SHIFTS) - 1, _DOUBT / (len(_SHIFTS) - 1))]
    log_prior = np.log(np.outer(shift_prior, prior))
    return np.tile(leak, len(_SHIFTS)), np.tile(scale, len(_SHIFTS)), shift.ravel(), log_prior.ravel()
