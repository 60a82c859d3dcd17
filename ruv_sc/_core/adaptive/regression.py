"""Step 3: regress one contrast on the whitened rows across all genes, with real effects as a mixture.

Gene j's residual is t distributed. Without an effect its squared scale is c s2[j]. An effect moves and widens it by
one of a few sizes, up or down, each with its own share of the genes, so that one-sided effects do not drag the fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.tails import density
from ruv_sc._core.adaptive.whitening import PRIOR_DF, SCALE_SPREAD, Whitened
from ruv_sc._core.stages import Floats, Mask

WRONG = 0.02  # the prior chance that a control is a gene like any other

# Mean squares of the effects, in units of the typical gene's noise; smaller effects cannot be told from noise.
# Each component has the mean and the variance of a half-normal distribution.
_SIZES = np.array([1.0, 4, 16, 64, 400, 4000])
_SIGNED = np.r_[0, np.sqrt(_SIZES), -np.sqrt(_SIZES)][:, None]
_MEANS, _VARIANCES = np.sqrt(2 / np.pi) * _SIGNED, (1 - 2 / np.pi) * _SIGNED**2
_K = len(_SIGNED)

# Pseudo-genes on the shares. Doubt goes to "no effect", as in Stephens (2017), and more so without controls.
_COUNTS = np.r_[4, np.full(_K - 1, 0.1)]
_SPARSE_COUNTS = np.r_[40, _COUNTS[1:]]
# Genes are not independent. With more than these, the model's own error outweighs that of sampling.
_EFFECTIVE_GENES = 1000

_REGRIDS = 4  # steps during which the sizes follow c; the start can be far off
_MOST_STEPS = 80
_TOLERANCE = 0.02  # the squared distance left to go, in standard errors


@dataclass(frozen=True)
class Mixture:
    shares: Floats  # of no effect, then of each size
    scale: float  # c
    unit: float  # of the sizes
    df: float

    def components(self, residual: Floats, s2: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For each component and gene: the density, the precision, the deviation times it, and the squared z."""
        precision = 1 / (self.scale * s2 + self.unit * _VARIANCES)
        z2 = residual - np.sqrt(self.unit) * _MEANS
        pull = z2 * precision
        z2 *= pull
        likelihood = density(z2, self.df)
        likelihood *= np.sqrt(precision)
        return likelihood, precision, pull, z2

    def density(self, residual: Floats, s2: Floats) -> Floats:
        return self.shares @ self.components(residual, s2)[0]

    def scores(self, residual: Floats, s2: Floats, free: Floats) -> tuple[Floats, Floats, Floats]:
        """Each gene's derivatives by the shares and log c; that by its fitted value; its least-squares weight.

        With chance `1 - free` a gene is known to have no effect.
        """
        likelihood, precision, pull, z2 = self.components(residual, s2)
        pinned = (1 - free) * likelihood[0]
        total = free * (self.shares @ likelihood) + pinned
        pinned /= total
        likelihood *= free / total
        member = likelihood * self.shares[:, None]
        member[0] += pinned
        member /= z2 + self.df
        likelihood += pinned
        pulls = (self.df + 1) * np.einsum("kj,kj->j", member, pull)
        member *= precision
        weights = member.sum(axis=0)
        widening = self.df * self.scale / 2 * s2 * (np.einsum("kj,kj->j", member, z2) - weights)
        return np.vstack([likelihood, widening]), pulls, (self.df + 1) * weights


@dataclass(frozen=True)
class Regression:
    """The contrast's unwanted part is `slopes @ w + level`, with any real effects that look like it."""

    slopes: Floats  # rank
    level: float  # of the genes that are not controls
    residual: Floats  # p; each gene's, from slopes fitted without it
    variance: Floats  # p; of the fitted value, from the slopes' error
    level_variance: float
    log_scale_variance: float
    strength: float  # the slopes' variance over that expected between replicates
    mixture: Mixture
    converged: bool


def regress(y: Floats, white: Whitened, control: Mask, df: float) -> Regression:
    """Maximise the posterior: Fisher scoring for the mixture and the levels, reweighting for the slopes."""
    w, s2 = white.w, white.s2
    redundancy = max(1, len(y) / _EFFECTIVE_GENES)
    counts = redundancy * (_COUNTS if control.any() else _SPARSE_COUNTS)
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    groups, free = np.array([~control, control], dtype=float), np.where(control, WRONG, 1.0)
    slopes, levels, scale = _start(y, white, groups, df)
    least = 1e-6 * white.expected_scale  # copies of samples can leave nothing unexplained
    scale, strength = max(scale, least), 1.0
    shares = np.r_[0.7, np.full(_K - 1, 0.3 / (_K - 1))]
    pace, step = 1.0, np.zeros(_K + 3)

    for count in range(_MOST_STEPS):
        if count < _REGRIDS:
            unit = scale * white.typical
        mixture = Mixture(shares, scale, unit, df)
        scores, pull, weights = mixture.scores(y - slopes @ w - levels @ groups, s2, free)

        # Squared scores understate a level's curvature when its genes are few, or none, or fit too well.
        lacking = np.maximum(groups @ (0.6 * weights - pull**2), 0) + 0.1 / unit
        gradient, cov = _scoring(np.vstack([scores, groups * pull]), lacking, mixture, counts, white, strength)
        full = cov @ gradient
        overshot = gradient @ step < -0.5 * abs(gradient @ full)
        pace = pace / 2 if overshot else min(1.0, 1.25 * pace)
        step = full * pace / max(1, abs(full[_K]) / 0.7)
        shares = np.maximum(shares + step[:_K], shares / 4)
        shares /= shares.sum()
        scale, levels = max(scale * np.exp(step[_K]), least), levels + step[_K + 1 :]

        ridge = 1 / (strength * white.expected_slopes)
        if count < 3 or count % 3 == 0:  # the costly part, and the weights soon settle
            inverse = _inverse_gram(w, weights, ridge)
        slope_gradient = w @ pull - ridge * slopes
        slope_step = 1.3 * inverse @ slope_gradient  # reweighting falls short; under 2 it cannot overshoot
        slopes = slopes + slope_step
        strength = (((slopes**2 + np.diag(inverse)) / white.expected_slopes).sum() + 1) / (len(w) + 1)
        distance = gradient @ full + slope_gradient @ slope_step
        if converged := bool(distance < _TOLERANCE * redundancy or scale == least):
            break

    # A gene without an effect draws the fit towards itself and one with an effect does not. Undoing that pull gives
    # both the same variance.
    variance = np.einsum("ij,ij->j", _inverse_gram(w, np.maximum(pull**2, 0.1 * weights), ridge) @ w, w)
    own_pull = variance * pull / np.maximum(1 - variance * weights, 0.5)
    return Regression(
        slopes=slopes,
        level=levels[0],
        residual=y - slopes @ w - levels[0] + own_pull,
        variance=variance,
        level_variance=redundancy * cov[_K + 1, _K + 1],
        log_scale_variance=redundancy * cov[_K, _K],
        strength=strength,
        mixture=Mixture(shares, scale, unit, df),
        converged=converged,
    )


def _scoring(
    scores: Floats, lacking: Floats, mixture: Mixture, counts: Floats, white: Whitened, strength: float
) -> tuple[Floats, Floats]:
    """The log posterior's gradient and inverse curvature in the shares, log c and the two levels."""
    shares, p = mixture.shares, scores.shape[1]
    surprise = white.scale_surprise(mixture.scale, strength)
    firmness = (PRIOR_DF + 1) / (PRIOR_DF + surprise**2) / SCALE_SPREAD**2
    used = min(len(white.w), shares[0] * p / 2)  # the degrees of freedom that the slopes take from the null genes
    gradient = scores.sum(axis=1)
    gradient[:_K] += counts / shares - p - counts.sum()
    gradient[_K] += used / 2 - firmness * surprise * SCALE_SPREAD
    cov = np.linalg.inv(scores @ scores.T + np.diag(np.append(counts / shares**2, [1 + firmness, *lacking])))
    along = cov[:_K].sum(axis=0)
    return gradient, cov - np.outer(along, along) / along[:_K].sum()  # the shares keep their sum


def _start(y: Floats, white: Whitened, groups: Floats, df: float) -> tuple[Floats, Floats, float]:
    """A Cauchy regression, and the scale of its smallest residuals."""
    x = np.vstack([white.w, groups])
    weights = 1 / white.s2
    ridge = np.r_[1e-3 / white.expected_slopes, np.full(2, 1e-9 / white.typical)]
    for _ in range(3):
        b = _inverse_gram(x, weights, ridge) @ (x @ (weights * y))
        z2 = (y - b @ x) ** 2 / white.s2
        scale = np.partition(z2, len(y) // 4)[len(y) // 4] / special.stdtrit(df, 0.625) ** 2
        weights = 1 / (white.s2 * (scale / 2 + z2 + 1e-6))
    return b[:-2], b[-2:], 0.7 * scale


def _inverse_gram(x: Floats, weights: Floats, ridge: Floats) -> Floats:
    scaled = x * np.sqrt(weights)
    return np.linalg.inv(scaled @ scaled.T + np.diag(ridge))
