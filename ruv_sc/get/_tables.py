"""A stored result as a table, with one row for each test and gene."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_choice, check_number
from ruv_sc._core.inference.p_values import benjamini_hochberg, beyond
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage
from ruv_sc._results.selection import columns_of_terms

# The columns that only some results have, each with the stored array that it shows.
_OPTIONAL = {
    "log_fc_shrunk": "shrunk",
    "se_shrunk": "shrunkse",
    "lfsr_shrunk": "shrunklfsr",
    "s_value": "svalue",
    "mcse": "mcse",
    "ess": "ess",
    "r_hat": "rhat",
    "specific_log_fc": "specific_coef",
    "specific_adj_p_value": "specific_padj",
    "one_outlier": "outlier",
    "n_observed": "observed",
    "n_observed_level": "observedlevel",
    "n_observed_reference": "observedreference",
}
_FLAGS = ("is_control", "one_outlier")  # stored as 0 and 1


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
    and ``r_hat``; the count scale adds ``one_outlier``; intensities add ``n_observed`` and, for the two sides of a
    contrast of levels, ``n_observed_level`` and ``n_observed_reference``;
    :func:`ruv_sc.run` adds ``specific_log_fc`` and ``specific_adj_p_value``, ``term`` for a list of terms, and
    ``any_change_p_value`` and ``any_change_adj_p_value`` for a term with several contrasts.
    :doc:`/results` explains each.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.get.results(adata)["contrast"].iloc[0]
    'b vs a'
    """
    terms = storage.read_terms(adata, key)
    threshold = check_number("min_log_fc", min_log_fc, closed=True)
    run = terms[0].params.get("run", {})
    ranked = bool(run if ranked is None else check_choice("ranked", ranked, (True, False)))
    any_change = bool(run) and any(result.has_joint_test for result in terms)
    chosen, tables = list(zip(terms, columns_of_terms(terms, contrast, group), strict=True)), []
    for result, columns in chosen:
        arrays = dict(beyond_threshold(result, threshold, columns).arrays)
        if (specific := storage.read_beside(adata, result, "specific")) is not None:
            with hold_warnings():  # they have been given for the same genes
                beside = beyond_threshold(specific, threshold, columns).arrays
            arrays |= {"specific_coef": beside["coef"], "specific_padj": beside["padj"]}
        rows = _Rows.of(_reported(arrays), columns, ranked)
        estimates = {"contrast": rows.of_tests(result, "contrast")}
        if any_change:
            estimates["any_change_p_value"] = rows.take(arrays["fpvalue"])
            estimates["any_change_adj_p_value"] = rows.take(arrays["fpadj"])
        estimates |= _estimates(arrays, rows)
        last = {column: rows.take(arrays[name]) for column, name in _OPTIONAL.items() if name in arrays}
        if "further_terms" in run:
            last["term"] = np.full(len(rows.genes), result.params["term"], dtype=object)
        tables.append(_table(adata, result, rows, estimates, last, result.symbols(adata.var, gene_symbols)))
    if ranked and (group is not None or not any(map(len, tables))):
        _warn_of_untested(pd.concat([result.tests.iloc[columns] for result, columns in chosen]))
    return _joined(tables, ranked)


def joint_test(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    gene_symbols: str | None = None,
    ranked: bool | None = None,
) -> pd.DataFrame:
    """The F test that the term of interest has no effect at all, whichever contrasts were asked for.

    Parameters
    ----------
    adata
        The data that a function of :mod:`ruv_sc.tl` wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    group
        Only these groups of a result that was fitted with ``groupby``.
    gene_symbols, ranked
        As in :func:`results`.

    Returns
    -------
    One row for each gene, term and group, with the columns ``variable``, ``term``, ``p_value``, ``adj_p_value``,
    ``stat`` (F), ``df_num``, ``df`` (of the denominator), ``mean_expr``, ``is_control``, ``status`` and, under
    ``groupby``, ``group``. For a term of one column, F is the square of ``stat`` in :func:`results`.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group + poly(age, 2)", n_factors=3)
    >>> int(ruv_sc.get.joint_test(adata)["df_num"].iloc[0])
    2
    """
    terms, tables = storage.read_terms(adata, key), []
    if ranked is None:  # a run that an earlier release stored gives the table that it gave then
        ranked = bool(terms[0].params.get("run", {}).get("ranks_joint_test"))
    check_choice("ranked", ranked, (True, False))
    for result in terms:
        columns = np.intersect1d(result.select(group=group), list(result.group_columns().values()))
        rows = _Rows.of(~np.isnan(result.arrays["fpvalue"]), columns, ranked)
        estimates = {
            "term": np.full(len(rows.genes), result.params["term"] + result.params.get("at", ""), dtype=object),
            "p_value": rows.take(result.arrays["fpvalue"]),
            "adj_p_value": rows.take(result.arrays["fpadj"]),
            "stat": rows.take(result.arrays["fstat"]),
            "df_num": result.tests["term_df"].to_numpy()[rows.tests],
            "df": rows.take(result.arrays["fdf"]),
        }
        table = _table(adata, result, rows, estimates, {}, result.symbols(adata.var, gene_symbols))
        table.loc[table["p_value"].notna(), "status"] = "ok"  # the first contrast alone may lack counts
        tables.append(table)
        if ranked and (group is not None or table.empty):
            _warn_of_untested(result.tests.iloc[columns])
    return _joined(tables, ranked)


@dataclass(frozen=True)
class _Rows:
    """The gene and the test of each row. They are chosen before any column is built, since most may be untested."""

    genes: np.ndarray
    tests: np.ndarray

    @classmethod
    def of(cls, tested: Mask, columns: np.ndarray, only_tested: bool) -> "_Rows":
        places, genes = np.nonzero(tested.T[columns] | (not only_tested))
        return cls(genes, columns[places])

    def take(self, array: np.ndarray) -> np.ndarray:
        return array[self.genes, self.tests]

    def of_tests(self, result: storage.Result, name: str) -> np.ndarray:
        return result.tests[name].to_numpy(object)[self.tests]


def _reported(arrays: dict[str, Floats]) -> Mask:
    """Return which genes have a p-value in each test or, if they were observed in one group only, at least a bound."""
    return ~np.isnan(arrays["pvalue"]) | (np.isinf(arrays["low"]) ^ np.isinf(arrays["high"]))


def _estimates(arrays: dict[str, Floats], rows: _Rows) -> dict[str, Any]:
    coef, se = rows.take(arrays["coef"]), rows.take(arrays["se"])
    return {
        "log_fc": coef,
        "p_value": rows.take(arrays["pvalue"]),
        "adj_p_value": rows.take(arrays["padj"]),
        "se": se,
        "stat": coef / se,
        "df": rows.take(arrays["df"]),
        "ci_low": rows.take(arrays["low"]),
        "ci_high": rows.take(arrays["high"]),
        "lfsr": rows.take(arrays["lfsr"]),
    }


def _warn_of_untested(tests: pd.DataFrame) -> None:
    """A ranked table has no row whose status could say why a test that was asked for is missing."""
    if len(failed := tests[tests["status"] != "ok"]):
        named = list(zip(failed["group"], failed["contrast"], strict=True))
        warn(notices.tests_without_rows(named, failed["status"].iloc[0]))


def beyond_threshold(result: storage.Result, threshold: float, columns: np.ndarray | None = None) -> storage.Result:
    """Return the result with the p-values of effects beyond the threshold, in these tests or in all."""
    if not threshold:
        return result
    arrays, level, genes_dropped = result.arrays, result.params["level"], False
    p_values, adjusted = np.full((2, *arrays["pvalue"].shape), np.nan)
    for test in range(len(result.tests)) if columns is None else columns:
        coef, se, df, low, high, plain = (
            arrays[name][:, test] for name in ("coef", "se", "df", "low", "high", "pvalue")
        )
        control, rare = arrays["control"][:, test] == 1, float(result.rare[test])
        # A posterior's own tails can be heavier than the t's.
        p_values[:, test] = np.maximum(beyond(threshold, coef, se, df, (low, high), level, rare), plain)
        adjusted[:, test] = benjamini_hochberg(p_values[:, test], control)
        as_stored = benjamini_hochberg(plain, control), arrays["padj"][:, test]
        genes_dropped |= not np.allclose(*as_stored, rtol=1e-6, atol=0, equal_nan=True)
    if genes_dropped:
        warn(notices.threshold_after_subsetting())
    return replace(result, arrays={**arrays, "pvalue": p_values, "padj": adjusted})


def _table(
    adata: AnnData,
    result: storage.Result,
    rows: _Rows,
    estimates: dict[str, Any],
    last: dict[str, Any],
    symbols: str | None,
) -> pd.DataFrame:
    # Genes that were joined on after the fit have no number for their status.
    statuses = np.array([*result.statuses, "not in the fitted data"], dtype=object)
    columns = {
        "variable": adata.var_names.to_numpy(object)[rows.genes],
        **estimates,
        "mean_expr": rows.take(result.arrays["mean"]),
        "is_control": rows.take(result.arrays["control"]),
        "status": statuses[np.nan_to_num(rows.take(result.arrays["status"]), nan=-1).astype(int)],
        **({"group": rows.of_tests(result, "group")} if result.grouped else {}),
        **last,
    }
    table = pd.DataFrame({name: own == 1 if name in _FLAGS else own for name, own in columns.items()}, copy=False)
    add_symbols(table, adata, symbols, rows.genes)
    return table


def _joined(tables: list[pd.DataFrame], ranked: bool) -> pd.DataFrame:
    """Return the terms' tables as one."""
    filled = [table for table in tables if len(table)] or tables[:1]
    table = filled[0] if len(filled) == 1 else pd.concat(filled, ignore_index=True)
    if ranked:
        return table.take(np.lexsort((-table["stat"].abs(), table["p_value"]))).reset_index(drop=True)
    return table


def add_symbols(table: pd.DataFrame, adata: AnnData, column: str | None, genes: np.ndarray | None = None) -> None:
    """Put a column of `.var` beside `variable`. Without each row's gene, the table lists all genes for each test."""
    if column is None:
        return
    symbols = np.array(gene_labels(adata.var, column), dtype=object)
    if column in table:
        raise InputError(f"The table has a column {column!r} of its own.", "Rename that column of .var.")
    table.insert(1, column, np.resize(symbols, len(table)) if genes is None else symbols[genes])
