"""Which cells make up which pseudobulk sample, and what is known about each sample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from ruv_sc._arguments import column
from ruv_sc._errors import InputError, issue, preview
from ruv_sc._notices import tools as notices


@dataclass(frozen=True)
class Assignment:
    target: np.ndarray  # for each cell, its row of `obs`, or -1 if it is left out
    obs: pd.DataFrame
    varying: list[str]
    too_few: pd.DataFrame
    n_unlabelled: int


def find_samples(obs: pd.DataFrame, sample: list[str], groupby: str | None, min_cells: int) -> Assignment:
    """One sample for each combination of labels that has enough cells, in the order of the labels."""
    keys = list(dict.fromkeys(sample if groupby is None else [*sample, groupby]))
    combination = _combinations(obs, keys)
    cells = np.flatnonzero(combination >= 0)
    _, first, sizes = np.unique(combination[cells], return_index=True, return_counts=True)
    first, enough = cells[first], sizes >= min_cells
    labels = obs[keys].iloc[first].astype(object).map(str)
    if not enough.any():
        raise InputError(
            f"No combination of {preview(keys)} has min_cells={min_cells:,} cells: the largest has {sizes.max():,}. "
            "Lower min_cells, or check that these columns name samples and cell types, not single cells."
        )
    for names in (sample, [groupby] if groupby else []):
        if names and (lost := sorted(set(_join(labels[names])) - set(_join(labels[names][enough])))):
            issue(notices.no_pseudobulk_row(lost, names, min_cells))
    row_names = make_index_unique(_join(labels))
    target = np.where((combination >= 0) & enough[combination], np.cumsum(enough)[combination] - 1, -1)
    table, varying = _constant_columns(obs, target, first[enough])
    if "n_cells" in table:
        issue(notices.n_cells_replaced())
    table = table.drop(columns="n_cells", errors="ignore").set_axis(row_names[enough]).assign(n_cells=sizes[enough])
    too_few = pd.DataFrame({"n_cells": sizes[~enough]}, index=row_names[~enough])
    return Assignment(target, table, [name for name in varying if name != "n_cells"], too_few, len(obs) - len(cells))


def _join(labels: pd.DataFrame) -> pd.Index:
    return pd.Index(["_".join(row) for row in labels.to_numpy().tolist()], dtype=object)


def _combinations(obs: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Number the combinations of labels that occur from 0; a cell with a missing or blank label gets -1."""
    codes = {key: _label_codes(column(obs, key, ".obs")) for key in keys}
    if "n_cells" in keys:
        raise InputError("The result keeps its number of cells in a column 'n_cells'. Rename your column of that name.")
    labelled = np.all([code >= 0 for code in codes.values()], axis=0)
    gaps = [key for key, code in codes.items() if (code < 0).any()]
    if not labelled.any():
        raise InputError(
            f"Every cell lacks a label in {preview(gaps)}, so there is nothing to sum. Fill in the labels."
        )
    if not labelled.all():
        issue(notices.unlabelled_cells(int((~labelled).sum()), len(obs), gaps))
    combined = np.zeros(labelled.sum(), np.int64)
    for code in codes.values():  # renumbered at each step, so that the product cannot overflow
        combined = pd.factorize(combined * (code.max() + 1) + code[labelled], sort=True)[0]
    numbers = np.full(len(obs), -1)
    numbers[labelled] = combined
    return numbers


def _label_codes(labels: pd.Series) -> np.ndarray:
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError as error:
        raise InputError(f".obs[{labels.name!r}] must hold one plain label for each cell ({error}).") from None
    blank = [code for code, level in enumerate(levels) if isinstance(level, str) and not level.strip()]
    return np.where(np.isin(codes, blank), -1, codes)


def _constant_columns(obs: pd.DataFrame, target: np.ndarray, first: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """The columns that have one value in every sample, a missing one included, and the names of the others."""
    cells = np.flatnonzero(target >= 0)
    leaders = first[target[cells]]
    constant = np.array([_same(values, cells, leaders) for _, values in obs.items()])
    table = obs.iloc[first, constant].copy()
    for position, (_, values) in enumerate(table.items()):
        if isinstance(values.dtype, pd.CategoricalDtype):
            table.isetitem(position, values.cat.remove_unused_categories())
    return table, [str(name) for name in obs.columns[~constant]]


def _same(values: pd.Series, cells: np.ndarray, leaders: np.ndarray) -> bool:
    try:
        # A column that describes cells shows it in the first few, which saves hashing a million barcodes.
        for some in (slice(1000), slice(None)):
            codes = pd.factorize(values.iloc[np.concatenate([cells[some], leaders[some]])])[0].reshape(2, -1)
            if (codes[0] != codes[1]).any():
                return False
    except TypeError:  # lists and the like, which no design could use
        return False
    return True
