from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import as_list, check_jobs
from ruv_sc._core.across_groups.differences import among_all, between_two
from ruv_sc._core.across_groups.errors import Errors
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.stages import Mask
from ruv_sc._design.variables import level_text
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import estimation as notices
from ruv_sc._results import storage
from ruv_sc._results.across_groups import Across, check_groups
from ruv_sc._runtime.workers import one_blas_thread
from ruv_sc.get._tables import add_symbols


def group_differences(
    adata: AnnData,
    key: str | None = None,
    *,
    groups: Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    sample: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """For each gene, does the effect differ between groups, such as cell types?

    Comparing lists of significant genes cannot tell: a gene may just miss the cut in one list. This test compares the
    estimates, and allows for errors that are correlated because the groups come from the same donors. It reads the
    counts again, so call it before you normalise or subset them. See :doc:`/single-cell`.

    Parameters
    ----------
    adata
        The data that a fitting function wrote to, with ``groupby`` and best with ``transform="counts"``.
    key
        The result's ``key_added``. It may be left out when there is only one.
    groups
        Two or more groups to compare. By default, all. Each gene is compared among those that have an estimate for it.
    contrast
        Only these contrasts.
    sample
        The columns of ``.obs`` that say which rows of different groups come from one specimen, if they are not found.
    gene_symbols
        A column of ``.var`` to put beside ``variable``. A result of :func:`ruv_sc.run` brings its own.
    n_jobs
        The number of threads. By default, all cores.

    Returns
    -------
    One row for each contrast and gene, with the columns ``variable``, ``contrast``, ``stat``, ``p_value``,
    ``adj_p_value``, ``df``, ``n_groups`` (that have an estimate), ``is_control`` and ``status``. ``stat`` is χ². With
    two groups it is t, and ``log_fc`` is the effect in the first minus that in the second, with its ``se``.

    Examples
    --------
    >>> import ruv_sc
    >>> cells = ruv_sc.datasets.simulated_cells()
    >>> bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    >>> ruv_sc.tl.ruv_adaptive(bulk, "~ donor + condition", groupby="cell_type", transform="counts")
    >>> list(ruv_sc.get.group_differences(bulk).columns[:5])
    ['variable', 'contrast', 'stat', 'p_value', 'adj_p_value']
    """
    result, threads = storage.read(adata, key), check_jobs(n_jobs)
    check_groups(result, "get.group_differences")
    labels, asked = _labels(result, groups), result.select(contrast=contrast)
    if not len(asked):
        raise InputError("contrast is empty.", "Name one, or leave it out.")
    if result.scale.understates_weak_effects:
        warn(notices.scale_makes_differences(result.params["transform"]))
    control, tables = result.arrays["control"][:, 0] == 1, []
    with one_blas_thread:
        across = Across(adata, result, sample, threads)
        for found in across.contrasts(only=asked):
            errors = across.at_the_common_effect(found, labels)
            tables.append(pd.DataFrame({"variable": adata.var_names, "contrast": found.name, **_test(errors, control)}))
    if not any(table["p_value"].notna().any() for table in tables):
        raise InputError(f"No gene has an estimate of the same contrast in two of {preview(labels)}.")
    table = pd.concat(tables, ignore_index=True)
    add_symbols(table, adata, result.symbols(adata.var, gene_symbols))
    return table


def _labels(result: storage.Result, groups: Iterable[str] | None) -> list[str]:
    fitted = list(result.tests["group"][result.tests["status"] == "ok"].unique())
    if groups is None:
        return fitted
    listed = as_list(groups)
    result.select(group=listed)
    labels = [level_text(label) for label in listed]
    if len(set(labels)) < max(len(labels), 2):
        raise InputError(f"groups must name two or more different groups, not {preview(labels) or 'none'}.")
    for label in labels:
        if label not in fitted:
            status = result.tests["status"].iloc[result.group_columns()[label]]
            raise InputError(f"{label!r} has no estimates to compare ({status})", "Leave it out of groups.")
    return labels


def _test(errors: Errors, control: Mask) -> dict[str, object]:
    found = between_two(errors) if len(errors.coef) == 2 else among_all(errors)
    n_groups = errors.present.sum(axis=0)
    return {
        **({} if found.coef is None else {"log_fc": found.coef, "se": found.se}),
        "stat": found.stat,
        "p_value": found.p_value,
        "adj_p_value": benjamini_hochberg(found.p_value, control),
        "df": found.df,
        "n_groups": n_groups,
        "is_control": control,
        "status": np.where(n_groups > 1, "ok", "estimated in fewer than two groups").astype(object),
    }
