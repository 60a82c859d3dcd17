"""Samples that look like another level, that are one library twice, or that carry a test nearly alone."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.linalg import column_squares
from ruv_sc._core.samples.scatter import Scatter, WeightedDesign
from ruv_sc._core.stages import Floats, Mask

NONE = -1

# Positions run from 0, at a sample's own level, to 1, at another.
_MOST_ROUNDS, _CLEAREST = 12, 0.75  # each round relabels the quarter that lies furthest across
_AS_CLEAR = 0.9  # and any that are about as far, as both samples of a donor are
_TIGHT = 0.18  # the root mean square position in levels that are well apart; patients and controls are seldom so
_TIGHT_AFTER_A_SWAP = 0.25  # atypical patients seldom come as exactly one from each side
_APART = 2  # times the squared distance that noise alone puts between two levels' means
_LEAST_LEVEL = 3  # samples; of two, either could be the wrong one
_MOST_SUSPECTS = 1 / 3  # of a level's samples; with more, the levels do not differ, or not in that way
_SAME_LIBRARY = 0.05  # of the variance between near replicates
_MOST_PAIRED = 5000  # samples whose distances are all held at once


@dataclass(frozen=True)
class _Positions:
    """Equation 7: where each sample lies on the line from its own level to each other, as the others place them."""

    position: Floats  # n × levels; NaN for its own level, and where the design cannot tell
    gain: Floats  # n × levels; by how much its squared distance would fall with that label
    apart: Mask  # n × levels; whether the line is more than noise, along which most samples would seem tight too

    @classmethod
    def of(cls, y: Floats, levels: np.ndarray, nuisance: Floats, weights: Floats, n_levels: int) -> "_Positions":
        x = np.c_[levels[:, None] == np.arange(n_levels), nuisance]
        scatter = Scatter.of(y, WeightedDesign.of(x, weights))
        root, samples = np.sqrt(scatter.design.weights)[:, None], np.arange(len(y))
        lengths = np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1)  # relabelling may have emptied a level
        estimators = (np.linalg.pinv(x / lengths * root, rcond=1e-8) / lengths[:, None] * root.T)[:n_levels]
        means = estimators @ y / scatter.gene_scale
        error = scatter.residuals / root / np.where(scatter.judged, scatter.design.free, np.nan)[:, None]

        # Leaving a sample out moves the line from its level to another by `pull` times its error.
        pull = estimators.T - estimators[levels, samples][:, None]
        along, products = error @ means.T, means @ means.T
        along -= along[samples, levels][:, None]
        line = np.diag(products) + np.diag(products)[levels, None] - 2 * products[levels]
        squared_error = column_squares(error.T)[:, None]
        along_left_out = along - pull * squared_error
        line_left_out = line - 2 * pull * along + pull**2 * squared_error
        # Levels that the other columns confound have no line between them.
        identified = estimators @ x[:, :n_levels]
        told_apart = np.abs(np.diag(identified) - identified[levels] - 1) < 1e-6
        position = along_left_out / np.where(told_apart & (line_left_out > 0), line_left_out, np.nan)
        errors = estimators / root.T @ (estimators / root.T).T  # the means' covariance, for residuals of length 1
        by_noise = np.diag(errors) + np.diag(errors)[levels, None] - 2 * errors[levels]
        return cls(position, (2 * position - 1) * line_left_out, line > _APART * by_noise)


def resembled_levels(y: Floats, levels: np.ndarray, nuisance: Floats, weights: Floats) -> np.ndarray:
    """Return the level that each sample looks like, or NONE. Only levels that the other samples keep apart count.

    A wrong sample spoils the few that it shares a nuisance column with, such as its donor's other sample. So such
    columns are used only if nothing is found without them. The others always are: levels that are relabelled to follow
    another factor of the design would look well apart too.
    """
    of_many = np.count_nonzero(nuisance, axis=0) >= _LEAST_LEVEL
    found = _across(y, levels, nuisance[:, of_many], weights)
    return found if (found != NONE).any() or of_many.all() else _across(y, levels, nuisance, weights)


def _across(y: Floats, levels: np.ndarray, nuisance: Floats, weights: Floats) -> np.ndarray:
    """Relabel the samples that lie nearer to another level, and believe that where it makes both levels tight."""
    n_levels, samples, labels = levels.max() + 1, np.arange(len(y)), levels.copy()
    placed = _Positions.of(y, labels, nuisance, weights, n_levels)
    for _ in range(_MOST_ROUNDS):
        sizes = np.bincount(labels, minlength=n_levels)
        gain = np.where((sizes[labels] >= _LEAST_LEVEL)[:, None] & (sizes > 1), np.nan_to_num(placed.gain), 0)
        if gain.max() <= 0:
            break
        # Wrong samples blur the levels, so that right ones may seem to lie across too. The clearest go first.
        best = gain.max(axis=1)
        moving = best >= _AS_CLEAR * np.quantile(best[best > 0], _CLEAREST, method="higher")
        labels[moving] = gain[moving].argmax(axis=1)
        placed = _Positions.of(y, labels, nuisance, weights, n_levels)

    found = np.full(len(y), NONE)
    for pair in np.unique(np.sort(np.c_[levels, labels][labels != levels], axis=1), axis=0):
        inside = np.isin(labels, pair)
        position = np.where(inside, placed.position[samples, np.where(inside, pair.sum() - labels, 0)], np.nan)
        moved = inside & (labels != levels) & np.isin(levels, pair)
        sides = [position[(labels == level) & np.isfinite(position)] for level in pair]
        lost = max(np.mean(labels[levels == level] != level) for level in pair)
        if min(map(len, sides)) < 2 or lost > _MOST_SUSPECTS or not placed.apart[labels == pair[0], pair[1]].all():
            continue
        # Each level counts alike: beside a small one, a large one looks tight even if the two do not differ.
        looseness = np.sqrt(np.mean([np.mean(side**2) for side in sides]))
        if looseness < (_TIGHT_AFTER_A_SWAP if np.array_equal(np.sort(levels[moved]), pair) else _TIGHT):
            settled = moved & (position < 2 * _TIGHT)
            found[settled] = labels[settled]
            # A swap takes two, so a sample that is halfway, on the side that one has come over to, may be the other.
            if len(arrivals := np.unique(labels[settled])) == 1:
                found[(levels == arrivals[0]) & (moved | (position > 2 * _TIGHT))] = pair.sum() - arrivals[0]
    return found


def duplicates(y: Floats, counting: Floats, design: WeightedDesign) -> np.ndarray:
    """Return, for each sample, the one that it differs from by little more than counting noise, or NONE.

    `counting` is each sample's mean variance from counting alone.
    """
    n = len(y)
    if not 3 <= n <= _MOST_PAIRED:
        return np.full(n, NONE)
    products = y @ y.T / y.shape[1]
    noise = counting + counting[:, None]
    excess = np.diag(products) + np.diag(products)[:, None] - 2 * products - noise
    np.fill_diagonal(excess, np.inf)
    judged = design.free > 0
    replicate_variance = np.median(
        (design.residuals(y) ** 2).mean(axis=1)[judged] / (design.free * design.weights)[judged]
    )
    # The second nearest, since the nearest may be a copy for most samples.
    usual = min(np.median(np.partition(excess, 1, axis=1)[:, 1]), 2 * (replicate_variance - np.median(counting)))
    # Shallow samples all differ by little more than counting noise, unless they differ by far less, as copies do.
    same = (excess < _SAME_LIBRARY * usual) & (noise < 2 * usual) | (excess < -0.9 * noise)
    return np.where(same.any(axis=1), np.where(same, excess, np.inf).argmin(axis=1), NONE)


def influence(x: Floats, contrasts: Floats, weights: Floats) -> Floats:
    """Return tests × samples: each sample's share of the variance of a contrast on the last columns of `x`."""
    basis, r = np.linalg.qr(x * np.sqrt(weights)[:, None])
    k2 = contrasts.shape[1]
    squares = (np.linalg.solve(r[-k2:, -k2:].T, contrasts.T).T @ basis[:, -k2:].T) ** 2
    return squares / squares.sum(axis=1, keepdims=True)
