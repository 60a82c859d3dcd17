"""Robust regression by reweighting: y = xᵀ b + noise, where the noise has t tails and b a normal prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruv_sc._core.stages import Floats

_SETTLED = 1e-4  # the squared length of a step, in standard errors, that changes no conclusion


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
    """`noise` gives each gene's squared scale from the fit so far, and `ridge` is the prior precision of b."""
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
    """(X diag(weights) Xᵀ + diag(ridge))⁻¹."""
    scaled = x * np.sqrt(weights)
    return np.linalg.inv(scaled @ scaled.T + np.diag(ridge))


def fitted_variance(x: Floats, cov: Floats) -> Floats:
    """xⱼᵀ cov xⱼ for each column."""
    return np.einsum("ij,ij->j", cov @ x, x)
