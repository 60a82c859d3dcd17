"""Counts and a sample sheet as an AnnData."""

import os
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, check_choice
from ruv_sc._errors import InputError, warn
from ruv_sc._inputs.scales import SCALES, Transform
from ruv_sc._locale import user_path
from ruv_sc._notices import files as notices
from ruv_sc.io._counts.gene_rows import check_gene_names
from ruv_sc.io._counts.one_table import read_matrix
from ruv_sc.io._counts.per_sample import STRANDS, FileOptions, check_assigned, read_files
from ruv_sc.io._counts.transcripts import TranscriptMap, read_map, sum_to_genes
from ruv_sc.io._sheet.sample_sheet import read_sheet
from ruv_sc.io._table import PathLike, open_table
from ruv_sc.io._text.numerals import whole_if_possible


def read_counts(
    counts: PathLike | Iterable[PathLike] | pd.DataFrame,
    samples: PathLike | pd.DataFrame,
    *,
    sample_column: str | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    strand: Literal["unstranded", "forward", "reverse"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    tx2gene: TranscriptMap | None = None,
    transform: Transform | None = None,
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
        The sample sheet, with a row for each sample or run (or a column), in any order; or a GEO series matrix.
        A warning names the samples that have no counts.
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
    tx2gene
        A table of transcripts and their genes, as a path, a DataFrame or a mapping. The counts of the transcripts
        are then summed to genes.
    transform
        The one that you will fit with; the values are read as they are. With ``"intensities"`` or
        ``"log_intensities"``, a blank or ``NA`` in a table is read as NaN. By default it is so only if the other
        values cannot be counts. See :doc:`/intensities`.

    Returns
    -------
    AnnData
        Samples × genes, in the order of the counts. ``.X`` holds integers if all counts are whole, and floats
        otherwise. ``.obs`` holds the sheet's columns, and ``.var`` the table's annotation columns. Summed
        from salmon's, kallisto's or RSEM's files, it also has ``layers["length"]``: each gene's average transcript
        length in each sample, for ``offsets="length"``.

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
    check_choice("transform", transform, (None, *SCALES))
    source = _source(counts)
    sheet = read_sheet(samples, sample_column, decimal, encoding)
    transcripts = None if tx2gene is None else read_map(tx2gene, encoding)
    if isinstance(source, list) or (isinstance(source, Path) and source.is_dir()):
        options = FileOptions(strand, decimal, encoding, transcripts)
        genes, obs = sheet.either_way(lambda own: read_files(source, own, options))
    elif strand is not None:
        raise InputError("strand= chooses a column of STAR's files.", "Give their folder, or leave it out.")
    else:
        gaps = None if transform is None else SCALES[transform].may_be_missing
        read = partial(read_matrix, genes_in=genes_in, decimal=decimal, may_be_missing=gaps)
        genes, obs = sheet.either_way(partial(read, open_table(source, "counts", encoding)))
        genes = genes if transcripts is None else sum_to_genes(genes, transcripts)
    check_gene_names(genes.var.index, str(source) if isinstance(source, Path) else "the counts")
    if isinstance(source, Path):
        _check_not_per_length(source, genes.counts)
    if genes.outside is not None:
        check_assigned(genes.counts.sum(axis=0), genes.outside, list(obs.index))
    # Repeated names have had their warning, so they are put in after AnnData has looked.
    numbered = genes.var.set_axis(pd.Index(list(map(str, range(len(genes.var))))))
    adata = AnnData(whole_if_possible(genes.counts.T), obs=obs, var=numbered)
    adata.var.index = genes.var.index
    if genes.lengths is not None:
        adata.layers["length"] = np.ascontiguousarray(genes.lengths.T)
    return adata


def _check_not_per_length(path: Path, counts: np.ndarray) -> None:
    """Warn of FPKM and RPKM. Unlike TPM, they cannot be told from estimated counts, except by the file's name."""
    some = counts[:, 0][counts[:, 0] > 0]
    if (unit := re.search("[fr]pkm", path.name, re.IGNORECASE)) and 2 * (some % 1 > 0).sum() > len(some):
        warn(notices.normalised_file(str(path), unit[0].upper()))


def _source(counts: object) -> Path | list[Path] | pd.DataFrame:
    if isinstance(counts, pd.DataFrame):
        return counts
    if isinstance(counts, str | os.PathLike):
        return user_path(counts)
    if isinstance(counts, AnnData) or type(counts).__name__ == "MuData":
        check_adata(counts)
        raise InputError("counts is already an AnnData.", "Fit it as it is, with the samples' columns in its .obs.")
    if isinstance(counts, Iterable) and not isinstance(counts, dict):
        paths = list(counts)
        if all(isinstance(path, str | os.PathLike) for path in paths):
            return [user_path(path) for path in paths]
    raise InputError(f"counts must be a path, a list of paths or a DataFrame, not {type(counts).__name__}.")
