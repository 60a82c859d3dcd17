"""The record of what a fit's adjustment did, and the warning that it may have erased a real effect."""

import numpy as np

from ruv_sc._core.adaptive import adaptive
from ruv_sc._core.adaptive.chance import BEYOND
from ruv_sc._core.adaptive.method import MANY_ARMS
from ruv_sc._core.donors.joining import join
from ruv_sc._core.inference.standard_errors import standard_errors
from ruv_sc._core.linear.adjustment import (
    MOST_EXCESS,
    calls,
    controls_excess,
    controls_move_alike,
    depth_removed,
    generous_q,
    share_removed,
)
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._errors import DataWarning, InputError, hold_warnings, warn
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem
from ruv_sc._methods import Method
from ruv_sc._notices import fit as notices

# A loss counts only if there was much to lose: a few calls come and go with any change of method.
_LEAST_CALLS = 20
_SHARE_BEYOND_CHANCE = 0.05  # of the genes; chance seldom gives least squares so many calls
_MOST_ROWS = 1000  # for the adaptive method's test of chance, whose time grows with their cube


def unadjusted(problem: Problem) -> Effects | None:
    """Return least squares with only the depth removed, or None if the genes differ in nothing else."""
    try:
        answers = [standard_errors(s.data, depth_removed(s.data), "trend", None) for s in problem.strata.each]
    except InputError:
        return None
    return problem.as_reported(join(problem.strata, answers), level=None)


def excess(problem: Problem, qs: tuple[int | None, ...]) -> Floats:
    """Return `controls_excess` for each test."""
    return np.array(problem.strata.each_test(lambda data, s: controls_excess(data, qs[s] or generous_q(data))))


def record(
    problem: Problem, before: Effects | None, after: Effects, excesses: Floats, many_controls_respond: bool
) -> dict[str, Floats]:
    """Return the figures, each with one value for each test."""
    control, unknown = problem.data.control, np.full(len(after.coef), np.nan)
    calls_before, calls_after, removed = unknown, calls(after, control), unknown
    if before is not None:
        calls_before = calls(before, control)
        removed = np.array(list(map(share_removed, before.coef[:, ~control], after.coef[:, ~control])))
    # Factors erase an effect by taking it into the estimate of the unwanted part, or into the standard errors.
    lost = (calls_before >= _LEAST_CALLS) & ((removed > 0.5) | (calls_after < 0.5 * calls_before))
    overcorrected = np.zeros(len(lost))
    for test in np.flatnonzero(lost).tolist():
        data = problem.strata.of_test(test)
        if many_controls_respond or excesses[test] > MOST_EXCESS or not controls_move_alike(data, "rather")[0]:
            evident = calls_before[test] >= _SHARE_BEYOND_CHANCE * (~control).sum()
            # Some of a screen's arms have so many by chance, which the adaptive method's p-values allow for.
            evident &= len(lost) <= MANY_ARMS or "broad_p_value" not in after.diagnostics
            overcorrected[test] = evident or _broad_p_value(data, after, test) <= BEYOND
    return {
        "calls_before": calls_before,
        "calls_after": calls_after,
        "effect_removed": removed,
        "controls_excess": excesses,
        "overcorrected": overcorrected,
    }


def _broad_p_value(data: Rotated, fitted: Effects, test: int) -> float:
    """Return the chance of so broad a difference, as the adaptive method judges it, or NaN if it cannot."""
    if "broad_p_value" in fitted.diagnostics:
        return float(np.asarray(fitted.diagnostics["broad_p_value"])[test])
    if len(data.y3) > _MOST_ROWS:
        return np.nan
    try:
        with hold_warnings():
            return _broad_p_value(data, adaptive(data, np.random.default_rng(0)).total, 0)
    except InputError:
        return np.nan


def warn_about_overcorrection(problem: Problem, figures: dict[str, Floats], method: Method, options: Options) -> None:
    flagged = np.flatnonzero(figures["overcorrected"])
    if not len(flagged):
        return
    worst = flagged[(figures["calls_before"] - figures["calls_after"])[flagged].argmax()]
    before, after, removed = (figures[name][worst] for name in ("calls_before", "calls_after", "effect_removed"))
    names, has_controls = problem.test_names, bool(problem.data.control.any())
    option = _option_to_change(method, options)
    warning = notices.effect_removed([*names[flagged]], names[worst], before, after, removed, has_controls, option)
    warn(warning if has_controls else DataWarning(warning.cause, warning.advice, warning.notice))


def _option_to_change(method: Method, options: Options) -> str | None:
    if not method.has_two_answers:
        return "method"
    return "effect" if options.effect == "specific" else "trust_controls" if options.trust_controls else None
