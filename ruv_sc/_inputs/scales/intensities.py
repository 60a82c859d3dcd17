"""The scales of intensities, before and after taking log2: from proteomics, arrays, metabolomics and panels."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ruv_sc._core.inference.standard_errors import Moderate, Moderation
from ruv_sc._core.intensities.detection import DetectionCurve, fit_curve
from ruv_sc._core.intensities.normalisation import best_seen, loadings, seen_mean
from ruv_sc._core.intensities.seen_fit import SeenFit
from ruv_sc._core.intensities.stand_ins import Layout, fill, to_stand_ins, with_residuals
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.appearance import LARGEST_LOGARITHM, Appearance
from ruv_sc._data.counts import Depth
from ruv_sc._design.model_matrix import Basis
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._inputs.scales.base import Scale, Scaled
from ruv_sc._notices import intensities as notices

if TYPE_CHECKING:
    from ruv_sc._inputs.reading import Group, Inputs

_FEW_FEATURES = 50  # with fewer, each one's effect shows in the loadings
_METHOD = (
    "normalised by a loading for each sample. Any missing values were not counted as observations, and a detection "
    "curve (Li & Smyth 2023) allowed for low values going missing more often."
)


class LogIntensities(Scale):
    description = f"The log2 intensities were {_METHOD}"
    values_hint = "log2 intensities, normalised. A cross is a missing value."
    value_label = "log2 intensity"
    feature = "feature"
    holds_counts = False
    may_be_negative = True
    may_be_missing = True
    has_size_factors = True
    understates_weak_effects = False
    values_per_test = 20

    def check(self, look: Appearance, totals: Floats, names: pd.Index, maybe_in_raw: bool) -> None:
        if (largest := look.largest.max()) > LARGEST_LOGARITHM:
            raise InputError(
                f"The values go up to {largest:,.0f}, so they are no logarithms.",
                "Use transform='intensities', or transform='counts' if they are counts.",
            )
        if look.zeros_apart.any():
            raise InputError(
                f"Some values of {preview(names[look.zeros_apart])} are 0, and no other is under "
                f"{look.smallest.min():.1f}. Those zeros seem to be missing values, but would count as measured.",
                "Replace them by NaN or, in a file, by NA.",
            )

    def missing(self, y: Floats) -> Mask:
        return np.isnan(y)

    def logged(self, y: Floats, totals: Floats) -> Floats:
        return y

    def to_look_at(self, y: Floats, totals: Floats, depth: Depth, genes: Mask) -> Floats:
        y = self.logged(y, totals)
        loading = _normalise(y, depth, np.arange(len(y)), genes)
        _fill(y, genes, loading, np.ones(len(y)))
        return y

    def scaled(self, inputs: "Inputs", group: "Group", basis: Basis | None = None) -> Scaled:
        y = self.logged(inputs.counts.dense(group.rows), inputs.counts.totals[group.rows])
        missing, varies = np.isnan(y), np.fmin.reduce(y) < np.fmax.reduce(y)
        features = varies & group.genes[inputs.chosen]
        loading = _normalise(y, inputs.depth, group.rows, features)
        given = None if inputs.weights is None else inputs.weights[group.rows]
        mean, weights = seen_mean(y), np.ones(len(y)) if given is None else given
        if basis is None:
            _fill(y, features, loading, weights)
            return Scaled(y, varies, given, mean, size_factors=2**loading)

        if inputs.depth.given is None and inputs.depth.controls is None and features.sum() < _FEW_FEATURES:
            warn(notices.loadings_from_few_features(int(features.sum())))
        too_few = ~with_residuals(y, basis.x)
        fitted, found = features & ~too_few, None
        if missing.any(axis=0)[fitted].any():
            layout = Layout(basis.x, basis.contrasts, weights, basis.donors, inputs.removes)
            found = _stand_in(y, fitted, inputs.control[inputs.chosen], layout, fit_curve(y, features, loading))
        y[:, ~fitted] = 1  # they are not used
        numbers = _numbers_seen(~missing, basis, inputs.design.levels is not None)
        return Scaled(y, varies & ~too_few, given, mean, found, 2**loading, too_few_seen=too_few, observed=numbers)

    def telling_genes(self, y: Floats, genes: Mask, enough: int) -> Mask:
        return best_seen(self.logged(y.copy(), np.ones(len(y))), genes, enough)

    def moderation(self, moderate: Moderate) -> Moderation:
        """Return a moderation that follows the mean, since weak signals are the noisier ones."""
        if not moderate:
            return moderate
        return "robust counts" if moderate == "robust" else "trend"


class Intensities(LogIntensities):
    description = f"The intensities were analysed as their log2, with zeros as missing, and {_METHOD}"
    may_be_negative = False

    def check(self, look: Appearance, totals: Floats, names: pd.Index, maybe_in_raw: bool) -> None:
        if look.logged.any():
            warn(notices.logged_already(float(look.largest.max())))

    def missing(self, y: Floats) -> Mask:
        return np.isnan(y) | (y == 0)

    def logged(self, y: Floats, totals: Floats) -> Floats:
        y[y == 0] = np.nan
        return np.log2(y, out=y)


def _normalise(y: Floats, depth: Depth, rows: np.ndarray, features: Mask) -> Floats:
    """Take the samples' log2 loadings from `y`, and return them. As factors, they have the mean 1."""
    if depth.given is not None and not np.isnan(depth.given[rows]).any():
        loading = np.log2(depth.given[rows])
    else:
        if depth.controls is not None and (controls := features & depth.controls).any():
            if np.count_nonzero(~np.isnan(y[:, controls]), axis=1).min() >= LEAST_CONTROLS:
                features = controls
            else:
                warn(notices.loadings_from_all_features(LEAST_CONTROLS))
        loading = loadings(y, features)
    loading -= np.log2(np.mean(2**loading))
    y -= loading[:, None]
    return loading


def _fill(y: Floats, features: Mask, loading: Floats, weights: Floats) -> None:
    if np.isnan(y).any():
        fill(y, features, fit_curve(y, features, loading), weights)


def _stand_in(y: Floats, fitted: Mask, control: Mask, layout: Layout, curve: DetectionCurve) -> SeenFit:
    own = y if fitted.all() else y.compress(fitted, axis=1)
    found = to_stand_ins(own, control[fitted], layout, curve)
    if own is not y:
        y[:, fitted] = own
    return found


def _numbers_seen(seen: Mask, basis: Basis, has_levels: bool) -> dict[str, Floats]:
    """Return how many values were seen in all samples and, if levels are compared, on each side of each contrast."""
    numbers = {"observed": np.tile(seen.sum(axis=0, dtype=np.float64), (len(basis.contrasts), 1))}
    if has_levels:
        weights = basis.contrasts @ np.linalg.pinv(np.c_[basis.x[:, 0], basis.x[:, -basis.k2 :]])[1:]
        sides = np.sign(weights) * (np.abs(weights) > 1e-8 * np.abs(weights).max())
        numbers |= {"observedlevel": (sides > 0) * 1.0 @ seen, "observedreference": (sides < 0) * 1.0 @ seen}
    return numbers
