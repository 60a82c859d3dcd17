"""The closed-form methods. They differ only in how they get the factors Z2 and Z3."""

from dataclasses import replace

import numpy as np

from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.linalg import principal_axes, residual_squares, solve_gram
from ruv_sc._core.linear.factor_analysis import FactorAnalysis
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Estimate, Floats
from ruv_sc._errors import InputError


def loadings(z3: Floats, y3: Floats) -> Floats:
    """Return α, by least squares."""
    return solve_gram(z3.T @ z3, z3.T, "The residuals of the design") @ y3


def given_factors(data: Rotated, z2: Floats, z3: Floats) -> Estimate:
    """Return the estimate of least squares on the design and the factors."""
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
    """Return Z2, by regressing the controls' Y2 on their α with these variances, and its covariance."""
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


def ruvinv(data: Rotated, ridge: float = 0.0) -> Estimate:
    y2c, y3c = data.y2[:, data.control], data.y3[:, data.control]
    u, values = principal_axes(y3c, min(y3c.shape))
    # G has the eigenvalue `ridge` on the rest of the space, for which no basis is needed.
    rest = len(y3c) - len(values)
    if rest and ridge == 0:
        raise InputError(
            f"Inverting the controls' covariance needs {len(y3c)} independent controls, one for each residual degree "
            f"of freedom, but the {y3c.shape[1]} controls span {len(values)} dimensions. Use ruvrinv with fewer "
            "factors, add controls, or remove duplicated samples."
        )
    g, rows = values + ridge, u.T @ data.y3
    z2 = y2c @ rows[:, data.control].T / g
    squares, copies = rows**2, np.ones(len(g))
    if rest:
        squares = np.vstack([squares, residual_squares(data.y3, squares.sum(axis=0))])
        g, copies = np.r_[g, ridge], np.r_[copies, rest]
    weights = _variance_weights((g.min() / g) ** 2, copies)
    return Estimate(
        effect=data.y2 - z2 @ rows,
        sigma2=weights @ squares / (copies @ weights),
        df=float((copies @ weights) ** 2 / (copies @ weights**2)),
        unscaled=np.eye(len(z2)) + z2 @ z2.T,
        diagnostics={"ridge": ridge},
    )


def ruvrinv(data: Rotated, q: int, analyse: FactorAnalysis) -> Estimate:
    return ruvinv(data, float(ruv4(data, q, analyse).sigma2[data.control].sum()))


def _variance_weights(d: Floats, copies: Floats) -> Floats:
    """Return Eᵢ ∝ ∫₀^∞ dᵢ/(1 + x dᵢ) ∏ₗ (1 + x dₗ)^(−½) dx. In log x the trapezoid rule is exact to rounding."""
    x = np.exp(np.arange(-45, 70 - np.log(d.min()), 0.25))
    xd = np.outer(x, d)
    return np.exp(-np.log1p(xd) @ copies / 2) @ (xd / (1 + xd))
