"""What a scale does, and the scales of the paper: the logarithm of each count, or values that are logarithms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._core.count_scale.fold_changes import CountFit
from ruv_sc._core.count_scale.size_factors import spread_over, well_expressed
from ruv_sc._core.inference.standard_errors import Moderate, Moderation
from ruv_sc._core.intensities.seen_fit import SeenFit
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.appearance import LARGEST_LOGARITHM, Appearance
from ruv_sc._data.counts import Depth
from ruv_sc._design.model_matrix import Basis
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import inputs as notices

if TYPE_CHECKING:  # the inputs hold their scale
    from ruv_sc._inputs.reading import Group, Inputs

ROUNDING = 1e-6  # relative; that of single precision
_CPM_SLACK = 0.01  # log2; constant genes do not count towards the totals, and a reader may see more or fewer of them

OwnFit: TypeAlias = CountFit | SeenFit  # each gene's own model, which turns effects on the values into those reported


@dataclass(frozen=True)
class Scaled:
    """One group's data on a scale."""

    values: Floats  # the group's samples × chosen genes, with none missing; a new array, which the caller may overwrite
    varies: Mask  # the genes whose counts differ between these samples
    weights: Floats | None  # each sample's precision
    mean: Floats  # each gene's, on the log scale; 0 where all counts are
    own_fit: OwnFit | None = None  # of the group's genes that vary
    size_factors: Floats | None = None
    nearly_empty: Mask | None = None  # the samples that have no counts in most genes
    least_mean: float = -np.inf  # of the values; under it, one side of some test is likely to have no counts
    too_few_seen: Mask | None = None  # the genes whose seen values leave no residuals; they count as not varying
    observed: Mapping[str, Floats] = field(default_factory=dict)  # numbers of seen values, estimable tests × genes


class Scale:
    """Turns measurements into the values that the estimators take. By default they are counts, and are logged."""

    description: str  # a sentence of a methods paragraph
    effect_label = "log2 fold change"
    values_hint = "Counts, scaled to equal depth."  # under the report's plots of single genes
    value_label = "log2 count"  # of an axis with the values or their means
    feature = "gene"  # what a column is called

    holds_counts = True  # so a sample's total is its sequencing depth
    may_be_negative = False
    may_be_missing = False  # `missing` then says which values are
    has_size_factors = False  # it estimates them, or takes the user's
    takes_offsets = False
    leaves_depth = False  # to the factors
    uses_totals = False  # so a gene's values depend on which other genes there are
    understates_weak_effects = True
    values_per_test = 0  # of memory, for each gene

    def check(self, look: Appearance, totals: Floats, names: pd.Index, maybe_in_raw: bool) -> None:
        """Refuse or warn of values that do not suit the scale."""
        if found := look.suspicion(names, totals):
            warn(notices.not_counts(*found, maybe_in_raw))

    def missing(self, y: Floats) -> Mask:
        """Return which of these measurements, as they are stored, were not seen."""
        return np.zeros(y.shape, bool)

    def varying(self, y: Floats) -> Mask:
        """Return the genes whose seen measurements differ between these samples."""
        if self.may_be_missing:
            y = np.where(self.missing(y), np.nan, y)
        return np.fmin.reduce(y) < np.fmax.reduce(y)

    def logged(self, y: Floats, totals: Floats) -> Floats:
        """Return the values of samples that are each taken alone, NaN where missing. `y` is overwritten."""
        y += 1
        return np.log2(y, out=y)

    def to_look_at(self, y: Floats, totals: Floats, depth: Depth, genes: Mask) -> Floats:
        """Return the values of all samples, without a design and with none missing.

        `y` is overwritten, and `genes` may inform the depth.
        """
        return self.logged(y, totals)

    def scaled(self, inputs: "Inputs", group: "Group", basis: Basis | None = None) -> Scaled:
        """Return a group's values. A caller that reports no effects leaves out `basis`, the group's design."""
        y, totals = inputs.counts.dense(group.rows), inputs.counts.totals[group.rows]
        varies = self.varying(y)
        # A constant gene is treated as absent, so it adds nothing to the totals either.
        y = self.logged(y, np.maximum(totals - y[0, ~varies].sum(), 1e-9 * totals))
        return Scaled(y, varies, None if inputs.weights is None else inputs.weights[group.rows], y.mean(axis=0))

    def telling_genes(self, y: Floats, genes: Mask, enough: int) -> Mask:
        """Return `enough` of these genes, or all: a spread of those that say most about the samples."""
        return well_expressed(y, genes, enough) if self.holds_counts else spread_over(y.mean(axis=0), genes, enough)

    def counting_noise(self, y: Floats) -> Floats:
        """Return the mean variance that counting alone gives each sample's values."""
        if not self.holds_counts:
            return np.zeros(len(y))
        size = np.maximum(np.sqrt(y).sum(axis=1) ** 2, 1)
        mean = y.sum(axis=0) / size.sum() * size.mean()
        return np.mean(mean / (mean + 1) ** 2) * size.mean() / size / np.log(2) ** 2

    def moderation(self, moderate: Moderate) -> Moderation:
        """Return what the user's `moderate` means on this scale."""
        return moderate

    def mean_tolerance(self, stored: Floats) -> Floats | float:
        """Return how far the genes' means may be from the stored ones, if the counts are still those of the fit."""
        return ROUNDING * (1 + np.abs(stored))


class Log2(Scale):
    description = "Counts were analysed as log2(count + 1)."
    leaves_depth = True


class Log2Cpm(Scale):
    description = "Counts were analysed as log2(counts per million + 1)."
    value_label = "log2 CPM"
    uses_totals = True

    def check(self, look: Appearance, totals: Floats, names: pd.Index, maybe_in_raw: bool) -> None:
        if not (np.isfinite(totals) & (totals > 0))[look.n_nonzero > 0].all():
            raise InputError(
                "Genes outside mask_var hold negative or missing counts, so there is no total for 'log2cpm'."
            )
        super().check(look, totals, names, maybe_in_raw)

    def logged(self, y: Floats, totals: Floats) -> Floats:
        y *= 1e6 / totals[:, None]
        return super().logged(y, totals)

    def mean_tolerance(self, stored: Floats) -> float:
        return _CPM_SLACK


class AsGiven(Scale):
    description = "The values were analysed as given."
    effect_label = "effect"
    values_hint = "The values as given."
    value_label = "value"
    holds_counts = False
    may_be_negative = True
    understates_weak_effects = False

    def check(self, look: Appearance, totals: Floats, names: pd.Index, maybe_in_raw: bool) -> None:
        if not look.n_fractional.any() and look.largest.max() > LARGEST_LOGARITHM:
            warn(notices.not_logarithms(float(look.largest.max())))

    def logged(self, y: Floats, totals: Floats) -> Floats:
        return y
