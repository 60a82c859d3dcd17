"""Which samples of an experiment a method gets to see. The other donors give the truth."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.linalg import principal_axes, signs
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc.sim._experiment import Experiment
from ruv_sc.sim._truth import centred

TOLERANCE = 0.05  # how far a split's correlation may be from the one asked for
_ATTEMPTS = 300
_STEEPEST = 4.0  # at this tilt, in units of the chance part, the groups are close to the factor's two ends


@dataclass(frozen=True)
class Split:
    rows: np.ndarray
    correlation: float  # of the condition with the hidden factor, in these rows
    confounded: bool


def hidden_factor(experiment: Experiment, factor: int) -> Floats:
    """A principal component of what the design leaves unexplained, with a standard deviation of 1."""
    y = centred(experiment.counts)
    x = [np.ones((len(y), 1)), experiment.design.nuisance, experiment.design.interest]
    if experiment.paired:
        x.append(experiment.donors[:, None] == np.unique(experiment.donors))
    known = np.hstack(x)
    y -= known @ np.linalg.lstsq(known, y)[0]
    axes = principal_axes(y, factor)[0]
    if axes.shape[1] < factor:
        raise InputError(f"The samples vary in fewer than factor={factor} directions. Lower factor.")
    return axes[:, -1] * signs(axes[:, -1:].T @ y) * np.sqrt(len(y))


def split(experiment: Experiment, per_group: int, hidden: Floats, confounding: float, seed: list[int]) -> Split:
    """A random split that can be tested on both sides. With `confounding`, the first that comes close enough to it."""
    random = np.random.default_rng(seed)
    target, best = confounding * random.choice([-1, 1]), None
    for _ in range(_ATTEMPTS):
        # Samples with a high priority are drawn first: for one condition those high in the factor, for the other low.
        tilt = np.sign(target) * random.uniform(0, _STEEPEST) * np.where(experiment.second, 1, -1)
        rows = _draw(experiment, per_group, tilt * hidden + random.normal(size=len(hidden)), random)
        if rows is None or not experiment.can_test(rows):
            continue
        if not experiment.can_test(experiment.others(rows), hidden if confounding else None):
            continue
        found = Split(rows, float(np.corrcoef(experiment.second[rows], hidden[rows])[0, 1]), bool(confounding))
        if not confounding or abs(found.correlation - target) <= TOLERANCE:
            return found
        if best is None or abs(found.correlation - target) < abs(best.correlation - target):
            best = found
    if best is None:
        sizes = " and ".join(f"{len(set(experiment.donors[experiment.second == side])):,}" for side in (False, True))
        raise InputError(
            f"With per_group={per_group}, no split was found in which both the samples drawn and those of the other "
            f"donors allow a test. The two conditions have {sizes} donors or independent samples, and the truth "
            "needs at least two of each.",
            "Change per_group or drop covariates. If the design has pairs, name their column with donor=.",
        )
    return best


def _draw(experiment: Experiment, per_group: int, priority: Floats, random: np.random.Generator) -> np.ndarray | None:
    """None if the donors run out."""
    donors, second = experiment.donors, experiment.second
    if experiment.paired:
        both = np.intersect1d(donors[second], donors[~second])
        chosen = both[np.argsort(-np.bincount(donors, priority)[both] / np.sqrt(np.bincount(donors)[both]))][:per_group]
        return np.flatnonzero(np.isin(donors, chosen)) if len(chosen) == per_group else None
    rows = np.empty(0, int)
    for side in random.permutation([False, True]):
        free = np.flatnonzero((second == side) & ~np.isin(donors, donors[rows]))
        ranked = free[np.argsort(-priority[free])]
        of_new_donors = ranked[np.sort(np.unique(donors[ranked], return_index=True)[1])]
        if len(of_new_donors) < per_group:
            return None
        rows = np.r_[rows, of_new_donors[:per_group]]
    return np.flatnonzero(np.isin(donors, donors[rows])) if experiment.whole_donors else np.sort(rows)
