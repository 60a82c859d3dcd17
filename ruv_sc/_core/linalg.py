"""Singular vectors and least squares, from the Gram matrix of a matrix's shorter side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._runtime.workers import checkpoint

ALIASED = 1e-8  # of a design's column, which has length one, counts as nothing
_RANK = 1e-13  # eigenvalues of a Gram matrix under this share of the largest are rounding error
_WORK_PER_CALL = 5e10  # multiplications between two looks at Ctrl-C: about a second
_SETTLED = 1e-4  # the squared length of a step, in standard errors, that changes no conclusion


def column_squares(a: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, a)


def unit_columns(a: Floats) -> Floats:
    """Return the columns at length 1, so that no noisy gene outweighs the others. Those near zero stay short."""
    return a / np.sqrt(floored(column_squares(a)))


def residual_squares(y: Floats, explained: Floats) -> Floats:
    """Return each column's sum of squares less the `explained` part, without forming the residuals."""
    total = column_squares(y)
    return np.where(total - explained > 1e-13 * total, total - explained, 0.0)


def span(a: Floats) -> Floats:
    """Return an orthonormal basis of the columns."""
    vectors, lengths, _ = np.linalg.svd(a, full_matrices=False)
    return vectors[:, lengths > ALIASED]


def without(basis: Floats, a: Floats) -> Floats:
    """Return what an orthonormal basis leaves unexplained."""
    return a - basis @ (basis.T @ a)


def gram(y: Floats) -> Floats:
    """Return Y Yᵀ or Yᵀ Y, whichever is smaller. They have the same eigenvalues."""
    wide = y if len(y) <= y.shape[1] else y.T
    total = np.zeros((len(wide), len(wide)), y.dtype)
    for part in np.array_split(wide, int(len(wide) * wide.size / _WORK_PER_CALL) + 1, axis=1):
        checkpoint()
        total += part @ part.T
    return total


def leading_eigen(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues of a symmetric matrix, falling, and their vectors."""
    checkpoint()
    if len(matrix) > max(400, 10 * count) and count > 0 and matrix.any():
        start = np.random.default_rng(0).standard_normal(len(matrix)).astype(matrix.dtype)
        values, vectors = eigsh(matrix, count, which="LA", v0=start)
    else:
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def principal_axes(y: Floats, most: int) -> tuple[Floats, Floats]:
    """Return up to `most` left singular vectors and their squared singular values; fewer if the rank is lower."""
    if most == 0:
        return np.empty((len(y), 0)), np.empty(0)
    values, vectors = leading_eigen(gram(y), most)
    real = values > _RANK * values[0]
    values, vectors = values[real], vectors[:, real]
    return (vectors if len(y) <= y.shape[1] else y @ (vectors / np.sqrt(values))), values


def signs(loadings: Floats) -> Floats:
    """Return a sign for each row that depends on neither the order of the genes nor the linear algebra library."""
    return np.where(np.einsum("ij,ij->i", loadings, np.abs(loadings)) < 0, -1.0, 1.0)


def solve_gram(matrix: Floats, right: Floats, what: str) -> Floats:
    """Return `matrix`⁻¹ `right` for a Gram matrix of q factors. `what` names the data that must tell them apart."""
    if len(matrix) == 0:
        return np.zeros(right.shape)
    scale = np.sqrt(np.diag(matrix))[:, None]
    if scale.all():
        values, vectors = np.linalg.eigh(matrix / scale / scale.T)
        if values[0] > _RANK:
            return ((vectors / scale / values) @ (vectors / scale).T) @ right
    raise too_few_directions(len(matrix), what)


def too_few_directions(q: int, what: str) -> InputError:
    return InputError(
        f"{what} vary in fewer than {q} independent ways, so {q} factors cannot be estimated. Lower n_factors, add "
        "controls, or remove duplicated samples and genes."
    )


def compress_rows(y: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return R with Rᵀ R = Yᵀ Y and no more rows than columns, and the map from R's row basis back to Y's."""
    packed, pivots, rank, _ = linalg.lapack.dpstrf((y.T @ y).T, overwrite_a=True)
    pivots, upper = pivots - 1, np.triu(packed[:rank])

    def expand(u: Floats) -> Floats:
        weights = np.zeros((y.shape[1], u.shape[1]))
        weights[pivots[:rank]] = linalg.solve_triangular(upper[:, :rank], u)
        return y @ weights

    return upper[:, np.argsort(pivots)], expand


@dataclass(frozen=True)
class RobustFit:
    x: Floats  # regressors × genes
    coef: Floats
    cov: Floats  # of `coef`
    residual: Floats
    weights: Floats

    @cached_property
    def doubt(self) -> Floats:
        """The variance of each fitted value."""
        return fitted_variance(self.x, self.cov)


def robust_regression(
    x: Floats,
    y: Floats,
    *,
    noise: Callable[[RobustFit], Floats | float],
    df: float,
    ridge: Floats,
    start: Floats,
    rounds: int,
) -> RobustFit:
    """Return a t regression. `noise` gives each gene's squared scale so far, and `ridge` the prior precisions."""
    fit = RobustFit(x, start, np.zeros((len(x), len(x))), y - start @ x, np.ones(len(y)))
    for _ in range(rounds):
        weights = 1 / (noise(fit) + fit.residual**2 / df)
        cov = inverse_gram(x, weights, ridge)
        coef = cov @ (x @ (weights * y))
        before, fit = fit, RobustFit(x, coef, cov, y - coef @ x, weights)
        if weights @ (fit.residual - before.residual) ** 2 < _SETTLED:
            break
    return fit


def inverse_gram(x: Floats, weights: Floats, ridge: Floats) -> Floats:
    """Return (X diag(weights) Xᵀ + diag(ridge))⁻¹."""
    scaled = x * np.sqrt(weights)
    return np.linalg.inv(scaled @ scaled.T + np.diag(ridge))


def fitted_variance(x: Floats, cov: Floats) -> Floats:
    """Return xⱼᵀ cov xⱼ for each column."""
    return np.einsum("ij,ij->j", cov @ x, x)
