"""Figures that say what an adjustment did, and whether a broad difference between the groups is unwanted.

The evidence comes from the controls and from recorded columns. It needs no fit, so the adaptive method and the checks
of every method share it.
"""

from typing import Literal

import numpy as np
from scipy import special

from ruv_sc._core.inference import reference
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.linalg import column_squares, residual_squares, span
from ruv_sc._core.residuals import leading_axes, squares_without_row_means
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Estimate, Floats, Mask

FDR = 0.05
_LEAST_FOR_EXCESS = 10  # controls
# What q factors leave of real unwanted variation brings sound controls up to about this, even with confounded groups.
MOST_EXCESS = 2.5

_PEERS = 200  # genes that are about as well expressed, among which a control is ranked
# In blood, liver and skin, housekeeping genes rank this far under the middle when a disease moves them too.
_HOUSEKEEPING_LAG = 0.09
# In standard errors. Sound controls fail the first bound under once in a hundred, and housekeeping genes pass the
# second once in twenty.
_LAGGING, _ABOVE_HOUSEKEEPING = 2.5, 1.645
_DIFFERS, _FOLLOWS = 0.05, 0.01  # p-values; the second is stricter, as every column is tried


def depth_removed(data: Rotated) -> Estimate:
    """Return least squares, less what all genes of a sample have in common."""
    squares = squares_without_row_means(data.y3)
    # Real effects can be lopsided, so the common part of a test is the median's, not the mean's.
    shift = np.linalg.lstsq(data.contrasts, np.median((data.contrasts @ data.y2)[:, data.well_counted], axis=1))[0]
    return Estimate(data.y2 - shift[:, None], squares / len(data.y3), len(data.y3), np.eye(len(data.y2)))


def calls(effects: Effects, control: Mask) -> Floats:
    """Return how many genes Benjamini-Hochberg discovers in each test, without adjusting every p-value."""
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
    """Return one less the slope of the adjusted effects on the unadjusted ones. A common shift does not count."""
    both = np.isfinite(before) & np.isfinite(after)
    spread = before[both] - (before[both].mean() if both.any() else 0)
    return float(1 - spread @ after[both] / (spread @ spread)) if spread.any() else np.nan


def generous_q(data: Rotated) -> int:
    """Return the number of factors with which to check the controls of a method that has none of its own."""
    return min(len(data.y3) // 3, 10)


def controls_excess(data: Rotated, q: int) -> list[float]:
    """Return the controls' variance along each contrast that q factors leave, as a multiple of their noise.

    The controls' effects are regressed on their loadings and a common shift, with slopes b. If the controls are sound,
    control j's residual has the variance σⱼ² (1 + bᵀb), since its loadings have errors of variance σⱼ² too. The slopes
    are plain least squares: a fit that is free to raise them would excuse any residual in this way.
    """
    y3, m = data.y3, int(data.control.sum())
    own = y3[:, data.control]
    if m < _LEAST_FOR_EXCESS or not own.any():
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


def controls_move_alike(data: Rotated, how: Literal["clearly", "rather", "possibly"]) -> Mask:
    """Return, for each contrast, whether the controls vary, and move along the factors, as much as other genes do.

    Under a batch they do. Controls that respond to a real programme move too, but less. With few controls the two are
    hard to tell apart, so `how` says which gets the benefit of the doubt.
    """
    if not (m := int(data.control.sum())):
        return np.zeros(len(data.contrasts), bool)
    sd = np.sqrt(floored(squares_without_row_means(data.y3)))
    loadings = leading_axes(data.y3, max(generous_q(data), 1)).T @ data.y3
    loadings -= loadings.mean(axis=1, keepdims=True)
    profiles = np.vstack([loadings, np.ones(len(sd))])
    slopes = np.linalg.lstsq((profiles / sd).T, (data.contrasts @ data.y2 / sd).T)[0]
    moved = np.abs(slopes[:-1].T @ loadings)

    ranks = _ranks_among_peers(np.vstack([sd, moved]), data.mean)
    standing = (ranks[0] + ranks[1:]) / 2
    lag, se = 0.5 - standing[:, data.control].mean(axis=1), standing.std(axis=1) / np.sqrt(m)
    clear = _HOUSEKEEPING_LAG - _ABOVE_HOUSEKEEPING * se
    most = {"clearly": clear, "rather": np.maximum(clear, _HOUSEKEEPING_LAG / 2), "possibly": np.inf}[how]
    return (lag < _LAGGING * se) & (lag < most)


def _ranks_among_peers(values: Floats, mean: Floats) -> Floats:
    """Return each row's ranks, from 0 to 1, among genes of like `mean`."""
    ranks = np.empty(values.shape)
    for peers in np.array_split(np.argsort(mean), max(len(mean) // _PEERS, 1)):
        ranks[:, peers] = (values[:, peers].argsort(axis=1).argsort(axis=1) + 0.5) / len(peers)
    return ranks


def scores_along(data: Rotated) -> Floats:
    """Return how far each residual row lies along the difference in the one contrast of `data`."""
    difference, precision = data.contrasts[0] @ data.y2, 1 / floored(squares_without_row_means(data.y3))
    return data.y3 @ ((difference - np.average(difference, weights=precision)) * precision)


def batch_p_value(column: Floats, contrast: Floats, scores: Floats) -> float:
    """Return the p-value with which a recorded column follows the `scores`, or 1 if it could not be a batch.

    `column` holds its rotated indicators or values, Y2's rows above Y3's. A batch differs between the groups, and
    within them it moves the samples the same way along the difference.
    """
    between, within = contrast @ column[: len(contrast)] / np.linalg.norm(contrast), column[len(contrast) :]
    both, inside = span(np.vstack([between, within])), span(within)
    differs = _p_value_of_share(both[0] @ both[0], both.shape[1], len(both))
    explained = float(np.sum((scores @ inside) ** 2) / (scores @ scores + 1e-300))
    follows = _p_value_of_share(explained, inside.shape[1], len(inside))
    nested = both.shape[1] > inside.shape[1]  # each level lies in one group, so the column can explain any difference
    same_way = nested or between @ np.linalg.lstsq(within, scores, rcond=1e-8)[0] > 0
    return follows if differs < _DIFFERS and follows < _FOLLOWS and same_way else 1.0


def _p_value_of_share(r_squared: float, columns: int, rows: int) -> float:
    """Return the p-value of the F test of a regression without an intercept."""
    return float(special.betaincc(columns / 2, (rows - columns) / 2, min(r_squared, 1))) if 0 < columns < rows else 1.0
