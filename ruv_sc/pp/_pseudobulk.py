"""From cells to samples: which cells make up each sample, what is known about it, and its sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ruv_sc._arguments import as_list, check_adata, check_count, column, loaded
from ruv_sc._data.appearance import Appearance
from ruv_sc._data.matrix import holder, maybe_in_raw, named_errors, stored
from ruv_sc._errors import InputError, preview, suggest, warn
from ruv_sc._notices import tools as notices
from ruv_sc._runtime.memory import require_memory
from ruv_sc.pp._backed import on_file
from ruv_sc.pp._sums import sum_rows


def pseudobulk(
    cells: AnnData,
    *,
    sample: str | Sequence[str],
    groupby: str | None = None,
    min_cells: int = 5,
    layer: str | None = None,
) -> AnnData:
    """Sum the counts of the cells of each sample, or of each sample and cell type.

    Cells of one sample are not independent replicates; their sums are. The counts may be dense or sparse, in memory,
    backed by a file, or a Dask array. They are read once, in blocks, and never made dense. A Dask array is summed by
    the active scheduler, so on the cluster if there is a ``dask.distributed`` client.

    Parameters
    ----------
    cells
        Cells × genes, with raw counts. It is not changed.
    sample
        The column of ``.obs`` that names the samples, or several that do so together, such as
        ``["donor", "condition"]``. Cells with a missing or blank label are left out, with a warning.
    groupby
        A column of ``.obs``, such as the cell type, whose groups are summed apart.
    min_cells
        A combination of sample and group with fewer cells gets no row. A sample or a group that loses all its rows is
        named in a warning.
    layer
        The layer that holds the counts, if they are not in ``.X``. ``"raw"`` reads ``.raw``, with all its genes.

    Returns
    -------
    A new AnnData with a row for each combination of sample and group, named by its labels, and with

    ``X``
        The exact sums, dense: int64, or float64 if some are fractional.
    ``obs``
        ``"n_cells"``, and every column of the cells' ``.obs`` that has one value within each row.
    ``var``
        A copy of the cells' ``.var``.
    ``uns["pseudobulk"]``
        The arguments; ``"varying"``, the columns that were not carried over; ``"too_few_cells"``, a table of the
        combinations that got no row; ``"n_unlabelled"``, the number of cells without a label.

    Examples
    --------
    >>> import ruv_sc
    >>> cells = ruv_sc.datasets.simulated_cells()
    >>> bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    >>> bulk.shape, list(bulk.obs.columns)
    ((48, 500), ['donor', 'condition', 'cell_type', 'age', 'n_cells'])
    """
    check_adata(cells)
    min_cells = check_count("min_cells", min_cells)
    obs, var = loaded(cells.obs), loaded(cells.var)
    sample = as_list(sample)
    if not sample or not all(isinstance(name, str) for name in sample):
        raise InputError(f"sample must be the name of a column of .obs, or a list of them. {suggest('', obs.columns)}")
    if groupby is not None:
        if not isinstance(groupby, str):
            raise InputError("groupby must be the name of one column of .obs. Further columns can go into sample.")
        column(obs, groupby, ".obs")
    if not holder(cells, layer).var_names.equals(var.index):
        var = loaded(holder(cells, layer).var)
    found = on_file(cells) if layer is None and cells.isbacked and cells.is_view else None
    matrix = stored(cells, layer) if found is None else found.matrix
    samples = _assign_cells(obs, list(dict.fromkeys(sample)), groupby, min_cells)
    require_memory(
        16 * len(samples.obs) * matrix.shape[1],
        f"A table of {len(samples.obs):,} pseudobulk samples × {matrix.shape[1]:,} genes",
        "Check that sample and groupby name samples and cell types, or raise min_cells.",
    )
    target = np.full(matrix.shape[0], -1)
    target[slice(None) if found is None else found.rows] = samples.target
    names = (cells.obs_names, var.index) if found is None else found.names
    with named_errors(*names):
        sums, largest = sum_rows(matrix, target, len(samples.obs))
    _check_values(sums, largest, samples.obs["n_cells"], maybe_in_raw(cells, layer))

    bulk = AnnData(_whole(sums if found is None else sums.take(found.columns, axis=1)), obs=samples.obs)
    bulk.var = var.copy()
    bulk.uns["pseudobulk"] = {
        "sample": sample,
        "min_cells": min_cells,
        **{name: value for name, value in (("groupby", groupby), ("layer", layer)) if value is not None},
        "varying": samples.varying,
        "too_few_cells": samples.too_few,
        "n_unlabelled": samples.n_unlabelled,
    }
    return bulk


def _check_values(sums: np.ndarray, largest: float, n_cells: pd.Series, in_raw: bool) -> None:
    if sums.dtype.kind == "i":
        if largest * float(n_cells.max()) >= 2.0**63:
            raise InputError(f"Counts as large as {largest:.3g} could overflow 64 bits.", "Are these really counts?")
        return
    # Summing hides the signs of a transform, so no later step could warn of it. Judge each sample's average cell.
    look = Appearance(len(sums))
    look.add(slice(0, len(sums)), sums)
    look.total /= n_cells.to_numpy()
    # Beside samples of whole counts, the largest value of all says nothing about those that are fractional.
    look.largest = np.full(len(sums), largest) if look.n_fractional.all() else look.largest / n_cells.to_numpy()
    if suspicion := look.suspicion(n_cells.index):
        warn(notices.needs_counts(*suspicion, in_raw))


def _whole(sums: np.ndarray) -> np.ndarray:
    """Return the sums, as integers if they are whole numbers that were merely stored as floats."""
    if sums.dtype.kind == "f" and sums.max() <= 2**53 and all((row == np.floor(row)).all() for row in sums):
        integers = sums.view(np.int64)
        for i, row in enumerate(sums):  # in place, as the table can be large
            integers[i] = row.astype(np.int64)
        return integers
    return sums


@dataclass(frozen=True)
class _Assignment:
    target: np.ndarray  # for each cell, its row of `obs`, or -1 if it is left out
    obs: pd.DataFrame
    varying: list[str]
    too_few: pd.DataFrame
    n_unlabelled: int


def _assign_cells(obs: pd.DataFrame, sample: list[str], groupby: str | None, min_cells: int) -> _Assignment:
    """Return one sample for each combination of labels that has enough cells, in the order of the labels."""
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
            warn(notices.no_pseudobulk_row(lost, names, min_cells))
    row_names = make_index_unique(_join(labels))
    target = np.where((combination >= 0) & enough[combination], np.cumsum(enough)[combination] - 1, -1)
    table, varying = _constant_columns(obs, target, first[enough])
    if "n_cells" in table:
        warn(notices.n_cells_replaced())
    table = table.drop(columns="n_cells", errors="ignore").set_axis(row_names[enough]).assign(n_cells=sizes[enough])
    too_few = pd.DataFrame({"n_cells": sizes[~enough]}, index=row_names[~enough])
    return _Assignment(target, table, [name for name in varying if name != "n_cells"], too_few, len(obs) - len(cells))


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
        warn(notices.unlabelled_cells(int((~labelled).sum()), len(obs), gaps))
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
    """Return the columns that have one value in every sample, even a missing one, and the names of the others."""
    cells = np.flatnonzero(target >= 0)
    first_of_sample = first[target[cells]]
    constant = np.array([_same(values, cells, first_of_sample) for _, values in obs.items()])
    table = obs.iloc[first, constant].copy()
    for position, (_, values) in enumerate(table.items()):
        if isinstance(values.dtype, pd.CategoricalDtype):
            table.isetitem(position, values.cat.remove_unused_categories())
    return table, [str(name) for name in obs.columns[~constant]]


def _same(values: pd.Series, cells: np.ndarray, first_of_sample: np.ndarray) -> bool:
    try:
        # A column that describes cells shows it in the first few, which saves hashing a million barcodes.
        for some in (slice(1000), slice(None)):
            codes = pd.factorize(values.iloc[np.concatenate([cells[some], first_of_sample[some]])])[0].reshape(2, -1)
            if (codes[0] != codes[1]).any():
                return False
    except TypeError:  # lists and the like, which no design could use
        return False
    return True
