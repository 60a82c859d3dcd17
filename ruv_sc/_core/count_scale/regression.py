"""Equation 2: a log-linear model for all genes at once, and the typical gene's dispersion."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from ruv_sc._core.linalg import column_squares, span
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.memory import require_memory

LEAST_BLOCK = 64  # genes that are fitted at once
_LONGEST_STEP = 3.0  # in η; beyond it the curvature at the start says little
_MOST_STEPS = 30
_ROUNDING = 1e-12
_LEAST_RATE = 1e-30  # of a gene's mean; a steep slope would otherwise take a fitted count to zero

_FIRST_DISPERSION, _DISPERSION_ROUNDS = 0.1, 3
_DISPERSIONS = (0.005, 4.0)  # biological variation of 7% and of 200%; each gene's own variance allows for more or less


@dataclass(frozen=True)
class LinearModel:
    """The span of a design, as the levels of one factor and the columns that those leave.

    The levels are eliminated by weighted means, so that many donors or arms cost no more than a few.
    """

    levels: np.ndarray  # n; from 0 up. Without a factor there is one level, the intercept
    x: Floats  # n × r

    @classmethod
    def of(cls, design: Floats, levels: np.ndarray) -> "LinearModel":
        """Return the model of a design whose columns have length 1 and span the indicators of `levels`."""
        members = cls(levels, design).members
        x = span(design - (members @ design / np.bincount(levels)[:, None])[levels])
        job = f"A count model with {x.shape[1]:,} columns beside its largest factor"
        require_memory(
            8 * (1.5 * len(x) + 4 * LEAST_BLOCK) * x.shape[1] ** 2, job, "Drop terms, or use transform='log2cpm'."
        )
        return cls(levels, x)

    @cached_property
    def members(self) -> sparse.csr_array:
        """The matrix that sums the rows of each level."""
        return sparse.csr_array((np.ones(len(self.levels)), (self.levels, np.arange(len(self.levels)))))

    @property
    def rank(self) -> int:
        return int(self.levels.max()) + 1 + self.x.shape[1]

    @cached_property
    def _products(self) -> Floats:
        rows, columns = np.triu_indices(self.x.shape[1])
        return self.x[:, rows] * self.x[:, columns]

    @cached_property
    def _members_times_x(self) -> sparse.csr_array:
        return sparse.vstack([self.members * column for column in self.x.T], format="csr")

    def moved_by(self, scores: Floats) -> np.ndarray | slice:
        """Return the rows whose fit these scores move. With levels alone, as in a screen, those are few."""
        if self.x.shape[1]:
            return slice(None)
        sums = np.abs(self.members @ scores)
        return np.flatnonzero((sums > _ROUNDING * sums.max())[self.levels])

    def information(self, weights: Floats) -> "Information":
        """Return Xᵀ W X for each gene, given its samples' `weights` (n × p)."""
        totals, r = self.members @ weights, self.x.shape[1]
        if not r:
            return Information(self, totals, np.empty(0), np.empty(0))
        sums = (self._members_times_x @ weights).reshape(r, *totals.shape).transpose(2, 0, 1).copy()
        means, (rows, columns) = sums / totals.T[:, None], np.triu_indices(r)
        gram = np.empty((weights.shape[1], r, r))
        gram[:, rows, columns] = gram[:, columns, rows] = weights.T @ self._products
        # The diagonal grows by more than the rounding error of the subtraction, so that the matrix stays definite.
        np.einsum("jaa->ja", gram)[:] *= 1 + 1e-12
        return Information(self, totals, means, np.linalg.inv(gram - sums @ means.transpose(0, 2, 1)))


@dataclass(frozen=True)
class Information:
    model: LinearModel
    totals: Floats  # levels × p; of the weights
    means: Floats  # p × r × levels; of the columns
    inverse: Floats  # p × r × r; of the columns' weighted Gram matrix about those means

    def solve(self, scores: Floats, rows: np.ndarray | slice = slice(None)) -> Floats:
        """Return these rows of X (Xᵀ W X)⁻¹ Xᵀ `scores` for each gene. One column of scores serves all genes."""
        model, sums = self.model, self.model.members @ scores
        own = model.levels[rows]
        if not model.x.shape[1]:
            return sums[own] / self.totals[own]
        gradient = (scores.T @ model.x)[..., None] - self.means @ sums.T[..., None]
        slopes = self.inverse @ gradient
        levels = sums / self.totals - (slopes.transpose(0, 2, 1) @ self.means)[:, 0].T
        return levels[own] + model.x[rows] @ slopes[..., 0].T


@dataclass(frozen=True)
class NegativeBinomial:
    """The noise of counts, which are samples × genes, and their fit by maximum likelihood."""

    dispersion: float  # φ
    given: Floats  # n × 1; ω, with mean 1
    last_step: ClassVar[float] = 0.05  # in η; Newton's method then leaves an error of about a thousandth

    def precision(self, mu: Floats) -> Floats:
        """Return W, the information that each count has on its η."""
        return self.given * mu / (1 + self.dispersion * mu)

    def score(self, y: Floats, mu: Floats) -> tuple[Floats, Floats]:
        """Return the pull of each count on its η, and how fast that pull falls as η rises."""
        spread = 1 + self.dispersion * mu
        return self.given * (y - mu) / spread, self.given * mu * (1 + self.dispersion * y) / spread**2

    def residuals(self, y: Floats, mu: Floats) -> Floats:
        """Return residuals of about unit variance."""
        return np.copysign(np.sqrt(self.deviances(y, mu)), y - mu)

    def without_own_count(self, y: Floats, mu: Floats, leverage: Floats) -> Floats:
        """Return about the mean that the other samples alone would give each count."""
        return (mu - leverage * y) / (1 - leverage)

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        """Return twice the log likelihood that each positive count loses by having the mean `mu`."""
        size = 1 / self.dispersion
        return np.maximum(2 * self.given * (y * np.log(y / mu) - (y + size) * np.log((y + size) / (mu + size))), 0)

    def distances(self, mu: Floats, other: Floats) -> Floats:
        """Return how many standard deviations lie between two means: the integral of √W from one η to the other."""
        stabilised = [np.arcsinh(np.sqrt(self.dispersion * own)) for own in (mu, other)]
        return 2 * np.sqrt(self.given / self.dispersion) * (stabilised[0] - stabilised[1])

    def fit(self, y: Floats, unit: Floats, model: LinearModel) -> Floats:
        """Return μ for positive counts, by Newton's method from each level's mean. Each gene stops on its own."""
        mu = unit * (model.members @ (self.given * y) / (model.members @ (self.given * unit)))[model.levels]
        least = _LEAST_RATE * mu.max(axis=0)
        moving, now = np.arange(y.shape[1]), mu
        for _ in range(_MOST_STEPS):
            score, curvature = self.score(y, now)
            step = model.information(curvature).solve(score)
            length = np.abs(step).max(axis=0)
            step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            now = np.maximum(now * np.exp(step, out=step), least[moving])
            if len(moving) == mu.shape[1]:
                mu = now
            else:
                mu[:, moving] = now
            if not (far := length > self.last_step).any():
                break
            if not far.all():
                moving, y, now = moving[far], y.compress(far, axis=1), now.compress(far, axis=1)
        return mu


class LogScores(NegativeBinomial):
    """The same model, fitted by scores that are the likelihood's near μ and grow as a logarithm far from it.

    A factor that multiplies a gene's counts then adds to its residuals, and to its estimates, in the same way.
    """

    last_step = 0.2  # these scores are straight in η, but for counts near 1/φ, so one step leaves as little

    def score(self, y: Floats, mu: Floats) -> tuple[Floats, Floats]:
        spread = 1 + self.dispersion * mu
        return np.log((1 + self.dispersion * y) / spread) * (self.given / self.dispersion), self.given * mu / spread

    def residuals(self, y: Floats, mu: Floats) -> Floats:
        score, precision = self.score(y, mu)
        return score / np.sqrt(precision)

    def without_own_count(self, y: Floats, mu: Floats, leverage: Floats) -> Floats:
        logs = np.log1p(self.dispersion * y), np.log1p(self.dispersion * mu)
        return np.expm1(super().without_own_count(*logs, leverage)) / self.dispersion


def typical_dispersion(
    y: Floats, unit: Floats, given: Floats, model: LinearModel, family: type[NegativeBinomial]
) -> float:
    """Return the φ at which the median of these genes has the residuals that it should. Their counts are positive."""
    dispersion, df = _FIRST_DISPERSION, len(y) - model.rank
    for _ in range(_DISPERSION_ROUNDS):
        noise = family(dispersion, given)
        mu = noise.fit(y, unit, model)
        variance = column_squares(noise.residuals(y, mu)) / special.chdtri(df, 0.5)
        counting = (1 / (1 + dispersion * mu)).mean(axis=0)  # the share of the variance that φ does not scale
        dispersion = float(np.clip(dispersion * np.median((variance - counting) / (1 - counting)), *_DISPERSIONS))
    return dispersion
