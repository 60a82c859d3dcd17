"""Step 3: regress one contrast on the whitened rows across all genes, with real effects as a mixture.

Gene j's residual is t distributed. Without an effect its squared scale is c s2[j]. An effect moves and widens it by
one of a few sizes, up or down, each with its own share of the genes, so that one-sided effects do not drag the fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.tails import density
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.stages import Floats, Mask

WRONG = 0.02  # the prior chance that a control is a gene like any other

# Mean squares of the effects, in units of the typical gene's noise. Smaller effects cannot be told from noise.
_SIZES = np.array([1.0, 4, 16, 64, 400, 4000])
_SQUARES = np.r_[0, _SIZES, _SIZES]
_MEANS = np.sqrt(2 / np.pi * _SQUARES)[:, None] * np.r_[0, np.repeat([1, -1], len(_SIZES))][:, None]  # half-normal
_VARIANCES = (1 - 2 / np.pi) * _SQUARES[:, None]
_PRIOR_COUNTS = np.r_[9, np.full(2 * len(_SIZES), 0.1)]  # doubt goes to "no effect", as in Stephens (2017)
_MOST_STEPS = 60
_REGRIDS = 4
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Regression:
    """The contrast's unwanted part is `slopes @ w + level`, with any real effects that look like it."""

    slopes: Floats  # rank
    residual: Floats  # p; each gene's, from slopes fitted without it
    variance: Floats  # p; of the fitted value, from the slopes' error
    level: float  # of the genes that are not controls
    level_variance: float
    strength: float  # the slopes' variance over that expected between replicates
    scale: float  # c
    log_scale_variance: float
    shares: Floats  # of no effect, and of each size of effect
    typical: float  # the median of s2
    converged: bool

    def density(self, residual: Floats, s2: Floats, df: float) -> Floats:
        """The density of the residuals of genes that may or may not have an effect."""
        return self.shares @ _components(residual, s2, self.scale, self.scale * self.typical, df)[0]


def regress(y: Floats, white: Whitened, control: Mask, df: float) -> Regression:
    """Maximise the posterior: Fisher scoring for the mixture, reweighted least squares for the slopes."""
    w, s2, k = white.w, white.s2, len(_SQUARES)
    typical, least = float(np.median(s2)), 1e-6 * white.expected_scale
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    groups = np.array([~control, control], dtype=float)
    free = np.where(control, WRONG, 1.0)
    slopes, levels, scale = _start(y, white, groups, df)
    scale, strength = max(scale, least), 1.0
    shares = np.r_[0.7, np.full(k - 1, 0.3 / (k - 1))]
    pace, last = 1.0, np.zeros(k + 3)

    for count in range(_MOST_STEPS):
        residual = y - slopes @ w - levels @ groups
        if count < _REGRIDS:
            unit = scale * typical
        scores, precision, nulls = _scores(residual, s2, free, shares, scale, unit, df)
        pull = scores[-1].copy()
        scores = np.vstack([scores[:-1], groups * pull])

        information = scores @ scores.T + np.diag(np.r_[_PRIOR_COUNTS / shares**2, 1, [1 / (scale * typical)] * 2])
        gradient = scores.sum(axis=1)
        gradient[:k] += _PRIOR_COUNTS / shares - len(y) - _PRIOR_COUNTS.sum()
        gradient[k] += min(len(w), nulls / 2) / 2  # the slopes use up degrees of freedom
        cov = np.linalg.inv(information)
        along = cov[:k].sum(axis=0)
        cov -= np.outer(along, along) / along[:k].sum()  # the shares keep their sum
        step = cov @ gradient
        pace = pace / 2 if gradient @ last < -0.5 * abs(gradient @ step) else min(1.0, 1.25 * pace)  # overshot
        last = step = step * pace / max(1, abs(step[k]) / 0.7)
        shares = np.maximum(shares + step[:k], shares / 4)
        shares /= shares.sum()
        scale, levels = max(scale * np.exp(step[k]), least), levels + step[k + 1 :]

        ridge = 1 / (strength * white.expected_slopes)
        inverse = _inverse_gram(w, precision, ridge)
        slope_gradient = w @ pull - ridge * slopes
        slope_step = 1.3 * inverse @ slope_gradient  # reweighting falls short; under 2 it cannot overshoot
        slopes = slopes + slope_step
        strength = (((slopes**2 + np.diag(inverse)) / white.expected_slopes).sum() + 1) / (len(w) + 1)
        if converged := bool(gradient @ cov @ gradient + slope_gradient @ slope_step < _TOLERANCE or scale == least):
            break

    # A gene without an effect draws the fit towards itself and one with an effect does not. Undoing that pull gives
    # both the same variance.
    variance = np.einsum("ij,ij->j", _inverse_gram(w, np.maximum(pull**2, 0.1 * precision), ridge) @ w, w)
    own_pull = variance * pull / np.maximum(1 - variance * precision, 0.5)
    return Regression(
        slopes=slopes,
        residual=y - slopes @ w - levels[0] + own_pull,
        variance=variance,
        level=levels[0],
        level_variance=cov[k + 1, k + 1],
        strength=strength,
        scale=scale,
        log_scale_variance=cov[k, k],
        shares=shares,
        typical=typical,
        converged=converged,
    )


def _start(y: Floats, white: Whitened, groups: Floats, df: float) -> tuple[Floats, Floats, float]:
    """A Cauchy regression, and the scale of its smallest residuals."""
    x = np.vstack([white.w, groups])
    precision = 1 / white.s2
    ridge = np.r_[1e-3 / white.expected_slopes, np.full(2, 1e-9 * precision.mean())]
    for _ in range(4):
        b = _inverse_gram(x, precision, ridge) @ (x @ (precision * y))
        z2 = (y - b @ x) ** 2 / white.s2
        quartile = np.partition(z2, len(y) // 4)[len(y) // 4]
        scale = quartile / special.stdtrit(df, 0.625) ** 2
        precision = 1 / (white.s2 * (scale / 2 + z2 + 1e-6))
    return b[:-2], b[-2:], 0.7 * scale


def _inverse_gram(x: Floats, weights: Floats, ridge: Floats) -> Floats:
    scaled = x * np.sqrt(weights)
    return np.linalg.inv(scaled @ scaled.T + np.diag(ridge))


def _components(residual: Floats, s2: Floats, scale: float, unit: float, df: float) -> tuple[Floats, ...]:
    """For each component and gene: the density, the precision, the deviation times it, and the squared z."""
    precision = 1 / (scale * s2 + unit * _VARIANCES)
    deviation = residual - np.sqrt(unit) * _MEANS
    pull = deviation * precision
    deviation *= pull
    likelihood = density(deviation, df)
    likelihood *= np.sqrt(precision)
    return likelihood, precision, pull, deviation


def _scores(
    residual: Floats, s2: Floats, free: Floats, shares: Floats, scale: float, unit: float, df: float
) -> tuple[Floats, Floats, float]:
    """Each gene's derivatives by the shares, log c and its fitted value; its weight; the number of null genes."""
    likelihood, precision, pull, z2 = _components(residual, s2, scale, unit, df)
    pinned = (1 - free) * likelihood[0]
    total = free * (shares @ likelihood) + pinned
    pinned /= total
    likelihood *= free / total
    member = likelihood * shares[:, None]
    member[0] += pinned
    nulls = member[0].sum()
    member /= z2 + df
    widening = df * scale * s2 / 2 * np.einsum("kj,kj,kj->j", member, precision, z2 - 1)
    pulls = (df + 1) * np.einsum("kj,kj->j", member, pull)
    likelihood += pinned
    scores = np.vstack([likelihood, widening, pulls])
    return scores, (df + 1) * np.einsum("kj,kj->j", member, precision), nulls
