"""The collapsed Gibbs sampler's inner loops.

Nothing is imputed, and ξ is drawn with F integrated out. F is drawn in blocks of genes and at once reduced to the
two sums that L needs. Plain loops stand in for NumPy's small linear algebra, which is slow to compile and to call.
"""

import numpy as np

from ruv_sc._core.jit import kernel
from ruv_sc._core.stages import Floats

_BLOCK = 256  # genes; a block and its scratch stay in the cache between the two products that read it


@kernel
def _product(a: Floats, b: Floats) -> Floats:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@kernel
def _transposed(a: Floats) -> Floats:
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@kernel
def _add(out: Floats, values: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += values[i, j]


@kernel
def _inverse_root(matrix: Floats, diagonal: Floats) -> Floats:
    """The inverse of the Cholesky factor of `matrix` + diag(`diagonal`)."""
    q = len(matrix)
    lower, inverse = np.zeros((q, q)), np.zeros((q, q))
    for i in range(q):
        for j in range(i + 1):
            total = matrix[i, j] + (diagonal[i] if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(total) if i == j else total / lower[j, j]
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for k in range(j, i):
                total -= lower[i, k] * inverse[k, j]
            inverse[i, j] = total / lower[i, i]
    return inverse


@kernel
def _record(b: Floats, rate: Floats, g: Floats, divisor: float, first: int, sums: Floats, squares: Floats) -> None:
    """Add the mean and second moment of a block's missing values, which are t distributed given L and φ."""
    k2, size = len(g), b.shape[1]
    location = _product(g, b)
    for i in range(k2):
        total = sums[i, first : first + size]
        for j in range(size):
            total[j] += location[i, j]
        for k in range(k2):
            spread = 1.0 if i == k else 0.0
            for c in range(g.shape[1]):
                spread += g[i, c] * g[k, c]
            total = squares[i, k, first : first + size]
            for j in range(size):
                total[j] += location[i, j] * location[k, j] + spread / divisor * rate[j]


@kernel
def _sweep_genes(
    y: Floats,
    y_squares: Floats,
    loadings: Floats,
    skipped: int,
    shape: float,
    prior_rate: float,
    divisor: float,
    sums: Floats,
    squares: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """Draw ξ and F for genes that lack the first `skipped` rows. Return Y ξ Fᵀ, F ξ Fᵀ and the sum of ξ.

    The missing values' moments are added to `sums` and `squares` unless `divisor` is 0.
    """
    (p, n), q = y.shape, loadings.shape[1]
    seen = loadings[skipped:]
    ones = np.empty(q)
    ones.fill(1.0)
    root = _inverse_root(_product(_transposed(seen), seen), ones)
    whitened = _product(root, _transposed(seen[:n]))
    g = _product(loadings[:skipped], _transposed(root))
    cross, gram, total = np.zeros((q, n)), np.zeros((q, q)), 0.0
    rate, root_xi = np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, p, _BLOCK):
        block = y[first : first + _BLOCK]
        size = len(block)
        b = np.dot(whitened, block.T)
        for j in range(size):
            rate[j] = y_squares[first + j]
        for c in range(q):
            for j in range(size):
                rate[j] -= b[c, j] * b[c, j]
        for j in range(size):
            rate[j] = max(rate[j], 0.0) + prior_rate
        if divisor > 0:
            _record(b, rate, g, divisor, first, sums, squares)
        for j in range(size):
            root_xi[j] = rng.standard_gamma(shape)
        for j in range(size):
            xi = 2 * root_xi[j] / rate[j]
            total += xi
            root_xi[j] = np.sqrt(xi)
        for c in range(q):
            for j in range(size):
                b[c, j] = b[c, j] * root_xi[j] + rng.standard_normal()
        _add(gram, np.dot(b, b.T))
        for c in range(q):
            for j in range(size):
                b[c, j] *= root_xi[j]
        _add(cross, np.dot(b, block))
    return _product(_transposed(cross), root), _product(_transposed(root), _product(gram, root)), total


@kernel
def _draw_rows(out: Floats, cross: Floats, gram: Floats, zeta: Floats, n_zero: int, rng: np.random.Generator) -> None:
    """Rows of L given F. Any rows past `cross` get a Bartlett factor with the Gram matrix of `n_zero` rows."""
    q, n = len(zeta), len(cross)
    root = _inverse_root(gram, zeta)
    mean, noise = _product(cross, _transposed(root)), np.zeros((len(out), q))
    for i in range(n):
        for c in range(q):
            noise[i, c] = mean[i, c] + rng.standard_normal()
    for i in range(len(out) - n):
        noise[n + i, i] = np.sqrt(2 * rng.standard_gamma((n_zero - i) / 2))
        for c in range(i + 1, q):
            noise[n + i, c] = rng.standard_normal()
    _assign(out, _product(noise, root))


@kernel
def _assign(out: Floats, values: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = values[i, j]


@kernel
def _mix_columns(a: Floats, k: int, j: int, kk: float, jk: float, kj: float, jj: float) -> None:
    """Multiply columns k and j by [[kk, kj], [jk, jj]]."""
    for i in range(len(a)):
        a[i, k], a[i, j] = kk * a[i, k] + jk * a[i, j], kj * a[i, k] + jj * a[i, j]


@kernel
def _mix_gram(a: Floats, k: int, j: int, kk: float, jk: float, kj: float, jj: float) -> None:
    """The same change, to the Gram matrix of the columns."""
    _mix_columns(a, k, j, kk, jk, kj, jj)
    for i in range(len(a)):
        a[k, i], a[j, i] = kk * a[k, i] + jk * a[j, i], kj * a[k, i] + jj * a[j, i]


@kernel
def _move_along_ridge(
    loadings: Floats, gram: Floats, zeta: Floats, n: int, p: int, eta: float, tau: float, rng: np.random.Generator
) -> None:
    """Draw ζ, and move (L, F) to (L H⁻¹, H F), which leaves the fit alone and along which Gibbs steps crawl.

    H is built from rotations, shears and scalings. The last two have exact conditionals whatever n and p are.
    """
    q, shape = len(zeta), (n + eta) / 2
    s, turn = _product(_transposed(loadings), loadings), np.zeros((q, q))
    for k in range(q):
        turn[k, k] = 1.0
        for j in range(k):  # Metropolis, with ζ integrated out
            a, b, c = s[k, k] + eta * tau, s[j, j] + eta * tau, s[k, j]
            determinant = a * b - c * c
            angle = rng.standard_normal() * min(1.0, 2 * np.sqrt(determinant / (n * ((a - b) ** 2 + 4 * c * c))))
            cos, sin = np.cos(angle), np.sin(angle)
            new = cos * cos * a + 2 * cos * sin * c + sin * sin * b
            if np.log(rng.random()) < shape * np.log(a * b / (new * (a + b - new))):
                _mix_gram(s, k, j, cos, sin, -sin, cos)
                _mix_gram(gram, k, j, cos, sin, -sin, cos)
                _mix_columns(turn, k, j, cos, sin, -sin, cos)
    for k in range(q):
        zeta[k] = 2 * rng.standard_gamma(shape) / (s[k, k] + eta * tau)
    for k in range(q):
        for j in range(q):
            if j != k:  # F's row k gains `shear` times row j, and L's column j loses `shear` times column k
                precision = gram[j, j] + zeta[j] * s[k, k]
                shear = (zeta[j] * s[k, j] - gram[k, j]) / precision + rng.standard_normal() / np.sqrt(precision)
                _mix_gram(gram, k, j, 1.0, shear, 0.0, 1.0)
                _mix_gram(s, k, j, 1.0, 0.0, -shear, 1.0)
                _mix_columns(turn, k, j, 1.0, 0.0, -shear, 1.0)
    for k in range(q):  # ζ scales along
        h2 = 2 * rng.standard_gamma((p + eta) / 2) / (gram[k, k] + zeta[k] * eta * tau)
        zeta[k] *= h2
        for i in range(q):
            turn[i, k] /= np.sqrt(h2)
    _assign(loadings, _product(loadings, turn))


@kernel
def advance(
    data: tuple[Floats, Floats, Floats, Floats],
    n3: int,
    hyper: tuple[float, float, float, float, float],
    divisor: float,
    state: tuple[Floats, Floats, Floats],
    record: tuple[Floats, Floats, Floats, Floats],
    steps: tuple[int, int, int],
    rng: np.random.Generator,
) -> None:
    """Run iterations `first` to `last` of `n_draws`; negative ones are burn-in. `state` and `record` are updated."""
    controls, control_squares, others, other_squares = data
    rho, alpha, beta, eta, tau = hyper
    loadings, zeta, phi = state
    sums, squares, kept_loadings, kept_phi = record
    first, last, n_draws = steps
    stored, p = others.shape[1], len(controls) + len(others)
    k2 = controls.shape[1] - stored
    none = k2 - k2  # not a literal, which would compile the callees twice
    for i in range(first, last):
        draw = max(i, 0)
        slot, batch = draw * len(kept_phi) // n_draws, sums[draw * len(sums) // n_draws]
        _assign(kept_loadings[slot], loadings)
        kept_phi[slot] = phi[0]
        cross_c, gram_c, xi_c = _sweep_genes(
            controls, control_squares, loadings, none, (n3 + k2 + rho) / 2, rho * phi[0], 0.0, batch, squares, rng
        )
        cross, gram, xi = _sweep_genes(
            others, other_squares, loadings, k2, (n3 + rho) / 2, rho * phi[0], divisor * (i >= 0), batch, squares, rng
        )
        _add(cross, cross_c[k2:])
        _add(gram, gram_c)
        _draw_rows(loadings[:k2], cross_c[:k2], gram_c, zeta, none, rng)
        _draw_rows(loadings[k2:], cross, gram, zeta, n3 - stored, rng)
        _move_along_ridge(loadings, gram, zeta, n3 + k2, p, eta, tau, rng)
        phi[0] = 2 * rng.standard_gamma((p * rho + alpha) / 2) / (alpha * beta + rho * (xi + xi_c))
