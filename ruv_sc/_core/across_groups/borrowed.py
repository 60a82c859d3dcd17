"""What the other groups' residuals tell one group about its genes. `sharing.lending` makes it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats

_PRIOR_DF = 4.0  # draws a gene that few groups have towards the usual noise
_DONORS_PRIOR_DF = 2.0  # the donors are few, however many groups repeat them


@dataclass(frozen=True)
class Borrowed:
    """Residuals are whitened, and in units of the noise that is usual at the gene's expression in their group."""

    squares: Floats  # p; their sum of squares
    df: Floats  # p
    common: Floats  # n3 × p; the part of them that this group's own specimens have in common, in its rows of Y3
    coverage: Floats  # p; the share of those specimens that another group has
    profiles: Floats  # directions × p; how the genes follow the other groups' leading directions, in their own SDs

    def noise(self, genes: np.ndarray | slice = slice(None), without: Floats | None = None) -> Floats:
        """The logarithm of each gene's variance elsewhere, over the usual.

        `without` holds, for each of `genes`, a direction of length 1 in the rows of Y3. It is left out, as a contrast
        is, which no group has among its residuals.
        """
        rows, coverage = len(self.common), self.coverage[genes]
        seen, seen_df = self._common_squares[genes], rows * coverage
        rest = np.maximum(self.squares[genes] - seen, 0)
        if without is not None:
            seen, seen_df = seen - np.einsum("ij,ij->j", without, self.common[:, genes]) ** 2, seen_df - coverage
        expected = rows * coverage * (seen + _DONORS_PRIOR_DF * self._typical) / (seen_df + _DONORS_PRIOR_DF)
        return np.log((rest + expected + _PRIOR_DF) / (self.df[genes] + _PRIOR_DF))

    @cached_property
    def _common_squares(self) -> Floats:
        return column_squares(self.common)

    @cached_property
    def _typical(self) -> float:
        """The median gene's mean square in `common`."""
        covered = self.coverage > 0
        if not covered.any():
            return 1.0
        return float(np.median(self._common_squares[covered] / self.coverage[covered])) / len(self.common)
