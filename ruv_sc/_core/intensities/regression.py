"""Equation 4: each feature's regression on the values that were seen, and on the fact that the others were not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ruv_sc._core.intensities.detection import DetectionCurve, log_normal_slopes
from ruv_sc._core.linalg import column_squares, principal_axes
from ruv_sc._core.stages import Floats, Mask

TINY = 1e-9  # the precision of a coefficient that no seen value bears on; complete data give each the precision 1
UNDETERMINED = 1e4  # a variance beyond this, in units of σ², can only have come from TINY
_MOST_STEPS, _SETTLED = 12, 0.3  # in standard errors; Newton's step leaves an error of about its square
_MOST_FACTORS = 12  # time grows with their square, and further ones would hardly change a filled value
_FACTOR_ROUNDS = 3  # between filling the values and finding the factors
_BLOCK = 2**16  # values, which stay in the cache
_MOST_PRODUCTS = 2**21  # of each sample's columns with each other, that are kept


@dataclass(frozen=True)
class Model:
    """The columns that all features share. Their rows, like those of the values, are multiplied by √w."""

    root: Floats  # n; √w
    fixed: Floats  # n × k; the design, made orthonormal in the order of its columns
    random: Floats  # n × r; factors and donors, whose coefficients have the variance σ²

    @classmethod
    def of(cls, x: Floats, weights: Floats) -> "Model":
        root = np.sqrt(weights / weights.mean())
        return cls(root, np.linalg.qr(x * root[:, None])[0], np.empty((len(x), 0)))

    @property
    def k(self) -> int:
        return self.fixed.shape[1]

    @cached_property
    def columns(self) -> Floats:
        return np.c_[self.fixed, self.random]

    @cached_property
    def prior(self) -> Floats:
        """The prior precision of each coefficient, times σ²."""
        return np.r_[np.full(self.k, TINY), np.ones(self.random.shape[1])]

    @cached_property
    def _products(self) -> Floats:
        return (self.columns[:, :, None] * self.columns[:, None]).reshape(len(self.root), -1)

    def covariance(self, precision: Floats) -> Floats:
        """Return features × columns × columns, over σ², from the precision of each of their values."""
        x, width = self.columns, len(self.prior)
        if len(x) * width**2 <= _MOST_PRODUCTS:
            gram = (precision.T @ self._products).reshape(-1, width, width)
        else:
            gram = (x.T * precision.T[:, None]) @ x
        return np.linalg.inv(gram + np.diag(self.prior))

    def blocks(self, features: np.ndarray) -> list[np.ndarray]:
        """Return these features in runs whose arrays are small beside the data."""
        each = max(self.columns.size // 8, len(self.root), len(self.prior) ** 2)
        return np.array_split(features, min(1 + len(features) * each // _BLOCK, max(len(features), 1)))


@dataclass(frozen=True)
class Regression:
    """Some features' fits. Arrays of values are samples × features."""

    model: Model
    mean: Floats  # of the seen values, which is taken off before the fit
    values: Floats  # √w (y − mean), and 0 where missing
    seen: Mask
    coef: Floats  # columns × features
    covariance: Floats  # features × columns × columns; over σ²
    df: Floats  # the seen values, less the effective number of coefficients
    squares: Floats  # of the residuals
    pull: Floats | float = 0.0  # a missing value's expected residual

    @classmethod
    def of_seen(cls, y: Floats, model: Model) -> "Regression":
        """Return least squares on the values that were seen."""
        seen = ~np.isnan(y)
        n_seen, values = seen.sum(axis=0), np.where(seen, y, 0)
        mean = values.sum(axis=0) / np.maximum(n_seen, 1)
        values -= mean
        values *= seen * model.root[:, None]
        covariance = model.covariance(seen.astype(np.float64))
        rotated = model.columns.T @ values
        coef = _times(covariance, rotated)
        df = n_seen - len(model.prior) + np.diagonal(covariance, axis1=1, axis2=2) @ model.prior
        squares = np.maximum(column_squares(values) - (coef * rotated).sum(axis=0) - model.prior @ coef**2, 0)
        return cls(model, mean, values, seen, coef, covariance, df, squares)

    @property
    def variance_df(self) -> Floats:
        """The degrees of freedom of `squares / df` (Satterthwaite 1946), which exceed `df` where a prior shrinks."""
        shrunk = self.covariance * self.model.prior
        return self.df**2 / (self.seen.sum(axis=0) - len(self.coef) + np.einsum("jab,jba->j", shrunk, shrunk))

    @property
    def fitted(self) -> Floats:
        return self.model.columns @ self.coef

    @property
    def completed(self) -> Floats:
        """The `values`, with each missing one replaced by what it is expected to be."""
        return np.where(self.seen, self.values, self.fitted + self.pull)

    @property
    def undetermined(self) -> Mask:
        """The missing values whose mean no seen value bears on, such as those of a group that was never seen."""
        found, x = np.zeros(self.seen.shape, bool), self.model.columns
        some = np.trace(self.covariance, axis1=1, axis2=2) > UNDETERMINED
        found[:, some] = ((x @ self.covariance[some]) * x).sum(axis=2).T > UNDETERMINED
        return found

    def with_missing(self, curve: DetectionCurve, variance: Floats) -> "Regression":
        """Return the fit of greatest likelihood, by Newton's method, for features with this σ².

        Undetermined values are left out: their mean would fall without end, and they would then say nothing.
        """
        model, x = self.model, self.model.columns
        cells = np.flatnonzero(~self.seen & ~self.undetermined)
        rows, features = np.divmod(cells, len(self.mean))
        root, sigma2, mean = model.root[rows], variance[features], self.mean[features]
        coef, precision, pull = self.coef, self.seen.astype(np.float64), np.zeros(self.seen.shape)
        for _ in range(_MOST_STEPS):
            fitted = x @ coef
            u, fall = curve.score(rows, mean + fitted.take(cells) / root, sigma2 / root**2)
            first, second = log_normal_slopes(u)
            lever = sigma2 * fall / root
            explained = lever * fall / root  # the share of u's variance that is the value's own
            precision.put(cells, explained * second)
            pull.put(cells, -lever * first)
            residuals = (self.values - fitted) * self.seen
            gradient = x.T @ (residuals + pull) - model.prior[:, None] * coef
            covariance = model.covariance(precision)
            step = _times(covariance, gradient)
            coef = coef + step
            if ((step * gradient).sum(axis=0) < _SETTLED**2 * variance).all():
                break
        moved = x @ step
        pull.put(cells, pull.take(cells) - explained * second * moved.take(cells))
        # The seen values are a selection, and a missing one is expected to be further out, or less far.
        squares = column_squares(residuals - moved * self.seen)
        unseen = np.bincount(features, -sigma2 * explained * u * first, len(squares))
        squares = np.maximum(squares + unseen, self.squares)
        return replace(self, coef=coef, covariance=covariance, squares=squares, pull=pull)


def _times(matrices: Floats, columns: Floats) -> Floats:
    return np.einsum("jab,bj->aj", matrices, columns)


def with_factors(y: Floats, model: Model) -> tuple[Model, int]:
    """Return the model with the factors that stand out in these features' residuals, and their number.

    This is probabilistic PCA (Tipping & Bishop 1999), by turns with filling the values.
    """
    known, n3, q = model, len(y) - model.k, 0
    if min(n3, y.shape[1]) < 3:
        return model, 0
    # Donors' columns make the residuals correlate, and only what stands out beside that is a factor.
    beside = model.random - model.fixed @ (model.fixed.T @ model.random)
    axes, lengths, _ = linalg.svd(beside, full_matrices=False) if beside.size else (beside, np.empty(0), None)

    def times_root(rows: Floats, power: float) -> Floats:
        return rows + axes * ((1 + lengths**2) ** (power / 2) - 1) @ (axes.T @ rows)

    for _ in range(_FACTOR_ROUNDS if np.isnan(y).any() else 1):
        fits = (Regression.of_seen(y[:, block], model) for block in model.blocks(np.arange(y.shape[1])))
        completed = np.hstack([fit.completed for fit in fits])
        residuals = times_root(completed - model.fixed @ (model.fixed.T @ completed), -1)
        squares = column_squares(residuals)
        residuals /= np.sqrt(squares + np.median(squares) + 1e-300)  # so that no feature decides alone
        rank, total = min(n3, y.shape[1]), (residuals**2).sum()
        vectors, values = principal_axes(residuals, min(_MOST_FACTORS, rank // 2))
        # Noise alone has eigenvalues up to (1 + √ratio)² times their mean (Marchenko & Pastur 1967).
        left = (total - np.cumsum(values)) / (rank - 1 - np.arange(len(values)))
        q = int(np.cumprod((values > left * (1 + np.sqrt(rank / max(n3, y.shape[1]))) ** 2) & (left > 1e-9)).sum())
        if not q:
            return known, 0
        noise = (total - values[:q].sum()) / (n3 - q)
        factors = times_root(vectors[:, :q] * np.sqrt(values[:q] / noise - 1), 1)
        model = replace(known, random=np.c_[factors, known.random])
    return model, q
