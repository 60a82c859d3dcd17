"""The distribution of a gene's residual, effect and noise together (equation 5).

Without an effect it is a t of squared scale c s2. An effect moves and widens it by one of a few sizes, up or down, each
with its own share of the genes, so that one-sided effects do not drag the fit.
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


def t_density(z2: Floats, df: float) -> Floats:
    """The t density at the root of `z2`, up to a factor that depends on `df` alone."""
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
        """For each component and gene: the density, the precision and the deviation from the component's mean."""
        precision = 1 / (self.scale * s2 + self.unit * _VARIANCES)
        deviation = residual - np.sqrt(self.unit) * _MEANS
        return t_density(deviation**2 * precision, self.df) * np.sqrt(precision), precision, deviation

    def density(self, residual: Floats, s2: Floats) -> Floats:
        return self.shares @ self._components(residual, s2)[0]

    def scores(self, residual: Floats, s2: Floats, free: Floats) -> Scores:
        """With chance `1 - free` a gene is known to have no effect."""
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
