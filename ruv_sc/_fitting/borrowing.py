"""`borrow=True`: a first pass over all groups' residuals, from which each group then gets a loan."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.across_groups.lending import Lender, LenderPool
from ruv_sc._core.donors.strata import BETWEEN
from ruv_sc._errors import InputError, hold_warnings, issue
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._inputs.specimens import Places, find_specimens
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint, in_threads

_LEAST_GROUPS = 3  # the fewest that borrowing was studied with
_LEAST_SAMPLES = 3  # with fewer, a group has no residuals to lend


def worth_borrowing(groups: pd.Series) -> bool:
    """The rule of `run`, from each sample's group alone."""
    return bool((groups.value_counts() >= _LEAST_SAMPLES).sum() >= _LEAST_GROUPS)


class Borrowing:
    """Residuals between donors are pooled apart from those within them, since their variances are different things."""

    def __init__(self, inputs: Inputs, n_jobs: int) -> None:
        places = Places.of(inputs, find_specimens(inputs).codes)
        places.require_memory(inputs, inputs.groups, "Borrowing between")
        lenders = in_threads(lambda group: _lenders(inputs, group, places), inputs.groups, n_jobs)
        self.own: list[list[tuple[bool, int]]] = []  # for each group and stratum: its pool, and its number in that
        members: dict[bool, list[Lender]] = {}
        for strata in lenders:
            self.own.append([(between, len(members.setdefault(between, []))) for between, _ in strata])
            for between, lender in strata:
                members[between].append(lender)
        self.pools = {
            k: LenderPool(each, places.count, len(inputs.chosen)) for k, each in members.items() if len(each) > 1
        }
        if members and not self.pools:
            issue(notices.nothing_to_borrow())

    def of(self, group: int) -> tuple[Borrowed | None, ...]:
        return tuple(self.pools[pool].loan(number) if pool in self.pools else None for pool, number in self.own[group])


def with_borrowed(problem: Problem, loans: tuple[Borrowed | None, ...]) -> Problem:
    if not loans:
        return problem
    each = (replace(s, data=replace(s.data, loan=loan)) for s, loan in zip(problem.strata.each, loans, strict=True))
    return replace(problem, strata=replace(problem.strata, each=tuple(each)))


def _lenders(inputs: Inputs, group: Group, places: Places) -> list[tuple[bool, Lender]]:
    checkpoint()
    try:
        with hold_warnings():  # the group's own fit says all this
            problem = build_problem(inputs, group, needs_controls=False)
    except InputError:
        return []
    found = []
    for stratum in problem.strata.each:
        data, basis = stratum.data, places.basis(stratum, group)
        lender = Lender.of(data.y3, data.mean, np.flatnonzero(problem.fitted), basis[:, len(data.y2) :])
        found.append((stratum.name == BETWEEN, lender))
    return found
