"""One file of counts for each sample, as HTSeq, STAR, salmon, kallisto and RSEM write them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ruv_sc._errors import DataWarning, InputError, hold_warnings, issue, preview, warn
from ruv_sc._locale import user_path
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import progress
from ruv_sc.io._body import read_body
from ruv_sc.io._bytes import TOO_LARGE
from ruv_sc.io._declared import without_declarations
from ruv_sc.io._folder import count_files, passed_over
from ruv_sc.io._formats import refuse_other_format, refuse_single_cells
from ruv_sc.io._genes import GeneCounts, first_numbers, name_column, read_genes
from ruv_sc.io._headings import ID_HEADING, describe_genes, is_annotation, is_normalised
from ruv_sc.io._sheet import MOST_NAMED, Sheet
from ruv_sc.io._strands import STRANDS, check_star
from ruv_sc.io._table import Table, open_table
from ruv_sc.io._transcripts import Summing, filled_lengths, summing

_COUNT_HEADING = re.compile(r"Num ?Reads|(?:(?:est|expected|raw|read)[_ ])?counts?", re.IGNORECASE)
_EFFECTIVE_LENGTH = re.compile(r"eff(?:ective)?[_ ]?length", re.IGNORECASE)


@dataclass(frozen=True)
class FileOptions:
    strand: str | None
    decimal: str | None
    encoding: str | None
    tx2gene: Table | None


@dataclass(frozen=True)
class _File:
    """The counts are one column, or STAR's three. Transcripts that are to be summed may have the other two."""

    genes: GeneCounts
    length: np.ndarray | None = None
    abundance: np.ndarray | None = None


@dataclass(frozen=True)
class _Sample:
    counts: np.ndarray
    totals: np.ndarray  # of each column of counts in the file
    outside: float
    lengths: tuple[np.ndarray, np.ndarray] | None


def read_files(source: Path | Sequence[Path], sheet: Sheet, options: FileOptions) -> tuple[GeneCounts, pd.DataFrame]:
    """The genes with their counts, and the sheet's row for each file."""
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
            to_genes = summing(options.tx2gene, var.index) if options.tx2gene else None
            # Each sample's own values and their stack; lengths take two such pairs, and the work of filling them in.
            need = (80 * len(to_genes.var) if to_genes else 17 * len(var)) * len(paths)
            require_memory(need, f"Reading {len(paths):,} files", TOO_LARGE)
        if options.strand is not None and file.genes.counts.shape[1] == 1:
            raise InputError(f"strand= chooses a column of STAR's files, but {path} is not one.", "Leave it out.")
        samples[path] = _sample(file, _order(file.genes.var.index, path, var.index, first), options.strand, to_genes)
    if not samples:
        if folder:
            refuse_single_cells(folder)
        raise InputError(f"Found no count files in {origin}.", "Give one file per sample, or one table of all samples.")
    obs = sheet.describe([str(path.relative_to(folder) if folder else path) for path in samples], origin, files=True)
    if folder:
        _name_passed_over(folder, list(samples), tables, sheet)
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
                issue(*held)
                yield path, file
            advance(1)


def _of_single_cells(path: Path) -> bool:
    return path.is_dir() or bool(re.search(r"(?:barcodes|features|genes)\.tsv|\.mtx|\.h5$|metrics_summary", path.name))


def _name_passed_over(folder: Path, read: list[Path], tables: list[Path], sheet: Sheet) -> None:
    # Those that the sheet names have had their warning.
    if names := [name for name in passed_over(folder, read, tables) if not sheet.n_known([name], files=True)]:
        warn(
            f"Read no counts from {preview(names, MOST_NAMED)} in {folder}, which look like the other samples' files.",
            DataWarning,
            "If they are samples, check that their counting has finished, and add them to the sheet.",
        )


def _read_one(path: Path, options: FileOptions) -> _File:
    table, declared = without_declarations(open_table(path, "counts", options.encoding))
    first, numeric = first_numbers(table)
    cells, width = table.cells, table.cells.shape[1]
    # The header of a sample whose name is a number looks like counts.
    first = 1 if declared else first + bool(ID_HEADING.fullmatch(cells[first, 0]))
    # In the GDC's files, STAR's summary rows have empty cells and do not look like counts.
    first = next((i for i in range(first) if cells[i, 0] == "N_unmapped"), first)
    header = list(cells[first - 1]) if first else [""] * width
    if first and table.lacks_corner(first - 1):
        header = ["", *header[:-1]]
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
    named = [j for j in numbers if _COUNT_HEADING.fullmatch(header[j])]
    unexplained = [j for j, says in zip(numbers, describe_genes([header[j] for j in numbers]), strict=True) if not says]
    unexplained = unexplained if all(header[j] for j in unexplained) else numbers
    if len(found := named or (numbers if len(numbers) == 1 else unexplained)) != 1:
        raise InputError(
            f"{path} has {len(numbers)} columns of numbers, but a sample's file needs one.",
            "Head the one with the counts 'count' or, if the file holds all samples, give it alone.",
        )
    if is_normalised(header[found[0]]):
        warn(
            f"{path} has no column of counts, so {header[found[0]]!r} was read, which by its name is normalised.",
            DataWarning,
            "Give the files with the raw counts.",
        )
    return found[0]


def _order(own: pd.Index, path: Path, names: pd.Index, first: Path) -> np.ndarray | slice:
    """Where this file has each of the first file's genes."""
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


def _sample(file: _File, order: np.ndarray | slice, strand: str | None, to_genes: Summing | None) -> _Sample:
    column = STRANDS.index(strand or STRANDS[0])
    counts, lengths = file.genes.counts[order, column].copy(), None
    if to_genes:
        counts = to_genes.members @ counts
        if file.length is not None and file.abundance is not None:
            lengths = to_genes.lengths(file.length[order], file.abundance[order])
    outside = 0 if file.genes.outside is None else file.genes.outside[column]
    return _Sample(counts, file.genes.counts.sum(axis=0), outside, lengths)


def _joined(
    samples: list[_Sample], names: list[str], var: pd.DataFrame, strand: str | None, to_genes: Summing | None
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
            warn(f"The files of {preview(lacking)} lack lengths or TPM, so no lengths are kept.", DataWarning)
    # A wrong choice among STAR's columns has had a warning of its own.
    outside = None if star and strand else np.array([sample.outside for sample in samples])
    return GeneCounts(var, counts, outside, lengths)
