"""The counting noise that a large effect adds, because the side with fewer counts is known less well.

A test of "no effect" need not know of it, and its standard error does not. A test of "equal effects" must.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.count_scale.values import CountModel
from ruv_sc._core.sharing.errors import Errors
from ruv_sc._core.stages import Floats

_MOST_LOG_CHANGE = 20.0  # of one sample's mean; more only overflows


@dataclass(frozen=True)
class Counting:
    """One test in one group."""

    model: CountModel  # of that test alone
    mean: Floats  # p; the count at a size factor of 1

    def added(self, effect: Floats) -> Floats:
        """Σ a² / μ, the Poisson variance of the estimate, with this effect less that without. In log2 units."""
        size, a, d = self.model.size, self.model.estimators[0], self.model.directions[0]
        change = np.exp(np.clip(np.outer(d, np.log(2) * effect), -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
        change /= size @ change / size.sum()  # the total stays as it was counted
        return np.maximum((a**2 / size) @ (1 / change - 1), 0) / (self.mean * np.log(2) ** 2)


def at_the_common_effect(errors: Errors, groups: Sequence[Counting | None]) -> Errors:
    """The errors as they are if each gene has the same effect in all of these groups."""
    precision = np.nan_to_num(1 / errors.variance)
    common = (precision * np.nan_to_num(errors.coef)).sum(axis=0) / (precision.sum(axis=0) + 1e-300)
    own = errors.own + [np.zeros(len(common)) if group is None else group.added(common) for group in groups]
    return replace(errors, own=own, gain=np.nan_to_num(errors.gain * errors.own / own))
