"""A fit of intensities with missing values against the same fit without."""

from functools import partial

import ruv_sc

from intensity_data import knocked_out, simulated
from timing import Row, seconds


def run():
    complete = simulated(500, 8000, n_factors=5)
    incomplete = knocked_out(complete, 0.3)
    for method in ("ols", "ruv4", "ruv_adaptive"):
        fit = partial(getattr(ruv_sc.tl, method), design="~ group", transform="log_intensities")
        missing, without = seconds(partial(fit, incomplete), partial(fit, complete), repeats=3)
        yield Row(
            f"Time of {method} on intensities with 30% missing over that with none, 500 × 8,000",
            missing / without,
            f"{missing:.1f} s and {without:.1f} s",
            at_most=5,
            shown=method == "ruv_adaptive",
        )
