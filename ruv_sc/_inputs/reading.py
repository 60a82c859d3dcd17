"""All that a fit reads from an AnnData, checked."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted, realsorted

from ruv_sc._arguments import check_adata
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data import counts
from ruv_sc._data.counts import Counts, Depth, read_offsets
from ruv_sc._data.gene_masks import gene_mask, masks_by_group
from ruv_sc._design.alternatives import offering
from ruv_sc._design.formula import Expression, Formula, columns_of, lookup, parse
from ruv_sc._design.model_matrix import Basis, Design, build_design, check_aliasing, full_rank
from ruv_sc._design.variables import Samples, categories, level_text, obs_column
from ruv_sc._errors import InputError, hold_warnings, preview, warn
from ruv_sc._inputs.count_checks import check_counts
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.scales import Scale
from ruv_sc._notices import inputs as notices

MOST_GROUPS = 2000
AUTO = "auto"  # as weights
_TELLING_GENES = 1000  # they know a sample's variance to within 5%


@dataclass(frozen=True)
class Group:
    label: str | None  # None where there is no grouping
    rows: np.ndarray
    genes: Mask
    failure: InputError | None = None  # why the design has no value on these rows


@dataclass(frozen=True)
class Inputs:
    counts: Counts  # samples × chosen genes
    scale: Scale
    chosen: Mask  # all genes
    control: Mask  # all genes
    weights: Floats | None
    samples: Samples
    design: Design
    basis: Basis  # of all samples
    groups: list[Group]  # an all-zero sample is in none of them
    gene_names: pd.Index
    depth: Depth  # for the scales with size factors
    removes: bool = True  # whether the method takes unwanted variation out, as all but least squares do
    even: bool = False  # on the count scale, give weak and strong genes like variances, as a factor analysis needs
    learns_weights: bool = False  # for each group; a stored result has them in `weights` already

    def of_some_genes(self, group: Group) -> "Inputs":
        """Return the inputs with no learnt weights and just enough of the group's genes to judge its samples by."""
        y = self.counts.dense(group.rows)
        kept = self.scale.varying(y) & group.genes[self.chosen]
        if kept.any():
            kept = self.scale.telling_genes(y, kept, _TELLING_GENES)
        chosen = self.chosen.copy()
        chosen[self.chosen] = kept
        offsets = self.depth.offsets and self.depth.offsets.of_genes(kept)
        weights = None if self.learns_weights else self.weights
        some = replace(self, counts=self.counts.of_genes(kept), chosen=chosen, depth=Depth(self.depth.given, offsets))
        return replace(some, weights=weights, learns_weights=False)


class SampleLayout(NamedTuple):
    """All that a fit takes from `.obs`."""

    samples: Samples
    groups: list[Group]
    design: Design
    basis: Basis


def read_inputs(
    adata: AnnData, design: Formula, options: Options, *, needs_controls: bool, layout: SampleLayout | None = None
) -> Inputs:
    """Return all that a fit reads, checked. A stored result brings its own `layout`."""
    check_adata(adata)
    if layout is None:  # refuse a slip before the reading
        parse(design, adata.obs.columns)
    control = _controls(adata, options.controls, needs_controls)
    chosen = np.ones(adata.n_vars, bool) if options.mask_var is None else gene_mask(adata, options.mask_var, "mask_var")
    if not chosen.any():
        raise InputError("mask_var leaves no gene to fit.", "Flag at least one, or leave mask_var out.")
    try:
        values = counts.read(adata, options.layer, chosen)
    except InputError:
        if layout is None:  # more memory would not mend the design, so its refusal comes first
            with hold_warnings():
                build_design(Samples.of(adata), design, options.term, options.reference, options.contrasts)
        raise
    allow_empty = options.groupby is not None or layout is not None
    with hold_warnings() as about_counts:  # a refusal of the design comes first
        _, empty = check_counts(values, adata, options.layer, chosen, options.scale, allow_empty=allow_empty)
    layout = layout or _lay_out(adata, design, options, chosen, empty)
    samples, groups, built, basis = layout
    learns = options.weights == AUTO and AUTO not in samples.obs  # a column of that name comes first
    weights = None if learns else _relative_column(samples, "weights", options.weights)
    depth = read_depth(adata, samples, options, values, chosen)
    if needs_controls:
        depth = replace(depth, controls=control[chosen])
    warn(*about_counts)
    names = adata.var_names
    inputs = Inputs(values, options.scale, chosen, control, weights, samples, built, basis, groups, names, depth)
    return replace(inputs, learns_weights=learns)


def _lay_out(adata: AnnData, design: Formula, options: Options, chosen: Mask, empty: Mask) -> SampleLayout:
    if empty.any():
        warn(notices.empty_samples(adata.obs_names[empty][:5].tolist(), int(empty.sum())))
    samples = Samples.of(adata).standing_in_for(empty)
    groups = _groups(adata, samples, options, chosen, empty)
    samples = replace(samples, parts=[group.rows for group in groups])
    with offering(samples, design, options.term):
        built = build_design(samples, design, options.term, options.reference, options.contrasts)
        basis = full_rank(built)
        check_aliasing(built, basis)
    _warn_about_references(samples, built, options)
    groups = [replace(group, failure=samples.failures.get(i)) for i, group in enumerate(groups)]
    return SampleLayout(samples, groups, built, basis)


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


def _groups(adata: AnnData, samples: Samples, options: Options, chosen: Mask, empty: Mask) -> list[Group]:
    if options.groupby is None:
        return [Group(None, np.arange(adata.n_obs), chosen)]
    codes, labels = categories(obs_column(samples, options.groupby))
    if len(labels) > MOST_GROUPS:
        raise InputError(
            f"groupby={options.groupby!r} has {len(labels):,} values and the limit is {MOST_GROUPS:,}. Name a column "
            "such as the cell type."
        )
    codes = np.where(empty, -1, codes)
    own = masks_by_group(adata, options.mask_var, options.groupby, np.array([*labels, None])[codes], chosen)
    return [Group(label, np.flatnonzero(codes == i), chosen & own.get(label, True)) for i, label in enumerate(labels)]


def read_depth(adata: AnnData, samples: Samples, options: Options, values: Counts, chosen: Mask) -> Depth:
    offsets = None if options.offsets is None else read_offsets(adata, options.offsets, values, chosen)
    return Depth(_relative_column(samples, "size_factors", options.size_factors), offsets)


def _relative_column(samples: Samples, argument: str, name: str | None) -> Floats | None:
    """Return a column of positive numbers over its largest, since it matters only up to a common factor."""
    if name is None:
        return None
    values = pd.to_numeric(obs_column(samples, name).astype(object), errors="coerce").to_numpy(np.float64)
    largest = values[np.isfinite(values)].max(initial=0)
    if (bad := ~((values > 1e-12 * largest) & (values <= largest))).any():
        raise InputError(
            f"{argument}={name!r} must be a positive, finite number for every sample, but is not for "
            f"{preview(samples.obs.index[bad])}. Correct it, or leave those samples out."
        )
    return values / largest


def _warn_about_references(samples: Samples, design: Design, options: Options) -> None:
    """Warn of a first level that is first only as text: in the tested term, and in whatever that interacts with."""
    terms, tested = design.model.terms, design.tested
    for expression in dict.fromkeys(e for term in terms if set(tested) <= set(term) for e in term):
        if (name := _plain_column(expression)) is None or (expression in tested and options.contrasts is not None):
            continue
        levels = categories(samples.used[name])[1]
        if (natural := _natural_first(samples.used[name], levels)) is None:
            continue
        reference = None
        if expression in tested and options.reference is None:
            reference = natural if len(tested) == 1 or design.levels is None else f"{natural}:..."
        elif expression in tested and (design.levels is not None or level_text(options.reference) in levels):
            continue
        warn(notices.reference_sorted_as_text(name, levels[0], natural, reference))


def _plain_column(expression: Expression) -> str | None:
    names = columns_of((expression,))
    forms = [text for name in names[:1] for text in (lookup(name).text, f"Q({name!r})")]
    return names[0] if expression.text in (*forms, *(f"C({text})" for text in forms)) else None


def _natural_first(values: pd.Series, levels: tuple[str, ...]) -> str | None:
    if pd.api.types.is_numeric_dtype(values.infer_objects()) or list(levels) != sorted(levels):
        return None
    first = natsorted(levels)[0]
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return first if first != levels[0] else None
    # Saving leaves categories alone, but those of a sample sheet, or of astype("category"), are sorted as text.
    return None if values.cat.ordered or levels[0] in (first, realsorted(levels)[0]) else first
