"""One HTML file for a stored result. Python computes what is shown, and the scripts in `page` draw it."""

import os
from pathlib import Path

from anndata import AnnData

from ruv_sc import get
from ruv_sc._arguments import check_adata, check_number
from ruv_sc._errors import InputError
from ruv_sc._locale import user_path
from ruv_sc._report.contents import Study
from ruv_sc._report.rendering import render
from ruv_sc._results import storage
from ruv_sc._runtime.writing import atomic, check_outputs
from ruv_sc.io._gene_sets import Sets


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    fdr: float = 0.05,
    min_log_fc: float = 0.0,
    gene_symbols: str | None = None,
    gene_sets: Sets | None = None,
    title: str | None = None,
) -> None:
    """Write a result as one HTML file that works offline.

    It opens with what was found and whether to trust it, for each term, contrast and group. Then come the genes, the
    samples before and after adjustment, what was removed, the checks, the warnings and a methods paragraph.
    :doc:`/results` explains each part. The file holds the samples' names, descriptions and counts, so share it as you
    would the data.

    Parameters
    ----------
    adata
        What :func:`ruv_sc.run` returned, or data that a function of :mod:`ruv_sc.tl` wrote to. If its counts or
        samples have changed since the fit, the parts that need them say so, and the rest is shown.
    path
        The file to write, ending in ``.html``. One that exists is replaced.
    key
        The result's ``key_added``. By default the only result, or the main one of ``run``.
    fdr
        The false discovery rate at which a gene counts as differing.
    min_log_fc
        Call only effects beyond this, as in :func:`ruv_sc.get.results`.
    gene_symbols
        A column of ``.var`` with the names to show. By default one such as ``symbol``, if there is any.
    gene_sets
        Sets to test and show, as in :func:`ruv_sc.get.gene_sets`. By default those that ``run`` was given.
    title
        The heading. By default it names the comparison.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.report(adata, "report.html")
    """
    check_adata(adata)
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path!r} is not the name of an HTML file.", "End it in .html.")
    path = user_path(path)
    check_outputs({"the report": [path]}, [])
    fdr, min_log_fc = check_number("fdr", fdr, 0, 1), check_number("min_log_fc", min_log_fc, closed=True)
    keys = storage.term_keys(adata, key)
    studies = [Study(adata, own, fdr, gene_symbols, min_log_fc, len(keys)) for own in keys]
    if gene_sets is not None:
        tested = get.gene_sets(adata, gene_sets, key, gene_symbols=gene_symbols)
        for study in studies:
            study.gene_sets = tested[tested["term"] == study.params["term"]] if "term" in tested else tested
    # A name can hold half of a surrogate pair, from a file in another encoding.
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(render(studies, title))
