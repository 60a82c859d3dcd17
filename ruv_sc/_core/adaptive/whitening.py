"""Step 1: the directions in which replicates differ and the genes' variances, each estimated given the other.

Most genes' variances keep close to a trend along their mean, and some are erratic (equation 2). One prior for both
kinds would pull an erratic gene far down towards the trend, and make it a false discovery.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.borrowed import Borrowed, BorrowedVariance, new_profiles
from ruv_sc._core.inference.moderation import floored, mean_over_geometric, spline_trend, variance_trend
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.residuals import NO_VARIANCE, Residuals, squares_without_row_means
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._runtime.workers import checkpoint, progress

# Prior degrees of freedom of the two kinds: variances within about 30% of their kind's, and within a factor of 2.
_KIND_DF = np.array([30.0, 4.0])[:, None]
_KNOTS = np.array([0, 0.5, 1])  # ranks of the mean, between which the kinds' shares and scales change linearly
_EM_ROUNDS = 15  # the moderated variances settle long before the shares do

_ROUNDS = 3  # a fourth changes no variance by more than its sampling error. With many rows, nor does the third
_LEAST_WEAK_SHARE = 0.1  # a spline can dip under zero at its ends
_BORROWED_SLOPE = 0.02  # of c₀: what a borrowed profile is expected to explain. Thousands of genes soon overrule it

# A slope for each direction costs the share 1/p of a gene's variance, and together they may cost a quarter. Those that
# do not stand out from noise may cost a tenth. From 100 rows on, the edge of the noise is sharp and none is kept.
_GENES_PER_DIRECTION, _GENES_PER_WEAK_DIRECTION, _SHARP_EDGE = 4, 10, 100


@dataclass(frozen=True)
class VariancePrior:
    """A gene's variance is scaled inverse χ² distributed, with the scale and the degrees of freedom of its kind."""

    shares: Floats  # kinds × p
    scales: Floats  # kinds × p

    def kinds(self, squares: Floats, df: float) -> tuple[Floats, Floats]:
        """Return each kind's chance, given a sum of `squares` on `df`, and the sum with that kind's prior added."""
        prior_squares = _KIND_DF * self.scales
        total = prior_squares + squares
        log_evidence = _KIND_DF / 2 * np.log(prior_squares) - (_KIND_DF + df) / 2 * np.log(total)
        log_evidence += special.gammaln((_KIND_DF + df) / 2) - special.gammaln(_KIND_DF / 2)
        return special.softmax(np.log(self.shares) + log_evidence, axis=0), total

    def posterior(self, squares: Floats, df: float) -> tuple[Floats, Floats]:
        """Return the scale and df of one distribution that has the posterior's mean and variance of log σ²."""
        chance, total = self.kinds(squares, df)
        half_df = (_KIND_DF + df) / 2
        log_means = np.log(total / 2) - special.digamma(half_df)
        log_mean = (chance * log_means).sum(axis=0)
        log_variance = (chance * (special.zeta(2, half_df) + (log_means - log_mean) ** 2)).sum(axis=0)
        matched = _inverse_trigamma(log_variance)
        return np.exp(log_mean + special.digamma(matched)) / matched, 2 * matched


def _inverse_trigamma(v: Floats) -> Floats:
    """Return about the x whose trigamma is `v`, as the higher of two lower bounds that need no search for each gene.

    The series is accurate for the usual small `v`, but turns negative for a large one. The root is always positive.
    """
    series, root = 1 / v + 1 / 2 - v / 12, (1 + np.sqrt(1 + 2 * v)) / (2 * v)  # the latter solves 1/x + 1/2x² = v
    return np.maximum(series, root)


def fit_prior(squares: Floats, df: float, mean: Floats) -> VariancePrior:
    """Return the prior of greatest likelihood, from every gene's sum of `squares` on `df` degrees of freedom."""
    trend = variance_trend(squares / df, mean) * mean_over_geometric(df)
    ordered = np.sort(mean)
    rank = (np.searchsorted(ordered, mean, "left") + np.searchsorted(ordered, mean, "right")) / (2 * len(mean))
    nearness = np.array([np.interp(rank, _KNOTS, knot) for knot in np.eye(len(_KNOTS))])  # knots × p

    shares, scales = np.full((2, len(_KNOTS)), 0.5), np.ones((2, len(_KNOTS)))
    for _ in range(_EM_ROUNDS):
        prior = VariancePrior(shares @ nearness, scales @ nearness * trend)
        chance, total = prior.kinds(squares, df)
        # At the maximum, a kind's scale times its genes' expected precision is 1. One pseudo-gene keeps all finite.
        members = chance @ nearness.T + 1
        scales = scales * members / ((chance * prior.scales * (_KIND_DF + df) / total) @ nearness.T + 1)
        shares = members / members.sum(axis=0)
    return VariancePrior(shares @ nearness, scales @ nearness * trend)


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
        """Return columns of weights over the rows of Y3, times the covariance's symmetric inverse root, at length 1."""
        root = Directions(self.vectors, np.sqrt(self.values), self.rest_value**0.5, self.rest_count).inverse_times(rows)
        return root / np.linalg.norm(root, axis=0)

    def inverse_times(self, rows: Floats) -> Floats:
        """Return the covariance's inverse times columns of weights over the rows of Y3."""
        along = self.vectors.T @ rows
        kept = self.vectors @ (along / self.values[:, None])
        return kept + (rows - self.vectors @ along) / self.rest_value if self.rest_count else kept


@dataclass(frozen=True)
class Whitened:
    """Equation 1: Y3 = level + vectors √values w + the rest. The rows of `w` are uncorrelated, with mean zero."""

    residuals: Residuals
    directions: Directions
    w: Floats  # kept × p
    mean: Floats  # p
    squares: Floats  # p; of the whitened residuals, on `directions.rank` degrees of freedom
    prior: VariancePrior
    pooled: Floats  # p; the moderated variance of a whitened residual
    df: Floats  # p; of `pooled`, its prior's included
    s2: Floats  # p; a gene's noise variance, up to the scale c that each contrast has of its own
    borrowed_profiles: Floats  # further profiles × p, from other groups
    borrowed_variance: BorrowedVariance | None  # what other groups say of the variances; its factors are in `prior`

    @cached_property
    def profiles(self) -> Floats:
        """The profiles that a contrast is regressed on: the group's own, then the borrowed ones."""
        return np.vstack([self.w, self.borrowed_profiles]) if len(self.borrowed_profiles) else self.w

    def prior_without(self, genes: np.ndarray, rows: Floats, columns: np.ndarray) -> VariancePrior:
        """Return each gene's prior, had the other groups' residuals lacked the direction in its column of `rows`."""
        shares, scales = self.prior.shares[:, genes], self.prior.scales[:, genes]
        if (borrowed := self.borrowed_variance) is not None:
            scales = scales * borrowed.factor(genes, rows[:, columns]) / borrowed.factor(genes)
        return VariancePrior(shares, scales)

    @cached_property
    def expected_scale(self) -> float:
        """The scale c₀ of a contrast like those between replicates: what the other rows cannot predict of it."""
        each = self.directions
        return float(each.rank / ((1 / each.values).sum() + each.rest_count / each.rest_value))

    @cached_property
    def expected_slopes(self) -> Floats:
        """The variances of such a contrast's slopes on the `profiles`."""
        borrowed = np.full(len(self.borrowed_profiles), _BORROWED_SLOPE * self.expected_scale)
        return np.r_[self.directions.values / self.directions.rank, borrowed]


def whiten(y3: Floats, mean: Floats, borrowed: Borrowed | None = None) -> Whitened:
    """Return the directions and the genes' variances, which are moderated towards a trend along `mean`."""
    squares, rank = squares_without_row_means(y3), len(y3)
    rounds = _ROUNDS - (rank >= _SHARP_EDGE)
    with progress(rounds, "Unwanted variation") as advance:
        for _ in range(rounds):
            checkpoint()
            residuals = Residuals.of(y3, squares / rank)
            directions = _directions(residuals)
            w, rank = (directions.vectors / np.sqrt(directions.values)).T @ residuals.centred, directions.rank
            rest_squares = _rest_squares(residuals, w, directions)
            squares = column_squares(w) + rest_squares
            advance(1)

    squares = floored(squares)
    elsewhere = None if borrowed is None else BorrowedVariance.fit(borrowed, squares, mean)
    factor = 1.0 if elsewhere is None else elsewhere.factor()
    prior = fit_prior(squares / factor, rank, mean)
    prior = replace(prior, scales=prior.scales * factor)
    pooled, df = prior.posterior(squares, rank)
    s2 = pooled * _weak_share(w, rest_squares, squares, directions, mean)
    profiles = w[:0] if borrowed is None else new_profiles(borrowed, w, pooled)
    return Whitened(residuals, directions, w, mean, squares, prior, pooled, df, s2, profiles, elsewhere)


def _directions(residuals: Residuals) -> Directions:
    (n3, p), values = residuals.centred.shape, residuals.eigenvalues
    values = values[values > NO_VARIANCE * max(values[0], NO_VARIANCE)]
    if not len(values):
        raise InputError(
            "The replicates differ by no more than a constant, so the adaptive method has no noise to learn from.",
            "Check that the samples are not copies of each other.",
        )
    kept = _supported(values, n3, p)
    # With more samples than genes, the directions that the genes do not reach have no less variance than the others.
    rank = len(values) if n3 < p else n3
    vectors, values = residuals.directions(kept), values * rank / values.sum()
    if kept == len(values):
        return Directions(vectors, values * kept / rank, 1.0, 0)
    return Directions(vectors, values[:kept], float(values[kept:].sum() / (rank - kept)), rank - kept)


def _supported(values: Floats, n3: int, p: int) -> int:
    """Return how many directions get a slope."""
    # Noise alone has eigenvalues up to (1 + √ratio)², with a median near 1 − ratio/3 (Marchenko & Pastur 1967).
    ratio = min(n3, p) / max(n3, p)
    noise_edge = np.median(values) * (1 + np.sqrt(ratio)) ** 2 / (1 - ratio / 3)
    cheap = min(p // _GENES_PER_WEAK_DIRECTION, max(_SHARP_EDGE - n3, 1))
    return min(max(int((values > noise_edge).sum()), cheap), p // _GENES_PER_DIRECTION, len(values))


def _rest_squares(residuals: Residuals, w: Floats, directions: Directions) -> Floats:
    """Return each gene's whitened sum of squares in the directions that were not kept."""
    if not directions.rest_count:
        return np.zeros(w.shape[1])
    kept = np.einsum("i,ij,ij->j", directions.values, w, w)
    return np.maximum(residuals.squares - kept, 0) / directions.rest_value


def _weak_share(w: Floats, rest_squares: Floats, squares: Floats, directions: Directions, mean: Floats) -> Floats:
    """Return the variance along the weak directions over that along all, as a trend along the mean.

    What the regression leaves lies mostly there. Counting noise fills them, while strong genes vary along the factors.
    """
    precisions, rest_precision = 1 / directions.values, 1 / directions.rest_value
    weak = np.einsum("i,ij,ij->j", precisions, w, w) + rest_precision * rest_squares
    share = weak / (precisions.sum() + directions.rest_count * rest_precision) / (squares / directions.rank)
    return np.maximum(share.mean() + spline_trend(mean, share - share.mean())[0], _LEAST_WEAK_SHARE)
