"""Transcripts summed to genes, with each gene's average length (Soneson, Love & Robinson 2015, F1000Research 4:1521).

For gene g and sample i, over the transcripts t of g, with effective lengths l and abundances a (TPM):

    count[g, i] = sum_t count[t, i]
    length[g, i] = sum_t a[t, i] l[t, i] / sum_t a[t, i]

A gene that is absent from a sample has there the geometric mean of its lengths in the other samples. One that is absent
from all has the plain mean of its transcripts' lengths.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ruv_sc._data.gene_names import without_version
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._counts.gene_rows import GeneCounts
from ruv_sc.io._table import PathLike, Table, column_names, open_table
from ruv_sc.io._text.numerals import MISSING

TranscriptMap: TypeAlias = PathLike | pd.DataFrame | pd.Series | Mapping[str, str]

_HEADING = re.compile(r"(?:tx|(?:\w+[\W_])?(?:transcript|gene|target|isoform|symbol))[a-z_. ]*|[VX]\d", re.IGNORECASE)
_MOST_TITLES = 20
_GENE_ID = re.compile(r"(?:ensembl|ens)?[\W_]*gene[\W_]*(?:stable[\W_]*)?(?:id)?", re.IGNORECASE)
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: name.partition("|")[0],  # GENCODE's FASTA names go on with the gene and more
    lambda name: without_version(name.partition("|")[0]),
)


@dataclass(frozen=True)
class TranscriptGenes:
    """Which of the counts' transcripts make up each gene."""

    var: pd.DataFrame  # of the genes
    members: sparse.csr_array  # genes × transcripts, 1 where the transcript is the gene's
    unmapped: pd.Index  # transcripts of no gene
    name: str  # of the table

    def warn_unmapped(self, all_reads: np.ndarray, in_genes: np.ndarray) -> None:
        if len(self.unmapped):
            share = (1 - in_genes / np.maximum(all_reads, 1e-300))[all_reads > 0].max(initial=0)
            warn(notices.unmapped_transcripts(self.name, list(self.unmapped), self.members.shape[1], float(share)))

    def lengths(self, length: np.ndarray, abundance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one sample's weighted means, which are NaN for absent genes, and its plain means."""
        weighted, total = self.members @ (abundance * length), self.members @ abundance
        means = np.divide(weighted, total, out=np.full(len(total), np.nan), where=weighted > 0)
        return means, self.members @ length / self.members.sum(axis=1)


def filled_lengths(weighted: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Return the `weighted` means with those of absent genes filled in. All are genes × samples."""
    known = ~np.isnan(weighted)
    geometric = np.exp(np.nansum(np.log(weighted), axis=1) / np.maximum(known.sum(axis=1), 1))
    # RSEM gives a transcript that is shorter than the fragments a length of 0, which cannot be an offset.
    instead = np.where(known.any(axis=1), geometric, np.maximum(plain.mean(axis=1), 1))
    return np.where(known, weighted, instead[:, None])


def read_map(source: TranscriptMap, encoding: str | None) -> Table:
    if isinstance(source, pd.Series | Mapping):
        source = pd.DataFrame(list(source.items()), columns=["transcript", "gene"])
    table = open_table(source, "tx2gene", encoding)
    if table.cells.shape[1] < 2 or 'gene_id "' in table.cells[-1, -1]:
        raise InputError(
            f"{table.name} is not a table of transcripts and their genes: it has {preview(table.cells[-1])}.",
            "Give one with a column of each, such as nf-core's tx2gene.tsv or an export from BioMart.",
        )
    return table.whole()


def map_transcripts(table: Table, transcripts: pd.Index) -> TranscriptGenes:
    """Return the genes of the counts' transcripts, in the order of their first transcripts."""
    key, spelling = _transcript_column(table, transcripts)
    wanted, cells = pd.Index(map(spelling, transcripts), dtype=object), table.cells
    header = [""] * cells.shape[1]
    if table.lacks_corner(0):
        header, cells = table.header(0), cells[1:]
    else:  # the header may stand below a title
        above = takewhile(lambda row: spelling(row[key]) not in wanted, cells[:_MOST_TITLES])
        scores = [sum(bool(_HEADING.fullmatch(cell)) for cell in row) for row in above]
        if any(scores):
            top = int(np.argmax(scores))
            header, cells = list(cells[top]), cells[top + 1 :]
    gene = _gene_column(table.name, header, cells, key)
    rows = pd.DataFrame(cells, index=pd.Index(map(spelling, cells[:, key]), dtype=object), dtype=object)
    rows = rows[rows.index.isin(wanted) & ~rows[gene].isin(["", "NA", "#N/A"])]
    pairs = rows[~pd.MultiIndex.from_arrays([rows.index, rows[gene]]).duplicated()]
    if pairs.index.has_duplicates:
        raise InputError(
            f"{table.name} gives more than one gene for {preview(pairs.index[pairs.index.duplicated()].unique())}.",
            "Keep one row for each transcript.",
        )
    codes, genes = pd.factorize(pairs[gene].reindex(wanted))
    if not (mapped := np.flatnonzero(codes >= 0)).size:
        raise InputError(f"{table.name} names no gene for these transcripts.", "Fill in its column of genes.")
    members = sparse.csr_array((np.ones(len(mapped)), (codes[mapped], mapped)), shape=(len(genes), len(wanted)))
    by_gene, titles = pairs.groupby(gene), column_names(header)
    described = [j for j in rows if j not in (key, gene) and (by_gene[j].nunique() == 1).all()]
    var = pd.DataFrame({titles[j]: list(by_gene[j].first()[genes]) for j in described}, index=pd.Index(list(genes)))
    return TranscriptGenes(var, members, transcripts[codes < 0], table.name)


def sum_to_genes(transcripts: GeneCounts, table: Table) -> GeneCounts:
    """Return the genes' counts, from one table of all samples' transcripts."""
    to_genes = map_transcripts(table, transcripts.var.index)
    counts = np.stack([to_genes.members @ column for column in transcripts.counts.T]).T
    to_genes.warn_unmapped(transcripts.counts.sum(axis=0), counts.sum(axis=0))
    return GeneCounts(to_genes.var, counts)


def _transcript_column(table: Table, transcripts: pd.Index) -> tuple[int, Callable[[str], str]]:
    """Return the column that has most of the transcripts, and the least change of their names that finds so many."""
    most, best = 0, None
    for spelling in _SPELLINGS:
        wanted = set(map(spelling, transcripts))
        if len(wanted) < transcripts.nunique():  # what looks like a version numbers the isoforms, as in AT1G01010.1
            break
        for j, column in enumerate(table.cells.T):
            if (found := len(wanted.intersection(map(spelling, column)))) > most:
                most, best = found, (j, spelling)
        if most == len(wanted):
            break
    if best is None:
        raise InputError(
            f"None of the {len(transcripts):,} transcripts is in {table.name}. The counts have "
            f"{preview(transcripts[:3])}; it has {preview(table.cells[-1])}.",
            "Use the annotation that the index was built from. Counts that are already of genes need no tx2gene=.",
        )
    return best


def _gene_column(name: str, header: list[str], cells: np.ndarray, key: int) -> int:
    """Return the column headed like gene IDs or else like genes; failing that, the next after the transcripts."""
    after = [*range(key + 1, len(header)), *range(key)]
    others = [j for j in after if not {cell.lower() for cell in cells[:, j]} <= MISSING]
    others = [j for j in others if not re.search("transcript|^tx", header[j], re.IGNORECASE)]
    found = [j for j in others if _GENE_ID.fullmatch(header[j])] + [j for j in others if "gene" in header[j].lower()]
    # Each gene has a transcript or more, so genes are fewer than the names in the first column.
    is_coarser = not found and len(set(cells[:, key])) < len(set(cells[:, 0]))
    if _GENE_ID.fullmatch(header[key]) or is_coarser:
        raise InputError(
            f"The counts are already of genes: they have the names in column {key + 1} of {name}.",
            "Leave tx2gene= out.",
        )
    if not others:
        raise InputError(f"{name} has no column of genes.", "Add one, headed 'gene_id'.")
    return (found + others)[0]
