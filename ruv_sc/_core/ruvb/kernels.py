"""The collapsed Gibbs sampler's inner loops.

Nothing is imputed, and ξ is drawn with F integrated out. F is drawn in blocks of genes and at once reduced to the
two sums that L needs. Plain loops stand in for array expressions and `np.linalg`, which are slow to compile.

F's q·p normals could be n·q, drawn through the Gram matrix of the scaled data. But that matrix changes with every
iteration, and forming it takes more arithmetic than it saves unless q is over half of n.
"""

import math

import numpy as np

from ruv_sc._core.jit import kernel, part
from ruv_sc._core.ruvb.basis_move import basis_move
from ruv_sc._core.ruvb.variates import Stream, fill_gamma, fill_normal
from ruv_sc._core.stages import Floats

_BLOCK = 256  # genes; a block and its scratch stay in the cache between the two products that read it


def in_blocks(y: Floats) -> Floats:
    """Blocks × rows × genes, the layout in which BLAS is fastest. The last block is filled up with zeros."""
    count = -(-y.shape[1] // _BLOCK)
    width = 8 * -(-y.shape[1] // (8 * count))
    out = np.zeros((count, len(y), width))
    for block, first in zip(out, range(0, count * width, width), strict=True):
        block[:, : max(y.shape[1] - first, 0)] = y[:, first : first + width]
    return out


@part
def _transposed(a: Floats) -> Floats:
    out = np.zeros((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@part
def _update(out: Floats, kept: float, values: Floats) -> None:
    """out = kept · out + values"""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = kept * out[i, j] + values[i, j]


@part
def _inverse_root(matrix: Floats, diagonal: Floats) -> Floats:
    """The inverse of the Cholesky factor of `matrix` + diag(`diagonal`)."""
    q = len(matrix)
    lower, inverse = np.zeros((q, q)), np.zeros((q, q))
    for i in range(q):
        for j in range(i + 1):
            total = matrix[i, j] + (diagonal[i] if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for k in range(j, i):
                total -= lower[i, k] * inverse[k, j]
            inverse[i, j] = total / lower[i, i]
    return inverse


@part
def _record(g: Floats, b: Floats, rate: Floats, weight: float, first: int, sums: Floats, squares: Floats) -> None:
    """Add the mean and second moment of a block's missing values, which are t distributed given L and φ.

    L2 is averaged over as well. `g` is its mean above a root of its rows' covariance, in the basis of `b`.
    """
    k2, size = len(sums), len(rate)
    location, inner = np.dot(g, b), np.dot(g, g.T)
    for i in range(k2):
        total = sums[i, first : first + size]
        for j in range(size):
            total[j] += location[i, j]
        for k in range(len(g)):  # the rows of the root add to the variance alone
            left, column = (i, k) if k < k2 else (k, i)
            total = squares[i, column, first : first + size]
            factor = weight * (inner[left, k] + (1.0 if k == i else 0.0))
            for j in range(size):
                total[j] += location[left, j] * location[k, j] + factor * rate[j]


@part
def _sweep_genes(
    genes: tuple[Floats, Floats],
    loadings: Floats,
    top: Floats,
    skipped: int,
    shape: float,
    prior_rate: float,
    weight: float,
    sums: Floats,
    squares: Floats,
    stream: Stream,
) -> tuple[Floats, Floats, float]:
    """Draw ξ and F for genes that lack the first `skipped` rows. Return Y ξ Fᵀ, F ξ Fᵀ and the sum of ξ.

    Unless `weight`, the ratio of a missing value's variance to its rate, is 0, their moments are recorded.
    """
    blocks, y_squares = genes
    (count, n, width), q = blocks.shape, loadings.shape[1]
    seen, ones, noise = _transposed(loadings[skipped:]), np.empty(q), np.empty(width)
    for c in range(q):
        ones[c] = 1.0
    root = _inverse_root(np.dot(seen, seen.T), ones)
    whitened = np.dot(root, loadings[skipped : skipped + n].T)
    g = np.dot(top, root.T)
    cross, gram, total = np.zeros((q, n)), np.zeros((q, q)), 0.0
    rates, roots = np.empty(width), np.empty(width)
    for index in range(count):
        own_squares = y_squares[index * width : (index + 1) * width]
        size = len(own_squares)
        rate, root_xi, b = rates[:size], roots[:size], np.dot(whitened, blocks[index])
        for j in range(size):
            rate[j] = own_squares[j]
        for c in range(q):
            for j in range(size):
                rate[j] -= b[c, j] * b[c, j]
        for j in range(size):
            rate[j] = abs(rate[j]) + prior_rate
        if weight > 0:
            _record(g, b, rate, weight, index * width, sums, squares)
        fill_gamma(root_xi, shape, stream)
        for j in range(size):
            root_xi[j] = math.sqrt(2 * root_xi[j] / rate[j])
        for j in range(size):
            total += root_xi[j] * root_xi[j]
        for c in range(q):  # b becomes F √ξ, in the whitened basis
            fill_normal(noise, stream)
            for j in range(size):
                b[c, j] = b[c, j] * root_xi[j] + noise[j]
        _update(gram, 1.0, np.dot(b, b.T))
        for c in range(q):
            for j in range(size):
                b[c, j] *= root_xi[j]
        _update(cross, 1.0, np.dot(b, blocks[index].T))
    return np.dot(_transposed(cross), root), np.dot(_transposed(root), np.dot(gram, root)), total


@part
def _draw_rows(out: Floats, cross: Floats, root: Floats, n_zero: int, stream: Stream) -> None:
    """Rows of L given F. Any rows past `cross` get a Bartlett factor with the Gram matrix of `n_zero` rows."""
    n, noise, one = len(cross), np.zeros((len(out), len(root))), np.empty(1)
    for i in range(len(out)):
        fill_normal(noise[i], stream)
    _update(noise, 1.0, np.dot(cross, root.T))
    for i in range(len(out) - n):
        fill_gamma(one, (n_zero - i) / 2, stream)
        for c in range(i + 1):
            noise[n + i, c] = math.sqrt(2 * one[0]) if c == i else 0.0
    _update(out, 0.0, np.dot(noise, root))


@kernel
def advance(
    controls: tuple[Floats, Floats],
    others: tuple[Floats, Floats],
    n3: int,
    hyper: tuple[float, ...],
    divisor: float,
    state: tuple[Floats, Floats, Floats, Floats, Stream],
    record: tuple[Floats, Floats, Floats, Floats],
    steps: tuple[int, int, int],
) -> None:
    """Run iterations `first` to `last` of `n_draws`; negative ones are burn-in. `state` and `record` are updated.

    `controls` and `others` are each their genes in blocks, and those genes' sums of squares.
    """
    rho, alpha, beta, eta, tau = hyper
    loadings, top, zeta, phi, stream = state
    sums, squares, kept_loadings, kept_phi = record
    first, last, n_draws = steps
    stored, p, k2 = others[0].shape[1], len(controls[1]) + len(others[1]), len(squares)
    none = k2 - k2  # not a literal, which would compile the callees twice
    for i in range(first, last):
        draw, weight = (i, 1 / divisor) if i >= 0 else (none, 0.0)
        slot, batch, rate = draw * len(kept_phi) // n_draws, sums[draw * len(sums) // n_draws], rho * phi[0]
        _update(kept_loadings[slot], 0.0, loadings)
        kept_phi[slot] = phi[0]
        cross_c, gram_c, xi_c = _sweep_genes(
            controls, loadings, top, none, (n3 + k2 + rho) / 2, rate, 0.0, batch, squares, stream
        )
        cross, gram, xi = _sweep_genes(others, loadings, top, k2, (n3 + rho) / 2, rate, weight, batch, squares, stream)
        _update(cross, 1.0, cross_c[k2:])
        _update(gram, 1.0, gram_c)
        turn = basis_move(np.dot(_transposed(loadings), loadings), gram, zeta, n3 + k2, p, eta, tau, stream)
        root = _inverse_root(np.dot(_transposed(turn), np.dot(gram, turn)), zeta)
        _draw_rows(loadings[k2:], np.dot(cross, turn), root, n3 - stored, stream)
        root = _inverse_root(np.dot(_transposed(turn), np.dot(gram_c, turn)), zeta)
        cross = np.dot(cross_c[:k2], turn)
        _draw_rows(loadings[:k2], cross, root, none, stream)
        _update(top[:k2], 0.0, np.dot(np.dot(cross, root.T), root))
        _update(top[k2:], 0.0, root)
        fill_gamma(phi, (p * rho + alpha) / 2, stream)
        phi[0] *= 2 / (alpha * beta + rho * (xi + xi_c))
