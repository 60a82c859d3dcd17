"""How many calls are left when a group is fitted again, to another design or to other samples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ruv_sc._core.linear.adjustment import calls
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._errors import InputError, hold_warnings
from ruv_sc._inputs.problem import Problem
from ruv_sc._inputs.reading import Group, Inputs

Refit = Callable[[Inputs, Group], tuple[Problem, Effects]]

_ENOUGH_GENES = 2500  # for a refit to count the calls to within a few percent of the genes


def calls_after_refit(problem: Problem, inputs: Inputs, group: Group, refit: Refit) -> tuple[Floats, bool]:
    """Return the calls of each of the problem's tests, NaN if it is now impossible, and whether they are exact.

    Of many genes, only every few along the mean are fitted, and all controls.
    """
    fitted, genes = np.flatnonzero(problem.fitted), problem.fitted & inputs.control
    stride = max(len(fitted) // _ENOUGH_GENES, 1)
    genes[fitted[np.argsort(problem.mean[fitted])[::stride]]] = True
    n_calls = np.full(len(problem.estimable), np.nan)
    try:
        with hold_warnings():
            other, effects = refit(inputs, replace(group, genes=genes))
        n_calls[other.estimable] = stride * calls(effects, other.data.control)
    except InputError:
        pass
    return n_calls[problem.estimable], stride == 1
