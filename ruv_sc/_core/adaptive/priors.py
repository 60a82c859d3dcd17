"""What replicates and controls lead one to expect of a contrast (equation 6)."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.adaptive.mixture import t_density
from ruv_sc._core.stages import Floats

# The chance that a control responds like any other gene, and the prior on that chance. Most sets of controls are sound.
RESPONDING_SHARES = np.array([0.02, 0.15, 0.5])
RESPONDING_PRIOR = np.array([0.9, 0.07, 0.03])
SOUND = float(RESPONDING_SHARES[0])

# The priors on sizes are t distributions on a log scale, with heavy tails since a confounded design departs far.
_DF = 3
_SPREAD = 0.5  # random splits of real samples mostly have a c within a factor of e^0.5 of that expected


@dataclass(frozen=True)
class Expected:
    """A contrast like those between replicates. A real one's slopes have κ, its `strength`, times the variance."""

    scale: float  # c₀
    slopes: Floats  # their variances
    sparse: bool = True  # whether to presume, where there are no controls, that few genes have an effect

    def _surprise(self, scale: Floats | float, strength: Floats | float) -> Floats:
        """How far log c is above expectation, in spreads. Half of c is the profiles' error, which grows with κ."""
        return np.asarray(np.log(scale / (self.scale * (1 + strength) / 2)) / _SPREAD)

    def density(self, scale: Floats, strength: Floats) -> Floats:
        """Of log c and log κ, up to a factor. With few slopes, κ is itself known only roughly."""
        of_strength = t_density(np.log(strength) ** 2 / (_SPREAD**2 + 2 / len(self.slopes)), _DF)
        return of_strength * t_density(self._surprise(scale, strength) ** 2, _DF)

    def pull_on_log_scale(self, scale: float, strength: float) -> tuple[float, float]:
        """The log prior's derivative by log c, and the precision of the normal prior that pulls alike."""
        surprise = float(self._surprise(scale, strength))
        precision = (_DF + 1) / (_DF + surprise**2) / _SPREAD**2
        return -precision * surprise * _SPREAD, precision
