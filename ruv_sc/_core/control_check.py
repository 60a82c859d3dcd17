"""Do the controls agree with each other that the term of interest has no effect?"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.factor_analysis import residual_squares
from ruv_sc._core.linalg import column_squares, principal_axes
from ruv_sc._core.moderation import floored, moderate
from ruv_sc._core.stages import Floats, Mask, Rotated

_MOST_VALUES = 1_500_000  # that the factors are estimated from


@dataclass(frozen=True)
class ControlCheck:
    scores: Floats  # tests × m; what the other controls cannot explain of each, in units of its noise
    spread: float  # of the scores, robustly; about 1 for sound controls
    outliers: Mask  # m
    widespread: bool  # so many respond that none stands out


def check_controls(data: Rotated, q: int | None) -> ControlCheck | None:
    """Regress the controls' effects on their loadings, robustly. None if too few are left over to judge by."""
    y3 = data.y3[:, data.control]
    n3, m = y3.shape
    q = min(n3 // 3, m // 4, 10) if q is None else q  # for methods that have no q of their own
    if m - q < 5 or not y3.any():
        return None
    # Factors from the controls alone would absorb their own noise when they are few.
    source = y3 if m >= 10 * n3 else data.y3[:, :: -(-data.y3.size // _MOST_VALUES)]
    alpha = principal_axes(source, q)[0].T @ y3
    df = n3 - len(alpha)
    s2, dfs = moderate(residual_squares(y3, column_squares(alpha)) / df, df)
    sd = np.sqrt(floored(s2))
    directions = data.contrasts / np.linalg.norm(data.contrasts, axis=1, keepdims=True)
    scores = np.array([_robust_scores((alpha / sd).T, row / sd) for row in directions @ data.y2[:, data.control]])
    df = min(dfs[0], m - q, 30)  # real noise has heavier tails than a normal, however many samples there are
    spreads = np.median(np.abs(scores), axis=1, keepdims=True) / special.stdtrit(df, 0.75)
    cut = -special.stdtrit(df, 0.0005 / scores.size)
    outliers = (np.abs(scores) > cut * np.maximum(spreads, 1)).any(axis=0)
    return ControlCheck(scores, float(spreads.max()), outliers, bool(spreads.max() > 4))


def _robust_scores(x: Floats, y: Floats) -> Floats:
    weights, residual = np.ones(len(y)), y
    for _ in range(12):
        inverse = np.linalg.inv((x.T * weights) @ x + np.eye(x.shape[1]) * 1e-9 * (1 + (x**2).sum()))
        beta = inverse @ (x.T @ (weights * y))
        residual = y - x @ beta
        weights = 1 / (1 + (residual / (2.5 * max(1.0, 1.4826 * np.median(np.abs(residual))))) ** 2)
    # The loadings are estimates too, and their error grows with the size of the factors in this contrast.
    return residual / np.sqrt(1 + beta @ beta)
