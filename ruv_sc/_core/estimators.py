"""The closed-form methods. They differ only in how they get the factors Z2 and Z3."""

from dataclasses import replace

import numpy as np

from ruv_sc._core.factor_analysis import FactorAnalysis, residual_squares
from ruv_sc._core.linalg import solve_gram
from ruv_sc._core.moderation import floored, moderate
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Estimate, Floats


def loadings(z3: Floats, y3: Floats) -> Floats:
    """α, by least squares."""
    return solve_gram(z3.T @ z3, z3.T, "The residuals of the design") @ y3


def given_factors(data: Rotated, z2: Floats, z3: Floats) -> Estimate:
    """Least squares on the design and the factors."""
    alpha, df = loadings(z3, data.y3), len(z3) - z3.shape[1]
    inner = z3.T @ z3
    return Estimate(
        effect=data.y2 - z2 @ alpha,
        sigma2=residual_squares(data.y3, np.einsum("ij,ij->j", inner @ alpha, alpha)) / df,
        df=df,
        unscaled=np.eye(len(z2)) + z2 @ solve_gram(inner, z2.T, "The residuals of the design"),
        factors=np.vstack([z2, z3]),
    )


def _from_controls(data: Rotated, z3: Floats, variances: Floats | float) -> tuple[Floats, Floats]:
    """Z2, by regressing the controls' Y2 on their α with these variances, and its covariance."""
    alpha = loadings(z3, data.y3[:, data.control])
    covariance = solve_gram((alpha / variances) @ alpha.T, np.eye(len(alpha)), "The controls")
    return data.y2[:, data.control] @ (alpha / variances).T @ covariance, covariance


def _gls_variances(sigma2: Floats, df: int, before: bool) -> Floats:
    return floored(moderate(sigma2, df)[0] if before else sigma2)


def ols(data: Rotated) -> Estimate:
    none = np.empty((len(data.y), 0))
    return replace(given_factors(data, none[: len(data.y2)], none[len(data.y2) :]), factors=None)


def ruv2(data: Rotated, q: int, analyse: FactorAnalysis) -> Estimate:
    z = analyse(data.y[:, data.control], q)[0]
    return given_factors(data, z[: len(data.y2)], z[len(data.y2) :])


def ruv3(data: Rotated, q: int, analyse: FactorAnalysis, *, before: bool = False) -> Estimate:
    z3, _, sigma2 = analyse(data.y3[:, data.control], q)
    z2, _ = _from_controls(data, z3, _gls_variances(sigma2, len(z3) - q, before))
    return replace(given_factors(data, z2, z3), reports_controls=False)


def ruv4(data: Rotated, q: int, analyse: FactorAnalysis) -> Estimate:
    z3 = analyse(data.y3, q)[0]
    return given_factors(data, _from_controls(data, z3, 1.0)[0], z3)


def cate(data: Rotated, q: int, analyse: FactorAnalysis, *, before: bool = False, inflate: bool = False) -> Estimate:
    z3, _, sigma2 = analyse(data.y3, q)
    sigma2 = _gls_variances(sigma2, len(z3) - q, before)
    z2, covariance = _from_controls(data, z3, sigma2[data.control])
    estimate = given_factors(data, z2, z3)
    if not inflate:
        return estimate
    alpha = loadings(z3, data.y3)
    return replace(estimate, inflation=1 + np.einsum("ij,ij->j", covariance @ alpha, alpha) / sigma2)
