"""One file of counts for each sample, as HTSeq, STAR, salmon, kallisto and RSEM write them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError, hold_warnings, preview, warn
from ruv_sc._locale import user_path
from ruv_sc._notices import files as notices
from ruv_sc._runtime.workers import progress
from ruv_sc.io._bytes import require_memory_to_read
from ruv_sc.io._counts.gene_rows import GeneCounts, first_numbers, name_column, read_body, read_genes
from ruv_sc.io._counts.transcripts import TranscriptGenes, filled_lengths, map_transcripts
from ruv_sc.io._folder import count_files, unread_entries
from ruv_sc.io._formats import refuse_other_format, refuse_single_cells
from ruv_sc.io._gct_and_geo import without_declarations
from ruv_sc.io._sheet.sample_sheet import Sheet
from ruv_sc.io._table import Table, open_table
from ruv_sc.io._text.headings import ID_HEADING, describe_genes, is_annotation, is_normalised

_COUNT_HEADING = re.compile(r"Num ?Reads|(?:(?:est|expected|raw|read)[_ ])?counts?", re.IGNORECASE)
_EFFECTIVE_LENGTH = re.compile(r"eff(?:ective)?[_ ]?length", re.IGNORECASE)
STRANDS = ("unstranded", "forward", "reverse")
_STRANDED = 0.8  # of a library's reads on one strand; kits reach 0.9 and more, and unstranded ones 0.5
_UNSTRANDED = 0.6
_ENOUGH_READS = 100


@dataclass(frozen=True)
class FileOptions:
    strand: str | None
    decimal: str | None
    encoding: str | None
    tx2gene: Table | None


@dataclass(frozen=True)
class _File:
    """What one file holds. Its counts are one column, or STAR's three. The rest is kept if transcripts are summed."""

    genes: GeneCounts
    length: np.ndarray | None = None
    abundance: np.ndarray | None = None


@dataclass(frozen=True)
class _Sample:
    """What is kept of one file: its counts on the chosen strand, by gene, in the order of the first file."""

    counts: np.ndarray
    totals: np.ndarray  # of each column of counts in the file
    outside: float
    lengths: tuple[np.ndarray, np.ndarray] | None


def read_files(source: Path | Sequence[Path], sheet: Sheet, options: FileOptions) -> tuple[GeneCounts, pd.DataFrame]:
    """Return the genes with their counts, and the sheet's row for each file."""
    folder = source if isinstance(source, Path) else None
    origin = str(folder) if folder else "the list of count files"
    if folder:
        refuse_other_format(folder)
    paths = count_files(source, transcripts=bool(options.tx2gene)) if isinstance(source, Path) else source
    tables = [user_path(table.name).resolve() for table in (sheet.table, options.tx2gene) if table]
    samples: dict[Path, _Sample] = {}
    var, first, to_genes = pd.DataFrame(), Path(), None
    for path, file in _files([p for p in paths if not folder or p.resolve() not in tables], folder, sheet, options):
        if path in samples:
            raise InputError(f"{path} is listed twice among the count files.", "List each file once.")
        if not samples:
            var, first = file.genes.var, path
            to_genes = map_transcripts(options.tx2gene, var.index) if options.tx2gene else None
            # Each sample's own values and their stack; lengths take two such pairs, and the work of filling them in.
            need = (80 * len(to_genes.var) if to_genes else 17 * len(var)) * len(paths)
            require_memory_to_read(need, f"{len(paths):,} files")
        if options.strand is not None and file.genes.counts.shape[1] == 1:
            raise InputError(f"strand= chooses a column of STAR's files, but {path} is not one.", "Leave it out.")
        samples[path] = _sample(file, _order(file.genes.var.index, path, var.index, first), options.strand, to_genes)
    if not samples:
        if folder:
            refuse_single_cells(folder)
        raise InputError(f"Found no count files in {origin}.", "Give one file per sample, or one table of all samples.")
    obs = sheet.describe([str(path.relative_to(folder) if folder else path) for path in samples], origin, files=True)
    if folder:
        _warn_unread(folder, list(samples), tables, sheet)
    var = to_genes.var if to_genes else var.drop(columns=list(filter(_EFFECTIVE_LENGTH.fullmatch, var)))
    return _joined(list(samples.values()), list(obs.index), var, options.strand, to_genes), obs


def _files(
    paths: Sequence[Path], folder: Path | None, sheet: Sheet, options: FileOptions
) -> Iterator[tuple[Path, _File]]:
    with progress(len(paths), "Reading") as advance:
        for path in paths:
            try:
                with hold_warnings() as held:
                    file = _read_one(path, options)
            except InputError:
                if (place := folder or path).is_dir() and _of_single_cells(path):
                    refuse_single_cells(place)
                # A folder also holds notes and the controls.
                if not folder or sheet.n_known([str(path)], files=True):
                    raise
            else:
                warn(*held)
                yield path, file
            advance(1)


def _of_single_cells(path: Path) -> bool:
    return path.is_dir() or bool(re.search(r"(?:barcodes|features|genes)\.tsv|\.mtx|\.h5$|metrics_summary", path.name))


def _warn_unread(folder: Path, read: list[Path], tables: list[Path], sheet: Sheet) -> None:
    # Those that the sheet names have had their warning.
    if names := [name for name in unread_entries(folder, read, tables) if not sheet.n_known([name], files=True)]:
        warn(notices.unread_files(str(folder), names))


def _read_one(path: Path, options: FileOptions) -> _File:
    table, declared = without_declarations(open_table(path, "counts", options.encoding))
    first, numeric = first_numbers(table)
    cells, width = table.cells, table.cells.shape[1]
    # The header of a sample whose name is a number looks like counts.
    first = 1 if declared else first + bool(ID_HEADING.fullmatch(cells[first, 0]))
    # In the GDC's files, STAR's summary rows have empty cells and do not look like counts.
    first = next((i for i in range(first) if cells[i, 0] == "N_unmapped"), first)
    header = table.header(first - 1) if first else [""] * width
    body = table.rows(slice(first, None))
    if not len(body.cells):
        raise InputError(f"{path} has no counts below its header.", "Check the step that wrote it.")
    start = min(declared.n_leading, width - 1) if declared else 1
    numbers = [j for j in range(start, width) if numeric[j] and not is_annotation(header[j])]
    if numeric[0] and _COUNT_HEADING.fullmatch(header[0]):
        numbers.insert(0, 0)
    columns = numbers[:3] if "N_unmapped" in cells[:8, 0] and len(numbers) >= 3 else [_counts(path, header, numbers)]
    key = name_column(body, header, [j for j in range(width) if j not in numbers])
    lengths = [j for j in range(width) if _EFFECTIVE_LENGTH.fullmatch(header[j])][:1]
    abundances = [j for j in numbers if header[j].lower() == "tpm" and j not in columns][:1]
    measures = lengths + abundances if options.tx2gene and lengths and abundances else []
    read = sorted(columns + measures)
    rows = read_body(body, read, options.decimal)
    if declared:
        declared.verify(str(path), len(rows.lines), len(numbers))
    # Other measurements, such as TPM, belong to this sample and not to the genes.
    rows = replace(rows, text={j: text for j, text in rows.text.items() if j not in numbers})
    genes = read_genes(rows, header, key, [header[j] for j in read])
    if not measures:
        return _File(genes)
    counts, length, abundance = (genes.counts[:, read.index(j)] for j in (columns[0], *measures))
    return _File(GeneCounts(genes.var, counts[:, None]), length, abundance)


def _counts(path: Path, header: list[str], numbers: list[int]) -> int:
    """Return which of the columns of numbers holds the counts."""
    named = [j for j in numbers if _COUNT_HEADING.fullmatch(header[j])]
    unexplained = [j for j, says in zip(numbers, describe_genes([header[j] for j in numbers]), strict=True) if not says]
    unexplained = unexplained if all(header[j] for j in unexplained) else numbers
    if len(found := named or (numbers if len(numbers) == 1 else unexplained)) != 1:
        raise InputError(
            f"{path} has {len(numbers)} columns of numbers, but a sample's file needs one.",
            "Head the one with the counts 'count' or, if the file holds all samples, give it alone.",
        )
    if is_normalised(header[found[0]]):
        warn(notices.normalised_column(str(path), header[found[0]]))
    return found[0]


def _order(own: pd.Index, path: Path, names: pd.Index, first: Path) -> np.ndarray | slice:
    """Return where this file has each of the first file's genes."""
    if own.equals(names):
        return slice(None)
    if differ := list(own.symmetric_difference(names, sort=False)):
        raise InputError(
            f"{path} has {len(own):,} genes and {first} has {len(names):,}; only one of them has {preview(differ)}. "
            "Count all samples with the same annotation, and check that no file was cut short."
        )
    if own.has_duplicates or names.has_duplicates:
        raise InputError(f"{path} and {first} repeat gene names and list them in different orders. Use unique IDs.")
    return own.get_indexer(names)


def _sample(file: _File, order: np.ndarray | slice, strand: str | None, to_genes: TranscriptGenes | None) -> _Sample:
    column = STRANDS.index(strand or STRANDS[0])
    counts, lengths = file.genes.counts[order, column].copy(), None
    if to_genes:
        counts = to_genes.members @ counts
        if file.length is not None and file.abundance is not None:
            lengths = to_genes.lengths(file.length[order], file.abundance[order])
    outside = 0 if file.genes.outside is None else file.genes.outside[column]
    return _Sample(counts, file.genes.counts.sum(axis=0), outside, lengths)


def _joined(
    samples: list[_Sample], names: list[str], var: pd.DataFrame, strand: str | None, to_genes: TranscriptGenes | None
) -> GeneCounts:
    counts = np.stack([sample.counts for sample in samples]).T
    if star := [i for i, sample in enumerate(samples) if len(sample.totals) > 1]:
        check_star(np.stack([samples[i].totals for i in star]), [names[i] for i in star], strand)
    lengths = None
    if to_genes:
        to_genes.warn_unmapped(np.array([sample.totals[0] for sample in samples]), counts.sum(axis=0))
        pairs = [sample.lengths for sample in samples if sample.lengths]
        if len(pairs) == len(samples):
            lengths = filled_lengths(*(np.stack(values).T for values in zip(*pairs, strict=True)))
        elif pairs:
            lacking = [name for name, sample in zip(names, samples, strict=True) if not sample.lengths]
            warn(notices.lengths_not_kept(lacking))
    # A wrong choice among STAR's columns has had a warning of its own.
    outside = None if star and strand else np.array([sample.outside for sample in samples])
    return GeneCounts(var, counts, outside, lengths)


def check_star(totals: np.ndarray, names: Sequence[str], strand: str | None) -> None:
    """Warn if another of STAR's counts fits better. `totals` has each sample's sums, in the order of `STRANDS`."""
    on_strands = totals[:, 1:].sum(axis=1)
    share = totals[:, 1:].max(axis=1) / np.maximum(on_strands, 1)
    kinds = np.where(share > _STRANDED, 1 + totals[:, 1:].argmax(axis=1), 0)
    judged = (kinds > 0) | ((share < _UNSTRANDED) & (on_strands >= _ENOUGH_READS))
    if strand is not None:  # a library between the two limits still loses most of its reads on the wrong strand
        judged |= (on_strands >= _ENOUGH_READS) & (totals[:, STRANDS.index(strand)] < _UNSTRANDED * on_strands)
    found = {STRANDS[kind]: np.array(names)[judged & (kinds == kind)].tolist() for kind in np.unique(kinds[judged])}
    read = strand or STRANDS[0]
    if strand == STRANDS[0] or set(found) <= {read}:
        return
    if len(found) == 1:
        warn(notices.other_strand_fits(read, next(iter(found)), float(share[judged].mean())))
    else:
        usual = read if strand in found else max(found, key=lambda kind: len(found[kind]))
        others = {kind: samples for kind, samples in found.items() if kind != usual}
        warn(notices.mixed_strands(read, usual, len(found[usual]), others))


def check_assigned(in_genes: np.ndarray, outside: np.ndarray, names: Sequence[str]) -> None:
    """Warn of libraries with few reads in genes: on the wrong strand that is a few percent, against half and more."""
    reads = in_genes + outside
    if (few := (reads >= 10_000) & (in_genes < 0.15 * reads)).any():
        warn(notices.few_reads_in_genes(np.array(names)[few].tolist(), float((in_genes[few] / reads[few]).max())))
