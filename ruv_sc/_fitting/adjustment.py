"""The record of what a fit's adjustment did, and the warning that it may have erased a real effect."""

import numpy as np

from ruv_sc._core.adjustment import calls, controls_excess, depth_removed, share_removed
from ruv_sc._core.donors.joining import join
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._core.standard_errors import standard_errors
from ruv_sc._errors import ControlWarning, InputError, warn
from ruv_sc._fitting import steps
from ruv_sc._inputs.problem import Problem

# What q factors leave of real unwanted variation brings sound controls up to about this, even with confounded groups.
MOST_EXCESS = 2.5
# A loss counts only if there was much to lose: a few calls come and go with any change of method.
_LEAST_CALLS, _LEAST_SHARE_CALLED = 20, 0.05


def unadjusted(problem: Problem) -> Effects | None:
    """Least squares with only the depth removed. None if the genes differ in nothing else."""
    try:
        answers = [standard_errors(s.data, depth_removed(s.data), "trend", None) for s in problem.strata.each]
    except InputError:
        return None
    return steps.as_reported(join(problem.strata, answers), problem.way_back)


def excess(problem: Problem, qs: tuple[int | None, ...]) -> Floats:
    """For each test."""
    return np.array(problem.strata.each_test(lambda data, s: controls_excess(data, steps.checking_q(data, qs[s]))))


def record(
    problem: Problem, before: Effects | None, after: Effects, excesses: Floats, many_controls_respond: bool
) -> dict[str, Floats]:
    """Each figure has one value for each test."""
    control, unknown = problem.data.control, np.full(len(after.coef), np.nan)
    calls_before, calls_after, removed = unknown, calls(after, control), unknown
    if before is not None:
        calls_before = calls(before, control)
        removed = np.array(list(map(share_removed, before.coef[:, ~control], after.coef[:, ~control])))
    strong = calls_before >= max(_LEAST_CALLS, _LEAST_SHARE_CALLED * (~control).sum())
    # Factors erase an effect by taking it into the estimate of the unwanted part, or into the standard errors.
    gone = (removed > 0.5) | (calls_after < 0.5 * calls_before)
    respond = (excesses > MOST_EXCESS) | many_controls_respond
    return {
        "calls_before": calls_before,
        "calls_after": calls_after,
        "effect_removed": removed,
        "controls_excess": excesses,
        "overcorrected": (strong & gone & respond).astype(np.float64),
    }


def warn_about_overcorrection(problem: Problem, figures: dict[str, Floats], method: str, trusted: bool) -> None:
    flagged = np.flatnonzero(figures["overcorrected"])
    if not len(flagged):
        return
    worst = flagged[(figures["calls_before"] - figures["calls_after"])[flagged].argmax()]
    before, after, removed = (figures[name][worst] for name in ("calls_before", "calls_after", "effect_removed"))
    name = np.array(problem.inputs.design.tests.names, dtype=object)[problem.estimable][worst]
    others = f" and {len(flagged) - 1} more" * (len(flagged) > 1)
    shrunk = f", and fold changes fell by {min(removed, 1):.0%}" if removed > 0.5 else ""
    warn(
        f"The adjustment removed most of the effect of {name!r}{others}: {before:,.0f} genes were called before it and "
        f"{after:,.0f} after{shrunk}. The controls seem to respond too, so a strong real effect may have been taken "
        "for unwanted variation.",
        ControlWarning,
        _way_on(method, trusted),
    )


def _way_on(method: str, trusted: bool) -> str:
    if method != "ruv_adaptive":
        return "Use tl.ruv_adaptive, which allows for that, or controls that the treatment cannot move."
    if trusted:
        return "Unless the treatment cannot move these controls, leave trust_controls out."
    return "If the samples were randomised or paired, compare with tl.ols, and look for outlying samples."
