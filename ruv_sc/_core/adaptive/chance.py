"""Step 5: could chance have made the groups differ as broadly as they do? (equations 10 and 11)

A random direction among the residual rows, regressed on the others, is a contrast between replicates. Its slopes and
its noise scale follow from the eigenvalues alone, so thousands of such contrasts cost next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.adaptive.whitening import Directions
from ruv_sc._core.stages import Floats

BEYOND = 0.04  # the p-value from which all is kept. At it, about 8% of studies without an effect get a call at FDR 0.1
_ROWS_FOR_DISTANCE = 4  # fewer often have like variances by luck, and every distance then seems rare
_SCALE_LOG_VARIANCE = 0.03  # by which log c varies in random splits of real samples, however many there are
# With more rows, a disease's difference lies ever further beyond chance, so a middling p-value speaks less for one.
_ROWS_TO_TELL = 30
_TAIL_POWER = 4  # the draws' own tails fall faster than this power of the figure
_DRAWS = 4000  # which know that p-value to within a tenth


def statistics(slopes: Floats, values: Floats, scale: float, scale_of_strong_genes: float) -> Floats:
    """Return the three figures of equation 10. `slopes` may go on beyond the directions that have eigenvalues."""
    distance = slopes[: len(values)] ** 2 @ (1 / values)
    return np.array([slopes @ slopes + scale, distance, scale_of_strong_genes])


@dataclass(frozen=True)
class Chance:
    """The `statistics` of contrasts between replicates."""

    sorted_statistics: Floats  # 3 × draws
    least_p_values: Floats  # draws; the smallest of each draw's three

    @classmethod
    def of(cls, directions: Directions, rng: np.random.Generator, slope_inflation: float = 1.0) -> "Chance":
        n3, values = directions.rank, np.r_[directions.values, directions.rest_value]
        shares = 2 * rng.standard_gamma(
            np.r_[np.ones(len(values) - 1), directions.rest_count] / 2, (_DRAWS, len(values))
        )
        shares /= shares.sum(axis=1, keepdims=True)  # of the direction's squared length, along each eigenvector
        size, scale = shares @ values, 1 / (shares @ (1 / values))
        distance = (shares @ values**-2.0 * scale**2 - 1) * slope_inflation
        # Variances are relative to the mean of the rows that are left.
        others = np.maximum(n3 - size, 1e-9) / (n3 - 1) if n3 > 1 else 1.0
        drawn = np.array([size / others, distance, scale / others])

        # A few rows do not show all the ways in which replicates differ. The distance divides by their variances, whose
        # logarithms are off by √(2/n3). The other figures suffer only when the rows are very few.
        log_variances = np.array([2 / n3**2, 2 / n3, 2 / n3**2 + _SCALE_LOG_VARIANCE])
        drawn *= np.exp(np.outer(np.sqrt(log_variances), rng.standard_normal(_DRAWS)))
        if n3 < _ROWS_FOR_DISTANCE:
            drawn[1] = np.inf
        ordered = np.sort(drawn, axis=1)
        return cls(ordered, _p_values(ordered, drawn).min(axis=0))

    def p_value(self, observed: Floats) -> float:
        """Return how often a contrast between replicates is as rare as this one, in any of the three figures."""
        least = _p_values(self.sorted_statistics, observed[:, None]).min()
        # Among a screen's many contrasts, it matters how far one lies beyond all draws.
        beyond = max((observed / self.sorted_statistics[:, -1].clip(1e-12)).max(), 1)
        return float((np.count_nonzero(self.least_p_values <= least) + 1) / (_DRAWS + 1) * beyond**-_TAIL_POWER)

    def excess(self, observed: Floats) -> float:
        """Return the most that a figure exceeds its median by chance, as a ratio of fold changes."""
        return float(np.sqrt((observed / np.maximum(self.sorted_statistics[:, _DRAWS // 2], 1e-12)).max()))


def share_kept(p_value: float, n3: int) -> float:
    """Return K of equation 11: 0 for a p-value of 1, and 1 for a difference that is beyond chance."""
    return float(min(np.log(p_value) / np.log(BEYOND), 1) ** max(n3 / _ROWS_TO_TELL, 1))


def _p_values(ordered: Floats, figures: Floats) -> Floats:
    return 1 - np.array([np.searchsorted(row, own) for row, own in zip(ordered, figures, strict=True)]) / _DRAWS
