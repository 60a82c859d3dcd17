"""Check two things that a fit assumes: that its controls do not respond, and that depth is out of its effects."""

import numpy as np
from scipy import special

from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.linear.adjustment import generous_q
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS, control_effects
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import warn
from ruv_sc._inputs.problem import Problem
from ruv_sc._notices import fit as notices

_LEAST_GENES = 20  # the median of fewer says little about depth
_MOST_GENES = 2000
_LEAST_SHIFT = 0.1  # in log2: a smaller one misleads nobody
_LEAST_SHARE = 0.15  # of the difference in depth, that is left in the fold changes
_RARE = 0.02  # a difference in depth with a larger p-value is chance, unless it makes the typical gene significant


def warn_about_controls(problem: Problem, q: int | None) -> bool:
    """Warn of controls that respond to the term, and return whether they are too many to be unflagged one by one."""
    data, m = problem.data, int(problem.data.control.sum())
    if m < LEAST_CONTROLS or not data.y3[:, data.control].any():
        return False
    effects = problem.strata.each_test(lambda own, _: control_effects(own, min(q or generous_q(data), len(own.y3) - 1)))
    p_values = np.array([found.p_value for found in effects])
    worst = p_values[p_values.min(axis=1).argmin()]
    # The bar for a warning is high. The count is then the one that pl.controls shows.
    if not worst.min() * p_values.size < 0.001:
        return False
    n = int((benjamini_hochberg(worst, np.zeros(m, bool)) < 0.05).sum())
    names, many = problem.inputs.gene_names[problem.fitted][data.control][np.argsort(worst)[:n]], n > m / 4
    warn(notices.controls_respond(problem.inputs.design.term, names[:5].tolist(), n, m, many))
    return many


def warn_about_depth(problem: Problem, effects: Effects) -> None:
    """Warn of a difference in sequencing depth that is left in the fold changes, on a scale that leaves it there."""
    if not problem.inputs.scale.leaves_depth:
        return
    for test, (coef, se) in enumerate(zip(effects.coef, effects.se, strict=True)):
        data = problem.strata.of_test(test)
        tested = np.isfinite(coef) & (se > 0) & ~data.control
        if tested.sum() < _LEAST_GENES or abs(left := np.median(coef[tested])) < _LEAST_SHIFT:
            continue
        # Depth moves both: the other genes alone may show a real shift, and the controls alone may respond.
        sets = [~data.control, data.control] if data.control.sum() >= LEAST_CONTROLS else [~data.control]
        depth, p_value = min((_depth(data, genes) for genes in sets), key=lambda found: found[0] * np.sign(left))
        typical_t = abs(np.median(coef[tested] / se[tested]))
        harmful = typical_t > 2 or (p_value < _RARE and (typical_t > 1 or abs(left) > 2 * _LEAST_SHIFT))
        if abs(depth) >= _LEAST_SHIFT and left / depth > _LEAST_SHARE and harmful:
            warn(notices.depth_left_in(problem.inputs.design.term, problem.test_names[test], 2 ** abs(depth), left))
            return


def _depth(data: Rotated, among: Mask) -> tuple[float, float]:
    """Return the contrast's effect on log2 depth, as the better expressed of these genes show it, and its p-value."""
    genes = np.flatnonzero(among)
    genes = genes[np.argsort(-data.mean[genes], kind="stable")[: min(len(genes) // 2 + 1, _MOST_GENES)]]
    contrast: Floats = data.contrasts[0]
    depth = float(np.median(contrast @ data.y2[:, genes]))
    se = np.linalg.norm(contrast) * np.sqrt(np.mean(data.y3[:, genes].mean(axis=1) ** 2))
    return depth, float(2 * special.stdtr(len(data.y3), -abs(depth) / max(se, 1e-12)))
