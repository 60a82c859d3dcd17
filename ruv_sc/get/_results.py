from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_choice, check_number
from ruv_sc._core.inference.p_values import benjamini_hochberg, beyond
from ruv_sc._core.stages import Floats
from ruv_sc._errors import hold_warnings, issue
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage
from ruv_sc.get._tables import add_symbols, flat, long_table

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
    table = long_table(
        adata,
        result,
        columns,
        {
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
        },
    ).assign(**{column: values[name] for column, name in _OPTIONAL.items() if name in values})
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


def _warn_of_untested(tests: pd.DataFrame) -> None:
    """A ranked table has no row whose status could say why a test that was asked for is missing."""
    if len(failed := tests[tests["status"] != "ok"]):
        named = list(zip(failed["group"], failed["contrast"], strict=True))
        issue(notices.tests_without_rows(named, failed["status"].iloc[0]))


def _values(result: storage.Result, columns: np.ndarray, threshold: float) -> dict[str, Floats]:
    """Return the arrays of these tests as columns of the table."""
    values = {name: flat(array, columns) for name, array in result.arrays.items() if array.ndim == 2}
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
        issue(notices.threshold_after_subsetting())
    return {"pvalue": p_value, "padj": adjusted(p_value)}
