"""Figures that say what an adjustment did, and whether the controls that it leant on can bear it."""

import numpy as np
from scipy import special

from ruv_sc._core import reference
from ruv_sc._core.factor_analysis import residual_squares
from ruv_sc._core.linalg import column_squares, principal_axes
from ruv_sc._core.moderation import floored, moderate
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Estimate, Floats, Mask

FDR = 0.05
LEAST_CONTROLS = 10
# What q factors leave of real unwanted variation brings sound controls up to about this, even with confounded groups.
MOST_EXCESS = 2.5
_MOST_GENES, _MOST_VALUES = 1000, 500_000  # that the leading factors are estimated from; they need few


def depth_removed(data: Rotated) -> Estimate:
    """Least squares, less what all genes of a sample have in common."""
    common = data.y3.mean(axis=1)
    # Expanded, so that no second matrix is made.
    squares = residual_squares(data.y3, 2 * common @ data.y3 - common @ common)
    # Real effects can be lopsided, so the common part of a test is the median's, not the mean's.
    shift = np.linalg.lstsq(data.contrasts, np.median(data.contrasts @ data.y2, axis=1))[0]
    return Estimate(data.y2 - shift[:, None], squares / len(data.y3), len(data.y3), np.eye(len(data.y2)))


def calls(effects: Effects, control: Mask) -> Floats:
    """For each test, the number of genes that Benjamini-Hochberg discovers, without adjusting every p-value."""
    found = np.zeros(len(effects.coef))
    for test, t in enumerate(np.abs(effects.coef / effects.se)):
        tested = ~control & ~np.isnan(t if effects.tails is None else effects.tails[0][test])
        if not tested.any():
            continue
        step = FDR / tested.sum()  # the k-th smallest p-value is called if it is at most k steps
        if effects.tails is None:
            # t tails take long. They are heavier than normal ones, so a gene under the normal bound is never called.
            near = tested & (t >= -special.ndtri(FDR / 2))
            near &= t >= -special.ndtri(step * near.sum() / 2)
            tail = reference.tail(t[near], effects.df[test, near], effects.rare[test])
        else:
            tail = effects.tails[0][test, tested]
        ranks = np.arange(1, len(tail) + 1)
        found[test] = ranks[2 * np.sort(tail) <= step * ranks].max(initial=0)
    return found


def share_removed(before: Floats, after: Floats) -> float:
    """One less the slope of the adjusted effects on the unadjusted ones. A shift common to all genes does not count."""
    both = np.isfinite(before) & np.isfinite(after)
    spread = before[both] - (before[both].mean() if both.any() else 0)
    return float(1 - spread @ after[both] / (spread @ spread)) if spread.any() else np.nan


def generous_q(data: Rotated) -> int:
    """Return the number of factors with which to check the controls of a method that has none of its own."""
    return min(len(data.y3) // 3, 10)


def leading_axes(y3: Floats, q: int) -> Floats:
    """Return the q leading directions among the residual rows, beside what all genes of a row have in common."""
    some = y3[:, :: max(y3.shape[1] // _MOST_GENES, -(-y3.size // _MOST_VALUES))]
    return principal_axes(some - some.mean(axis=1, keepdims=True), q)[0]


def controls_excess(data: Rotated, q: int) -> list[float]:
    """The controls' variance along each contrast that q factors leave, as a multiple of their noise.

    The controls' effects are regressed on their loadings and a common shift, with slopes b. If the controls are sound,
    control j's residual has the variance σⱼ² (1 + bᵀb), since its loadings have errors of variance σⱼ² too. The slopes
    are plain least squares: a fit that is free to raise them would excuse any residual in this way.
    """
    y3, m = data.y3, int(data.control.sum())
    own = y3[:, data.control]
    if m < LEAST_CONTROLS or not own.any():
        return [np.nan] * len(data.contrasts)
    z = leading_axes(y3, min(q, len(y3) - 1, m // 4))
    own -= own.mean(axis=1, keepdims=True)
    alpha, df = z.T @ own, len(z) - z.shape[1]
    s2, moderated_df = moderate(residual_squares(own, column_squares(alpha)) / df, df)
    sd, contrasts = np.sqrt(floored(s2)), data.contrasts / np.linalg.norm(data.contrasts, axis=1, keepdims=True)
    x, y = (np.vstack([alpha, np.ones(m)]) / sd).T, (contrasts @ data.y2[:, data.control] / sd).T
    slopes = np.linalg.lstsq(x, y)[0]
    typical = np.median((y - x @ slopes) ** 2, axis=0) / special.stdtrit(moderated_df[0], 0.75) ** 2
    return list(typical * m / (m - len(slopes)) / (1 + column_squares(slopes[:-1])))
