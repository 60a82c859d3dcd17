"""The scales of the paper: each count's logarithm, or values that are logarithms already."""

import numpy as np
import pandas as pd

from ruv_sc._core.stages import Floats
from ruv_sc._data.appearance import Appearance
from ruv_sc._errors import DataWarning, InputError, Notice, warn
from ruv_sc._inputs.scales.base import Scale

_CPM_SLACK = 0.01  # log2; constant genes do not count towards the totals, and a reader may see more or fewer of them
_LARGEST_LOGARITHM = 100  # whole numbers beyond it are counts


class Log2(Scale):
    description = "Counts were analysed as log2(count + 1)."
    leaves_depth = True


class Log2Cpm(Scale):
    description = "Counts were analysed as log2(counts per million + 1)."
    uses_totals = True

    def check(self, look: Appearance, totals: Floats, names: pd.Index, elsewhere: str) -> None:
        if not (np.isfinite(totals) & (totals > 0))[look.n_nonzero > 0].all():
            raise InputError(
                "Genes outside mask_var hold negative or missing counts, so there is no total for 'log2cpm'."
            )
        super().check(look, totals, names, elsewhere)

    def logged(self, y: Floats, totals: Floats) -> Floats:
        y *= 1e6 / totals[:, None]
        return super().logged(y, totals)

    def mean_tolerance(self, stored: Floats) -> float:
        return _CPM_SLACK


class AsGiven(Scale):
    description = "The values were analysed as given."
    effect_label = "effect"
    values_hint = "The values as given."
    holds_counts = False
    understates_weak_effects = False

    def check(self, look: Appearance, totals: Floats, names: pd.Index, elsewhere: str) -> None:
        if not look.n_fractional.any() and look.largest.max() > _LARGEST_LOGARITHM:
            warn(
                f"The values are whole numbers up to {look.largest.max():,.0f} and look like raw counts, but "
                "transform='none' takes them to be on a log scale.",
                DataWarning,
                "Use transform='counts' or transform='log2'.",
                notice=Notice("not-logarithms"),
            )

    def logged(self, y: Floats, totals: Floats) -> Floats:
        return y
