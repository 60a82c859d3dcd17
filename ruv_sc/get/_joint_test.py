from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._results import storage
from ruv_sc.get._tables import flat, long_table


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
    table = long_table(
        adata,
        result,
        columns,
        {
            "term": result.params["term"] + result.params.get("at", ""),
            "p_value": flat(result.arrays["fpvalue"], columns),
            "adj_p_value": flat(result.arrays["fpadj"], columns),
            "stat": flat(result.arrays["fstat"], columns),
            "df_num": np.repeat(result.tests["term_df"].to_numpy()[columns], adata.n_vars),
            "df": flat(result.arrays["fdf"], columns),
        },
    )
    table.loc[table["p_value"].notna(), "status"] = "ok"  # the first contrast alone may lack counts
    return table
