"""One summary of a group's residuals, for the adaptive method, for borrowing and for comparisons across groups.

Row i of Y3 has a level that all its genes have in common, such as depth. With s_j² the moderated variance of gene j,

    level_i = (Σ_j Y3_ij / s_j²) / (Σ_j 1 / s_j²),    S_ij = (Y3_ij − level_i) / s_j,    S Sᵀ / p = V Λ Vᵀ.

The columns of V are the directions in which replicates differ, and to whiten is to divide them by √Λ.

The checks follow every fit and must cost little, so they give all genes the same weight, and look for directions in
a subset of them. The last two functions here are theirs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruv_sc._core.inference.moderation import floored, moderate, variance_trend
from ruv_sc._core.linalg import column_squares, gram, principal_axes, residual_squares
from ruv_sc._core.stages import Floats

NO_VARIANCE = 1e-10  # an eigenvalue under this share of the largest is rounding error, left by duplicate samples
_GENES_PER_ROW = 4  # with fewer, the samples' covariance is too poorly known to whiten by all of it
_MOST_GENES, _MOST_VALUES = 1000, 500_000  # that the checks estimate the leading directions from; they need few


@dataclass(frozen=True)
class Residuals:
    centred: Floats  # n3 × p; Y3 without `level`
    level: Floats  # n3
    precision: Floats  # p; 1 / s²

    @classmethod
    def of(cls, y3: Floats, variances: Floats | None = None) -> "Residuals":
        """Return the summary of Y3. The genes' `variances`, before moderation, are by default their mean squares."""
        variances = column_squares(y3) / len(y3) if variances is None else variances
        precision = 1 / floored(moderate(variances, len(y3))[0])
        level = y3 @ precision / precision.sum()
        return cls(y3 - level[:, None], level, precision)

    @cached_property
    def squares(self) -> Floats:
        """Each gene's sum of squares, which holds all unwanted variation but the level."""
        return column_squares(self.centred)

    def standardised(self) -> Floats:
        """Return S."""
        return self.centred * np.sqrt(self.precision)

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(gram(self.standardised()) / len(self.precision))
        return values[::-1], vectors[:, ::-1]

    @property
    def eigenvalues(self) -> Floats:
        """The diagonal of Λ, falling. It is as long as there are rows, or genes if those are fewer."""
        return self._eigen[0]

    def _roots(self) -> Floats:
        return np.sqrt(np.maximum(self.eigenvalues, NO_VARIANCE * self.eigenvalues[0] + 1e-300))

    def directions(self, count: int) -> Floats:
        """Return the first `count` columns of V."""
        (n3, p), vectors = self.centred.shape, self._eigen[1][:, :count]
        # With more rows than genes, it is Sᵀ S that was decomposed.
        return vectors if n3 <= p else self.standardised() @ (vectors / (np.sqrt(p) * self._roots()[:count]))

    def whitened(self) -> Floats:
        """Return V Λ^−½ Vᵀ `centred`, which leaves each residual with its sample, or `centred` if genes are few."""
        n3, p = self.centred.shape
        if p < _GENES_PER_ROW * n3:
            return self.centred
        directions = self.directions(n3)
        return (directions / self._roots()) @ directions.T @ self.centred


def in_usual_units(rows: Floats, mean: Floats) -> Floats:
    """Return residual rows over the standard deviation that is usual at each gene's `mean`."""
    return rows / np.sqrt(variance_trend(column_squares(rows) / len(rows), mean))


def squares_without_row_means(y3: Floats) -> Floats:
    """Return each gene's sum of squares once every row has lost its plain mean. No second matrix is made."""
    means = y3.mean(axis=1)
    return residual_squares(y3, 2 * means @ y3 - means @ means)


def leading_axes(y3: Floats, q: int) -> Floats:
    """Return the q leading directions among the residual rows, beside what all genes of a row have in common."""
    some = y3[:, :: max(y3.shape[1] // _MOST_GENES, -(-y3.size // _MOST_VALUES))]
    return principal_axes(some - some.mean(axis=1, keepdims=True), q)[0]
