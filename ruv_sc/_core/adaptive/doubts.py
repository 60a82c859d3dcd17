"""The warnings of the adaptive method, from its diagnostics."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.priors import SOUND
from ruv_sc._core.stages import Floats
from ruv_sc._errors import ControlWarning, ConvergenceWarning, DataWarning, Notice, warn

OUTLYING = 0.01  # the p-value under which a control counts as outlying
_FALSE_ALARM = 0.001  # the share of sound fits that may get each warning
_QUIET = 0.6  # sound controls have a spread of 1 or more, but a contrast can be quieter than replicates suggest
_NO_NOISE = 0.05  # far under the noise scale of any contrast between independent samples


def warn_of_doubts(m: int, figures: Mapping[str, float | Floats], converged: bool) -> None:
    diagnostics = {name: np.asarray(values) for name, values in figures.items()}
    # A broad difference that is kept has no use for the controls, and assumes nothing that they could contradict.
    broad = diagnostics["broad_kept"] == 1
    if not m and not broad.any():
        warn(
            "Without control genes, the adaptive method assumes that real effects are sparse unless they are broad. "
            "Weak effects on most genes, or a shift common to them, are removed as unwanted variation.",
            ControlWarning,
            "Give controls to guard against that.",
            notice=Notice("no-controls", severity="note"),
        )
    count = round(m * diagnostics["controls_outlying"][~broad].max(initial=0)) if m else 0
    # Each of the next three faults can bring on those after it, so only the first is named.
    if m and diagnostics["controls_spread"].min() < _QUIET * special.chdtri(m, 1 - _FALSE_ALARM) / m:
        warn(
            "The controls differ less with the term of interest than noise alone would make them. If they were picked "
            "for showing no difference in these data, they hide unwanted variation and cause false discoveries. Use "
            "controls that were chosen beforehand, or none.",
            ControlWarning,
            notice=Notice("quiet-controls"),
        )
    elif diagnostics["noise_scale"].min() < _NO_NOISE:
        warn(
            "The differences between replicates explain the term of interest almost exactly, so the adaptive method "
            "removes real effects too and its intervals are far too narrow. This happens when one sample, or its "
            "technical replicate, is in two groups. Remove the copy, or use tl.ruvb.",
            DataWarning,
            notice=Notice("sample-in-two-groups"),
        )
    elif count and special.bdtrc(count - 1, m, OUTLYING + SOUND) < _FALSE_ALARM:
        warn(
            f"The controls disagree with the other genes: {count:,} of {m:,} still differ at p < {OUTLYING} after "
            "the best correction. They may respond to the term of interest, or have noise of their own. Look at "
            "their rows in the results, and refit without those that respond.",
            ControlWarning,
            notice=Notice("controls-disagree", values={"outlying": count, "controls": m}),
        )
    if not converged:
        warn(
            "The adaptive method's regression across genes did not settle, so its intervals may be off. "
            "Remove genes with very few counts, or compare with tl.ruvb.",
            ConvergenceWarning,
            notice=Notice("regression-unsettled"),
        )
