"""Stored format 1: the only code that knows where a result lives in an AnnData."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import as_list, check_adata, check_choice, loaded, on_disk
from ruv_sc._core.inference.reference import equivalent_df
from ruv_sc._core.stages import Floats
from ruv_sc._design.variables import level_text
from ruv_sc._errors import InputError, Notice, preview, suggest
from ruv_sc._inputs.scales import SCALES, Scale

FORMAT = 1
MAIN_KEY = "de"  # of what `ruv_sc.run` returns
SPECIFIC_KEY = "specific"  # of the answer that it stores beside that

# The arrays of every result, and those that some have.
_USUAL = "coef se df pvalue padj lfsr low high mean fstat fdf fpvalue fpadj status control".split()  # noqa: SIM905
_FURTHER = "mcse ess rhat draws shrunk shrunkse shrunklfsr svalue broad outlier".split()  # noqa: SIM905
_FURTHER += ["observed", "observedlevel", "observedreference"]
_RECORD = "fitted_to"


@dataclass(frozen=True)
class FitRecord:
    """What a result was fitted to. Subsetting, reordering and renaming leave it alone."""

    # name, group, used (not left out as empty), total (of all genes), depth (of the chosen ones), weight,
    # and, unless an earlier release stored it, quality (the learnt part of the weight)
    samples: pd.DataFrame
    obs: pd.DataFrame  # the columns that the fit read
    factors: Floats | None
    genes: np.ndarray  # see `gene_marks`
    n_estimated: int  # genes with an estimate


def gene_marks(arrays: Mapping[str, Floats]) -> np.ndarray:
    """Return the chosen genes' largest means, sorted, which tell them from another fit's whatever their names."""
    marks = np.fmax.reduce(arrays["mean"], axis=1)
    return np.sort(marks[~np.isnan(marks)].clip(-1e38, 1e38).astype(np.float32))


def n_estimated(arrays: Mapping[str, Floats]) -> int:
    return int(np.isfinite(arrays["se"]).any(axis=1).sum())


@dataclass(frozen=True)
class StoredNotice:
    text: str
    notice: Notice


@dataclass(frozen=True)
class Result:
    # No name holds "_", so that the arrays of the keys "a" and "a_b" cannot collide.
    arrays: Mapping[str, Floats]  # genes × tests
    tests: pd.DataFrame
    statuses: list[str]  # what the numbers in arrays["status"] stand for
    params: dict[str, Any]
    diagnostics: dict[str, Any]
    factors: Floats | None
    size_factors: Floats | None = None  # of the count scale; NaN for a sample that was not fitted
    record: FitRecord | None = None  # version 0.1.0 stored none
    notices: tuple[StoredNotice, ...] = ()  # earlier releases stored only the warnings' texts
    gene_sets: pd.DataFrame | None = None  # their tests, if `run` was given any

    @property
    def genes_changed(self) -> str | None:
        """A sentence that says so, if genes with an estimate were dropped or repeated since the fit."""
        if self.record is None or (n := n_estimated(self.arrays)) == self.record.n_estimated:
            return None
        return f"This result had estimates for {self.record.n_estimated:,} genes, and has them for {n:,} now."

    @property
    def scale(self) -> Scale:
        return SCALES[self.params["transform"]]

    @property
    def learnt_weights(self) -> bool:
        return self.params.get("weights") == "auto" and self.record is not None and "auto" not in self.record.obs

    @property
    def grouped(self) -> bool:
        return "groupby" in self.params

    @property
    def has_joint_test(self) -> bool:
        """Whether the test of any change says something that no single contrast does."""
        return bool(self.tests["term_df"].max() > 1 and self.tests["contrast"].nunique() > 1)

    @property
    def rare(self) -> Floats:
        """For each test, the share of rare genes in its reference distribution."""
        return np.nan_to_num(np.asarray(self.diagnostics.get("rare_share", np.zeros(len(self.tests))), float))

    def student_df(self, test: int) -> Floats:
        """Return the degrees of freedom on which a plain t distribution gives each gene its p-value."""
        coef, se, df = (self.arrays[name][:, test] for name in ("coef", "se", "df"))
        return equivalent_df(df, coef / se, self.rare[test]) if self.rare[test] else df

    def broad(self) -> np.ndarray:
        """Return the tests in which the adaptive method kept a broad difference that is beyond chance."""
        return np.flatnonzero(np.asarray(self.diagnostics.get("broad_kept", ()), float) == 1)

    def emptied(self) -> np.ndarray:
        """Return the tests that had 20 calls or more before the adjustment and keep 5% at most, rightly or not."""
        before, after = (np.asarray(self.diagnostics.get(name, ()), float) for name in ("calls_before", "calls_after"))
        return np.flatnonzero((before >= 20) & (after <= 0.05 * before))

    def symbols(self, var: pd.DataFrame, given: str | None = None) -> str | None:
        """Return the column of gene symbols to show: the one asked for, or else the one that `run` chose."""
        chosen = self.params.get("run", {}).get("gene_symbols")
        return chosen if given is None and chosen in var.columns else given

    def group_columns(self) -> dict[str | None, int]:
        """Return for each group, or for None, a column that stands for it: an estimated one if there is any."""
        order = np.argsort(self.tests["status"].to_numpy() == "ok", kind="stable")
        best = {self.tests["group"].iloc[i]: int(i) for i in order}
        return {(str(group) if self.grouped else None): best[group] for group in dict.fromkeys(self.tests["group"])}

    def contrast_label(self, name: str) -> str | None:
        """Return the label of a contrast, if there is one. Its name may lack the baseline that the label adds."""
        labels = set(self.tests["contrast"].astype(str))
        return next((label for label in (name, name + self.params.get("at", "")) if label in labels), None)

    def select(self, *, contrast: object = None, group: object = None) -> np.ndarray:
        """Return the numbers of the tests that have these contrasts and groups."""
        if group is not None and not self.grouped:
            raise InputError(
                f"group={group!r} was given, but this result was not fitted with groupby.", "Leave it out."
            )
        keep = np.ones(len(self.tests), bool)
        for name, wanted in (("contrast", contrast), ("group", group)):
            if wanted is None:
                continue
            listed = as_list(wanted)
            labels, known = [level_text(value) for value in listed], self.tests[name].astype(str)
            if name == "contrast":
                labels = [self.contrast_label(label) or label for label in labels]
            for label in labels:
                if not (known == label).any():
                    raise InputError(f"This result has no {name} {label!r}. {suggest(label, known.unique())}")
            keep &= known.isin(labels).to_numpy()
        return np.flatnonzero(keep)


def _is_result(entry: object) -> bool:
    return isinstance(entry, Mapping) and "format" in entry and ("tests" in entry or "params" in entry)


def _has_size_factors(entry: Mapping[str, Any]) -> bool:
    scale = SCALES.get(str(entry.get("params", {}).get("transform")))
    return scale is not None and scale.has_size_factors


def keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if _is_result(entry)]


def check_name(name: object) -> str:
    """Return the key, if HDF5 and zarr can both store it."""
    if not isinstance(name, str) or not name.strip(". ") or re.search(r"[/\\\x00-\x1f]|^__", name) or len(name) > 200:
        raise InputError(f"key_added={name!r} cannot be saved. Use a short text without slashes, such as 'ruvb_q3'.")
    return name


def check_writable(adata: AnnData, copy: bool) -> None:
    check_adata(adata)
    if not check_choice("copy", copy, (True, False)) and adata.is_view and on_disk(adata):
        raise InputError(
            "Nothing can be written to a view of a backed or lazy AnnData. Use copy=True, or call .to_memory()."
        )


def check_key(adata: AnnData, key: str, copy: bool, *, default: bool = False) -> str:
    """Refuse, before any work is done, to write over something that is not a result. `default`: a method's name."""
    check_writable(adata, copy)
    check_name(key)
    _check_free(adata, key, _USUAL, [] if _is_result(adata.uns.get(key)) else [f"X_{key}"], default)
    return key


def _check_free(adata: AnnData, key: str, arrays: Iterable[str], obsm: Iterable[str], default: bool) -> None:
    old_varm, old_obsm = _replaceable(adata, key, default)
    taken = [f"uns[{key!r}]"] * (key in adata.uns and not _is_result(adata.uns[key]))
    taken += [f"obsm[{name!r}]" for name in obsm if name in set(adata.obsm) - old_obsm]
    taken += [f"varm['{key}_{name}']" for name in arrays if f"{key}_{name}" in set(adata.varm) - old_varm]
    if taken:
        raise InputError(
            f"{', '.join(taken)} would be overwritten, but not by a refit.",
            "Choose another key_added, or delete what is in the way if anndata.concat left it of an earlier result.",
        )


def _replaceable(adata: AnnData, key: str, default: bool) -> tuple[set[str], set[str]]:
    """Return the names in `varm` and `obsm` of the result under `key`, or of what anndata.concat left of one."""
    entry = adata.uns[key] if _is_result(adata.uns.get(key)) else {}
    factors, sizes = f"X_{key}", f"{key}_size_factors"
    if "arrays" in entry:
        has_factors = "factors" not in entry.get(_RECORD, ()) or entry[_RECORD]["factors"].ndim == 2
        obsm = [factors] * has_factors + [sizes] * _has_size_factors(entry)
        return {f"{key}_{name}" for name in loaded(entry["arrays"])}, set(obsm)
    known = {f"{key}_{name}" for name in _USUAL + _FURTHER} & set(adata.varm)
    normed = {name for name, power in ((factors, 2), (sizes, 1)) if _mean_one(loaded(adata.obsm.get(name)), power)}
    if entry or (len(known | normed) > 1 and known & {f"{key}_status", f"{key}_control"}):
        return known, {factors, sizes}
    return set(), normed if default else set()


def _mean_one(z: object, power: int) -> bool:
    """Return whether each column's mean power is one, as for size factors and squared factors, even of joined fits."""
    if not isinstance(z, np.ndarray) or z.dtype != np.float64:
        return False
    return bool(np.allclose(np.nansum(z**power, axis=0), (~np.isnan(z)).sum(axis=0), rtol=1e-10))


def writable(adata: AnnData, copy: bool) -> AnnData:
    if not copy:
        return adata
    return adata.to_memory(copy=True) if on_disk(adata) else adata.copy()


def write(adata: AnnData, key: str, result: Result) -> None:
    """Replace the result under `key`: wholly or, if interrupted, not at all."""
    default = key == result.params["method"]
    new_obsm = {} if result.factors is None else {f"X_{key}": result.factors}
    if result.size_factors is not None:
        new_obsm[f"{key}_size_factors"] = result.size_factors[:, None]
    _check_free(adata, key, result.arrays, new_obsm, default)
    old_varm, old_obsm = _replaceable(adata, key, default)
    entry = {
        "format": FORMAT,
        "tests": _storable_table(result.tests),
        "arrays": np.array(list(result.arrays), dtype=object),
        "statuses": np.array(result.statuses, dtype=object),
        "params": result.params,
        "diagnostics": result.diagnostics,
    }
    if result.record is not None:
        entry[_RECORD] = _storable_record(result.record)
    if result.notices:
        entry["notices"] = _storable_table(pd.DataFrame(map(_notice_row, result.notices), dtype=object))
    if result.gene_sets is not None:
        entry["gene_sets"] = _storable_table(result.gene_sets)
    if adata.is_view:
        adata.varm[f"{key}_coef"] = result.arrays["coef"]  # makes it a copy, with anndata's usual warning
    varm = {name: value for name, value in adata.varm.items() if name not in old_varm}
    varm |= {f"{key}_{name}": values for name, values in result.arrays.items()}
    obsm = {name: value for name, value in adata.obsm.items() if name not in old_obsm} | new_obsm
    before = dict(adata.varm), dict(adata.obsm)
    try:
        adata.varm, adata.obsm = varm, obsm
        adata.uns[key] = entry
    except BaseException:
        adata.varm, adata.obsm = before
        raise


def add_params(adata: AnnData, key: str, params: dict[str, Any]) -> None:
    """Add to the arguments of a result that this process has just written."""
    adata.uns[key]["params"] = adata.uns[key]["params"] | params


def add_gene_sets(adata: AnnData, key: str, table: pd.DataFrame) -> None:
    """Keep the tests of gene sets with a result that this process has just written."""
    adata.uns[key]["gene_sets"] = _storable_table(table)


def _storable_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its rows numbered as text, and without the string type that older anndata cannot read."""
    index = pd.Index([str(i) for i in range(len(table))], dtype=object)
    columns = {name: own.array if own.dtype == "category" else own.to_numpy() for name, own in table.items()}
    return pd.DataFrame({name: pd.Series(values, index, values.dtype) for name, values in columns.items()}, index)


def _notice_row(stored: StoredNotice) -> dict[str, str]:
    notice = stored.notice
    contrasts, values = json.dumps(notice.contrasts), json.dumps(notice.values, default=_plain)
    row = notice.code, notice.severity, notice.group or "", contrasts, values, stored.text
    return dict(zip(("code", "severity", "group", "contrasts", "values", "text"), row, strict=True))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _read_notice(row: Mapping[Any, Any]) -> StoredNotice:
    contrasts, values = tuple(json.loads(row["contrasts"])), json.loads(row["values"])
    return StoredNotice(row["text"], Notice(row["code"], row["severity"], row["group"] or None, contrasts, values))


def _storable_record(record: FitRecord) -> dict[str, Any]:
    """Return the record with every key, so that merging two `uns` cannot add one study's part to another's."""
    numbered = record.obs.set_axis([str(i) for i in range(record.obs.shape[1])], axis=1)
    return {
        "samples": _storable_table(record.samples),
        "obs": _storable_table(numbered),
        "columns": np.array(list(record.obs.columns), dtype=object),
        "factors": np.empty(0) if record.factors is None else record.factors,
        "genes": record.genes,
        "n_estimated": record.n_estimated,
    }


def _read_record(stored: Mapping[str, Any]) -> FitRecord:
    obs = stored["obs"].set_axis([str(name) for name in stored["columns"]], axis=1)
    factors = np.asarray(stored["factors"]) if np.ndim(stored["factors"]) == 2 else None
    return FitRecord(stored["samples"], obs, factors, stored["genes"], int(stored["n_estimated"]))


def find_key(adata: AnnData, key: str | None) -> str:
    check_adata(adata)
    stored = keys(adata)
    if not stored:
        raise InputError("This AnnData holds no result. Fit one first, for example with ruv_sc.tl.ruvb.")
    if key is None and MAIN_KEY in stored and "run" in adata.uns[MAIN_KEY].get("params", ()):
        return MAIN_KEY
    if key is None and len(stored) > 1:
        raise InputError(f"There are several results: {preview(stored, 20)}. Say which with key=.")
    if key is not None and key not in stored:
        raise InputError(f"There is no result {key!r}. {suggest(key, stored)}")
    return stored[0] if key is None else key


def read(adata: AnnData, key: str | None) -> Result:
    """Return a result with its genes verified. A reader of the samples goes on to `roster` or `restore`."""
    key = find_key(adata, key)
    entry = loaded(adata.uns[key])
    if not np.array_equal(entry["format"], FORMAT):
        raise InputError(
            f"The result {key!r} is stored in format {entry['format']}, but this ruv-sc reads format {FORMAT}. "
            "Upgrade ruv-sc."
        )
    lost = [f"uns[{key!r}][{name!r}]" for name in ("tests", "arrays", "statuses", "params") if name not in entry]
    params = entry.get("params", {})
    lost += [f"the argument {name!r}" for name in ("method", "term", "transform") if name not in params]
    lost += [f"varm['{key}_{name}']" for name in entry.get("arrays", ()) if f"{key}_{name}" not in adata.varm]
    if lost:
        raise InputError(f"The result {key!r} is incomplete: {', '.join(lost[:3])} is gone. Fit it anew.")
    try:
        record = _read_record(entry[_RECORD]) if _RECORD in entry else None
    except KeyError:
        raise InputError(
            f"The result {key!r} is incomplete: its record of the fitted data is partly gone, as after anndata.concat "
            "of different fits.",
            "Fit it anew.",
        ) from None
    arrays = {str(name): np.asarray(adata.varm[f"{key}_{name}"]) for name in entry["arrays"]}
    _check_genes(key, arrays, len(entry["tests"]), record)
    factors = adata.obsm.get(f"X_{key}") if record is None or record.factors is not None else None
    size_factors = adata.obsm.get(f"{key}_size_factors") if _has_size_factors(entry) else None
    return Result(
        arrays=arrays,
        tests=entry["tests"],
        statuses=[str(status) for status in entry["statuses"]],
        params=dict(entry["params"]),
        diagnostics=dict(entry.get("diagnostics", {})),
        factors=None if factors is None else np.asarray(factors),
        size_factors=None if size_factors is None else np.asarray(size_factors)[:, 0],
        record=record,
        notices=tuple(map(_read_notice, entry["notices"].to_dict("records"))) if "notices" in entry else (),
        gene_sets=entry.get("gene_sets"),
    )


def term_keys(adata: AnnData, key: str | None) -> list[str]:
    """Return the key of a result, then those of the further terms that `run` tested with it."""
    key = find_key(adata, key)
    return [key, *map(str, loaded(adata.uns[key]).get("params", {}).get("run", {}).get("further_terms", ()))]


def read_terms(adata: AnnData, key: str | None) -> list[Result]:
    """Return a result, then those of the further terms that `run` tested with it."""
    return [read(adata, own) for own in term_keys(adata, key)]


def read_beside(adata: AnnData, result: Result, role: str) -> Result | None:
    """Return the result that `run` stored beside this one in that role, unless it is gone or was fitted anew."""
    key = result.params.get("run", {}).get(role)
    try:
        other = None if key is None else read(adata, key)
    except InputError:
        return None
    if other is None or "run" not in other.params:
        return None
    labels = [own.tests[["contrast", "group"]].to_numpy(str) for own in (result, other)]
    return other if np.array_equal(*labels) else None


def _check_genes(key: str, arrays: Mapping[str, Floats], n_tests: int, record: FitRecord | None) -> None:
    fits = all(array.shape[1:2] == (n_tests,) for array in arrays.values())
    if not fits or (record is not None and not np.isin(gene_marks(arrays), record.genes).all()):
        raise InputError(
            f"The numbers in varm['{key}_...'] are not all from the fit that uns[{key!r}] describes, as after "
            "anndata.concat of different fits.",
            "Fit it anew, or read each result from its own AnnData.",
        )
