"""The warnings of the adaptive method, from its diagnostics."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.priors import SOUND
from ruv_sc._core.stages import Floats
from ruv_sc._errors import issue
from ruv_sc._notices import estimation as notices

OUTLYING = 0.01  # the p-value under which a control counts as outlying
_FALSE_ALARM = 0.001  # the share of sound fits that may get each warning
_QUIET = 0.6  # sound controls have a spread of 1 or more, but a contrast can be quieter than replicates suggest
_NO_NOISE = 0.05  # far under the noise scale of any contrast between independent samples


def warn_of_doubts(m: int, figures: Mapping[str, float | Floats], converged: bool) -> None:
    diagnostics = {name: np.asarray(values) for name, values in figures.items()}
    # A broad difference that is kept has no use for the controls, and assumes nothing that they could contradict.
    broad = diagnostics["broad_kept"] == 1
    if not m and not broad.any():
        issue(notices.no_controls())
    count = round(m * diagnostics["controls_outlying"][~broad].max(initial=0)) if m else 0
    # Each of the next three faults can bring on those after it, so only the first is named.
    if m and diagnostics["controls_spread"].min() < _QUIET * special.chdtri(m, 1 - _FALSE_ALARM) / m:
        issue(notices.quiet_controls())
    elif diagnostics["noise_scale"].min() < _NO_NOISE:
        issue(notices.sample_in_two_groups())
    elif count and special.bdtrc(count - 1, m, OUTLYING + SOUND) < _FALSE_ALARM:
        issue(notices.controls_disagree(count, m, OUTLYING))
    if not converged:
        issue(notices.regression_unsettled())
