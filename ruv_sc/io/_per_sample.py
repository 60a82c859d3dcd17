"""One file of counts for each sample, as HTSeq, STAR, salmon, kallisto and RSEM write them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ruv_sc._errors import (
    DataWarning,
    InputError,
    hold_warnings,
    issue,
    preview,
    warn,
)
from ruv_sc._memory import require_memory
from ruv_sc.io._bytes import TOO_LARGE
from ruv_sc.io._genes import (
    ID_HEADING,
    Genes,
    first_numbers,
    is_annotation,
    name_column,
    read_genes,
    without_gct_preamble,
)
from ruv_sc.io._sheet import Sheet
from ruv_sc.io._table import read_table

STRANDS = ("unstranded", "forward", "reverse")
_TOOL_FILES = ("ReadsPerGene.out.tab", "quant.genes.sf", "quant.sf", "abundance.tsv", ".genes.results")
_NOT_COUNTS = re.compile(
    r"^[.~]|\.(?:[bs]am|bai|cram|fastq|fq|fa|gtf|gff3?|summary|log|err|html|json|md|md5|pdf|png|h5ad|zip|tar)(?:\.gz)?$",
    re.IGNORECASE,
)
_COUNT_HEADING = re.compile(r"NumReads|(?:est_|expected_|raw_|read_)?counts?", re.IGNORECASE)
_PER_SAMPLE_HEADING = re.compile(r"eff(?:ective)?_?length", re.IGNORECASE)


def count_files(folder: Path) -> list[Path]:
    """The files in a folder, or in one subfolder per sample, that may hold counts."""
    try:
        near = sorted(path for path in folder.iterdir() if path.is_file() and not _NOT_COUNTS.search(path.name))
        deep = sorted(path for path in folder.glob("*/*") if not _NOT_COUNTS.search(path.name))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Give a folder that you may read.") from None
    for ending in _TOOL_FILES:
        if found := [path for path in near + deep if path.name.removesuffix(".gz").endswith(ending)]:
            return found
    return near


def read_files(
    source: Path | Sequence[Path], sheet: Sheet, strand: str | None, decimal: str | None, encoding: str | None
) -> tuple[Genes, pd.DataFrame]:
    """The genes with their counts, and the sheet's row for each file."""
    in_folder = isinstance(source, Path)
    paths = count_files(source) if isinstance(source, Path) else source
    origin = str(source) if in_folder else "the list of count files"
    columns: dict[Path, np.ndarray] = {}
    var, first = pd.DataFrame(), Path()
    for path in paths:
        if path in columns:
            raise InputError(f"{path} is listed twice among the count files. List each file once.")
        try:
            with hold_warnings() as held:
                genes = _read_one(path, decimal, encoding)
        except InputError:
            # A folder also holds notes, the sheet and the controls.
            if in_folder and not sheet.n_known([str(path)], files=True):
                continue
            raise
        if in_folder and _is_sheet(path, sheet):
            continue
        issue(*held)
        if not columns:
            var, first = genes.var, path
            require_memory(24 * genes.counts.size * len(paths), f"Reading {len(paths):,} files", TOO_LARGE)
        columns[path] = _aligned(genes, path, var.index, first)
    if not columns:
        raise InputError(f"Found no count files in {origin}. Give one file per sample, or one table of all samples.")
    names = [str(path.relative_to(source) if isinstance(source, Path) else path) for path in columns]
    obs = sheet.describe(names, origin, files=True)
    var = var.drop(columns=[name for name in var if _PER_SAMPLE_HEADING.fullmatch(name)])
    return Genes(var, _one_strand(columns, strand)), obs


def _is_sheet(path: Path, sheet: Sheet) -> bool:
    return sheet.frame is None and path.resolve() == Path(sheet.table.name).expanduser().resolve()


def _read_one(path: Path, decimal: str | None, encoding: str | None) -> Genes:
    table = without_gct_preamble(read_table(path, encoding=encoding))
    first, numeric = first_numbers(table)
    cells, width = table.cells, table.cells.shape[1]
    first += bool(ID_HEADING.fullmatch(cells[first, 0]))  # the header of a sample whose name is a number
    header = list(cells[first - 1]) if first else [""] * width
    if first and table.lacks_corner(first - 1):
        header = ["", *header[:-1]]
    body = table.rows(slice(first, None))
    if not len(body.cells):
        raise InputError(f"{path} has no counts below its header. Check the step that wrote it.")
    numbers = [j for j in range(1, width) if numeric[j] and not is_annotation(header[j])]
    if "N_unmapped" in cells[:8, 0] and len(numbers) >= 3:
        columns = numbers[:3]
    elif len(named := [j for j in numbers if _COUNT_HEADING.fullmatch(header[j])] or numbers) == 1:
        columns = named
    else:
        raise InputError(
            f"{path} has {len(numbers)} columns of numbers, but a sample's file needs one. Head the one with the "
            "counts 'count' or, if the file holds all samples, give it alone."
        )
    key = name_column(body, header, [j for j in range(width) if j not in numbers])
    genes = read_genes(body, header, key, columns, decimal)
    # Other measurements, such as TPM, belong to this sample and not to the genes.
    rest = [j for j in range(width) if j != key and j not in columns]
    return Genes(genes.var.loc[:, [j not in numbers for j in rest]], genes.counts)


def _aligned(genes: Genes, path: Path, names: pd.Index, first: Path) -> np.ndarray:
    own = genes.var.index
    if own.equals(names):
        return genes.counts
    if differ := list(own.symmetric_difference(names, sort=False)):
        raise InputError(
            f"{path} has {len(own):,} genes and {first} has {len(names):,}; only one of them has {preview(differ)}. "
            "Count all samples with the same annotation, and check that no file was cut short."
        )
    if own.has_duplicates or names.has_duplicates:
        raise InputError(f"{path} and {first} repeat gene names and list them in different orders. Use unique IDs.")
    return genes.counts[own.get_indexer(names)]


def _one_strand(columns: dict[Path, np.ndarray], strand: str | None) -> np.ndarray:
    """STAR counts each gene three ways. The unstranded count is valid for every library, so it is the default."""
    plain = [path for path, counts in columns.items() if counts.shape[1] == 1]
    if plain and strand is not None:
        raise InputError(f"strand= chooses a column of STAR's files, but {plain[0]} is not one. Leave it out.")
    if not plain:
        totals = np.sum([counts.sum(axis=0) for counts in columns.values()], axis=0)
        best = 1 + int(totals[2] > totals[1])
        share = totals[best] / max(totals[1:].sum(), 1)
        if share > 0.8 and strand not in (STRANDS[0], STRANDS[best]):
            warn(
                f"The libraries look stranded: {share:.0%} of the reads are {STRANDS[best]}. The "
                f'{strand or STRANDS[0]} counts were read; strand="{STRANDS[best]}" fits these files better.',
                DataWarning,
            )
    return np.column_stack([counts[:, STRANDS.index(strand or STRANDS[0])] for counts in columns.values()])
