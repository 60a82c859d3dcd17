"""The record of what a fit's adjustment did, and the warning that it may have erased a real effect."""

import numpy as np

from ruv_sc._core.adaptive import adaptive
from ruv_sc._core.adaptive.chance import BEYOND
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
from ruv_sc._errors import ControlWarning, DataWarning, InputError, Notice, hold_warnings, warn
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem
from ruv_sc._methods import Method

# A loss counts only if there was much to lose: a few calls come and go with any change of method.
_LEAST_CALLS = 20
_SHARE_BEYOND_CHANCE = 0.05  # of the genes; chance seldom gives least squares so many calls
_MOST_ROWS = 1000  # for the adaptive method's test of chance, whose time grows with their cube


def unadjusted(problem: Problem) -> Effects | None:
    """Least squares with only the depth removed. None if the genes differ in nothing else."""
    try:
        answers = [standard_errors(s.data, depth_removed(s.data), "trend", None) for s in problem.strata.each]
    except InputError:
        return None
    return problem.as_reported(join(problem.strata, answers), level=None)


def excess(problem: Problem, qs: tuple[int | None, ...]) -> Floats:
    """For each test."""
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
    names = problem.test_names
    others = f" and {len(flagged) - 1} more" * (len(flagged) > 1)
    shrunk = f", and fold changes fell by {min(removed, 1):.0%}" if removed > 0.5 else ""
    doubt = ", and the controls do not show that this is unwanted" * bool(problem.data.control.any())
    warn(
        f"The adjustment removed most of the effect of {names[worst]!r}{others}: {before:,.0f} genes were called "
        f"before it and {after:,.0f} after{shrunk}. The groups differ far more than chance explains{doubt}, so a real "
        "effect may have been taken for unwanted variation.",
        ControlWarning if problem.data.control.any() else DataWarning,
        _way_on(method, options),
        notice=Notice(
            "effect-removed",
            contrasts=tuple(names[flagged]),
            values={"calls_before": before, "calls_after": after, "share_removed": removed},
        ),
    )


def _way_on(method: Method, options: Options) -> str:
    if not method.has_two_answers:
        return "Use tl.ruv_adaptive, which keeps such a difference, or controls that the treatment cannot move."
    if options.effect == "specific":
        return "To keep such a difference, use effect='total'."
    if options.trust_controls:
        return "Unless the treatment cannot move these controls, leave trust_controls out."
    return "If the samples were randomised or paired, compare with tl.ols, and look for outlying samples."
