"""Evidence on whether a broad difference between the groups is unwanted, from the controls and from recorded columns.

It needs no fit, so the adaptive method and the checks of every method share it.
"""

from typing import Literal

import numpy as np
from scipy import special

from ruv_sc._core.adjustment import generous_q, leading_axes
from ruv_sc._core.donors.means import span
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.moderation import floored
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats, Mask

_PEERS = 200  # genes that are about as well expressed, among which a control is ranked
# In blood, liver and skin, housekeeping genes rank this far under the middle when a disease moves them too.
_HOUSEKEEPING_LAG = 0.09
# In standard errors. Sound controls fail the first bound under once in a hundred, and housekeeping genes pass the
# second once in twenty.
_LAGGING, _ABOVE_HOUSEKEEPING = 2.5, 1.645
_DIFFERS, _FOLLOWS = 0.05, 0.01  # p-values; the second is stricter, as every column is tried


def controls_move_alike(data: Rotated, how: Literal["clearly", "rather", "possibly"]) -> Mask:
    """Return, for each contrast, whether the controls vary, and move along the factors, as much as other genes do.

    Under a batch they do. Controls that respond to a real programme move too, but less. With few controls the two are
    hard to tell apart, so `how` says which gets the benefit of the doubt.
    """
    if not (m := int(data.control.sum())):
        return np.zeros(len(data.contrasts), bool)
    sd, loadings = np.sqrt(_plain_squares(data)), leading_axes(data.y3, max(generous_q(data), 1)).T @ data.y3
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


def _plain_squares(data: Rotated) -> Floats:
    """Return each gene's residual sum of squares, less what all genes of a sample have in common."""
    common = data.y3.mean(axis=1)
    return floored(column_squares(data.y3) - 2 * common @ data.y3 + common @ common)


def _ranks_among_peers(values: Floats, mean: Floats) -> Floats:
    """Return each row's ranks, from 0 to 1, among genes of like `mean`."""
    ranks = np.empty(values.shape)
    for peers in np.array_split(np.argsort(mean), max(len(mean) // _PEERS, 1)):
        ranks[:, peers] = (values[:, peers].argsort(axis=1).argsort(axis=1) + 0.5) / len(peers)
    return ranks


def scores_along(data: Rotated) -> Floats:
    """Return how far each residual row lies along the difference in the one contrast of `data`."""
    difference, precision = data.contrasts[0] @ data.y2, 1 / _plain_squares(data)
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
