"""Moves from (L, F) to (L H⁻¹, H F). They leave the fit alone, and Gibbs steps only crawl in these directions."""

import math

import numpy as np

from ruv_sc._core.jit import part
from ruv_sc._core.ruvb.variates import Stream, fill_gamma, fill_normal, uniform
from ruv_sc._core.stages import Floats


@part
def _mix(a: Floats, k: int, j: int, kk: float, jk: float, kj: float, jj: float) -> None:
    """Multiply columns k and j by [[kk, kj], [jk, jj]], and rows k and j likewise in the Gram matrix on top."""
    for i in range(len(a)):
        a[i, k], a[i, j] = kk * a[i, k] + jk * a[i, j], kj * a[i, k] + jj * a[i, j]
    for i in range(a.shape[1]):
        a[k, i], a[j, i] = kk * a[k, i] + jk * a[j, i], kj * a[k, i] + jj * a[j, i]


@part
def basis_move(s: Floats, gram: Floats, zeta: Floats, n: int, p: int, eta: float, tau: float, stream: Stream) -> Floats:
    """Draw ζ, and return Hᵀ. `s` is Lᵀ L, which is used up, and `gram` is F ξ Fᵀ.

    H is built from rotations, shears and scalings. The last two have exact conditionals whatever n and p are.
    """
    q, shape, prior = len(zeta), (n + eta) / 2, eta * tau
    both = np.zeros((2 * q, q))  # F ξ Fᵀ above Hᵀ, whose columns change together
    for k in range(q):
        both[q + k, k] = 1.0
        for j in range(q):
            both[k, j] = gram[k, j]
    noise = np.empty(q)
    for k in range(q):  # rotations by Metropolis, with ζ integrated out
        fill_normal(noise, stream)
        for j in range(k):
            a, b, c = s[k, k] + prior, s[j, j] + prior, s[k, j]
            # The width is the same after any rotation, so the proposal is symmetric.
            angle = noise[j] * 2 / math.sqrt(4 + n * ((a - b) * (a - b) + 4 * c * c) / (a * b - c * c))
            cos, sin = math.cos(angle), math.sin(angle)
            new = cos * cos * a + 2 * cos * sin * c + sin * sin * b
            if math.log(uniform(stream)) < shape * math.log(a * b / (new * (a + b - new))):
                _mix(s, k, j, cos, sin, -sin, cos)
                _mix(both, k, j, cos, sin, -sin, cos)
    fill_gamma(zeta, shape, stream)
    for k in range(q):
        zeta[k] *= 2 / (s[k, k] + prior)
    for k in range(q):
        fill_normal(noise, stream)
        for j in range(q):
            if j != k:  # F's row k gains `shear` times row j, and L's column j loses `shear` times column k
                precision = both[j, j] + zeta[j] * s[k, k]
                shear = (zeta[j] * s[k, j] - both[k, j]) / precision + noise[j] / math.sqrt(precision)
                _mix(both, k, j, 1.0, shear, 0.0, 1.0)
                _mix(s, k, j, 1.0, 0.0, -shear, 1.0)
    fill_gamma(noise, (p + eta) / 2, stream)
    for k in range(q):  # scalings, which take ζ along
        h2 = 2 * noise[k] / (both[k, k] + zeta[k] * prior)
        zeta[k] *= h2
        for i in range(q):
            both[q + i, k] *= math.sqrt(h2)
    return both[q:]
