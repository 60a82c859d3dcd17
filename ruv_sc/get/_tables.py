from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._errors import InputError, suggest
from ruv_sc._inputs.variables import level_text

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

    Returns
    -------
    Tests in level order and genes in ``.var`` order, with the columns ``variable``, ``contrast``, ``log_fc``,
    ``p_value``, ``adj_p_value``, ``se``, ``stat``, ``df``, ``ci_low``, ``ci_high``, ``lfsr``, ``mean_expr``,
    ``is_control`` and ``status``. ``groupby`` adds ``group``; :func:`~ruv_sc.tl.shrink` adds ``log_fc_shrunk``,
    ``se_shrunk``, ``lfsr_shrunk`` and ``s_value``; :func:`~ruv_sc.tl.ruvb` adds ``mcse``, ``ess`` and ``r_hat``.
    :doc:`/results` explains each.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.get.results(adata)["contrast"].iloc[0]
    'b vs a'
    """
    result = _storage.read(adata, key)
    columns = select(result, contrast=contrast, group=group)
    values = {name: _flat(array, columns) for name, array in result.arrays.items() if array.ndim == 2}
    return _table(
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
    result = _storage.read(adata, key)
    columns = np.intersect1d(select(result, group=group), list(result.group_columns().values()))
    return _table(
        adata,
        result,
        columns,
        {
            "term": result.params["term"],
            "p_value": _flat(result.arrays["fpvalue"], columns),
            "adj_p_value": _flat(result.arrays["fpadj"], columns),
            "stat": _flat(result.arrays["fstat"], columns),
            "df_num": np.repeat(result.tests["term_df"].to_numpy()[columns], adata.n_vars),
            "df": _flat(result.arrays["fdf"], columns),
        },
    )


def select(result: _storage.Result, *, contrast: object = None, group: object = None) -> np.ndarray:
    """The numbers of the tests that have these contrasts and groups."""
    if group is not None and not result.grouped:
        raise InputError(f"group={group!r} was given, but this result was not fitted with groupby. Leave it out.")
    keep = np.ones(len(result.tests), bool)
    for name, wanted in (("contrast", contrast), ("group", group)):
        if wanted is None:
            continue
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        labels, known = [level_text(v) for v in (wanted if several else [wanted])], result.tests[name].astype(str)  # type: ignore[attr-defined]
        for label in labels:
            if not (known == label).any():
                raise InputError(f"This result has no {name} {label!r}. {suggest(label, known.unique())}")
        keep &= known.isin(labels).to_numpy()
    return np.flatnonzero(keep)


def _flat(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return array.T[columns].ravel()


def _table(adata: AnnData, result: _storage.Result, columns: np.ndarray, middle: dict[str, object]) -> pd.DataFrame:
    table = {
        "variable": np.tile(adata.var_names.to_numpy(object), len(columns)),
        **middle,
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
