"""Where the chains start. Eigenvectors reach the posterior's mode in far fewer steps than the sampler would."""

from typing import NamedTuple

import numpy as np

from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.linalg import column_squares, principal_axes, signs, too_few_directions
from ruv_sc._core.ruvb.model import Model
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.workers import checkpoint

_SETTLED = 0.03  # the SD over genes of a step's change in log ξ; far less than the posterior's own
_MOST_STEPS = 20  # burn-in does what is left
_NO_NOISE = 1e-12  # noise under this share of the factors' variance is rounding error
_LEAST_STRENGTH = 0.01  # a column of zeros in L would have an infinite precision


class Mode(NamedTuple):
    xi: Floats
    basis: Floats  # orthonormal columns, among which L3 is looked for
    y3: Floats  # in that basis


def near_mode(model: Model) -> Mode:
    """Return ξ near the posterior's mode. With many rows, only the first two steps look at all directions."""
    xi = _step_to_mode(model, model.y3, np.ones(model.y3.shape[1]))[1]
    if model.n_directions:
        basis = principal_axes(model.y3 * np.sqrt(xi), model.n_directions)[0]
        y3 = basis.T @ model.y3
    else:
        basis, y3 = np.eye(len(model.y3)), model.y3
    for _ in range(_MOST_STEPS - 1):
        previous, xi = xi, _step_to_mode(model, y3, xi)[1]
        if np.std(np.log(xi / previous)) < _SETTLED:
            break
    return Mode(xi, basis, y3)


def start(model: Model, mode: Mode, rng: np.random.Generator) -> tuple[Floats, float]:
    """Return L and φ from a bootstrap of the genes, so that chains start further apart than the posterior is wide."""
    k2, stored = model.k2, len(model.y3)
    mass = rng.standard_exponential(len(mode.xi))  # Rubin's Bayesian bootstrap
    l3_in_basis, xi = _step_to_mode(model, mode.y3, mode.xi, mass)
    l3 = mode.basis @ l3_in_basis
    # At the controls, F = (I + L3ᵀ L3)⁻¹ L3ᵀ Y3. Then L2 = Y2 Ξ Fᵀ (F Ξ Fᵀ + diag ζ)⁻¹, with ζₖ = n3 / |L3ₖ|².
    f = np.linalg.solve(l3.T @ l3 + np.eye(model.q), l3.T @ model.controls[k2:])
    f_xi = f * (xi * mass)[model.control]
    precision = f_xi @ f.T + np.diag(model.n3 / column_squares(l3))
    loadings = np.zeros((model.n_rows, model.q))
    loadings[:k2] = np.linalg.solve(precision, f_xi @ model.controls[:k2].T).T
    loadings[k2 : k2 + stored] = l3
    return loadings, 1 / xi.mean()


def _step_to_mode(model: Model, y3: Floats, xi: Floats, mass: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Return the most likely L3 given the precisions, and the precisions given that. Genes count by their `mass`."""
    checkpoint()
    q, rho = model.q, model.hyper.rho
    # The columns of Y3 √Ξ have the covariance I + L3 L3ᵀ. So L3 = U √(λ/λ₀ − 1), where U and λ are the leading
    # eigenvectors and values of Y3 Ξ Y3ᵀ, and λ₀ is the mean of the other eigenvalues.
    axes, values = principal_axes(y3 * np.sqrt(xi * mass), q)
    noise = ((xi * mass) @ model.squares - values.sum()) / (model.n3 - q)
    if len(values) < q or noise <= _NO_NOISE * values.sum():
        raise too_few_directions(q + 1, "The residuals of the design")
    strength = np.maximum(values / noise - 1, _LEAST_STRENGTH)
    # The mean of step 1: ξ = (n3 + ρ) / (yᵀy − bᵀb + ρφ), with the median gene's variance for φ.
    scores = axes.T @ y3
    unexplained = np.maximum(model.squares - (strength / (1 + strength)) @ scores**2, 0)
    rho_phi = rho * np.median(floored(unexplained)) / model.n3
    return axes * signs(scores) * np.sqrt(strength), model.nu / (unexplained + rho_phi)
