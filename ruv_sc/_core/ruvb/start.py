"""Where the chains start. Eigenvectors reach the posterior's mode in far fewer steps than the sampler would."""

import numpy as np

from ruv_sc._core.linalg import column_squares, principal_axes, signs, too_few_directions
from ruv_sc._core.moderation import floored
from ruv_sc._core.ruvb.model import Model
from ruv_sc._core.stages import Floats
from ruv_sc._core.workers import checkpoint

_SETTLED = 0.01  # the SD over genes of a step's change in log ξ; far less than the posterior's own
_FEWEST_STEPS, _MOST_STEPS = 2, 20  # the first step has no precisions to go by; burn-in does what is left
_WORK = 1e10  # multiplications that the steps may take together: about a second
_NO_NOISE = 1e-12  # noise under this share of the factors' variance is rounding error
_LEAST_STRENGTH = 0.01  # a column of zeros in L would have an infinite precision


def near_mode(model: Model) -> Floats:
    """Precisions ξ near the posterior's mode."""
    xi = np.ones(model.y3.shape[1])
    for _ in range(int(np.clip(_WORK / (len(model.y3) * model.y3.size), _FEWEST_STEPS, _MOST_STEPS))):
        previous, xi = xi, _step_to_mode(model, xi)[1]
        if np.std(np.log(xi / previous)) < _SETTLED:
            break
    return xi


def start(model: Model, xi: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """L and φ from a bootstrap of the genes, so that the chains start further apart than the posterior is wide."""
    k2, stored = model.k2, len(model.y3)
    mass = rng.standard_exponential(len(xi))  # Rubin's Bayesian bootstrap
    l3, xi = _step_to_mode(model, xi, mass)
    # At the controls, F = (I + L3ᵀ L3)⁻¹ L3ᵀ Y3. Then L2 = Y2 Ξ Fᵀ (F Ξ Fᵀ + diag ζ)⁻¹, with ζₖ = n3 / |L3ₖ|².
    f = np.linalg.solve(l3.T @ l3 + np.eye(model.q), l3.T @ model.controls[k2:])
    f_xi = f * (xi * mass)[model.control]
    precision = f_xi @ f.T + np.diag(model.n3 / column_squares(l3))
    loadings = np.zeros((model.n_rows, model.q))
    loadings[:k2] = np.linalg.solve(precision, f_xi @ model.controls[:k2].T).T
    loadings[k2 : k2 + stored] = l3
    return loadings, 1 / xi.mean()


def _step_to_mode(model: Model, xi: Floats, mass: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The most likely L3 given the precisions, and the precisions given that. Genes count by their `mass`."""
    checkpoint()
    y3, q, rho = model.y3, model.q, model.hyper.rho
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
