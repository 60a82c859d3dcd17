"""Counts and a sample sheet as an AnnData."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._errors import InputError
from ruv_sc._inputs.arguments import check_choice
from ruv_sc.io._genes import check_gene_names
from ruv_sc.io._matrix import read_matrix
from ruv_sc.io._numbers import whole_if_possible
from ruv_sc.io._per_sample import STRANDS, read_files
from ruv_sc.io._sheet import Sheet
from ruv_sc.io._table import PathLike, Table, frame_table, read_table


def read_counts(
    counts: PathLike | Iterable[PathLike] | pd.DataFrame,
    samples: PathLike | pd.DataFrame,
    *,
    sample_column: str | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    strand: Literal["unstranded", "forward", "reverse"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> AnnData:
    """Read counts and a sample sheet, and match them by sample name.

    Files may be CSV, TSV or xlsx, plain or gzipped. Their layout is worked out from their content; the options are
    for the few files that are ambiguous, and the error then names the one to give.

    Parameters
    ----------
    counts
        A table of all samples (plain, featureCounts or GCT), as a path or a DataFrame; or a folder or a list of
        files with one sample each (HTSeq, STAR, featureCounts, salmon, kallisto or RSEM). ``"book.xlsx::name"``
        picks a sheet of a workbook.
    samples
        The sample sheet, with one row per sample, in any order. Rows for other samples are ignored.
    sample_column
        The column of the sheet that holds the samples' names. By default, the one that matches the counts.
    genes_in
        Whether the table has its genes in rows or in columns. By default the sheet tells.
    strand
        Which of STAR's three counts to read. By default the unstranded one, with a warning if another fits better.
    decimal
        The decimal mark, for files in which a number such as ``1,234`` can be read in two ways.
    encoding
        The code page, such as ``"cp1251"``, of files that are neither Unicode nor Western European.

    Returns
    -------
    AnnData
        Samples × genes, in the order of the counts. ``.X`` holds integers if all counts are whole, and floats
        otherwise. ``.obs`` holds the sheet's columns, and ``.var`` the table's annotation columns.

    Raises
    ------
    InputError
        If a sample is not in the sheet, a count is not a number, or a file is ambiguous or past a limit.

    Examples
    --------
    >>> import pandas as pd
    >>> import ruv_sc
    >>> counts = pd.DataFrame({"a": [10, 0, 7], "b": [12, 3, 5]}, index=["ACTB", "XIST", "GAPDH"])
    >>> samples = pd.DataFrame({"sample": ["b", "a"], "sex": ["female", "male"]})
    >>> adata = ruv_sc.io.read_counts(counts, samples)
    >>> adata.shape, adata.obs["sex"].tolist()
    ((2, 3), ['male', 'female'])
    """
    check_choice("genes_in", genes_in, (None, "rows", "columns"))
    check_choice("strand", strand, (None, *STRANDS))
    check_choice("decimal", decimal, (None, ".", ","))
    source = _source(counts)
    frame = samples if isinstance(samples, pd.DataFrame) else None
    sheet = Sheet(_table(samples, "samples", encoding), frame, sample_column, decimal)
    if isinstance(source, list) or (isinstance(source, Path) and source.is_dir()):
        genes, obs = read_files(source, sheet, strand, decimal, encoding)
    elif strand is not None:
        raise InputError("strand= chooses a column of STAR's files. Give their folder, or leave it out.")
    else:
        genes, obs = read_matrix(_table(source, "counts", encoding), sheet, genes_in, decimal)
    check_gene_names(genes.var.index, str(source) if isinstance(source, Path) else "the counts")
    values = np.ascontiguousarray(whole_if_possible(genes.counts).T)
    # Repeated names have had their warning, so they are put in after AnnData has looked.
    adata = AnnData(values, obs=obs, var=genes.var.set_axis(np.arange(len(genes.var)).astype(str)))
    adata.var.index = genes.var.index
    return adata


def _source(counts: object) -> Path | list[Path] | pd.DataFrame:
    if isinstance(counts, pd.DataFrame):
        return counts
    if isinstance(counts, str | os.PathLike):
        return Path(counts).expanduser()
    if isinstance(counts, Iterable) and not isinstance(counts, dict | AnnData):
        paths = list(counts)
        if all(isinstance(path, str | os.PathLike) for path in paths):
            return [Path(path).expanduser() for path in paths]
    raise InputError(f"counts must be a path, a list of paths or a DataFrame, not {type(counts).__name__}.")


def _table(source: object, argument: str, encoding: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"the {argument} DataFrame")
    if isinstance(source, str | os.PathLike):
        return read_table(source, encoding=encoding)
    raise InputError(f"{argument} must be a path or a DataFrame, not {type(source).__name__}.")
