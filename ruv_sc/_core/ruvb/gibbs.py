"""The steps of the collapsed Gibbs sampler, compiled. The package's docstring has the model and numbers the steps.

For one gene, y holds the nⱼ values that are seen, and Lₛ is L in those rows. Then

    R Rᵀ = I + Lₛᵀ Lₛ        b = R⁻¹ Lₛᵀ y        r = yᵀy − bᵀb + ρφ

F is never held whole. It is drawn for a block of genes at a time, and at once reduced to the sums that L needs.
Its q·p normals could be n·q, drawn through the Gram matrix of the scaled data. But that matrix changes with every
iteration, and forming it takes more arithmetic than it saves unless q is over half of n.
"""

import math
from typing import NamedTuple

import numpy as np

from ruv_sc._core.ruvb.basis_move import basis_move
from ruv_sc._core.ruvb.model import Hyperparameters
from ruv_sc._core.ruvb.variates import Stream, fill_gamma, fill_normal
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.jit import kernel, part, step

_BLOCK_VALUES = 2**15  # a block and its scratch stay in the cache between the two products that read it
_NARROWEST, _WIDEST = 32, 256  # genes in a block; BLAS is slow with fewer, and gains nothing from more
_LANES = 8  # the numbers in the widest vector instruction; a block's width is a multiple


class Genes(NamedTuple):
    """The controls, or the other genes."""

    blocks: Floats  # blocks × stored rows × genes, the layout in which BLAS is fastest; zeros fill up the last
    squares: Floats  # yᵀy
    first_row: int  # of L, in which they are seen
    n_seen: int  # nⱼ, which counts rows of zeros that are not stored

    @classmethod
    def of(cls, y: Floats, squares: Floats, first_row: int, n_seen: int) -> "Genes":
        widest = min(max(_BLOCK_VALUES // len(y) // _LANES * _LANES, _NARROWEST), _WIDEST)
        count = math.ceil(y.shape[1] / widest)
        width = _LANES * math.ceil(y.shape[1] / (_LANES * count))
        blocks = np.zeros((count, len(y), width))
        for block, first in zip(blocks, range(0, count * width, width), strict=True):
            block[:, : y.shape[1] - first] = y[:, first : first + width]
        return cls(blocks, squares, first_row, n_seen)


class State(NamedTuple):
    """What one iteration hands to the next. ξ and F are not part of it, since they are drawn first."""

    loadings: Floats  # L
    l2_law: Floats  # M (k2 × q) above S (q × q): L2's rows were drawn with the means M and the covariance Sᵀ S
    zeta: Floats  # q
    phi: Floats  # one number
    stream: Stream


class Record(NamedTuple):
    """What one run of one chain leaves, of the missing block and of the states that it passed."""

    sums: Floats  # batches × k2 × genes; of its means
    products: Floats  # k2 × k2 × genes; the sums of its second moments
    loadings: Floats  # states × rows × q
    phi: Floats  # states


@kernel
def advance(
    controls: Genes,
    others: Genes,
    hyper: Hyperparameters,
    variance_divisor: float,
    n_refreshes: int,
    state: State,
    record: Record,
    steps: tuple[int, int, int],
) -> None:
    """Run iterations `first` to `last` of `n_draws`; negative ones are burn-in. `state` and `record` are updated."""
    first, last, n_draws = steps
    loadings, _, zeta, phi, stream = state
    n, k2, p = controls.n_seen, others.first_row, len(controls.squares) + len(others.squares)
    n_zero_rows = np.int64(others.n_seen - others.blocks.shape[1])
    for i in range(first, last):
        draw, weight = (i, 1 / variance_divisor) if i >= 0 else (0, 0.0)
        slot, sums = draw * len(record.phi) // n_draws, record.sums[draw * len(record.sums) // n_draws]
        copy_to(record.loadings[slot], loadings)
        record.phi[slot] = phi[0]

        # Steps 1 and 2. `cross` is Y Ξ Fᵀ and `gram` is F Ξ Fᵀ: over the controls (_c), and over all genes in Y3.
        cross_c, gram_c, xi_sum_c = _sweep_genes(controls, state, hyper.rho, 0.0, sums, record.products)
        cross, gram, xi_sum = _sweep_genes(others, state, hyper.rho, weight, sums, record.products)
        add_to(cross, cross_c[k2:])
        add_to(gram, gram_c)

        # Step 3. F becomes H F, which takes `cross` to `cross` Hᵀ and `gram` to H `gram` Hᵀ.
        h_t = basis_move(np.dot(transposed(loadings), loadings), gram, zeta, n, p, hyper.eta, hyper.tau, stream)
        h = transposed(h_t)

        # Step 4
        spread_3 = inverse_root(np.dot(h, np.dot(gram, h_t)), zeta)
        _draw_loadings(loadings[k2:], np.dot(cross, h_t), spread_3, n_zero_rows, stream)

        # Step 5
        _draw_l2(state, np.dot(cross_c[:k2], h_t), np.dot(h, np.dot(gram_c, h_t)))

        # Step 6
        _draw_typical_variance(phi, xi_sum + xi_sum_c, p, hyper, stream)

        # Step 7
        if n_refreshes:
            _refresh_l2(controls, state, hyper.rho, n_refreshes, sums, record.products)


@part
def _sweep_genes(
    genes: Genes, state: State, rho: float, weight: float, sums: Floats, products: Floats
) -> tuple[Floats, Floats, float]:
    """Draw ξ and F, and return Y Ξ Fᵀ, F Ξ Fᵀ and the sum of ξ. Unless `weight` is 0, add to the moments too."""
    (count, n_stored, width), q = genes.blocks.shape, len(state.zeta)
    seen_t, ones = transposed(state.loadings[genes.first_row :]), np.empty(q)
    for k in range(q):
        ones[k] = 1.0
    r_inverse = inverse_root(np.dot(seen_t, seen_t.T), ones)
    y_to_b = np.dot(r_inverse, state.loadings[genes.first_row : genes.first_row + n_stored].T)
    b_to_missing = np.dot(state.l2_law, r_inverse.T)
    cross_t, gram, xi_sum = np.zeros((q, n_stored)), np.zeros((q, q)), 0.0  # for Rᵀ F, until the end
    r_buffer, xi_buffer, noise = np.empty(width), np.empty(width), np.empty(width)
    for index in range(count):
        y, squares = genes.blocks[index], genes.squares[index * width : (index + 1) * width]
        r, root_xi = r_buffer[: len(squares)], xi_buffer[: len(squares)]
        b = np.dot(y_to_b, y)
        _fill_rates(r, squares, b, rho * state.phi[0])
        if weight > 0:
            _add_moments(sums, products, index * width, b_to_missing, b, r, weight)
        _draw_precisions(root_xi, r, genes.n_seen, rho, state.stream)
        effects = _draw_gene_effects(b, root_xi, noise, state.stream)
        add_to(gram, np.dot(effects, effects.T))
        for j in range(len(root_xi)):
            xi_sum += root_xi[j] * root_xi[j]
        for k in range(q):
            for j in range(len(root_xi)):
                effects[k, j] *= root_xi[j]
        add_to(cross_t, np.dot(effects, y.T))
    return np.dot(transposed(cross_t), r_inverse), np.dot(transposed(r_inverse), np.dot(gram, r_inverse)), xi_sum


@step
def _fill_rates(r: Floats, squares: Floats, b: Floats, rho_phi: float) -> None:
    """r = yᵀy − bᵀb + ρφ. The difference is yᵀ (I + Lₛ Lₛᵀ)⁻¹ y, which only rounding can make negative."""
    for j in range(len(r)):
        r[j] = squares[j]
    for k in range(len(b)):
        for j in range(len(r)):
            r[j] -= b[k, j] * b[k, j]
    for j in range(len(r)):
        r[j] = abs(r[j]) + rho_phi


@step
def _draw_precisions(root_xi: Floats, r: Floats, n_seen: int, rho: float, stream: Stream) -> None:
    """Step 1: ξⱼ | L, φ ~ Gamma((nⱼ + ρ)/2, rⱼ/2). Its square root is stored."""
    fill_gamma(root_xi, (n_seen + rho) / 2, stream)
    for j in range(len(r)):
        root_xi[j] = math.sqrt(2 * root_xi[j] / r[j])


@step
def _draw_gene_effects(b: Floats, root_xi: Floats, noise: Floats, stream: Stream) -> Floats:
    """Step 2: Fⱼ | ξⱼ, L ~ N(R⁻ᵀ bⱼ, (R Rᵀ)⁻¹ / ξⱼ). Returns √ξⱼ Rᵀ Fⱼ = √ξⱼ bⱼ + N(0, I), in the memory of `b`."""
    for k in range(len(b)):
        fill_normal(noise, stream)
        for j in range(len(root_xi)):
            b[k, j] = b[k, j] * root_xi[j] + noise[j]
    return b


@part
def _draw_loadings(out: Floats, cross: Floats, spread: Floats, n_zero_rows: np.int64, stream: Stream) -> None:
    """Steps 4 and 5: L's row i | F, ξ, ζ ~ N(`cross`ᵢ Sᵀ S, Sᵀ S), where Sᵀ S = (F Ξ Fᵀ + diag ζ)⁻¹ and S is `spread`.

    Rows of `out` past those of `cross` stand for the rows of Y3 that are zeros. They get T S, where Tᵀ T is Wishart
    like the Gram matrix of `n_zero_rows` standard normal rows: T is upper triangular, with Tᵢᵢ² ~ χ²(n_zero_rows − i)
    and standard normals above (Bartlett's decomposition).
    """
    n_stored, whitened, gamma = len(cross), np.zeros((len(out), len(spread))), np.empty(1)
    for i in range(len(out)):
        fill_normal(whitened[i], stream)
    add_to(whitened, np.dot(cross, spread.T))
    for i in range(len(out) - n_stored):
        fill_gamma(gamma, float(n_zero_rows - i) / 2, stream)
        for k in range(i + 1):
            whitened[n_stored + i, k] = math.sqrt(2 * gamma[0]) if k == i else 0.0
    copy_to(out, np.dot(whitened, spread))


@step
def _draw_l2(state: State, cross: Floats, gram: Floats) -> None:
    """Step 5, from the controls' Y2 Ξ Fᵀ and F Ξ Fᵀ. The law that L2 is drawn from is kept for `_add_moments`."""
    k2, spread = len(cross), inverse_root(gram, state.zeta)
    _draw_loadings(state.loadings[:k2], cross, spread, np.int64(0), state.stream)  # a literal would compile it again
    copy_to(state.l2_law[:k2], np.dot(np.dot(cross, spread.T), spread))
    copy_to(state.l2_law[k2:], spread)


@step
def _refresh_l2(controls: Genes, state: State, rho: float, repeats: int, sums: Floats, products: Floats) -> None:
    """Step 7. Where the factors are confounded with the design, L2 and the controls' F hold each other back.

    With L3 fixed, they can be drawn in turn many times at a cost that does not grow with the samples. For the steps see
    L3 and Y3 only through L3ᵀ L3 and L3ᵀ Y3. With C Cᵀ = L3ᵀ L3, the q rows of Cᵀ and of C⁻¹ L3ᵀ Y3 give the same.
    """
    (count, n_stored, width), q = controls.blocks.shape, len(state.zeta)
    k2 = len(state.l2_law) - q
    l3 = state.loadings[k2:]
    l3_gram = np.dot(transposed(l3), l3)
    c_inverse = inverse_root(l3_gram, np.zeros(q))
    to_q_rows = np.dot(c_inverse, state.loadings[k2:n_stored].T)
    blocks, loadings = np.zeros((count, k2 + q, width)), np.zeros((k2 + q, q))
    for index in range(count):
        copy_to(blocks[index], controls.blocks[index][:k2])
        copy_to(blocks[index][k2:], np.dot(to_q_rows, controls.blocks[index][k2:]))
    copy_to(loadings, state.loadings[:k2])
    copy_to(loadings[k2:], np.dot(c_inverse, l3_gram))

    short_controls = Genes(blocks, controls.squares, controls.first_row, controls.n_seen)
    short_state = State(loadings, state.l2_law, state.zeta, state.phi, state.stream)
    for _ in range(repeats):
        cross, gram, _xi_sum = _sweep_genes(short_controls, short_state, rho, 0.0, sums, products)
        _draw_l2(short_state, cross[:k2], gram)
    copy_to(state.loadings, loadings[:k2])


@step
def _draw_typical_variance(phi: Floats, xi_sum: float, p: int, hyper: Hyperparameters, stream: Stream) -> None:
    """Step 6: φ | ξ ~ Gamma((pρ + α)/2, (αβ + ρ Σξ)/2)."""
    fill_gamma(phi, (p * hyper.rho + hyper.alpha) / 2, stream)
    phi[0] *= 2 / (hyper.alpha * hyper.beta + hyper.rho * xi_sum)


@part
def _add_moments(sums: Floats, products: Floats, first: int, g: Floats, b: Floats, r: Floats, weight: float) -> None:
    """Add the moments of the missing values x of a block of genes, which starts at gene `first`.

    Given L and φ, x is t distributed on ν = n3 + ρ degrees of freedom around L2 R⁻ᵀ b, with the scale matrix
    (I + L2 (R Rᵀ)⁻¹ L2ᵀ) r/ν. L2 is averaged over too. `g` is A = M R⁻ᵀ above B = S R⁻ᵀ, and `weight` is 1/(ν − 2):

        E x    = A b
        E x xᵀ = A b bᵀ Aᵀ + (I + A Aᵀ) r/(ν − 2)  +  I Σₖ [(Bₖ b)² + Bₖ Bₖᵀ r/(ν − 2)]
    """
    k2, size = len(sums), len(r)
    g_b, g_g = np.dot(g, b), np.dot(g, g.T)
    for i in range(k2):
        mean = sums[i, first : first + size]
        for j in range(size):
            mean[j] += g_b[i, j]
        for k in range(len(g)):
            row, column = (i, k) if k < k2 else (k, i)  # B's rows add to the diagonal alone
            product = products[i, column, first : first + size]
            variance_per_r = weight * (g_g[row, k] + (1.0 if k == i else 0.0))
            for j in range(size):
                product[j] += g_b[row, j] * g_b[k, j] + variance_per_r * r[j]


# These plain loops replace array expressions and `np.linalg`, which take Numba many seconds to compile.


@part
def transposed(a: Floats) -> Floats:
    """Return a transposed copy in C order. Each further layout would compile `np.dot` once more."""
    out = np.zeros((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@part
def add_to(out: Floats, values: Floats) -> None:
    """Add `values` to the first rows of `out`."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] += values[i, j]


@part
def copy_to(out: Floats, values: Floats) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j]


@part
def inverse_root(matrix: Floats, diagonal: Floats) -> Floats:
    """Return R⁻¹, where R is lower triangular and R Rᵀ = `matrix` + diag(`diagonal`)."""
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
