"""From an AnnData to rotated data: once for all samples, or once for each group."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.rotation import Rotated, Rotation, rotate
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import (
    ControlWarning,
    DesignWarning,
    InputError,
    Wording,
    preview,
    warn,
    wording,
)
from ruv_sc._inputs import counts
from ruv_sc._inputs.arguments import check_adata
from ruv_sc._inputs.design import Basis, Design, build_design, check_aliasing, full_rank
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.genes import gene_mask, masks_by_group
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.variables import categories, obs_column

MOST_GROUPS = 2000
FITTED, MASKED, ALL_ZERO, CONSTANT = range(4)
_MASKED_OUT = Wording("outside mask_var", "filtered out")


@dataclass(frozen=True)
class Group:
    label: str | None  # None where there is no grouping
    rows: np.ndarray
    genes: Mask


@dataclass(frozen=True)
class Inputs:
    """All that a fit reads from the AnnData, checked."""

    values: Floats  # samples × chosen genes, not yet transformed
    totals: Floats | None
    transform: counts.Transform
    chosen: Mask  # all genes
    control: Mask  # all genes
    weights: Floats | None
    design: Design
    basis: Basis  # of all samples
    groups: list[Group]
    gene_names: pd.Index


@dataclass(frozen=True)
class Problem:
    data: Rotated
    state: np.ndarray  # all genes; FITTED, or why not
    mean: Floats  # all genes
    estimable: Mask  # tests

    @property
    def fitted(self) -> Mask:
        return self.state == FITTED


def read_inputs(adata: AnnData, design: Formula, options: Options, *, needs_controls: bool) -> Inputs:
    check_adata(adata)
    built = build_design(adata, design, options.term, options.reference, options.contrasts)
    basis = full_rank(built)
    check_aliasing(built, basis)
    control = _controls(adata, options.controls, needs_controls)
    chosen = np.ones(adata.n_vars, bool) if options.mask_var is None else gene_mask(adata, options.mask_var, "mask_var")
    if not chosen.any():
        raise InputError("mask_var leaves no gene to fit. Flag at least one, or leave mask_var out.")
    groups, weights = _groups(adata, options, chosen), _weights(adata, options.weights)
    values, totals = counts.read(adata, options.layer, chosen, options.transform)
    return Inputs(values, totals, options.transform, chosen, control, weights, built, basis, groups, adata.var_names)


def _controls(adata: AnnData, controls: object, needed: bool) -> Mask:
    absent = controls is None or (isinstance(controls, str) and controls == "control" and controls not in adata.var)
    if absent and not needed:
        return np.zeros(adata.n_vars, bool)
    if controls is None:
        raise InputError("This fit needs control genes. Flag them with pp.flag_controls, or use tl.ruv_adaptive.")
    control = gene_mask(adata, controls, "controls")
    if needed and not control.any():
        raise InputError(f"0 of the {adata.n_vars:,} genes are flagged as controls. Flag some with pp.flag_controls.")
    return control


def _groups(adata: AnnData, options: Options, chosen: Mask) -> list[Group]:
    if options.groupby is None:
        return [Group(None, np.arange(adata.n_obs), chosen)]
    codes, labels = categories(obs_column(adata, options.groupby))
    if len(labels) > MOST_GROUPS:
        raise InputError(
            f"groupby={options.groupby!r} has {len(labels):,} values and the limit is {MOST_GROUPS:,}. Name a column "
            "such as the cell type."
        )
    own = masks_by_group(adata, options.mask_var, options.groupby)
    return [Group(label, np.flatnonzero(codes == i), chosen & own.get(label, True)) for i, label in enumerate(labels)]


def _weights(adata: AnnData, name: str | None) -> Floats | None:
    if name is None:
        return None
    weights = pd.to_numeric(obs_column(adata, name).astype(object), errors="coerce").to_numpy(np.float64)
    largest = weights[np.isfinite(weights)].max(initial=0)
    if (bad := ~((weights > 1e-12 * largest) & (weights <= largest))).any():
        raise InputError(
            f"weights={name!r} must be a positive, finite number for every sample, but is not for "
            f"{preview(adata.obs_names[bad])}. Correct it, or leave those samples out."
        )
    return weights / largest


def group_values(inputs: Inputs, group: Group) -> tuple[Floats, Mask]:
    """A group's values on the log scale, and which genes' counts vary. Without groups this uses up `inputs.values`."""
    y = inputs.values if group.label is None else inputs.values[group.rows]
    varies, totals = y.min(axis=0) < y.max(axis=0), None
    if inputs.totals is not None:
        # A constant gene is treated as absent, so it adds nothing to the totals either.
        totals = np.maximum(inputs.totals[group.rows] - y[0, ~varies].sum(), 1e-9 * inputs.totals[group.rows])
    return counts.transformed(y, totals, inputs.transform), varies


def pose(inputs: Inputs, group: Group, *, needs_controls: bool) -> Problem:
    design, n = inputs.design, len(group.rows)
    basis = inputs.basis if group.label is None else full_rank(design, group.rows)
    if not basis.estimable.any():
        raise InputError(f"The {n} sample(s) allow no test of {design.term!r}: too few, or all on one side of it.")
    if n <= basis.x.shape[1]:
        raise InputError(
            f"The design has {basis.x.shape[1]} columns for {n} samples, which leaves no residual degrees of freedom. "
            "Drop terms, or add replicates."
        )
    y, varies = group_values(inputs, group)
    state, mean = np.full(len(inputs.chosen), MASKED), np.full(len(inputs.chosen), np.nan)
    mean[inputs.chosen] = y.mean(axis=0)
    state[inputs.chosen] = np.where(varies, FITTED, np.where(y[0] == 0, ALL_ZERO, CONSTANT))
    state[~group.genes] = MASKED
    if not (fitted := state == FITTED).any():
        raise InputError("No gene to fit varies between the samples. Check layer= and mask_var=.")
    check_controls(inputs.control, fitted, inputs.gene_names, needed=needs_controls)
    _warn_about_single_samples(design, group.rows)
    rotation = Rotation.of(basis.x, basis.k2, None if inputs.weights is None else inputs.weights[group.rows])
    data = rotate(counts.keep_columns(y, fitted[inputs.chosen]), rotation, inputs.control[fitted], basis.contrasts)
    if not data.y3.any():
        raise InputError(
            "The design explains every gene exactly, which leaves no variance to test against. Remove duplicated "
            "samples, or drop terms."
        )
    return Problem(data, state, mean, basis.estimable)


def check_controls(control: Mask, fitted: Mask, names: pd.Index, *, needed: bool) -> None:
    flagged, usable, lost = control.sum(), (control & fitted).sum(), control & ~fitted
    if usable == fitted.sum():
        raise InputError(
            f"Every gene is a control ({usable:,} controls among {fitted.sum():,} genes that can be fitted), so none "
            "is left to test. Flag fewer genes."
        )
    if needed and usable == 0:
        raise InputError(
            wording(f"All {flagged:,} controls are constant, all zero or ", _MASKED_OUT, ", which leaves 0."),
            Wording(
                "Choose controls that are expressed, and keep them in mask_var.",
                "Choose controls that are expressed, and that pass min_count or mask_var.",
            ),
        )
    if lost.any():
        warn(
            wording(
                f"{lost.sum():,} of the {flagged:,} controls are constant or ",
                _MASKED_OUT,
                f", and were dropped: {preview(names[lost], 3)}.",
            ),
            ControlWarning,
        )


def _warn_about_single_samples(design: Design, rows: np.ndarray) -> None:
    if design.levels is not None:
        single = np.flatnonzero(np.bincount(design.levels.values[rows]) == 1)
        if len(single):
            warn(
                f"{design.term!r} has only one sample of {preview((design.levels.levels or ())[i] for i in single)}, "
                "which adds no degrees of freedom: its variance is taken to be that of the other samples.",
                DesignWarning,
            )
