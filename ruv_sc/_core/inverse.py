"""RUVinv and RUVrinv (Gagnon-Bartsch et al. 2013): as many factors as residual rows."""

import numpy as np

from ruv_sc._core.estimators import ruv4
from ruv_sc._core.factor_analysis import FactorAnalysis, residual_squares
from ruv_sc._core.linalg import principal_axes
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Estimate, Floats
from ruv_sc._errors import InputError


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
    """Eᵢ ∝ ∫₀^∞ dᵢ/(1 + x dᵢ) ∏ₗ (1 + x dₗ)^(−½) dx. In log x the trapezoid rule is exact to rounding."""
    x = np.exp(np.arange(-45, 70 - np.log(d.min()), 0.25))
    xd = np.outer(x, d)
    return np.exp(-np.log1p(xd) @ copies / 2) @ (xd / (1 + xd))
