"""The effect of the term of interest on each control, once the other controls have explained what they can."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.linalg import RobustFit, column_squares, principal_axes, residual_squares, robust_regression
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats

LEAST_CONTROLS = 5
_MOST_VALUES = 1_500_000  # that the factors are estimated from
_MOST_DF = 30  # real noise has heavier tails than a normal, however many samples there are
_WEIGHING_DF = 9  # a control that is three standard deviations off has half the weight
_ROUNDS = 20  # most fits settle in under half of these


@dataclass(frozen=True)
class ControlEffects:
    effect: Floats  # p; what the controls' shift and factors leave, on the scale of the contrast
    se: Floats  # m
    df: float
    p_value: Floats  # m


def control_effects(data: Rotated, q: int) -> list[ControlEffects]:
    """Return each test's robust regression of the controls' effects on their loadings and on a common shift."""
    z = principal_axes(data.y3[:, :: -(-data.y3.size // _MOST_VALUES)], q)[0]
    alpha, df = z.T @ data.y3, len(z) - z.shape[1]
    s2, dfs = moderate(residual_squares(data.y3[:, data.control], column_squares(alpha[:, data.control])) / df, df)
    x, df = np.vstack([alpha, np.ones(alpha.shape[1])]), min(dfs[0], _MOST_DF)
    found = []
    for contrast in data.contrasts:
        length = np.linalg.norm(contrast)
        y = contrast / length @ data.y2
        beta, left_out, variance = _regress(x[:, data.control], y[data.control], floored(s2), df)
        effect = y - beta @ x
        effect[data.control] = left_out
        p_value = 2 * special.stdtr(df, -np.abs(left_out) / np.sqrt(variance))
        found.append(ControlEffects(length * effect, length * np.sqrt(variance), df, p_value))
    return found


def _regress(x: Floats, y: Floats, s2: Floats, df: float) -> tuple[Floats, Floats, Floats]:
    """Return the slopes; each residual from a fit without that control; and its variance if the control is sound.

    Controls that respond scatter by more than their noise. Left alone, the fit would chase that scatter with huge
    slopes, whose error would then excuse it. So the scatter counts in the weights, and the slopes have a standard
    normal prior: factors that differ along the term about as much as they vary in all other directions together.
    """
    quartile = special.stdtrit(df, 0.75)

    def own_noise(fit: RobustFit) -> Floats:
        # The loadings are estimates too, and their error grows with the slopes.
        return s2 * (1 + fit.coef[:-1] @ fit.coef[:-1])

    def noise(fit: RobustFit) -> Floats:
        scatter = np.median((fit.residual / quartile) ** 2 - own_noise(fit))  # makes the median square typical
        return own_noise(fit) + max(scatter, 0)

    is_slope = np.r_[np.ones(len(x) - 1), 0]
    start = np.median(y) * (1 - is_slope)
    fit = robust_regression(x, y, noise=noise, df=_WEIGHING_DF, ridge=is_slope, start=start, rounds=_ROUNDS)
    rest = np.maximum(1 - fit.weights * fit.doubt, 1e-9)  # one minus the leverage
    return fit.coef, fit.residual / rest, own_noise(fit) + fit.doubt / rest
