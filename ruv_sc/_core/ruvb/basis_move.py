"""Step 3: a change of the factors' basis, from (L, F) to (L H⁻¹, H F).

It leaves L F alone, so only the priors judge it, and the other steps only crawl in these directions. They see L and F
through two q × q matrices:

    P = Lᵀ L        G = F Ξ Fᵀ        log prior = −½ tr G + Σₖ [((n + η)/2 − 1) log ζₖ − ½ ζₖ (Pₖₖ + ητ)]

H is a product of rotations, shears and scalings, each of which keeps the posterior whatever n and p are. L itself is
not moved, because it is drawn anew next.
"""

import math

import numpy as np

from ruv_sc._core.ruvb.variates import Stream, fill_gamma, fill_normal, uniform
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.jit import part


@part
def basis_move(
    l_gram: Floats, f_gram: Floats, zeta: Floats, n: int, p: int, eta: float, tau: float, stream: Stream
) -> Floats:
    """Draw ζ in place, and return Hᵀ. `l_gram` is P, which is used up, and `f_gram` is G."""
    q, shape, eta_tau = len(zeta), (n + eta) / 2, eta * tau
    g_and_h, noise = np.zeros((2 * q, q)), np.empty(q)  # G above Hᵀ, whose columns change together
    for k in range(q):
        g_and_h[q + k, k] = 1.0
        for j in range(q):
            g_and_h[k, j] = f_gram[k, j]

    # Rotate factors k and j, by Metropolis with ζ integrated out. tr G stays, and with a = Pₖₖ + ητ and b = Pⱼⱼ + ητ
    # the density is ∝ (a b)^(−(n + η)/2). With c = Pₖⱼ, the angle's precision around its mode is about
    # n ((a − b)² + 4c²) / (ab − c²). The proposal's SD is twice what that implies, and at most one radian. No rotation
    # changes it, so the proposal is symmetric.
    for k in range(q):
        fill_normal(noise, stream)
        for j in range(k):
            a, b, c = l_gram[k, k] + eta_tau, l_gram[j, j] + eta_tau, l_gram[k, j]
            angle = noise[j] * 2 / math.sqrt(4 + n * ((a - b) * (a - b) + 4 * c * c) / (a * b - c * c))
            cos, sin = math.cos(angle), math.sin(angle)
            new_a = cos * cos * a + 2 * cos * sin * c + sin * sin * b
            if math.log(uniform(stream)) < shape * math.log(a * b / (new_a * (a + b - new_a))):
                _mix(l_gram, k, j, cos, sin, -sin, cos)
                _mix(g_and_h, k, j, cos, sin, -sin, cos)

    # Draw ζₖ | L ~ Gamma((n + η)/2, (Pₖₖ + ητ)/2).
    fill_gamma(zeta, shape, stream)
    for k in range(q):
        zeta[k] *= 2 / (l_gram[k, k] + eta_tau)

    # Shear: F's row k gains t times row j, and L's column j loses t times column k.
    # t ~ N((ζⱼ Pₖⱼ − Gₖⱼ) / λ, 1/λ), with the precision λ = Gⱼⱼ + ζⱼ Pₖₖ.
    for k in range(q):
        fill_normal(noise, stream)
        for j in range(q):
            if j != k:
                precision = g_and_h[j, j] + zeta[j] * l_gram[k, k]
                t = (zeta[j] * l_gram[k, j] - g_and_h[k, j]) / precision + noise[j] / math.sqrt(precision)
                _mix(g_and_h, k, j, 1.0, t, 0.0, 1.0)
                _mix(l_gram, k, j, 1.0, 0.0, -t, 1.0)

    # Scale: F's row k by h, L's column k by 1/h, and ζₖ by h². With the Jacobian h^(p − n + 2) and the measure dh/h,
    # h² ~ Gamma((p + η)/2, (Gₖₖ + ζₖ ητ)/2).
    fill_gamma(noise, (p + eta) / 2, stream)
    for k in range(q):
        h_squared = 2 * noise[k] / (g_and_h[k, k] + zeta[k] * eta_tau)
        zeta[k] *= h_squared
        for i in range(q):
            g_and_h[q + i, k] *= math.sqrt(h_squared)
    return g_and_h[q:]


@part
def _mix(a: Floats, k: int, j: int, kk: float, jk: float, kj: float, jj: float) -> None:
    """Multiply columns k and j by [[kk, kj], [jk, jj]], and rows k and j likewise in the Gram matrix on top."""
    for i in range(len(a)):
        a[i, k], a[i, j] = kk * a[i, k] + jk * a[i, j], kj * a[i, k] + jj * a[i, j]
    for i in range(a.shape[1]):
        a[k, i], a[j, i] = kk * a[k, i] + jk * a[j, i], kj * a[k, i] + jj * a[j, i]
