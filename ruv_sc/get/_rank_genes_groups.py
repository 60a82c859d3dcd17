"""Results in the form that scanpy's plots read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._design.variables import level_text
from ruv_sc._errors import InputError, preview
from ruv_sc._results import storage
from ruv_sc._results.roster import roster


def rank_genes_groups(
    adata: AnnData,
    key: str | None = None,
    *,
    contrast: str | Iterable[str] | None = None,
    group: str | Iterable[str] | None = None,
) -> dict[str, Any]:
    """A result as :func:`scanpy.tl.rank_genes_groups` would store it, for the ``rank_genes_groups`` plots of scanpy.

    Assign it to ``.uns["rank_genes_groups"]`` of the fitted data, or of the cells that they were summed from.

    Parameters
    ----------
    adata
        The data that a function of :mod:`ruv_sc.tl` wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    contrast
        Only these contrasts. A result that was fitted with ``groupby`` takes one at a time.
    group
        Only these groups of a result that was fitted with ``groupby``.

    Returns
    -------
    A dict of ``params`` and the record arrays ``names``, ``scores`` (the t statistics), ``logfoldchanges``, ``pvals``
    and ``pvals_adj``, from the highest score to the lowest. Their fields are the levels that were compared with the
    reference or, under ``groupby``, the groups that were fitted. Other contrasts keep their own names, and suit only
    :func:`scanpy.pl.rank_genes_groups`. Controls and other genes that were not tested have NaN, and are ranked as if
    their score were 0, so that they are at neither end.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> adata.uns["rank_genes_groups"] = ruv_sc.get.rank_genes_groups(adata)
    >>> adata.uns["rank_genes_groups"]["names"].dtype.names
    ('b',)
    """
    result = storage.read(adata, key)
    columns = result.select(contrast=contrast, group=group)
    columns = columns[result.tests["status"].to_numpy(object)[columns] == "ok"]
    tested = ~np.isnan(result.arrays["padj"][:, columns])
    if not tested.any():
        raise InputError("None of these genes was tested in these groups and contrasts. get.results gives the status.")
    # scanpy's plots of fold changes need a row for every gene.
    arrays = {
        name: np.where(tested, result.arrays[name][:, columns], np.nan) for name in ("coef", "se", "pvalue", "padj")
    }
    names = adata.var_names
    if (ambiguous := names.duplicated()).any():
        raise InputError(
            f"scanpy finds genes by name, but {preview(names[ambiguous].unique())} could mean more than one. Call "
            "adata.var_names_make_unique() first."
        )
    fields, groupby, reference = _fields(adata, result, columns)
    scores = arrays["coef"] / arrays["se"]
    order = np.argsort(-np.nan_to_num(scores), axis=0, kind="stable")

    def ranked(values: np.ndarray) -> np.recarray:
        # A list of (name, type) pairs keeps the commas and spaces in a label.
        dtype = [(field, values.dtype) for field in fields]
        return np.rec.fromarrays(list(np.take_along_axis(values, order, axis=0).T), dtype=dtype)

    return {
        "params": {
            "groupby": groupby,
            "reference": reference,
            "method": result.params["method"],
            "use_raw": False,
            "corr_method": "benjamini-hochberg",
        },
        "names": ranked(names.to_numpy(object)[:, None]),
        "scores": ranked(scores),
        "logfoldchanges": ranked(arrays["coef"]),
        "pvals": ranked(arrays["pvalue"]),
        "pvals_adj": ranked(arrays["padj"]),
    }


def _fields(adata: AnnData, result: storage.Result, columns: np.ndarray) -> tuple[list[str], str, str]:
    """Return what scanpy calls the groups, the column of `.obs` that holds them, and what they were compared with."""
    tests, term = result.tests.iloc[columns], result.params["term"]
    contrasts = list(dict.fromkeys(map(str, tests["contrast"])))
    if result.grouped:
        if len(contrasts) > 1:
            raise InputError(
                f"scanpy shows one list for each group. Choose one of {preview(contrasts)} with contrast=."
            )
        _check_labels(adata, result, result.params["groupby"])
        return [str(label) for label in tests["group"]], result.params["groupby"], f"itself ({contrasts[0]})"
    obs = loaded(adata.obs) if result.record is None else result.record.obs
    if term not in obs and term.startswith("C("):
        term = term[2:-1]
    _check_labels(adata, result, term)
    levels = {level_text(level) for level in obs[term].unique()} if term in obs else set()
    for reference in sorted(levels):
        fields = [name.removesuffix(f" vs {reference}") for name in contrasts if name.endswith(f" vs {reference}")]
        if len(fields) == len(contrasts) and levels.issuperset(fields):
            return fields, term, reference
    return contrasts, term, "no effect"


def _check_labels(adata: AnnData, result: storage.Result, name: str) -> None:
    """scanpy will look the groups up in this column, so it must still say of each sample what it said."""
    if result.record is not None and name in result.record.obs:
        roster(adata, result, only=[name])
