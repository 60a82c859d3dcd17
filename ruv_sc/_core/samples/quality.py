"""A weight for each sample, learnt from all genes, and the allowance that the tests make for having learnt it.

Weights from the plain size of the residuals (Ritchie et al. 2006) favour the patients that happen to lie near their
group's mean on the few programmes along which all patients vary, and the tests become too bold. So a sample is judged
mostly by the part of its residuals that the other samples cannot explain.
"""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.donors.means import Donors, residual_df
from ruv_sc._core.samples.scatter import RIDGE, Scatter, WeightedDesign, without_levels
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.workers import checkpoint

# Two swapped samples, or one library twice, explain each other. So no sample is believed to be steadier than its plain
# spread by more than this factor, which ordinary patients seldom reach.
_MOST_EXCUSED = 1.5
_OWN_SHARE = 0.75  # of a sample's variance; the rest is its level's, so that none gets over four times a usual weight
_HALF_TRUSTED_GENES = 20  # they know a variance to within a third, which is about how much real samples differ
_LEVEL_PRIOR_DF = 0.5  # of all samples' variance in that of a level
_MOST_SHRUNK = 2.0  # standard deviations of chance, so that one bad sample among many stays one (Efron & Morris 1972)
_PASSES = 2  # the second sees the genes' scales and the programmes without the pull of noisy samples
_ROUNDS = 8  # between the variances and the leverages that they bring


@dataclass(frozen=True)
class Quality:
    weights: Floats  # n; 1 / v, with the median 1
    optimism: float  # the factor by which the residuals' variance is too small, since the weights were fitted to them
    slope_inflation: float = 1.0  # of a contrast's squared slopes on the residuals, over those of a random direction


def learn_quality(y: Floats, x: Floats, known: Floats, levels: np.ndarray, donors: np.ndarray | None) -> Quality:
    """Return the samples' weights, beside the `known` ones of the scale. Samples of a level may share a variance."""
    if donors is not None:
        between, within = residual_df(Donors.of(donors), x)
        donors = donors if 2 * within >= between else None  # most donors have one sample, which cannot be judged so
    y, variances = without_levels(y), np.ones(len(y))
    design = WeightedDesign.of(x, known, donors)
    if design.n3 < 2 or not design.residuals(y).any():  # a single residual row cannot tell the samples apart
        return Quality(variances, 1.0)

    own_share = _OWN_SHARE * y.shape[1] / (y.shape[1] + _HALF_TRUSTED_GENES)
    members = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    for _ in range(_PASSES):
        checkpoint()
        scatter = Scatter.of(y, design)
        # The variance of what the others leave of a sample when they predict it. It hardly depends on the weights.
        predicted = np.nan_to_num(variances * _size(scatter) / np.where(scatter.judged, design.free, np.nan))
        for _ in range(_ROUNDS):
            own = (1 - design.free) * variances + design.free**2 * predicted  # equation 3
            variances = own_share * own + (1 - own_share) * _of_levels(own, members, design.free)
            design = design.reweighted(x, known / variances)
    return _shrunk(np.log(variances), members, scatter, own_share)


def _shrunk(log_variances: Floats, members: list[np.ndarray], scatter: Scatter, own_share: float) -> Quality:
    """Return equations 4 to 6: as much of the differences within levels as exceeds chance, and the allowance."""
    n3, n = scatter.design.n3, int(scatter.judged.sum())
    leverage = float(scatter.explained @ scatter.design.free) / n3
    # How the logarithms of a random residual direction's length and of its Mahalanobis distance vary together.
    covariance = max(2 / (n3 + 2) * (1 - (1 + RIDGE) * leverage) / (leverage * (1 - leverage)), 0)
    chance = covariance * _evened(own_share, n, n3) * n / n3

    of_level, within_df = np.empty(len(log_variances)), max(len(log_variances) - len(members), 1)
    for rows in members:
        of_level[rows] = log_variances[rows].mean()
    within = log_variances - of_level
    real = max(1 - own_share**2 * chance / max(float(within @ within) / within_df, 1e-12), 0)
    most = _MOST_SHRUNK * own_share * np.sqrt(chance)
    shrunk = log_variances - np.clip((1 - real) * within, -most, most)

    fitted = (len(members) - 1 + own_share * real * within_df) / (len(members) - 1 + within_df)
    slope_inflation = _evened(fitted, n, n3) * (1 + 2 * (own_share * real) ** 2 * n / n3**2)
    return Quality(np.exp(np.median(shrunk) - shrunk), 1 + fitted * chance, slope_inflation)


def _size(scatter: Scatter) -> Floats:
    """Return u of equation 2. A sample that others explain far better than usual is their copy, and gains no weight."""
    least = scatter.spread / _MOST_EXCUSED
    return np.fmax(np.fmax(scatter.unexplained, least), np.minimum(least**2 / scatter.unexplained, 1))


def _of_levels(own: Floats, members: list[np.ndarray], free: Floats) -> Floats:
    """Return, for each sample, the variance that is typical of its level."""
    typical = np.full(len(own), np.median(own))
    for rows in members:
        trust = free[rows].sum() / (free[rows].sum() + _LEVEL_PRIOR_DF)
        typical[rows] += trust * (np.median(own[rows]) - typical[rows])
    return typical


def _evened(own_share: float, n_weights: int, n3: int) -> float:
    """Return the factor by which the weights have lowered the chance variation of the residuals' covariance."""
    entries = n3 * (n3 + 1) / 2 - 1  # beside its scale
    return entries / max(entries - own_share * (2 - own_share) * min(n_weights - 1, entries), 1)
