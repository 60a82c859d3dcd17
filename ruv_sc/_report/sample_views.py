"""What the report shows of each group's samples. Unlike the genes' results, this needs the counts."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._checks.screening import Screening, screen
from ruv_sc._checks.sex import sex_mismatches
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.linear.removal import without_factors
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._design.formula import columns_of, parse_model
from ruv_sc._design.model_matrix import Design, full_rank
from ruv_sc._errors import InputError, hold_warnings
from ruv_sc._inputs.reading import Inputs
from ruv_sc._methods import METHODS
from ruv_sc._notices.sample_checks import describe_suspects
from ruv_sc._report.any_change import AnyChange
from ruv_sc._report.cells import Cells, Side, cells_of, compared
from ruv_sc._report.variance import describe_variance
from ruv_sc._results.control_check import check_controls
from ruv_sc._results.covariates import Covariate, design_columns, explained
from ruv_sc._results.fit_record import restore
from ruv_sc._results.sample_values import components
from ruv_sc._results.selection import Test
from ruv_sc._results.storage import Result
from ruv_sc._runtime.workers import one_blas_thread, progress

_MOST_VALUES = 2_000_000  # counts that the page carries, at 5 bytes each
_LEAST_GENES = 20  # whose counts it carries for each test in any case
_MOST_COLUMNS = 40
_MOST_VARIANCES = 40  # groups whose variance is split up, which doubles the time that a small group takes
_SHOWN_COLUMNS, _SHOWN_FACTORS = 10, 10
_LEVEL_BINS = 20
_LEAST_SHARE = 0.02
_CONTROLS_FDR = 0.05  # as in pl.controls


@dataclass(frozen=True)
class SampleTable:
    columns: list[Covariate]  # the tested one first
    n_tested: int
    covariates: list[str]  # the design's other columns
    cells: Cells


@dataclass(frozen=True)
class Controls:
    gene: np.ndarray
    mean: Floats
    effect: Floats
    differs: Mask


@dataclass(frozen=True)
class GroupView:
    rows: np.ndarray
    reason: str | None = None  # why the counts cannot be used
    screening: Screening | None = None
    doubted: list[tuple[str, str, str]] = field(default_factory=list)  # see `Screening.listed`
    controls: dict[str, Controls] = field(default_factory=dict)  # by contrast
    plots: dict[str, Any] = field(default_factory=dict)
    sides: dict[str, list[Side]] = field(default_factory=dict)  # by contrast


def sample_table(adata: AnnData, result: Result) -> SampleTable:
    """Return the columns of `.obs` that the page can colour samples by."""
    tested, others = design_columns(adata, result)
    obs = loaded(adata.obs)
    with suppress(InputError):  # the design's columns may have been dropped since
        random = parse_model(result.params["design"], obs.columns).random
        others += [name for name in columns_of(*(term.groups for term in random)) if name in obs]
    unique = obs.columns[~obs.columns.duplicated(keep=False)]
    columns = []
    for name in dict.fromkeys([*tested[::-1], *others, *unique]):
        with suppress(TypeError, InputError):  # lists and the like describe no sample
            column = Covariate.of(obs[name])
            # A column of names, or the one that the groups come from, would colour nothing.
            informative = column.levels is None or 1 < len(column.levels) < adata.n_obs
            if name in tested or (informative and name != result.params.get("groupby")):
                columns.append(column)
    if not tested:
        columns.insert(0, Covariate("samples", np.zeros(adata.n_obs), ("all",)))
    return SampleTable(columns[:_MOST_COLUMNS], len(tested), others, cells_of(obs, result))


def describe_groups(adata: AnnData, tests: list[Test], table: SampleTable, n_terms: int) -> dict[str | None, GroupView]:
    """Return the view of each group for one term. The page's terms share its room."""
    by_group: dict[str | None, list[Test]] = {}
    for test in tests:
        by_group.setdefault(test.group, []).append(test)
    try:
        inputs = restore(adata, tests[0].result)
    except InputError as error:
        return dict.fromkeys(by_group, GroupView(np.arange(0), str(error)))
    genes_each = max(_MOST_VALUES // (n_terms * adata.n_obs * len(tests) // len(by_group)), _LEAST_GENES)
    sizes = {group.label: len(group.rows) for group in inputs.groups}
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[: _MOST_VARIANCES // n_terms]
    groups, wrong_sex = {}, sex_mismatches(adata, tests[0].result.params.get("layer"), inputs) == 1
    with one_blas_thread, progress(len(by_group), "report") as done:
        for label, own in by_group.items():
            try:
                with hold_warnings():
                    groups[label] = _describe(inputs, own, table, genes_each, wrong_sex, label in largest)
            except InputError as error:
                groups[label] = GroupView(np.arange(0), str(error))
            done(1)
    return groups


def _describe(
    inputs: Inputs, tests: list[Test], table: SampleTable, genes_each: int, wrong_sex: Mask, with_variance: bool
) -> GroupView:
    fitted = [test for test in tests if not test.failure]
    group = next((group for group in inputs.groups if group.label == tests[0].group), None)
    if not fitted or group is None or not len(group.rows):
        raise InputError("No fitted sample of this group is left.")
    rows, scaled = group.rows, inputs.scale.scaled(inputs, group)
    kept = scaled.varies & group.genes[inputs.chosen]
    if not kept.any():
        raise InputError("No fitted gene varies between the samples that are left.")
    genes, before = np.flatnonzero(inputs.chosen)[kept], scaled.values[:, kept]
    given = inputs.counts.dense(rows)[:, kept]
    depth = np.maximum(given.sum(axis=1), 1) if inputs.scale.holds_counts else None
    sizes = depth if scaled.size_factors is None else scaled.size_factors
    logged = np.where(inputs.scale.missing(given), np.nan, before)
    shown = given if inputs.scale.holds_counts else logged
    columns = [replace(column, values=column.values[rows]) for column in table.columns]
    best = np.unique([np.argsort(test["pvalue"][genes])[:genes_each] for test in fitted])
    plots = {
        "genes": genes[best],
        "values": shown[:, best].T,
        "sizes": None if depth is None or sizes is None else sizes / np.median(sizes),
        "missing": _missingness(shown) if np.isnan(shown).any() else None,
        "depth": depth,
        "pairs": _pairs(columns, table, rows),
        "before": components(before),
    }
    axis, cells = (replace(own, values=own.values[rows]) for own in (table.cells.axis, table.cells.combined))
    if with_variance:
        with suppress(InputError):  # as when it does not fit in memory; the rest is still shown
            plots["variance"] = describe_variance(logged, [axis, *columns[: table.n_tested], cells, *columns])
    basis, result, z = full_rank(inputs.design, rows), fitted[0].result, fitted[0].factors(rows)
    if basis.k2 == 0 or len(rows) < basis.x.shape[1] + z.shape[1]:
        raise InputError("Too few of the samples that this result was fitted to are left.")
    if z.size:
        plots["after"] = components(without_factors(before.copy(), z, Rotation.of(basis.x, basis.k2, scaled.weights)))
        plots["factors"] = _what_factors_follow(z, inputs.design.of_rows(rows), columns, table.n_tested, depth)
    elif (method := METHODS[result.params["method"]]).removes and not method.stores_factors:
        plots["noFactors"] = "This method removes unwanted variation without factors that could be shown."
    else:
        plots["noFactors"] = "No factor was removed."
    found = screen(inputs, group)
    names = inputs.samples.obs.index[rows]
    doubted = found.listed(found.reasons(wrong_sex[rows]), names)
    plots["doubted"] = [
        {"at": int(at), "why": describe_suspects([sample])}
        for sample in doubted
        for at in np.flatnonzero(names == sample[0])
    ]
    if inputs.weights is not None:
        plots["weights"] = inputs.weights[rows] / np.median(inputs.weights[rows])
    contrasts = [test for test in tests if not isinstance(test, AnyChange)]
    standing = next(test for test in contrasts if not test.failure)
    sides = dict(zip((test.contrast for test in contrasts), compared(table.cells, inputs.design, rows), strict=True))
    return GroupView(rows, None, found, doubted, _controls(inputs, contrasts, standing), plots, sides)


def _missingness(y: Floats) -> dict[str, Floats]:
    """Return the share of values that is missing in each sample, and in bins of features from weak to strong."""
    missing, level = np.isnan(y), np.nanmean(y, axis=0)
    bins = np.array_split(np.argsort(level), min(_LEVEL_BINS, len(level)))
    return {
        "bySample": missing.mean(axis=1),
        "level": np.array([np.median(level[own]) for own in bins]),
        "byLevel": np.array([missing[:, own].mean() for own in bins]),
    }


def _pairs(columns: list[Covariate], table: SampleTable, rows: np.ndarray) -> np.ndarray | None:
    """Return the design's column, if any, whose values each have at most one sample in each cell."""
    cells = table.cells
    places = [own.values[rows] for own in (cells.axis, cells.split) if own is not None]
    for column in columns:
        is_factor = column.name in table.covariates and column.name not in cells.names and column.levels
        if is_factor and len(set(zip(column.values, *places, strict=True))) == len(rows):
            return column.values
    return None


def _controls(inputs: Inputs, tests: list[Test], standing: Test) -> dict[str, Controls]:
    if not inputs.control.any() or isinstance(checked := check_controls(inputs, standing), str):
        return {}
    data, genes = checked.problem.data, np.flatnonzero(checked.problem.fitted)
    control, views = data.control, {}
    for place, found in checked.effects.items():
        differs = benjamini_hochberg(found.p_value, np.zeros(control.sum(), bool)) < _CONTROLS_FDR
        views[tests[place].contrast] = Controls(genes[control], data.mean[control], found.effect[control], differs)
    return views


def _what_factors_follow(
    z: Floats, design: Design, columns: list[Covariate], n_tested: int, depth: Floats | None
) -> dict[str, Any]:
    if depth is not None:
        columns = [*columns, Covariate("sequencing depth", np.log(depth), None)]
    shares = explained(z[:, :_SHOWN_FACTORS], columns, design)
    others = [i for i in np.argsort(-shares.max(axis=1), kind="stable") if i >= n_tested and shares[i, 0] >= 0]
    telling = [i for place, i in enumerate(others) if place < 2 or shares[i].max() >= _LEAST_SHARE]
    shown = [*range(n_tested), *telling][:_SHOWN_COLUMNS]
    return {"names": [columns[i].name + " (tested)" * bool(i < n_tested) for i in shown], "shares": list(shares[shown])}
