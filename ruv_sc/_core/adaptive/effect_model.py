"""The distribution of a gene's residual (equation 5), and the priors on a contrast's unwanted variation (equation 6).

Without an effect the residual is a t of squared scale c s2. An effect moves and widens it by one of a few sizes, up or
down, each with its own share of the genes, so that one-sided effects do not drag the fit.
"""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.stages import Floats

# Mean squares of the effects, in units of the typical gene's noise; smaller effects cannot be told from noise.
_SIZES = np.array([1.0, 4, 16, 64, 400, 4000])
_SIGNED_ROOTS = np.r_[0, np.sqrt(_SIZES), -np.sqrt(_SIZES)][:, None]
# Each component has the mean and the variance of a half-normal distribution.
_MEANS, _VARIANCES = np.sqrt(2 / np.pi) * _SIGNED_ROOTS, (1 - 2 / np.pi) * _SIGNED_ROOTS**2
N_COMPONENTS = len(_SIGNED_ROOTS)

_LEAST_LOG_DENSITY = -300  # so that products and ratios of two densities do not underflow

# The chance that a control responds like any other gene, and the prior on that chance. Most sets of controls are sound.
RESPONDING_SHARES = np.array([0.02, 0.15, 0.5])
RESPONDING_PRIOR = np.array([0.9, 0.07, 0.03])
SOUND = float(RESPONDING_SHARES[0])

# The priors on sizes are t distributions on a log scale, with heavy tails since a confounded design departs far.
_DF = 3
_SPREAD = 0.5  # random splits of real samples mostly have a c within a factor of e^0.5 of that expected


def t_density(z2: Floats, df: float) -> Floats:
    """Return the t density at the root of `z2`, up to a factor that depends on `df` alone."""
    out = np.log(z2 / df + 1)
    out *= -(df + 1) / 2
    return np.exp(np.maximum(out, _LEAST_LOG_DENSITY, out=out), out=out)


@dataclass(frozen=True)
class Scores:
    """Derivatives of each gene's log likelihood."""

    by_shares: Floats  # components × p
    by_log_scale: Floats  # p
    by_fitted: Floats  # p; the gene's pull on its fitted value
    weights: Floats  # p; the precision of the normal likelihood that pulls alike


@dataclass(frozen=True)
class Mixture:
    shares: Floats  # π: of no effect, then of each size
    scale: float  # c
    unit: float  # of the sizes
    df: float

    def _components(self, residual: Floats, s2: Floats) -> tuple[Floats, Floats, Floats]:
        """Return, for each component and gene, the density, the precision and the deviation from the mean."""
        precision = 1 / (self.scale * s2 + self.unit * _VARIANCES)
        deviation = residual - np.sqrt(self.unit) * _MEANS
        return t_density(deviation**2 * precision, self.df) * np.sqrt(precision), precision, deviation

    def density(self, residual: Floats, s2: Floats) -> Floats:
        return self.shares @ self._components(residual, s2)[0]

    def scores(self, residual: Floats, s2: Floats, free: Floats) -> Scores:
        """Return the scores at these residuals. With the chance `1 - free` a gene is known to have no effect."""
        density, precision, deviation = self._components(residual, s2)
        pinned_density = (1 - free) * density[0]
        likelihood = free * (self.shares @ density) + pinned_density
        by_share, pinned = density * (free / likelihood), pinned_density / likelihood
        membership = by_share * self.shares[:, None]
        membership[0] += pinned

        # A t pulls like a normal whose precision is (df + 1) / (df + z²) times its own.
        z2 = deviation**2 * precision
        weight = membership * precision / (self.df + z2) * (self.df + 1)
        weights = weight.sum(axis=0)
        by_variance = self.df / (self.df + 1) / 2 * (np.einsum("kj,kj->j", weight, z2) - weights)
        return Scores(
            by_share + pinned, self.scale * s2 * by_variance, np.einsum("kj,kj->j", weight, deviation), weights
        )


@dataclass(frozen=True)
class Expected:
    """A contrast like those between replicates. A real one's slopes have κ, its `strength`, times the variance."""

    scale: float  # c₀
    slopes: Floats  # their variances
    sparse: bool = True  # whether to presume, where there are no controls, that few genes have an effect

    def _surprise(self, scale: Floats | float, strength: Floats | float) -> Floats:
        """Return log c's excess over expectation, in spreads. Half of c is the profiles' error, which grows with κ."""
        return np.asarray(np.log(scale / (self.scale * (1 + strength) / 2)) / _SPREAD)

    def density(self, scale: Floats, strength: Floats) -> Floats:
        """Return the density of log c and log κ, up to a factor. With few slopes, κ is known only roughly."""
        of_strength = t_density(np.log(strength) ** 2 / (_SPREAD**2 + 2 / len(self.slopes)), _DF)
        return of_strength * t_density(self._surprise(scale, strength) ** 2, _DF)

    def pull_on_log_scale(self, scale: float, strength: float) -> tuple[float, float]:
        """Return the log prior's derivative by log c, and the precision of the normal prior that pulls alike."""
        surprise = float(self._surprise(scale, strength))
        precision = (_DF + 1) / (_DF + surprise**2) / _SPREAD**2
        return -precision * surprise * _SPREAD, precision
