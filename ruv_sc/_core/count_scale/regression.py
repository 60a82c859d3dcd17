"""A log-linear model for every gene, fitted by solving Σᵢ xᵢ ωᵢ log((yᵢ + c)/(μᵢ + c)) = 0, with sample weights ω.

Near the fit these are the equations of a negative binomial regression with dispersion 1/c. Far from it they are gentler
with an outlying count.
"""

import numpy as np

from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats

PSEUDO = 4.0  # c: one over a typical dispersion. From 2 to 8 it hardly matters
_LONGEST_STEP = 2.0  # in η; beyond it the curvature at the start says little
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


def improve(y: Floats, mu: Floats, basis: Floats, weights: Floats, steps: int) -> Floats:
    """μ after some steps of Fisher scoring, which move log μ within the span of the `orthonormal` basis.

    Their number is fixed, so that no gene's result depends on another's.
    """
    onto = basis.T * weights
    for _ in range(steps):
        change = basis @ _solve(onto, basis, response(mu), onto @ log_ratio(y, mu))
        change *= _LONGEST_STEP / np.maximum(np.abs(change).max(axis=0), _LONGEST_STEP)
        mu = mu * np.exp(change, out=change)
    return mu


def _solve(onto: Floats, basis: Floats, curvature: Floats, gradient: Floats) -> Floats:
    """(Bᵀ diag(ω curvature) B)⁻¹ gradient for each gene, by conjugate gradients: exact for a few columns.

    With many, as in a paired design, they leave unfinished the directions that hold next to no counts.
    """
    solution, direction, left = np.zeros_like(gradient), gradient, column_squares(gradient)
    for _ in range(min(len(onto), _MOST_DIRECTIONS)):
        image = onto @ (curvature * (basis @ direction))
        length = left / (np.einsum("ij,ij->j", direction, image) + 1e-30)
        solution += length * direction
        gradient = gradient - length * image
        before, left = left, column_squares(gradient)
        direction = gradient + left / (before + 1e-30) * direction
    return solution
