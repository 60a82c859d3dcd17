"""What a scale does. The defaults are those of counts whose logarithm is taken."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ruv_sc._core.count_scale.fold_changes import CountFit
from ruv_sc._core.inference.standard_errors import Moderate, Moderation
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.appearance import Appearance
from ruv_sc._data.depth import Depth
from ruv_sc._design.model_matrix import Basis
from ruv_sc._errors import DataWarning, Notice, warn

if TYPE_CHECKING:  # the inputs hold their scale
    from ruv_sc._inputs.reading import Group, Inputs

ROUNDING = 1e-6  # relative; that of single precision


@dataclass(frozen=True)
class Scaled:
    """One group's data on a scale."""

    values: Floats  # the group's samples × chosen genes; a new array, which the caller may overwrite
    varies: Mask  # the genes whose counts differ between these samples
    weights: Floats | None  # each sample's precision
    mean: Floats  # each gene's, on the log scale; 0 where all counts are
    count_fit: CountFit | None = None  # of the genes that vary; turns effects on `values` into those reported
    size_factors: Floats | None = None
    nearly_empty: Mask | None = None  # the samples that have no counts in most genes


class Scale:
    """The way from a matrix of measurements to the values that the estimators take."""

    description: str  # a sentence of a methods paragraph
    effect_label = "log2 fold change"
    values_hint = "Counts, scaled to equal depth."  # under the report's plots of single genes

    holds_counts = True  # so none is negative, and a sample's total is its sequencing depth
    has_size_factors = False  # it estimates them, or takes the user's and offsets
    leaves_depth = False  # to the factors
    uses_totals = False  # so a gene's values depend on which other genes there are
    understates_weak_effects = True
    values_per_test = 0  # of memory, for each gene

    def check(self, look: Appearance, totals: Floats, names: pd.Index, elsewhere: str) -> None:
        """Refuse or warn of values that do not suit the scale. `elsewhere` says where else the counts may be."""
        if doubt := look.doubt(names, totals):
            warn(
                doubt,
                DataWarning,
                elsewhere + ', or pass transform="none" for values that are already on a log scale.',
                notice=Notice("not-counts"),
            )

    def logged(self, y: Floats, totals: Floats) -> Floats:
        """Return the values of samples that are each taken alone. `y` is overwritten."""
        y += 1
        return np.log2(y, out=y)

    def to_look_at(self, y: Floats, totals: Floats, depth: Depth, genes: Mask) -> Floats:
        """Return the values of all samples, without a design. `y` is overwritten, and `genes` may inform the depth."""
        return self.logged(y, totals)

    def scaled(self, inputs: "Inputs", group: "Group", basis: Basis | None = None) -> Scaled:
        """Return a group's values. A caller that reports no effects leaves out `basis`, the group's design."""
        y, totals = inputs.counts.dense(group.rows), inputs.counts.totals[group.rows]
        varies = y.min(axis=0) < y.max(axis=0)
        # A constant gene is treated as absent, so it adds nothing to the totals either.
        y = self.logged(y, np.maximum(totals - y[0, ~varies].sum(), 1e-9 * totals))
        return Scaled(y, varies, None if inputs.weights is None else inputs.weights[group.rows], y.mean(axis=0))

    def moderation(self, moderate: Moderate) -> Moderation:
        """Return what the user's `moderate` means on this scale."""
        return moderate

    def mean_tolerance(self, stored: Floats) -> Floats | float:
        """Return how far the genes' means may be from the stored ones, if the counts are still those of the fit."""
        return ROUNDING * (1 + np.abs(stored))
