"""From the inputs to one group's rotated data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ruv_sc._core.count_scale.fold_changes import CountFit
from ruv_sc._core.donors.means import Donors
from ruv_sc._core.donors.strata import BETWEEN, Strata, Stratum, split
from ruv_sc._core.rotation import Rotated, Rotation, rotate
from ruv_sc._core.samples.quality import Quality, learn_quality
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._data.matrix import keep_columns
from ruv_sc._design.alternatives import offering
from ruv_sc._design.formula import written
from ruv_sc._design.model_matrix import Basis, Design, full_rank, require_residuals
from ruv_sc._errors import InputError, Notice, Wording, hold_warnings, preview, warn, wording
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._inputs.scales.base import OwnFit, Scaled
from ruv_sc._notices import inputs as notices

FITTED, MASKED, ALL_ZERO, CONSTANT, TOO_FEW_SEEN = range(5)
_FEW_CONTROLS = 10


@dataclass(frozen=True)
class Problem:
    strata: Strata  # what the estimators see: one `Rotated`, or two if the tests lie between donors and within them
    state: np.ndarray  # all genes; FITTED, or why not
    mean: Floats  # all genes
    estimable: Mask  # tests
    own_fit: OwnFit | None  # of the estimable tests and the fitted genes
    inputs: Inputs
    group: Group
    size_factors: Floats | None  # of the count scale
    weights: Floats | None  # each sample's, as the scale made them
    quality: Floats | None  # the part of them that was learnt
    observed: Mapping[str, Floats]  # as the scale counted them, for the chosen genes

    @property
    def data(self) -> Rotated:
        """The stratum that knows most about the tests. If there are two, its contrasts are not the tests."""
        return self.strata.each[self.strata.leader].data

    @property
    def fitted(self) -> Mask:
        return self.state == FITTED

    @property
    def count_fit(self) -> CountFit | None:
        return self.own_fit if isinstance(self.own_fit, CountFit) else None

    @property
    def test_names(self) -> np.ndarray:
        """The names of the estimable tests, in the order of the fit's rows."""
        return np.array(self.inputs.design.tests.names, dtype=object)[self.estimable]

    def row_of(self, test: int) -> int:
        """Return the fit's row for one of the design's tests. Only the estimable tests have a row."""
        return int(self.estimable[:test].sum())

    def as_reported(self, effects: Effects, level: float | None) -> Effects:
        """Return effects on the scale's values as log2 fold changes. Intervals are made only at a `level`."""
        return effects if self.own_fit is None else self.own_fit.reported(effects, level)


def build_problem(inputs: Inputs, group: Group, *, needs_controls: bool) -> Problem:
    if group.failure is not None:
        raise group.failure
    design, n = inputs.design, len(group.rows)
    if not n:  # a check may refit without the samples that it doubts, which can be all
        raise InputError("No sample is left to fit.")
    basis = inputs.basis if n == len(inputs.basis.x) else full_rank(design, group.rows)
    if not basis.estimable.any():
        raise _no_test(design.of_rows(group.rows), basis)
    with offering(inputs.samples.of_part(group.rows), written(design.model), design.term):
        require_residuals(basis)
    quality, weighted = None, inputs
    if inputs.learns_weights and inputs.weights is None:
        quality, weights = _learn_weights(inputs, group, basis), np.ones(len(inputs.basis.x))
        weights[group.rows] = quality.weights
        weighted = replace(inputs, weights=weights)
    scaled = inputs.scale.scaled(weighted, group, basis)
    y, varies = scaled.values, scaled.varies
    state, mean = np.full(len(inputs.chosen), MASKED), np.full(len(inputs.chosen), np.nan)
    mean[inputs.chosen] = scaled.mean
    state[inputs.chosen] = np.where(varies, FITTED, np.where(y[0] == 0, ALL_ZERO, CONSTANT))
    if scaled.too_few_seen is not None:
        state[np.flatnonzero(inputs.chosen)[scaled.too_few_seen]] = TOO_FEW_SEEN
    state[~group.genes] = MASKED
    if not (fitted := state == FITTED).any():
        if (state == TOO_FEW_SEEN).any():
            raise InputError("No feature has more observed values than the design takes to fit.", "Drop terms.")
        raise InputError("No gene to fit varies between the samples. Check layer= and mask_var=.")
    filtered = np.isin(state, (MASKED, TOO_FEW_SEEN))
    check_controls(inputs.control, fitted, inputs.gene_names, needed=needs_controls, masked=filtered)
    if (term := design.levels) and len(single := np.flatnonzero(np.bincount(term.values[group.rows]) == 1)):
        warn(notices.single_sample(design.term, [(term.levels or ())[i] for i in single]))
    strata = _rotated(keep_columns(y, fitted[inputs.chosen]), basis, scaled.weights, inputs.control[fitted])
    if not all(stratum.data.y3.any() for stratum in strata.each):
        raise InputError(
            "The design explains every gene exactly, which leaves no variance to test against. Remove duplicated "
            "samples, or drop terms."
        )
    each = tuple(_marked(own, scaled, basis, inputs.depth.given is not None) for own in strata.each)
    strata = replace(strata, each=each)
    if strata.components is not None and isinstance(count_fit := scaled.own_fit, CountFit):
        strata = replace(strata, components=replace(strata.components, least_variance=count_fit.counting_variance))
    if quality is not None:
        strata = replace(strata, each=tuple(_allowing_for(quality, own) for own in strata.each))
    per_sample = scaled.size_factors, scaled.weights, None if quality is None else quality.weights
    return Problem(strata, state, mean, basis.estimable, scaled.own_fit, inputs, group, *per_sample, scaled.observed)


def _no_test(design: Design, basis: Basis) -> InputError:
    """Return the refusal of samples from which no contrast can be estimated, with the cause that holds for them."""
    if (n := len(basis.x)) == 1:
        return InputError(f"One sample allows no test of {design.term!r}.")
    cause, advice = "among them, it cannot be told from the design's other terms", ""
    if not np.ptp(design.interest, axis=0).any():
        cause = "they are all on one side of it"
    elif (term := design.levels) is not None:
        names, weights = np.array(term.levels, dtype=object), design.tests.weights
        needed = np.abs(np.c_[weights.sum(axis=1), weights]) > 1e-8 * np.abs(weights).max()
        lacking = needed & ~np.isin(np.arange(len(names)), term.values)
        if lacking.any(axis=1).all():
            cause = f"none of them is {preview(names[lacking.any(axis=0)])}, which the contrasts need"
            present = names[np.unique(term.values)]
            if basis.k2 == len(present) - 1:
                advice = f"Choose a reference or contrasts among {preview(present)}."
    return InputError(f"The {n} samples allow no test of {design.term!r}: {cause}.", advice, Notice("no-test"))


def _learn_weights(inputs: Inputs, group: Group, basis: Basis) -> Quality:
    """Return what a first pass over some genes, on the fit's own scale, learns of the samples."""
    some, n = replace(inputs.of_some_genes(group), even=False), len(group.rows)
    if not some.chosen.any():
        return Quality(np.ones(n), 1.0)
    with hold_warnings():  # the pass over all genes gives those that hold
        scaled = some.scale.scaled(some, group, replace(basis, contrasts=basis.contrasts[:1]))  # no test is reported
    levels = np.zeros(n, int) if inputs.design.levels is None else inputs.design.levels.values[group.rows]
    known = np.ones(n) if scaled.weights is None else scaled.weights
    return learn_quality(keep_columns(scaled.values, scaled.varies), basis.x, known, levels, basis.donors)


def _allowing_for(quality: Quality, stratum: Stratum) -> Stratum:
    """Return the stratum with the allowance for weights that were learnt from it. Its residuals are overwritten."""
    stratum.data.y3[:] *= np.sqrt(quality.optimism)
    return replace(stratum, data=replace(stratum.data, slope_inflation=quality.slope_inflation))


def _rotated(y: Floats, basis: Basis, weights: Floats | None, control: Mask) -> Strata:
    if basis.donors is None:
        return Strata((Stratum(rotate(y, Rotation.of(basis.x, basis.k2, weights), control, basis.contrasts)),))
    return split(y, basis.x, basis.k2, basis.contrasts, control, Donors.of(basis.donors, weights), basis.containing)


def _marked(stratum: Stratum, scaled: Scaled, basis: Basis, level_known: bool) -> Stratum:
    """Return the stratum with what the count scale knows. A donor's row is nearly empty if all its samples are."""
    if (nearly_empty := scaled.nearly_empty) is None or not nearly_empty.any():
        nearly_empty = None
    elif stratum.name == BETWEEN and basis.donors is not None:
        nearly_empty = np.bincount(Donors.of(basis.donors).codes, ~nearly_empty) == 0
    data = replace(stratum.data, nearly_empty=nearly_empty, least_mean=scaled.least_mean, level_known=level_known)
    return replace(stratum, data=data)


def check_controls(control: Mask, fitted: Mask, names: pd.Index, *, needed: bool, masked: Mask | None = None) -> None:
    flagged, usable, lost = control.sum(), (control & fitted).sum(), control & ~fitted
    if usable == fitted.sum():
        raise InputError(
            f"Every gene is a control ({usable:,} controls among {fitted.sum():,} genes that can be fitted), so none "
            "is left to test. Flag fewer genes.",
            notice=Notice("only-controls"),
        )
    if needed and usable == 0:
        cause = wording(f"All {flagged:,} controls are constant, all zero or ", notices.MASKED_OUT, ", which leaves 0.")
        how = Wording("keep them in mask_var.", "that pass min_count or mask_var.")
        raise InputError(cause, wording("Choose controls that are expressed, and ", how), Notice("no-usable-control"))
    # A filter is expected to take some controls with it, unless it leaves hardly any.
    if lost.any() and (masked is None or (lost & ~masked).any() or usable < _FEW_CONTROLS):
        warn(notices.controls_dropped(names[lost][:3].tolist(), int(lost.sum()), int(flagged)))
