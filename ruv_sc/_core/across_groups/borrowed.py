"""What one group borrows from the others' residuals: a better guess at each gene's variance, and more profiles.

Each group's residuals are summarised once as `GroupResiduals`, and added up as `PooledResiduals`. A group's `Borrowed`
is that sum without its own part. The adaptive method takes it up through `BorrowedVariance` and `new_profiles`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruv_sc._core.inference.moderation import mean_over_geometric, spline_trend
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.residuals import Residuals, in_usual_units
from ruv_sc._core.stages import Floats

_PRIOR_DF = 4.0  # draws a gene that few groups have towards the usual noise
_DONORS_PRIOR_DF = 2.0  # the donors are few, however many groups repeat them

_PROFILES = 10  # that are found in all groups together
_ROWS_PER_GROUP = 6  # a group's leading directions; the profiles are found among these

_RIDGE = 1.0  # pulls the slopes towards borrowing nothing, by about as much as ten genes would
_GENES_PER_PROFILE = 50  # so that their slopes cost at most 2% of a gene's variance
# In SDs of a profile. A few genes far out on one are a pathway, which the treatment may well move too.
_MOST_LOADING = 2.0
_CLEAR, _ALIGNED = 3.0, 2.5  # the t of a clear effect; the z beyond which such effects follow what was removed
_NEW = 0.1  # a profile must have this share of the strongest one's variance outside the group's own profiles


@dataclass(frozen=True)
class Borrowed:
    """Residuals are whitened, and in units of the noise that is usual at the gene's expression in their group."""

    squares: Floats  # p; their sum of squares
    df: Floats  # p
    common: Floats  # n3 × p; the part of them that this group's own specimens have in common, in its rows of Y3
    coverage: Floats  # p; the share of those specimens that another group has
    profiles: Floats  # directions × p; how the genes follow the other groups' leading directions, in their own SDs

    def noise(self, genes: np.ndarray | slice = slice(None), without: Floats | None = None) -> Floats:
        """Return the logarithm of each gene's variance elsewhere, over the usual.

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


@dataclass(frozen=True)
class GroupResiduals:
    """What the other groups can borrow from one group. A unit is a specimen, or a donor in the stratum between them."""

    genes: np.ndarray  # their positions among all genes
    units: np.ndarray  # likewise
    basis: Floats  # those units × residual rows
    white: Floats  # residual rows × genes; whitened, and divided by the usual noise
    leading: Floats  # directions × genes; not whitened, but divided by each gene's SD

    @classmethod
    def of(cls, y3: Floats, mean: Floats, genes: np.ndarray, basis: Floats) -> "GroupResiduals":
        residuals, units = Residuals.of(y3), np.flatnonzero((basis**2).sum(axis=1) > 1e-9)
        white = in_usual_units(residuals.whitened(), mean) / np.sqrt(mean_over_geometric(len(y3)))
        leading = residuals.directions(_ROWS_PER_GROUP).T @ residuals.standardised()
        return cls(genes, units, basis[units], white, leading)


class PooledResiduals:
    """The sums over all groups, from which each group takes its own part away to borrow the rest."""

    def __init__(self, groups: Mapping[int, GroupResiduals], n_units: int, n_genes: int) -> None:
        self.groups = groups
        self.squares, self.df = np.zeros((2, n_genes))
        self.summed, self.count = np.zeros((2, n_units, n_genes))
        self.owner = np.repeat(list(groups), [len(own.leading) for own in groups.values()])  # of each leading row
        leading = np.zeros((len(self.owner), n_genes))
        for number, own in groups.items():
            self.squares[own.genes] += column_squares(own.white)
            self.df[own.genes] += len(own.white)
            here = np.ix_(own.units, own.genes)
            self.summed[here] += own.basis @ own.white
            self.count[here] += 1
            leading[np.ix_(self.owner == number, own.genes)] = own.leading
        self.vectors = np.linalg.eigh(leading @ leading.T)[1][:, -_PROFILES:]
        self.profiles = self.vectors.T @ leading

    def borrowed_by(self, number: int) -> Borrowed:
        """Return all but that group's own part."""
        own = self.groups[number]
        here = np.ix_(own.units, own.genes)
        count = self.count[here] - 1
        summed = (self.summed[here] - own.basis @ own.white) * (count > 0)
        return Borrowed(
            squares=self.squares[own.genes] - column_squares(own.white),
            df=self.df[own.genes] - len(own.white),
            common=own.basis.T @ (summed / np.sqrt(np.maximum(count, 1))),
            coverage=(own.basis**2).sum(axis=1) @ (count > 0) / own.basis.shape[1],
            profiles=self.profiles[:, own.genes] - self.vectors[self.owner == number].T @ own.leading,
        )


@dataclass(frozen=True)
class BorrowedVariance:
    """log(a gene's variance here) rises with its `Borrowed.noise`, by slopes that are fitted to the group's residuals.

    There is one slope for quiet genes and one for noisy ones. Both change with the rank of the expression, since
    counting noise is not shared.
    """

    borrowed: Borrowed
    rank: Floats  # p; from 0 to 1
    slopes: Floats

    @classmethod
    def fit(cls, borrowed: Borrowed, squares: Floats, mean: Floats) -> "BorrowedVariance":
        rank = np.searchsorted(np.sort(mean), mean) / len(mean)
        both = np.c_[_terms(borrowed.noise(), rank).T, np.log(squares)]
        both -= both.mean(axis=0)
        both -= spline_trend(mean, both)[0]
        x, y = both[:, :-1], both[:, -1]
        slopes = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ y)
        return cls(borrowed, rank, np.maximum(slopes, 0))

    def factor(self, genes: np.ndarray | slice = slice(None), without: Floats | None = None) -> Floats:
        """Return the factor on the scale of each gene's prior. The arguments are those of `Borrowed.noise`."""
        return np.exp(self.slopes @ _terms(self.borrowed.noise(genes, without), self.rank[genes]))


def _terms(noise: Floats, rank: Floats) -> Floats:
    quiet, noisy = np.minimum(noise, 0), np.maximum(noise, 0)
    return np.array([quiet * (1 - rank), quiet * rank, noisy * (1 - rank), noisy * rank])


def new_profiles(borrowed: Borrowed, w: Floats, pooled: Floats) -> Floats:
    """Return what the borrowed profiles add to the group's own `w` and a level, scaled and uncorrelated like `w`."""
    sd = np.sqrt(pooled)
    known = np.vstack([w, np.ones(len(sd))]) / sd
    limit = _MOST_LOADING * np.sqrt((borrowed.profiles**2).mean(axis=1, keepdims=True))
    clipped = np.clip(borrowed.profiles, -limit, limit)
    new = clipped - np.linalg.lstsq(known @ known.T, known @ clipped.T)[0].T @ known
    values, vectors = np.linalg.eigh(new @ new.T / len(sd))
    kept = np.flatnonzero(values > _NEW * values[-1] + 1e-8)[::-1][: len(sd) // _GENES_PER_PROFILE]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ new * sd


def follows_the_effects(removed: Floats, effect: Floats, variance: Floats) -> bool:
    """Return whether the borrowed profiles took away what the clearest effects still show: the treatment's pathway.

    Donors differ in how strongly they respond, so the other groups' residuals can hold the response itself.
    """
    clear = effect**2 > _CLEAR**2 * variance
    along = (np.sign(effect) * removed / np.sqrt(variance))[clear]
    return bool(along.sum() > _ALIGNED * np.sqrt(along @ along))
