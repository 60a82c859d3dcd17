from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import _storage
from ruv_sc.get._tables import flat, long_table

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
    columns = result.select(contrast=contrast, group=group)
    values = {name: flat(array, columns) for name, array in result.arrays.items() if array.ndim == 2}
    return long_table(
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
