"""Judge each of a group's samples, and warn of those that may have made the result."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ruv_sc._checks.refitting import Refit, calls_after_refit
from ruv_sc._core.linear.adjustment import calls
from ruv_sc._core.samples import suspects
from ruv_sc._core.samples.scatter import Scatter, WeightedDesign, without_levels
from ruv_sc._core.samples.suspects import NONE
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._design.model_matrix import Basis, full_rank
from ruv_sc._design.variables import Variable, evaluate
from ruv_sc._errors import hold_warnings, warn
from ruv_sc._inputs.problem import Problem
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._notices import sample_checks as notices

OUTLYING = 2  # times a typical sample's distance from the fit
_ODD = 1.5  # times a typical sample's distance from what the other samples can explain
CARRIES = 2 / 3  # of a test's variance. A side of two samples gives each at most a half
_FEWEST_DF = 4  # with fewer, one outlier spreads over all residuals
_FEWEST_GENES = 20  # with fewer, a sample's distance is mostly chance
_FEWEST_TO_COMPARE = 200  # genes; two samples can agree on fewer by chance
_MOST_LEVELS = 50  # among more, a sample lies near some other level by chance
_MATTERS = 0.1  # of a test's squared error, that outlying samples would make at their full weight


@dataclass(frozen=True)
class Screening:
    """Each array has an entry for each of the group's samples."""

    distance: Floats  # from what the design predicts, over the median sample's; NaN where it cannot be judged
    odd: Mask  # outlying, and not just far along a factor that the others share
    resembles: np.ndarray  # the name of another level, or None
    duplicate_of: np.ndarray  # a place among these samples, or NONE
    influence: Floats  # estimable tests × samples; the share of the test's variance
    alone: Mask  # the only sample of its level
    unjudged: str  # why distances are missing, if any are

    @property
    def outlying(self) -> Mask:
        return self.distance > OUTLYING

    def reasons(self, wrong_sex: Mask) -> dict[str, Mask]:
        """Return the samples that each reason casts doubt on, the gravest reason first."""
        copy, places = self.duplicate_of, np.arange(len(self.distance))
        return {
            "resembles": np.array([level is not None for level in self.resembles]),
            "duplicate": (copy != NONE) & ((copy < places) | (copy[copy] != places)),  # of two copies, the second
            "sex": wrong_sex,
            "carries": (self.influence > CARRIES).any(axis=0) & ~self.alone,  # a level of one has its own warning
            "outlying": self.outlying,
        }

    def listed(self, reasons: dict[str, Mask], names: pd.Index) -> list[tuple[str, str, str]]:
        """Return each doubted sample's name, its gravest reason, and the level or the sample that it is like."""
        found: dict[int, tuple[str, str, str]] = {}
        for reason, doubted in reasons.items():
            for i in np.flatnonzero(doubted).tolist():
                like = {"resembles": self.resembles[i], "duplicate": names[self.duplicate_of[i]]}.get(reason, "")
                found.setdefault(i, (str(names[i]), reason, str(like)))
        return list(found.values())


def screen(inputs: Inputs, group: Group) -> Screening:
    """Return what a spread of genes says of the group's samples. Learnt weights are left out: they hide outliers."""
    some, n = inputs.of_some_genes(group), len(group.rows)
    basis = full_rank(inputs.design, group.rows)
    with hold_warnings():
        scaled = some.scale.scaled(some, group)
    y, weights = without_levels(scaled.values), np.ones(n) if scaled.weights is None else scaled.weights
    design = WeightedDesign.of(basis.x, weights)

    distance, odd = np.full(n, np.nan), np.zeros(n, bool)
    resembles, copies = np.full(n, None), np.full(n, NONE)
    unjudged = "too few genes vary" if y.shape[1] < _FEWEST_GENES else "there are too few replicates"
    if y.shape[1] >= _FEWEST_GENES and design.n3 >= _FEWEST_DF:
        scatter, unjudged = Scatter.of(y, design), "the design fits it exactly"
        if (odd := (distance := np.sqrt(scatter.spread)) > OUTLYING).any():
            odd &= scatter.unexplained > _ODD**2
    if y.shape[1] >= _FEWEST_GENES:
        resembles = _resembled(inputs, group, y, weights)
    if y.shape[1] >= _FEWEST_TO_COMPARE and design.n3:
        strong = scaled.mean >= np.median(scaled.mean)  # the counting noise of weak genes is only roughly known
        copies = suspects.duplicates(
            y[:, strong], some.scale.counting_noise(some.counts.dense(group.rows)[:, strong]), design
        )
    levels = np.zeros(n, int) if inputs.design.levels is None else inputs.design.levels.values[group.rows]
    return Screening(
        distance, odd, resembles, copies, _influence(basis, weights), np.bincount(levels)[levels] == 1, unjudged
    )


def _influence(basis: Basis, weights: Floats) -> Floats:
    if not basis.estimable.any():
        return np.empty((0, len(weights)))
    return suspects.influence(basis.x, basis.contrasts, weights)


def _resembled(inputs: Inputs, group: Group, y: Floats, weights: Floats) -> np.ndarray:
    """Return the level that each sample looks like: of the tested term, or else of another factor of the design."""
    design, found = inputs.design, np.full(len(y), None)
    with hold_warnings():
        expressions = dict.fromkeys(expression for term in (design.tested, *design.model.terms) for expression in term)
        variables = [evaluate(expression, inputs.samples) for expression in expressions]
    for variable in variables:
        if variable.levels is None:
            continue
        present, levels = np.unique(variable.values[group.rows], return_inverse=True)
        if not 1 < len(present) <= min(_MOST_LEVELS, len(y) / 3):
            continue
        others = [_columns(other, group.rows) for other in variables if other is not variable]
        level = suspects.resembled_levels(y, levels, np.hstack([y[:, :0], *others]), weights)
        for row in np.flatnonzero(level != NONE):
            name = variable.levels[present[level[row]]]
            found[row] = found[row] or name
    return found


def _columns(variable: Variable, rows: np.ndarray) -> Floats:
    values = variable.values[rows]
    return values - values.mean(axis=0) if variable.levels is None else (values[:, None] == np.unique(values)) * 1.0


def warn_about_samples(problem: Problem, effects: Effects, wrong_sex: Mask, refit: Refit) -> None:
    """Give one warning that names the samples that matter, with the number of calls that are left without them."""
    inputs, rows = problem.inputs, problem.group.rows
    found = screen(inputs, problem.group)
    reasons = found.reasons(wrong_sex[rows]) | {"outlying": found.odd}
    flagged = np.any(list(reasons.values()), axis=0)
    share_of_error = found.influence @ np.where(found.odd, found.distance**2, 0)
    if not any(own.any() for reason, own in reasons.items() if reason != "outlying"):
        flagged &= share_of_error.max() > _MATTERS
    if not flagged.any():
        return

    listed = found.listed(reasons, inputs.samples.obs.index[rows])
    before = calls(effects, problem.data.control)
    without = replace(problem.group, rows=rows[~flagged])
    after, exact = calls_after_refit(problem, inputs, without, refit)
    change = np.abs(np.nan_to_num(after - before, nan=np.inf)) / (before + 1)
    test = int(np.lexsort((before, change))[-1])
    left = None if np.isnan(after[test]) else after[test]
    weighted = problem.quality is not None
    warn(notices.suspect_samples(listed, problem.test_names[test], before[test], left, exact, weighted))
