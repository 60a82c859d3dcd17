"""A stored result as a table, with one row for each test and gene."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_choice, check_number
from ruv_sc._core.inference.p_values import benjamini_hochberg, beyond
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage

_OPTIONAL = {
    "log_fc_shrunk": "shrunk",
    "se_shrunk": "shrunkse",
    "lfsr_shrunk": "shrunklfsr",
    "s_value": "svalue",
    "mcse": "mcse",
    "ess": "ess",
    "r_hat": "rhat",
}


def results(
    adata: AnnData,
    key: str | None = None,
    *,
    contrast: str | Iterable[str] | None = None,
    group: str | Iterable[str] | None = None,
    min_log_fc: float = 0.0,
    gene_symbols: str | None = None,
    ranked: bool | None = None,
) -> pd.DataFrame:
    """A stored result, with one row for each test and gene.

    Parameters
    ----------
    adata
        The data that a function of :mod:`ruv_sc.tl` wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    contrast
        Only these contrasts, named as in the ``contrast`` column.
    group
        Only these groups of a result that was fitted with ``groupby``.
    min_log_fc
        Test for an effect larger than this, up or down, as limma's TREAT does. Only ``p_value`` and ``adj_p_value``
        change.
    gene_symbols
        A column of ``.var``. It is put beside ``variable``, under its own name. A result of :func:`ruv_sc.run`
        brings its own.
    ranked
        Only the genes that were tested, smallest p-value first. That is the default for a result of
        :func:`ruv_sc.run`, and for no other.

    Returns
    -------
    Unless ``ranked``, tests in level order and genes in ``.var`` order. The columns are ``variable``, ``contrast``,
    ``log_fc``, ``p_value``, ``adj_p_value``, ``se``, ``stat``, ``df``, ``ci_low``, ``ci_high``, ``lfsr``,
    ``mean_expr``, ``is_control`` and ``status``. ``groupby`` adds ``group``; :func:`~ruv_sc.tl.shrink` adds
    ``log_fc_shrunk``, ``se_shrunk``, ``lfsr_shrunk`` and ``s_value``; :func:`~ruv_sc.tl.ruvb` adds ``mcse``, ``ess``
    and ``r_hat``; the count scale adds ``one_outlier``;
    :func:`ruv_sc.run` adds ``specific_log_fc`` and ``specific_adj_p_value``.
    :doc:`/results` explains each.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.get.results(adata)["contrast"].iloc[0]
    'b vs a'
    """
    result = storage.read(adata, key)
    columns = result.select(contrast=contrast, group=group)
    threshold = check_number("min_log_fc", min_log_fc, closed=True)
    values = _values(result, columns, threshold)
    estimates = {
        "contrast": np.repeat(result.tests["contrast"].to_numpy(object)[columns], adata.n_vars),
        "log_fc": values["coef"],
        "p_value": values["pvalue"],
        "adj_p_value": values["padj"],
        "se": values["se"],
        "stat": values["coef"] / values["se"],
        "df": values["df"],
        "ci_low": values["low"],
        "ci_high": values["high"],
        "lfsr": values["lfsr"],
    }
    table = _long_table(adata, result, columns, estimates)
    table = table.assign(**{column: values[name] for column, name in _OPTIONAL.items() if name in values})
    if (specific := storage.read_beside(adata, result, "specific")) is not None:
        with hold_warnings():  # they have been given for the same genes
            beside = _values(specific, columns, threshold)
        table = table.assign(specific_log_fc=beside["coef"], specific_adj_p_value=beside["padj"])
    if "outlier" in values:
        table["one_outlier"] = values["outlier"] == 1
    add_symbols(table, adata, result.symbols(adata.var, gene_symbols))
    if ranked is None:
        ranked = bool(result.params.get("run"))
    if check_choice("ranked", ranked, (True, False)):
        table = table[table["p_value"].notna()]
        if group is not None or table.empty:
            _warn_of_untested(result.tests.iloc[columns])
        table = table.iloc[np.lexsort((-table["stat"].abs(), table["p_value"]))].reset_index(drop=True)
    return table


def joint_test(adata: AnnData, key: str | None = None, *, group: str | Iterable[str] | None = None) -> pd.DataFrame:
    """The F test that the term of interest has no effect at all, whichever contrasts were asked for.

    Parameters
    ----------
    adata
        The data that a function of :mod:`ruv_sc.tl` wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    group
        Only these groups of a result that was fitted with ``groupby``.

    Returns
    -------
    One row for each gene and group, with the columns ``variable``, ``term``, ``p_value``, ``adj_p_value``, ``stat``
    (F), ``df_num``, ``df`` (of the denominator), ``mean_expr``, ``is_control``, ``status`` and, under ``groupby``,
    ``group``. For a term of one column, F is the square of ``stat`` in :func:`results`.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group + poly(age, 2)", n_factors=3)
    >>> int(ruv_sc.get.joint_test(adata)["df_num"].iloc[0])
    2
    """
    result = storage.read(adata, key)
    columns = np.intersect1d(result.select(group=group), list(result.group_columns().values()))
    estimates = {
        "term": result.params["term"] + result.params.get("at", ""),
        "p_value": _flat(result.arrays["fpvalue"], columns),
        "adj_p_value": _flat(result.arrays["fpadj"], columns),
        "stat": _flat(result.arrays["fstat"], columns),
        "df_num": np.repeat(result.tests["term_df"].to_numpy()[columns], adata.n_vars),
        "df": _flat(result.arrays["fdf"], columns),
    }
    table = _long_table(adata, result, columns, estimates)
    table.loc[table["p_value"].notna(), "status"] = "ok"  # the first contrast alone may lack counts
    return table


def _warn_of_untested(tests: pd.DataFrame) -> None:
    """A ranked table has no row whose status could say why a test that was asked for is missing."""
    if len(failed := tests[tests["status"] != "ok"]):
        named = list(zip(failed["group"], failed["contrast"], strict=True))
        warn(notices.tests_without_rows(named, failed["status"].iloc[0]))


def _values(result: storage.Result, columns: np.ndarray, threshold: float) -> dict[str, Floats]:
    """Return the arrays of these tests as columns of the table."""
    values = {name: _flat(array, columns) for name, array in result.arrays.items() if array.ndim == 2}
    if not threshold or not len(columns):
        return values
    return values | _beyond_threshold(result, columns, threshold, values)


def _beyond_threshold(
    result: storage.Result, columns: np.ndarray, threshold: float, values: dict[str, Floats]
) -> dict[str, Floats]:
    def p_values(test: int) -> Floats:
        coef, se, df, low, high = (result.arrays[name][:, test] for name in ("coef", "se", "df", "low", "high"))
        return beyond(threshold, coef, se, df, (low, high), result.params["level"], result.rare[test])

    # A posterior's own tails can be heavier than the t's.
    p_value = np.maximum(np.concatenate([p_values(test) for test in columns]), values["pvalue"])

    def adjusted(flat_p: Floats) -> Floats:
        tests = zip(np.split(flat_p, len(columns)), np.split(values["control"] == 1, len(columns)), strict=True)
        return np.ravel([benjamini_hochberg(*test) for test in tests])

    if not np.allclose(adjusted(values["pvalue"]), values["padj"], rtol=1e-6, atol=0, equal_nan=True):
        warn(notices.threshold_after_subsetting())
    return {"pvalue": p_value, "padj": adjusted(p_value)}


def _flat(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return array.T[columns].ravel()


def _long_table(adata: AnnData, result: storage.Result, columns: np.ndarray, estimates: dict[str, Any]) -> pd.DataFrame:
    table = {
        "variable": np.tile(adata.var_names.to_numpy(object), len(columns)),
        **estimates,
        "mean_expr": _flat(result.arrays["mean"], columns),
        "is_control": _flat(result.arrays["control"], columns) == 1,
        # Genes that were joined on after the fit have no number.
        "status": np.array([*result.statuses, "not in the fitted data"], dtype=object)[
            np.nan_to_num(_flat(result.arrays["status"], columns), nan=-1).astype(int)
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
