"""The controls of a stored result, judged against each other for a plot or a report."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.linear.control_effects import LEAST_CONTROLS, ControlEffects, control_effects
from ruv_sc._core.linear.n_factors import parallel_analysis
from ruv_sc._errors import InputError, hold_warnings
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._inputs.reading import Inputs
from ruv_sc._results.selection import Test


@dataclass(frozen=True)
class ControlCheck:
    problem: Problem
    q: int
    effects: dict[int, ControlEffects]  # by the test's place in its group


def check_controls(inputs: Inputs, test: Test) -> ControlCheck | str:
    """Return the check of a test's whole group, or why there is none."""
    group = next((group for group in inputs.groups if group.label == test.group), None)
    if group is None:
        return "No sample of this group is left."
    try:
        with hold_warnings():
            problem = build_problem(inputs, group, needs_controls=False)
    except InputError as error:
        return f"The controls cannot be checked on the samples and genes that are left. {error}"
    data = problem.data
    if (m := data.control.sum()) < LEAST_CONTROLS:
        return f"Controls are judged against each other, which takes {LEAST_CONTROLS} that vary. There are {m}."
    q = min(test.n_factors or parallel_analysis(data, np.random.default_rng([0, 0]), 1), len(data.y3) - 1)
    places = np.flatnonzero(problem.estimable).tolist()
    found = problem.strata.each_test(lambda own, _: control_effects(own, min(q, len(own.y3) - 1)))
    return ControlCheck(problem, q, dict(zip(places, found, strict=True)))
