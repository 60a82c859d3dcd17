"""Step 4: let the controls overrule the regression where real effects leaked into it (equations 7 and 8).

Dense real effects look just like unwanted variation to the regression: they enter its slopes, its level and its noise
scale. Each hypothesis here says how much of each is real. It is weighed by how well it explains the controls, and by
how much the unwanted variation that it leaves resembles that between replicates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.across_genes import (
    RESPONDING_PRIOR,
    RESPONDING_SHARES,
    Expected,
    GeneFacts,
    Mixture,
    Regression,
    t_density,
)
from ruv_sc._core.linalg import RobustFit, robust_regression
from ruv_sc._core.stages import Floats

_DOUBT = 0.1  # the prior chance that effects have leaked, and that all genes but the controls have shifted
_LEAKS = np.array([0, 1 / 32, 1 / 8, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 63 / 64])  # η, closer together near its ends
_SHIFTS = np.array([0, 1 / 4, 2, 32, 1024])  # a common shift's variance, in units of the typical gene's noise
_SHIFT_SHARE = 0.1  # dense effects need not average to zero: this much of their variance may be a shift
_N_SCALES = 10  # values of c, spread over the range that the controls allow
_MOST_EXCESS = 4  # the controls can raise the regression's c by this factor
_MOST_WEIGHING_DF = 8  # so that a responding control loses its weight even where the noise has light tails
_TINY = 1e-300  # keeps 0/0 at 0


@dataclass(frozen=True)
class Anchor:
    """Corrections to the regression, averaged over the hypotheses."""

    change: Floats  # δ, to the slopes; then Δ, to the level
    cov: Floats
    scale: float
    log_scale_variance: float = 0.0
    overruled: float = 0.0  # the posterior chance that the regression needed correcting
    leak: float = 0.0
    responding: float = 0.0  # ρ
    effective_controls: float = 0.0


@dataclass(frozen=True)
class _Controls:
    """Equation 7 at the controls, divided by √s2: r = (δ, Δ) · x + √c t. The fitted slopes are standard normal here."""

    x: Floats  # (profiles + 1) × m
    r: Floats
    weights: Floats  # from the t, times `worth`
    worth: float  # of one control, in genes picked at random
    responding_density: Floats  # of r, were the control a gene like any other


@dataclass(frozen=True)
class _Hypotheses:
    """One entry each. The first is "nothing to correct"."""

    leak: Floats  # η, the real share of the slopes' variance
    scale: Floats  # c
    shift_variance: Floats  # v
    log_prior: Floats


@dataclass(frozen=True)
class _Corrections:
    """The normal posterior of (δ, Δ) under each hypothesis. Along the `axes`, the δ are independent given Δ."""

    means: Floats  # hypotheses × (profiles + 1)
    axes: Floats
    axis_variances: Floats  # hypotheses × profiles
    per_shift: Floats  # hypotheses × (profiles + 1); how (δ, Δ) moves with Δ
    shift_variances: Floats
    log_occam: Floats  # what the evidence loses to the prior: log prior density at the mean + log posterior volume

    def averaged(self, belief: Floats) -> tuple[Floats, Floats]:
        mean = belief @ self.means
        cov = ((self.means - mean).T * belief) @ (self.means - mean)
        cov += (self.per_shift.T * belief * self.shift_variances) @ self.per_shift
        cov[:-1, :-1] += (self.axes * (belief @ self.axis_variances)) @ self.axes.T
        return mean, cov


def anchor(fit: Regression, genes: GeneFacts, expected: Expected, *, trusted: bool) -> Anchor:
    """Return the corrections to `fit` from the controls' residuals. Without controls it stands as it is."""
    best, control = fit.best, genes.control
    if not control.any():
        no_slopes = np.zeros(len(genes.w))
        return Anchor(np.r_[no_slopes, 0], np.diag(np.r_[no_slopes, fit.level_variances[0]]), best.mixture.scale)

    units, root = np.r_[np.sqrt(best.strength * expected.slopes), 1], np.sqrt(genes.s2[control])
    residual = fit.residual[control] + best.levels[1] - best.levels[0]  # from the other genes' level
    x, r = np.vstack([genes.w[:, control], np.ones(len(root))]) * units[:, None] / root, residual / root
    weights, own_scale = _robust_weights(x, r, best.mixture)
    effective = _effective_number(x)
    worth = effective / len(r)
    controls = _Controls(x, r, worth * weights, worth, root * best.mixture.density(residual, root**2))

    hypotheses = _hypotheses(fit, genes.typical, expected, own_scale, effective)
    corrections = _corrections(controls, hypotheses, best.slopes / units[:-1])

    # Equation 8, by Laplace's approximation, for each hypothesis and each share of responding controls.
    shares, share_prior = (RESPONDING_SHARES[:1], 1.0) if trusted else (RESPONDING_SHARES, RESPONDING_PRIOR)
    log_evidence = _log_likelihood(controls, corrections, hypotheses, shares, best.mixture.df) + corrections.log_occam
    joint = special.softmax(log_evidence.T + hypotheses.log_prior[:, None] + np.log(share_prior))
    belief = joint.sum(axis=1)

    change, cov = corrections.averaged(belief)
    log_scale = belief @ np.log(hypotheses.scale)
    return Anchor(
        change=change * units,
        cov=cov * np.outer(units, units),
        scale=float(np.exp(log_scale)),
        log_scale_variance=float(belief @ (np.log(hypotheses.scale) - log_scale) ** 2),
        overruled=float(1 - belief[0]),
        leak=float(belief @ hypotheses.leak),
        responding=float(joint.sum(axis=0) @ shares),
        effective_controls=effective,
    )


def _effective_number(x: Floats) -> float:
    """Return how many genes picked at random would speak for all genes as well as the controls do.

    The rows of `x` are uncorrelated across all genes, so across m random ones their correlations have mean square
    1/m. Housekeeping genes and spike-ins vary in ways of their own, and have more.
    """
    unit = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), _TINY)
    squares = (unit @ unit.T)[np.triu_indices(len(x), 1)] ** 2
    return float(1 / max(squares.mean(), 1 / x.shape[1]))


def _robust_weights(x: Floats, r: Floats, mixture: Mixture) -> tuple[Floats, float]:
    """Return the controls' weights and noise scale in a t regression that is as free to correct as any hypothesis."""
    ridge = np.r_[np.full(len(x) - 1, 1 / (_LEAKS * (1 - _LEAKS)).max()), 1 / (_SHIFTS[-1] * mixture.unit)]
    df = min(mixture.df, _MOST_WEIGHING_DF)

    def scale(fit: RobustFit) -> float:  # the regression's c counts as one more control
        mean_square = np.average(fit.residual**2 + fit.doubt, weights=fit.weights)
        return float(len(r) * mean_square + mixture.scale) / (len(r) + 1)

    fit = robust_regression(x, r, noise=scale, df=df, ridge=ridge, start=np.zeros(len(x)), rounds=5)
    return (df + 1) / (df + (fit.residual**2 + fit.doubt) / scale(fit)), scale(fit)


def _hypotheses(fit: Regression, typical: float, expected: Expected, own_scale: float, m: float) -> _Hypotheses:
    fitted_scale = fit.best.mixture.scale
    # Controls that were picked for being quiet must not push c below both the fit's and the replicates'.
    lowest, highest = np.log([min(fitted_scale, expected.scale), _MOST_EXCESS * fitted_scale])
    # The log of the controls' own c is off by √(2/df), and by a little more for its other weights; 3.5 errors suffice.
    reach = 0.3 + 3.5 * np.sqrt(2 / max(m - len(expected.slopes), 1))
    middle = np.clip(np.log(own_scale), lowest, highest)
    low, high = max(lowest, middle - reach), min(highest, middle + reach)

    leak = np.r_[0, np.repeat(_LEAKS, _N_SCALES)]
    scale = np.r_[fitted_scale, np.tile(np.exp(np.linspace(low, high, _N_SCALES)), len(_LEAKS))]
    prior = _doubted(len(leak))
    prior[1:] *= (high - low) / (highest - lowest)
    prior *= expected.density(scale, (1 - leak) * fit.best.strength)

    dense_variance = (leak > 0) * np.maximum(fitted_scale - scale, 0)
    shift_variance = fit.level_variances[0] + typical * (
        _SHIFT_SHARE * dense_variance + fitted_scale * _SHIFTS[:, None]
    )
    log_prior = np.log(np.outer(_doubted(len(_SHIFTS)), prior))
    return _Hypotheses(
        np.tile(leak, len(_SHIFTS)), np.tile(scale, len(_SHIFTS)), shift_variance.ravel(), log_prior.ravel()
    )


def _doubted(count: int) -> Floats:
    """Return a prior that spreads the doubt evenly over all but the first possibility."""
    return np.r_[1 - _DOUBT, np.full(count - 1, _DOUBT / (count - 1))]


def _corrections(controls: _Controls, hypotheses: _Hypotheses, slopes: Floats) -> _Corrections:
    """Return equation 7's ridge regression under each hypothesis. One eigendecomposition of X W Xᵀ serves them all."""
    gram, moments = (controls.x * controls.weights) @ controls.x.T, controls.x @ (controls.weights * controls.r)
    eigenvalues, axes = np.linalg.eigh(gram[:-1, :-1])
    scale, leak = hypotheses.scale[:, None], hypotheses.leak[:, None]

    # The controls' information, along the axes: on δ, on δ and Δ together, and on Δ.
    information = np.maximum(eigenvalues, 0) / scale
    joint_information = axes.T @ gram[:-1, -1] / scale
    shift_information = gram[-1, -1] / hypotheses.scale

    # The prior: δ ~ N(−η g, η (1 − η)).
    prior_mean, prior_variance = -leak * (axes.T @ slopes), leak * (1 - leak)

    # δ given Δ = 0: variance = 1 / (1/prior variance + information); mean = prior mean + variance · score.
    variance = prior_variance / (1 + prior_variance * information)
    unshifted = prior_mean + variance * (axes.T @ moments[:-1] / scale - information * prior_mean)

    # Δ with δ integrated out: its information loses what δ could explain as well (the Schur complement).
    net_information = np.maximum(shift_information - (variance * joint_information**2).sum(axis=1), 0)
    shift_variance = hypotheses.shift_variance / (1 + hypotheses.shift_variance * net_information)
    shift = shift_variance * (moments[-1] / hypotheses.scale - (unshifted * joint_information).sum(axis=1))

    # δ given that Δ.
    per_shift = -variance * joint_information
    mean = unshifted + per_shift * shift[:, None]

    of_slopes = (mean - prior_mean) ** 2 / np.maximum(prior_variance, _TINY) + np.log1p(prior_variance * information)
    of_shift = shift**2 / hypotheses.shift_variance + np.log1p(hypotheses.shift_variance * net_information)
    return _Corrections(
        means=np.c_[mean @ axes.T, shift],
        axes=axes,
        axis_variances=variance,
        per_shift=np.c_[per_shift @ axes.T, np.ones(len(shift))],
        shift_variances=shift_variance,
        log_occam=-(of_slopes.sum(axis=1) + of_shift) / 2,
    )


def _log_likelihood(
    controls: _Controls, corrections: _Corrections, hypotheses: _Hypotheses, shares: Floats, df: float
) -> Floats:
    """Return the log likelihood, shares × hypotheses. Each control is sound, or with the chance `share` responds."""
    scale = hypotheses.scale[:, None]
    sound = t_density((controls.r - corrections.means @ controls.x) ** 2 / scale, df) / np.sqrt(scale)
    each = [np.log((1 - share) * sound + share * controls.responding_density).sum(axis=1) for share in shares]
    return controls.worth * np.array(each)
