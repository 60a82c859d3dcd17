"""Equation 2: a log-linear model for every gene, from Σᵢ xᵢ ωᵢ log((yᵢ + c)/(μᵢ + c)) = 0, with sample weights ω.

Near the fit these are the equations of a negative binomial regression with dispersion 1/c. Far from it they are gentler
with an outlying count.
"""

import numpy as np

from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats

PSEUDO = 4.0  # c: one over a typical dispersion. From 2 to 8 it hardly matters
_LONGEST_STEP = 2.0  # in η; beyond it the curvature at the start says little
_LAST_STEP = 0.3  # it leaves an error under half its square, which the residuals then carry into the values
_MOST_STEPS = 4  # a group of zeros would go on for ever
_MOST_DIRECTIONS = 4  # of conjugate gradients in each step


def log_ratio(y: Floats, mu: Floats) -> Floats:
    ratio = y + PSEUDO
    ratio /= mu + PSEUDO
    return np.log(ratio, out=ratio)


def response(mu: Floats) -> Floats:
    """The derivative of log(μ + c) by log μ: near 1 for large counts, and near μ/c for small ones."""
    out = mu + PSEUDO
    return np.divide(mu, out, out=out)


def orthonormal(x: Floats, weights: Floats) -> Floats:
    """B with the span of `x`, and Bᵀ diag(weights) B = I."""
    root = np.sqrt(weights)[:, None]
    return np.linalg.qr(x * root)[0] / root


def improve(y: Floats, mu: Floats, basis: Floats, weights: Floats, steps: int = _MOST_STEPS) -> Floats:
    """μ after Fisher scoring, which moves log μ within the span of the `orthonormal` basis. Each gene stops alone."""
    onto = basis.T * weights
    change = basis @ _solve(onto, basis, response(mu), onto @ log_ratio(y, mu))
    length = np.abs(change).max(axis=0)
    change *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
    mu = mu * np.exp(change, out=change)
    if steps > 1 and len(far := np.flatnonzero(length > _LAST_STEP)):
        mu[:, far] = improve(y.take(far, axis=1), mu.take(far, axis=1), basis, weights, steps - 1)
    return mu


def _solve(onto: Floats, basis: Floats, curvature: Floats, gradient: Floats) -> Floats:
    """(Bᵀ diag(ω curvature) B)⁻¹ gradient for each gene, by conjugate gradients: exact for a few columns.

    With many, as in a paired design, they leave unfinished the directions that hold next to no counts.
    """
    solution, direction, before = np.zeros_like(gradient), np.zeros_like(gradient), np.ones(1)
    for _ in range(min(len(onto), _MOST_DIRECTIONS)):
        left = column_squares(gradient) + 1e-30
        direction = gradient + left / before * direction
        image = onto @ (curvature * (basis @ direction))
        length = left / (np.einsum("ij,ij->j", direction, image) + 1e-30)
        solution += length * direction
        gradient, before = gradient - length * image, left
    return solution
