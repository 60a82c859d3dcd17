"""Is a difference in sequencing depth left in the fold changes? The default scale leaves depth to the factors."""

import numpy as np
from scipy import special

from ruv_sc._core.linear.control_effects import LEAST_CONTROLS
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import DataWarning, Notice, warn
from ruv_sc._inputs.problem import Problem

_LEAST_GENES = 20  # the median of fewer says little about depth
_MOST_GENES = 2000
_LEAST_SHIFT = 0.1  # in log2: a smaller one misleads nobody
_LEAST_SHARE = 0.15  # of the difference in depth, that is left in the fold changes
_RARE = 0.02  # a difference in depth with a larger p-value is chance, unless it makes the typical gene significant


def warn_about_depth(problem: Problem, effects: Effects) -> None:
    if not problem.inputs.scale.leaves_depth:
        return
    names = problem.test_names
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
            warn(
                f"Sequencing depth differs with {problem.inputs.design.term!r}, by a factor of {2 ** abs(depth):.2g} "
                f"in {names[test]!r}, and the fit has not removed it: the typical gene has a log fold change of "
                f"{left:.2f}, so many calls may be false.",
                DataWarning,
                'Use transform="counts", which allows for depth.',
                notice=Notice("depth-left-in", values={"log_fc": left}),
            )
            return


def _depth(data: Rotated, among: Mask) -> tuple[float, float]:
    """The one contrast's effect on log2 depth, as the better expressed of these genes show it, and its p-value."""
    genes = np.flatnonzero(among)
    genes = genes[np.argsort(-data.mean[genes], kind="stable")[: min(len(genes) // 2 + 1, _MOST_GENES)]]
    contrast: Floats = data.contrasts[0]
    depth = float(np.median(contrast @ data.y2[:, genes]))
    se = np.linalg.norm(contrast) * np.sqrt(np.mean(data.y3[:, genes].mean(axis=1) ** 2))
    return depth, float(2 * special.stdtr(len(data.y3), -abs(depth) / max(se, 1e-12)))
