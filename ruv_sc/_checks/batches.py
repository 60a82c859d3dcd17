"""Check whether a broad difference may be a batch, by the controls and by the columns outside the design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ruv_sc._checks.refitting import Refit, calls_after_refit
from ruv_sc._core.linear.adjustment import batch_p_value, calls, controls_move_alike, scores_along
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._design.model_matrix import full_rank
from ruv_sc._errors import warn
from ruv_sc._inputs.problem import Problem
from ruv_sc._inputs.reading import Inputs
from ruv_sc._notices import fit as notices

_MOST_REFITS = 3  # further columns are named without one
_ENOUGH_CONTROLS = 100  # to tell controls that move like other genes from housekeeping genes that move less
_MOST_LEVELS = 100  # a column with more names samples, not batches


def check_batches(problem: Problem, effects: Effects, refit: Refit) -> Floats:
    """Warn of columns that may have made a broad difference that was kept, and return their number for each test."""
    n_suspects = np.zeros(len(effects.coef))
    n_calls = calls(effects, problem.data.control)
    broad = np.flatnonzero((np.asarray(effects.diagnostics["broad_kept"]) == 1) & (n_calls > 0))
    if not len(broad):
        return n_suspects
    _warn_about_moving_controls(problem, broad.tolist())
    columns = dict(_recorded_columns(problem))
    suspects: dict[str, tuple[float, int]] = {}  # each one's p-value, in the test that has the most calls
    following: dict[str, list[int]] = {}  # all the tests whose difference it follows
    for test in sorted(broad.tolist(), key=lambda test: -n_calls[test]):
        stratum, data = problem.strata.each[problem.strata.leaders[test]], problem.strata.of_test(test)
        scores = scores_along(data)
        for name, values in columns.items():
            if (p_value := batch_p_value(stratum.rotated(values), data.contrasts[0], scores)) < 1:
                suspects.setdefault(name, (p_value, test))
                following.setdefault(name, []).append(test)
                n_suspects[test] += 1

    ranked = sorted(suspects, key=suspects.__getitem__)
    for name in ranked[:_MOST_REFITS]:
        test = suspects[name][1]
        left, exact = calls_after_refit(problem, _with_column(problem, name, columns[name]), problem.group, refit)
        contrasts, after = problem.test_names[following[name]].tolist(), None if np.isnan(left[test]) else left[test]
        also = ranked[_MOST_REFITS:] if name == ranked[0] else []
        warn(notices.suspected_batch(contrasts, name, n_calls[test], after, exact, also))
    return n_suspects


def _warn_about_moving_controls(problem: Problem, broad: list[int]) -> None:
    if (m := int(problem.data.control.sum())) >= _ENOUGH_CONTROLS:
        return
    names = problem.test_names
    if moving := [names[test] for test in broad if controls_move_alike(problem.strata.of_test(test), "possibly")[0]]:
        warn(notices.controls_move_along(moving, m))


def _recorded_columns(problem: Problem) -> Iterator[tuple[str, Floats]]:
    """Yield each column that is not in the design, as a design would code it for the group's samples."""
    model, obs = problem.inputs.design.model, problem.inputs.samples.obs.iloc[problem.group.rows]
    named = model.columns
    for name, values in obs.items():
        if name in named or not isinstance(name, str):
            continue
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            known = np.isfinite(numbers)
            if known.any() and np.ptp(numbers[known]):
                centred = np.where(known, numbers - numbers[known].mean(), 0)
                yield name, centred[:, None] / np.abs(centred).max()
            continue
        codes, levels = pd.factorize(values.astype(str), use_na_sentinel=False)  # a missing label is one more level
        if 1 < len(levels) <= _MOST_LEVELS:
            yield name, (codes[:, None] == np.arange(1, len(levels))).astype(np.float64)


def _with_column(problem: Problem, name: str, values: Floats) -> Inputs:
    """Return the inputs with these values among the nuisance terms."""
    design = problem.inputs.design
    added = np.zeros((len(design.nuisance), values.shape[1]))
    added[problem.group.rows] = values
    owners = design.owners + (name,) * added.shape[1]
    containing = np.r_[design.containing, np.zeros(added.shape[1], bool)]
    design = replace(design, nuisance=np.c_[design.nuisance, added], owners=owners, containing=containing)
    return replace(problem.inputs, design=design, basis=full_rank(design))
