"""Step 1: the directions in which replicates differ and the genes' variances, each estimated given the other."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.adaptive.borrowing import Guide, new_profiles
from ruv_sc._core.adaptive.variances import VariancePrior, fit_prior
from ruv_sc._core.inference.moderation import floored, moderate, spline_trend
from ruv_sc._core.linalg import column_squares, gram
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._runtime.workers import checkpoint, progress

_ROUNDS = 3  # a fourth changes no variance by more than its sampling error. With many rows, nor does the third
_NO_VARIANCE = 1e-10  # an eigenvalue under this share of the largest is rounding error, left by duplicate samples
_LEAST_WEAK_SHARE = 0.1  # a spline can dip under zero at its ends
_BORROWED_SLOPE = 0.02  # of c₀: what a borrowed profile is expected to explain. Thousands of genes soon overrule it

# A slope for each direction costs the share 1/p of a gene's variance, and together they may cost a quarter. Those that
# do not stand out from noise may cost a tenth. From 100 rows on, the edge of the noise is sharp and none is kept.
_GENES_PER_DIRECTION, _GENES_PER_WEAK_DIRECTION, _SHARP_EDGE = 4, 10, 100


@dataclass(frozen=True)
class Directions:
    """The leading eigenvectors of the samples' covariance. All others are taken to have one eigenvalue."""

    vectors: Floats  # n3 × kept
    values: Floats  # kept; Λ, scaled so that the mean over all directions is 1
    rest_value: float
    rest_count: int

    @property
    def rank(self) -> int:
        return len(self.values) + self.rest_count

    def whitened(self, rows: Floats) -> Floats:
        """Columns of weights over the rows of Y3, times the covariance's symmetric inverse root, at length 1."""
        root = Directions(self.vectors, np.sqrt(self.values), self.rest_value**0.5, self.rest_count).inverse_times(rows)
        return root / np.linalg.norm(root, axis=0)

    def inverse_times(self, rows: Floats) -> Floats:
        """The covariance's inverse times columns of weights over the rows of Y3."""
        along = self.vectors.T @ rows
        kept = self.vectors @ (along / self.values[:, None])
        return kept + (rows - self.vectors @ along) / self.rest_value if self.rest_count else kept


@dataclass(frozen=True)
class Whitened:
    """Equation 1: Y3 = level + vectors √values w + the rest. The rows of `w` are uncorrelated, with mean zero."""

    centred: Floats  # n3 × p; Y3 without `level`
    level: Floats  # n3; what a row has in common across genes, such as depth
    directions: Directions
    w: Floats  # kept × p
    mean: Floats  # p
    squares: Floats  # p; of the whitened residuals, on `directions.rank` degrees of freedom
    prior: VariancePrior
    pooled: Floats  # p; the moderated variance of a whitened residual
    df: Floats  # p; of `pooled`, its prior's included
    s2: Floats  # p; a gene's noise variance, up to the scale c that each contrast has of its own
    borrowed: Floats  # further profiles × p, from other groups
    guide: Guide | None  # what other groups say of the variances; its factors are in `prior`

    @cached_property
    def profiles(self) -> Floats:
        """All that a contrast is regressed on."""
        return np.vstack([self.w, self.borrowed]) if len(self.borrowed) else self.w

    def prior_without(self, genes: np.ndarray, rows: Floats, columns: np.ndarray) -> VariancePrior:
        """Each gene's prior, had the other groups' residuals lacked the direction in its column of `rows`."""
        prior = self.prior.at(genes)
        if self.guide is None:
            return prior
        return replace(
            prior, scales=prior.scales * self.guide.factor(genes, rows[:, columns]) / self.guide.factor(genes)
        )

    @cached_property
    def plain_squares(self) -> Floats:
        """Least squares' residual sums of squares, which hold all unwanted variation."""
        return column_squares(self.centred)

    @cached_property
    def expected_scale(self) -> float:
        """c₀: the c of a contrast that is like those between replicates; what the other rows cannot predict of it."""
        each = self.directions
        return float(each.rank / ((1 / each.values).sum() + each.rest_count / each.rest_value))

    @cached_property
    def expected_slopes(self) -> Floats:
        """The variances of such a contrast's slopes on the `profiles`."""
        borrowed = np.full(len(self.borrowed), _BORROWED_SLOPE * self.expected_scale)
        return np.r_[self.directions.values / self.directions.rank, borrowed]


def whiten(y3: Floats, mean: Floats, loan: Borrowed | None = None) -> Whitened:
    """The genes' variances are moderated towards a trend along `mean`."""
    squares, rank = column_squares(y3 - y3.mean(axis=1, keepdims=True)), len(y3)
    rounds = _ROUNDS - (rank >= _SHARP_EDGE)
    with progress(rounds, "Unwanted variation") as advance:
        for _ in range(rounds):
            checkpoint()
            precision = 1 / floored(moderate(squares / rank, len(y3))[0])
            level = y3 @ precision / precision.sum()
            centred = y3 - level[:, None]
            directions = _directions(centred * np.sqrt(precision))
            w, rank = (directions.vectors / np.sqrt(directions.values)).T @ centred, directions.rank
            rest_squares = _rest_squares(centred, w, directions)
            squares = column_squares(w) + rest_squares
            advance(1)

    squares = floored(squares)
    guide = None if loan is None else Guide.fit(loan, squares, mean)
    factor = 1.0 if guide is None else guide.factor()
    prior = fit_prior(squares / factor, rank, mean)
    prior = replace(prior, scales=prior.scales * factor)
    pooled, df = prior.posterior(squares, rank)
    s2 = pooled * _weak_share(w, rest_squares, squares, directions, mean)
    borrowed = w[:0] if loan is None else new_profiles(loan, w, pooled)
    return Whitened(centred, level, directions, w, mean, squares, prior, pooled, df, s2, borrowed, guide)


def _directions(standardised: Floats) -> Directions:
    n3, p = standardised.shape
    values, vectors = np.linalg.eigh(gram(standardised) / p)
    values, vectors = values[::-1], vectors[:, ::-1]
    values = values[values > _NO_VARIANCE * max(values[0], _NO_VARIANCE)]
    if not len(values):
        raise InputError(
            "The replicates differ by no more than a constant, so the adaptive method has no noise to learn from.",
            "Check that the samples are not copies of each other.",
        )
    kept = _supported(values, n3, p)
    # With more samples than genes, the directions that the genes do not reach have no less variance than the others.
    rank = len(values) if n3 < p else n3
    vectors = vectors[:, :kept] if n3 <= p else standardised @ (vectors[:, :kept] / np.sqrt(p * values[:kept]))
    values = values * rank / values.sum()
    if kept == len(values):
        return Directions(vectors, values * kept / rank, 1.0, 0)
    return Directions(vectors, values[:kept], float(values[kept:].sum() / (rank - kept)), rank - kept)


def _supported(values: Floats, n3: int, p: int) -> int:
    """How many directions get a slope."""
    # Noise alone has eigenvalues up to (1 + √ratio)², with a median near 1 − ratio/3 (Marchenko & Pastur 1967).
    ratio = min(n3, p) / max(n3, p)
    noise_edge = np.median(values) * (1 + np.sqrt(ratio)) ** 2 / (1 - ratio / 3)
    cheap = min(p // _GENES_PER_WEAK_DIRECTION, max(_SHARP_EDGE - n3, 1))
    return min(max(int((values > noise_edge).sum()), cheap), p // _GENES_PER_DIRECTION, len(values))


def _rest_squares(centred: Floats, w: Floats, directions: Directions) -> Floats:
    """Each gene's whitened sum of squares in the directions that were not kept."""
    if not directions.rest_count:
        return np.zeros(w.shape[1])
    kept = np.einsum("i,ij,ij->j", directions.values, w, w)
    return np.maximum(column_squares(centred) - kept, 0) / directions.rest_value


def _weak_share(w: Floats, rest_squares: Floats, squares: Floats, directions: Directions, mean: Floats) -> Floats:
    """The variance along the weak directions over that along all, as a trend along the mean.

    What the regression leaves lies mostly there. Counting noise fills them, while strong genes vary along the factors.
    """
    precisions, rest_precision = 1 / directions.values, 1 / directions.rest_value
    weak = np.einsum("i,ij,ij->j", precisions, w, w) + rest_precision * rest_squares
    share = weak / (precisions.sum() + directions.rest_count * rest_precision) / (squares / directions.rank)
    return np.maximum(share.mean() + spline_trend(mean, share - share.mean())[0], _LEAST_WEAK_SHARE)
