"""`borrow=True`: a first pass over all groups' residuals, from which each group then borrows those of the others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ruv_sc._core.across_groups.borrowed import Borrowed, GroupResiduals, PooledResiduals
from ruv_sc._core.donors.strata import BETWEEN
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._inputs.specimens import Matching
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint, in_threads

_LEAST_GROUPS = 3  # the fewest that borrowing was studied with
_LEAST_SAMPLES = 3  # with fewer, a group has no residuals to borrow from


def worth_borrowing(groups: pd.Series) -> bool:
    """Return whether `run` should borrow, from each sample's group alone."""
    return bool((groups.value_counts() >= _LEAST_SAMPLES).sum() >= _LEAST_GROUPS)


class Borrowing:
    """Residuals between donors are pooled apart from those within them, since their variances are different things."""

    def __init__(self, inputs: Inputs, n_jobs: int) -> None:
        matching = Matching.of(inputs)
        matching.require_memory(inputs, inputs.groups, "Borrowing between")
        self.residuals = in_threads(lambda group: _residuals(inputs, group, matching), inputs.groups, n_jobs)
        self.pools: dict[bool, PooledResiduals] = {}
        for between in (True, False):
            members = {number: own[between] for number, own in enumerate(self.residuals) if between in own}
            if len(members) > 1:
                self.pools[between] = PooledResiduals(members, matching.n_units, len(inputs.chosen))
        if any(self.residuals) and not self.pools:
            warn(notices.nothing_to_borrow())

    def of(self, group: int) -> tuple[Borrowed | None, ...]:
        """Return what each stratum of this group borrows, or None for one that no other group has."""
        pools = map(self.pools.get, self.residuals[group])
        return tuple(None if pool is None else pool.borrowed_by(group) for pool in pools)


def with_borrowed(problem: Problem, borrowed: tuple[Borrowed | None, ...]) -> Problem:
    if not borrowed:
        return problem
    strata = zip(problem.strata.each, borrowed, strict=True)
    each = tuple(replace(stratum, data=replace(stratum.data, borrowed=own)) for stratum, own in strata)
    return replace(problem, strata=replace(problem.strata, each=each))


def _residuals(inputs: Inputs, group: Group, matching: Matching) -> dict[bool, GroupResiduals]:
    """Return each stratum's residuals, by whether it is the one between donors. A refused group has none."""
    checkpoint()
    try:
        with hold_warnings():  # the group's own fit says all this
            problem = build_problem(inputs, group, needs_controls=False)
    except InputError:
        return {}
    found, genes = {}, np.flatnonzero(problem.fitted)
    for stratum in problem.strata.each:
        data, basis = stratum.data, matching.basis(stratum, group)
        found[stratum.name == BETWEEN] = GroupResiduals.of(data.y3, data.mean, genes, basis[:, len(data.y2) :])
    return found
