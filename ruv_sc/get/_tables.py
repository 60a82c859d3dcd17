"""A result's arrays as a table with one row for each test and gene."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError
from ruv_sc._results import storage


def flat(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return array.T[columns].ravel()


def long_table(adata: AnnData, result: storage.Result, columns: np.ndarray, middle: dict[str, object]) -> pd.DataFrame:
    table = {
        "variable": np.tile(adata.var_names.to_numpy(object), len(columns)),
        **middle,
        "mean_expr": flat(result.arrays["mean"], columns),
        "is_control": flat(result.arrays["control"], columns) == 1,
        # Genes that were joined on after the fit have no number.
        "status": np.array([*result.statuses, "not in the fitted data"], dtype=object)[
            np.nan_to_num(flat(result.arrays["status"], columns), nan=-1).astype(int)
        ],
    }
    if result.grouped:
        table["group"] = np.repeat(result.tests["group"].to_numpy(object)[columns], adata.n_vars)
    return pd.DataFrame(table)


def add_symbols(table: pd.DataFrame, adata: AnnData, column: str | None) -> None:
    """Put a column of `.var` beside `variable`, in a table that lists all genes for each test."""
    if column is None:
        return
    symbols = np.array(gene_labels(adata.var, column), dtype=object)
    if column in table:
        raise InputError(f"The table has a column {column!r} of its own.", "Rename that column of .var.")
    table.insert(1, column, np.resize(symbols, len(table)))
