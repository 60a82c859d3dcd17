"""Stored format 1: the only code that knows where a result lives in an AnnData."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc._inputs.arguments import check_adata, check_choice
from ruv_sc._inputs.variables import level_text

FORMAT = 1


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

    @property
    def grouped(self) -> bool:
        return "groupby" in self.params

    def group_columns(self) -> dict[str | None, int]:
        """For each group, or for None, a column that stands for it: an estimated one if there is any."""
        order = np.argsort(self.tests["status"].to_numpy() == "ok", kind="stable")
        best = {self.tests["group"].iloc[i]: int(i) for i in order}
        return {(str(group) if self.grouped else None): best[group] for group in dict.fromkeys(self.tests["group"])}

    def select(self, *, contrast: object = None, group: object = None) -> np.ndarray:
        """The numbers of the tests that have these contrasts and groups."""
        if group is not None and not self.grouped:
            raise InputError(
                f"group={group!r} was given, but this result was not fitted with groupby.",
                "Leave it out.",
            )
        keep = np.ones(len(self.tests), bool)
        for name, wanted in (("contrast", contrast), ("group", group)):
            if wanted is None:
                continue
            listed = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
            labels, known = [level_text(value) for value in listed], self.tests[name].astype(str)
            for label in labels:
                if not (known == label).any():
                    raise InputError(f"This result has no {name} {label!r}. {suggest(label, known.unique())}")
            keep &= known.isin(labels).to_numpy()
        return np.flatnonzero(keep)


def _is_result(entry: object) -> bool:
    return isinstance(entry, Mapping) and "format" in entry and ("tests" in entry or "params" in entry)


def _on_count_scale(entry: Mapping[str, Any]) -> bool:
    return bool(entry.get("params", {}).get("transform") == "counts")


def keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if _is_result(entry)]


def check_name(name: object) -> str:
    """A key that HDF5 and zarr can both store."""
    if not isinstance(name, str) or not name.strip(". ") or re.search(r"[/\\\x00-\x1f]|^__", name) or len(name) > 200:
        raise InputError(f"key_added={name!r} cannot be saved. Use a short text without slashes, such as 'ruvb_q3'.")
    return name


def check_writable(adata: AnnData, copy: bool) -> None:
    check_adata(adata)
    if not check_choice("copy", copy, (True, False)) and adata.is_view and adata.isbacked:
        raise InputError("Nothing can be written to a view of a backed AnnData. Use copy=True, or call .to_memory().")


def check_key(adata: AnnData, key: str, copy: bool) -> str:
    """Refuse, before any work is done, to write over something that is not a result."""
    check_writable(adata, copy)
    check_name(key)
    if not _is_result(adata.uns.get(key)):
        taken = [f"uns[{key!r}]"] * (key in adata.uns) + [f"obsm['X_{key}']"] * (f"X_{key}" in adata.obsm)
        if taken:
            raise InputError(
                f"{' and '.join(taken)} would be overwritten, but not by a refit. Choose another key_added."
            )
    return key


def writable(adata: AnnData, copy: bool) -> AnnData:
    if not copy:
        return adata
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def write(adata: AnnData, key: str, result: Result) -> None:
    """Replace the result under `key`: wholly or, if interrupted, not at all."""
    entry = {
        "format": FORMAT,
        "tests": _storable_table(result.tests),
        "arrays": np.array(list(result.arrays), dtype=object),
        "statuses": np.array(result.statuses, dtype=object),
        "params": result.params,
        "diagnostics": result.diagnostics,
    }
    if adata.is_view:
        adata.varm[f"{key}_coef"] = result.arrays["coef"]  # makes it a copy, with anndata's usual warning
    old = {f"{key}_{name}" for name in adata.uns[key].get("arrays", ())} if key in adata.uns else set()
    varm = {name: value for name, value in adata.varm.items() if name not in old}
    varm |= {f"{key}_{name}": values for name, values in result.arrays.items()}
    obsm = {name: value for name, value in adata.obsm.items() if name != f"X_{key}"}
    if result.factors is not None:
        obsm[f"X_{key}"] = result.factors
    if key in adata.uns and _on_count_scale(adata.uns[key]):
        obsm.pop(f"{key}_size_factors", None)
    if result.size_factors is not None:
        obsm[f"{key}_size_factors"] = result.size_factors[:, None]
    before = dict(adata.varm), dict(adata.obsm)
    try:
        adata.varm, adata.obsm = varm, obsm
        adata.uns[key] = entry
    except BaseException:
        adata.varm, adata.obsm = before
        raise


def _storable_table(table: pd.DataFrame) -> pd.DataFrame:
    """Older anndata cannot read pandas' string type."""
    index = pd.Index(table.index, dtype=object)
    columns = {name: values.to_numpy() for name, values in table.items()}
    return pd.DataFrame({name: pd.Series(values, index, values.dtype) for name, values in columns.items()}, index)


def find_key(adata: AnnData, key: str | None) -> str:
    check_adata(adata)
    stored = keys(adata)
    if not stored:
        raise InputError("This AnnData holds no result. Fit one first, for example with ruv_sc.tl.ruvb.")
    if key is None and len(stored) > 1:
        raise InputError(f"There are several results: {preview(stored, 20)}. Say which with key=.")
    if key is not None and key not in stored:
        raise InputError(f"There is no result {key!r}. {suggest(key, stored)}")
    return stored[0] if key is None else key


def read(adata: AnnData, key: str | None) -> Result:
    key = find_key(adata, key)
    entry = adata.uns[key]
    if not np.array_equal(entry["format"], FORMAT):
        raise InputError(
            f"The result {key!r} is stored in format {entry['format']}, but this ruv-sc reads format {FORMAT}. "
            "Upgrade ruv-sc."
        )
    lost = [f"uns[{key!r}][{name!r}]" for name in ("tests", "arrays", "statuses", "params") if name not in entry]
    lost += [f"varm['{key}_{name}']" for name in entry.get("arrays", ()) if f"{key}_{name}" not in adata.varm]
    if lost:
        raise InputError(f"The result {key!r} is incomplete: {', '.join(lost[:3])} is gone. Fit it anew.")
    factors = adata.obsm.get(f"X_{key}")
    size_factors = adata.obsm.get(f"{key}_size_factors") if _on_count_scale(entry) else None
    return Result(
        arrays={str(name): np.asarray(adata.varm[f"{key}_{name}"]) for name in entry["arrays"]},
        tests=entry["tests"],
        statuses=[str(status) for status in entry["statuses"]],
        params=dict(entry["params"]),
        diagnostics=dict(entry.get("diagnostics", {})),
        factors=None if factors is None else np.asarray(factors),
        size_factors=None if size_factors is None else np.asarray(size_factors)[:, 0],
    )
