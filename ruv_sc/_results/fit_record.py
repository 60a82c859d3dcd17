"""A fit's arguments and samples in a form that can be stored, and how to restore its inputs from them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.linear.removal import without_factors
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.ruvb.model import Hyperparameters
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.counts import Counts
from ruv_sc._data.matrix import row_runs
from ruv_sc._design.contrasts import Comparisons
from ruv_sc._design.formula import Formula
from ruv_sc._design.model_matrix import Design, build_design, full_rank
from ruv_sc._design.variables import Samples, categories, level_text
from ruv_sc._errors import DataWarning, InputError, hold_warnings, warn
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import MASKED
from ruv_sc._inputs.reading import Group, Inputs, SampleLayout, read_inputs
from ruv_sc._inputs.scales.base import ROUNDING
from ruv_sc._methods import METHODS
from ruv_sc._notices import fit as notices
from ruv_sc._results.roster import Roster, roster
from ruv_sc._results.storage import FitRecord, Result, gene_marks, n_estimated

_CHANGED = "The data have changed since this result was fitted, and no longer suit it."


def parameters(
    method: str, design: Formula, given: Iterable[str], options: Options, inputs: Inputs, n_factors: list[int]
) -> dict[str, Any]:
    """Return the arguments to store. `uns` cannot hold None or functions, so the one is left out, the other named."""
    values = {name: getattr(options, name) for name in given if name != "n_jobs"}
    tests = inputs.design.tests
    reference = tests.reference if options.reference is None else level_text(options.reference)
    values |= {"term": inputs.design.term, "reference": reference, "contrasts": None}
    if "n_factors" in values:
        automatic = not isinstance(options.n_factors, int)
        values["n_factors_method"] = (options.n_factors or "parallel") if automatic else "given"
        values["n_factors"] = n_factors[0] if len(set(n_factors)) == 1 else None
    return {
        "method": method,
        "design": design if isinstance(design, str) else np.array(list(design), dtype=object),
        "contrast_weights": tests.weights,
        **({"at": tests.at} if tests.at else {}),
        **{name: _storable(name, value) for name, value in values.items() if value is not None},
    }


def _storable(name: str, value: Any) -> Any:
    if isinstance(value, Hyperparameters):
        return value._asdict()
    if isinstance(value, int) and value >= 2**63:
        return str(value)
    if isinstance(value, str | int | float):
        return value
    if name in ("controls", "mask_var"):
        return "<given directly>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def record(inputs: Inputs, result: Result, weights: Floats, quality: Floats) -> FitRecord:
    n, group = inputs.counts.shape[0], np.full(inputs.counts.shape[0], "", dtype=object)
    for own in inputs.groups:
        group[own.rows] = own.label or ""
    samples = {
        "name": np.array([str(name) for name in inputs.samples.obs.index], dtype=object),
        "group": group,
        "used": np.isin(np.arange(n), np.concatenate([own.rows for own in inputs.groups])),
        "total": inputs.counts.totals,
        "depth": _depth(inputs.counts),
        "weight": weights,
        "quality": quality,
    }
    obs = pd.DataFrame({name: _storable_column(values) for name, values in inputs.samples.used.items()})
    factors = None if result.factors is None else result.factors.copy()
    return FitRecord(pd.DataFrame(samples), obs, factors, gene_marks(result.arrays), n_estimated(result.arrays))


def _depth(counts: Counts, genes: Mask | slice = slice(None)) -> Floats:
    blocks = (counts.dense(rows)[:, genes] for rows in row_runs(*counts.shape))
    return np.concatenate([y.sum(axis=1) if np.isfinite(y.max(initial=0)) else np.nansum(y, axis=1) for y in blocks])


def _storable_column(values: pd.Series) -> np.ndarray | pd.Categorical:
    """Return plain numbers, or levels in the order that the fit gave them, which saving cannot change."""
    values = values.infer_objects()
    if pd.api.types.is_numeric_dtype(values):
        return np.array(values.to_numpy(getattr(values.dtype, "numpy_dtype", None)))
    codes, levels = categories(values)
    if values.dtype == "category" and pd.api.types.is_numeric_dtype(values.cat.categories):
        return pd.Categorical.from_codes(codes, np.asarray(values)[np.unique(codes, return_index=True)[1]])
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def fitted_design(found: Roster, result: Result) -> Design:
    """Return the rows that are left of the design as it was fitted, so that its columns keep their meaning."""
    params, table = result.params, found.record.samples
    groups = [table["used"] & (table["group"] == (label or "")) for label in result.group_columns()]
    whole = Samples(found.record.obs, {}, [np.flatnonzero(rows) for rows in groups if rows.any()])
    try:
        with hold_warnings():
            design = build_design(whole, params["design"], params["term"], params.get("reference"))
    except InputError as error:
        raise error.prefixed(_CHANGED) from None
    weights = np.asarray(params["contrast_weights"])
    if weights.shape[1] != design.interest.shape[1]:
        raise InputError(f"The levels of {params['term']!r} have changed since this result was fitted. Fit it anew.")
    names = tuple(result.tests["contrast"][: len(weights)])
    if result.record is None and set(names) == set(design.tests.names):  # its levels may have been reordered
        weights = design.tests.weights[[design.tests.names.index(name) for name in names]]
    return replace(design.of_rows(found.positions), tests=Comparisons(names, weights, at=design.tests.at))


def restore(adata: AnnData, result: Result, *, all_genes: bool = False, partial: bool = False) -> Inputs:
    """Return a stored result's inputs, as they were fitted. `build_problem` then gives a group's problem.

    Groups that are gone altogether are not listed. One that has lost some samples is refused, unless `partial`.
    """
    found, params = roster(adata, result), result.params
    if not partial and (short := found.shortfall(found.n_fitted)):
        if result.record is not None:
            raise InputError(notices.samples_left(short), "Do this step before you subset the samples, or fit it anew.")
        found.warn_if_short(found.n_fitted)
    chosen = ~np.isnan(result.arrays["mean"]).all(axis=1)
    groups = [
        Group(label, rows, chosen & (result.arrays["status"][:, column] != MASKED))
        for label, column in result.group_columns().items()
        if len(rows := found.rows(label))
    ]
    design, then = fitted_design(found, result), found.record.obs.iloc[found.positions].set_axis(found.obs.index)
    obs = pd.concat([found.obs.drop(columns=then.columns), then], axis=1)
    samples = replace(Samples.of(adata), obs=obs, parts=[group.rows for group in groups])
    layout = SampleLayout(samples, groups, design, full_rank(design))
    options = Options.checked(
        **{name: params[name] for name in ("layer", "transform", "offsets") if name in params},
        **{name: params[name] for name in ("weights", "size_factors") if params.get(name) in then.columns},
        controls=result.arrays["control"][:, 0] == 1,
        mask_var=chosen | all_genes,
    )
    try:
        with hold_warnings() as held:
            inputs = read_inputs(adata, params["design"], options, needs_controls=False, layout=layout)
    except InputError as error:
        raise error.prefixed(_CHANGED) from None
    # Genes may have been dropped since, so what was computed from all of them is taken as it was stored.
    totals = np.where(np.isnan(found.figure("total")), inputs.counts.totals, found.figure("total"))
    sizes = inputs.depth.given if result.size_factors is None else result.size_factors
    inputs = replace(inputs, counts=replace(inputs.counts, totals=totals), depth=replace(inputs.depth, given=sizes))
    inputs = replace(inputs, removes=METHODS[params["method"]].removes)
    if result.learnt_weights:
        inputs = replace(inputs, weights=np.nan_to_num(found.figure("quality"), nan=1.0), learns_weights=True)
    if not _check_counts_unchanged(inputs, found, result):
        # Without the same samples to compare, the look of the values is all there is to go by.
        warn(*(warning for warning in held if isinstance(warning, DataWarning)))
    return inputs


def _check_counts_unchanged(inputs: Inputs, found: Roster, result: Result) -> bool:
    """Refuse counts that do not give the stored depths and means. False if no group still has all its samples."""
    means, columns = result.arrays["mean"][inputs.chosen], result.group_columns()
    same = []
    for group in inputs.groups:
        if len(group.rows) == found.n_fitted.get(group.label):
            stored = means[:, columns[group.label]]
            gap = np.abs(inputs.scale.scaled(inputs, group).mean - stored)
            same.append(not (gap > inputs.scale.mean_tolerance(stored)).any())
    compared = bool(same)
    if np.array_equal(gene_marks(result.arrays), found.record.genes):  # means do not see rows change places
        depth, stored = _depth(inputs.counts, ~np.isnan(means).all(axis=1)), found.figure("depth")
        same.append(not (np.abs(depth - stored) > ROUNDING * (len(means) + np.abs(stored))).any())
    if not all(same):
        where = f"layers[{result.params['layer']!r}]" if "layer" in result.params else ".X"
        where += ", or the genes that make up its totals," * inputs.scale.uses_totals
        raise InputError(
            f"The values in {where} have changed since this result was fitted.",
            "Do this step before you normalise or subset, or keep the counts in a layer and fit with layer=.",
        )
    return compared


def before_and_after(adata: AnnData, result: Result, *, partial: bool = False) -> tuple[Floats, Floats]:
    """Return samples × all genes on the log scale, with the factors and without. Unfitted groups do not change.

    A value that is missing in the data is NaN in both.
    """
    if result.factors is None:
        raise InputError(
            f"This result of {result.params['method']} has no stored factors to remove. Fit ruv2, ruv3, ruv4, cate, "
            "ruvb or ruv_adaptive."
        )
    inputs = restore(adata, result, all_genes=True, partial=partial)
    before, after = np.zeros(adata.shape), np.zeros(adata.shape)
    empty = np.setdiff1d(np.arange(adata.n_obs), [row for group in inputs.groups for row in group.rows])
    if len(empty):  # left out of the fit, but genes outside its mask may have counts
        totals = inputs.counts.totals[empty].clip(1)
        before[empty] = after[empty] = inputs.scale.logged(inputs.counts.dense(empty), totals)
    weights = roster(adata, result).figure("weight")  # those of the count scale depend on which genes there are
    for group in inputs.groups:
        scaled = inputs.scale.scaled(inputs, group)
        y, z = scaled.values, result.factors[group.rows]
        before[group.rows], z = y, z[:, ~np.isnan(z).any(axis=0)]
        if z.size:
            basis = full_rank(inputs.design, group.rows)
            if basis.k2 == 0 or len(y) < basis.x.shape[1] + z.shape[1]:
                raise InputError("Too few of the samples that this result was fitted to are left. Fit it anew.")
            own = scaled.weights if np.isnan(weights[group.rows]).any() else weights[group.rows]
            y = without_factors(y, z, Rotation.of(basis.x, basis.k2, own))
        after[group.rows] = y
    if inputs.scale.may_be_missing:
        missing = inputs.scale.missing(inputs.counts.dense())
        before[missing] = after[missing] = np.nan
    return before, after
