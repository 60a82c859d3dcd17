"""From cells to samples."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, check_count, column, loaded
from ruv_sc._data.appearance import Appearance
from ruv_sc._data.matrix import holder, named_errors, stored, where_else
from ruv_sc._errors import DataWarning, InputError, suggest, warn
from ruv_sc._runtime.memory import require_memory
from ruv_sc.pp._backed import on_file
from ruv_sc.pp._sample_table import find_samples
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
    sample = list(sample) if isinstance(sample, Iterable) and not isinstance(sample, str) else [sample]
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
    samples = find_samples(obs, list(dict.fromkeys(sample)), groupby, min_cells)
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
    _check_values(sums, largest, samples.obs["n_cells"], where_else(cells, layer))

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


def _check_values(sums: np.ndarray, largest: float, n_cells: pd.Series, elsewhere: str) -> None:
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
    if doubt := look.doubt(n_cells.index):
        warn(doubt, DataWarning, f"{elsewhere}.")


def _whole(sums: np.ndarray) -> np.ndarray:
    """Counts that were merely stored as floats become integers."""
    if sums.dtype.kind == "f" and sums.max() <= 2**53 and all((row == np.floor(row)).all() for row in sums):
        integers = sums.view(np.int64)
        for i, row in enumerate(sums):  # in place, as the table can be large
            integers[i] = row.astype(np.int64)
        return integers
    return sums
