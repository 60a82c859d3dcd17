"""The samples' residuals from the design, with every gene on one scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ruv_sc._core.donors.means import Donors, span, without
from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.linalg import column_squares, gram
from ruv_sc._core.stages import Floats, Mask

RIDGE = 0.1  # of the mean eigenvalue; a direction with less variance than this explains nothing
_PRIOR_DF = 3  # of the typical gene's variance in each gene's, so that a gene that is quiet by chance decides nothing
_NO_FREEDOM = 1e-6  # the design fits such a sample exactly


@dataclass(frozen=True)
class WeightedDesign:
    """A design with its rows scaled by √w. Donors, if there are any, are fixed effects beside its columns."""

    basis: Floats  # n × columns; orthonormal, and orthogonal to the donors
    weights: Floats  # n; with mean 1
    donors: Donors | None

    @classmethod
    def of(cls, x: Floats, weights: Floats, donors: np.ndarray | None = None) -> "WeightedDesign":
        weights, unit = weights / weights.mean(), x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        if donors is None:
            return cls(span(unit * np.sqrt(weights)[:, None]), weights, None)
        own = Donors.of(donors, weights)
        return cls(span(own.deviations(unit)), weights, own)

    def reweighted(self, x: Floats, weights: Floats) -> "WeightedDesign":
        """Return the design of `x` under other weights. Its rank is known, which spares a screen many large SVDs."""
        if self.donors is not None:
            return WeightedDesign.of(x, weights, self.donors.codes)
        weights = weights / weights.mean()
        scaled = self.basis * np.sqrt(weights / self.weights)[:, None]
        root = linalg.cholesky(scaled.T @ scaled, lower=True)
        return WeightedDesign(linalg.solve_triangular(root, scaled.T, lower=True).T, weights, None)

    @cached_property
    def free(self) -> Floats:
        """1 − h, for each sample."""
        of_donor = 0 if self.donors is None else self.weights / self.donors.totals[self.donors.codes]
        free = 1 - column_squares(self.basis.T) - of_donor
        return np.where(free > _NO_FREEDOM, free, 0)

    @property
    def n3(self) -> int:
        return round(self.free.sum())

    def residuals(self, y: Floats) -> Floats:
        """Return √w times what the design leaves of `y`."""
        scaled = y * np.sqrt(self.weights)[:, None] if self.donors is None else self.donors.deviations(y)
        return without(self.basis, scaled)


@dataclass(frozen=True)
class Scatter:
    residuals: Floats  # n × genes; a residual row of Y3 has the length 1 on average
    gene_scale: Floats  # genes; what the residuals were divided by
    design: WeightedDesign

    @classmethod
    def of(cls, y: Floats, design: WeightedDesign) -> "Scatter":
        """Return the scatter of values that `without_levels` has centred."""
        residuals = design.residuals(y)
        squares = floored(column_squares(residuals))
        scale = np.sqrt(design.n3 * squares + _PRIOR_DF * np.median(squares))
        scale *= np.linalg.norm(residuals / scale) / np.sqrt(design.n3) if design.n3 and residuals.any() else 1
        return cls(residuals / scale, scale, design)

    @property
    def judged(self) -> Mask:
        return self.design.free > 0

    def relative(self, per_sample: Floats) -> Floats:
        """Return a figure over that of the median sample. It is NaN for a sample that the design fits exactly."""
        own = np.where(self.judged, np.maximum(per_sample, 1e-300), np.nan)
        return own / np.nanmedian(own) if self.judged.any() else own

    @cached_property
    def spread(self) -> Floats:
        """Equation 1: each sample's squared distance from the fit, over that of the median sample."""
        return self.relative(column_squares(self.residuals.T) / np.maximum(self.design.free, _NO_FREEDOM))

    @cached_property
    def explained(self) -> Floats:
        """ℓ of equation 2: each sample's leverage in a ridge regression on the residuals."""
        z, products = self.residuals, gram(self.residuals)
        inverse = np.linalg.inv(products + RIDGE * np.eye(len(products)))
        leverage = 1 - RIDGE * np.diag(inverse) if len(z) <= z.shape[1] else np.einsum("ij,ij->i", z @ inverse, z)
        return np.clip(leverage / np.where(self.judged, self.design.free, np.inf), 0, 1 - 1e-9)

    @property
    def unexplained(self) -> Floats:
        """Each sample's squared Mahalanobis distance under the covariance of the others, over the median sample's."""
        return self.relative(self.explained / (1 - self.explained))


def without_levels(y: Floats) -> Floats:
    """Return samples × genes without each gene's mean and without what a sample's genes have in common, its depth."""
    centred = y - y.mean(axis=0)
    return centred - np.median(centred, axis=1, keepdims=True)
