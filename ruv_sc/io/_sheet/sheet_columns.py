"""The columns of a sample sheet: which describe samples rather than runs, and what type each has."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._table import Table
from ruv_sc.io._text import numerals

_READ_FILE = re.compile(r"\.(?:fastq|fq|bam|cram|sra)(?:\.gz)?$", re.IGNORECASE)
_RUN = re.compile(r"[SED]R[RX]\d+")
_NAMES_A_RUN = re.compile(r"(?<![a-z])(?:runs?|lanes?|flow.?cell|units?(?:.name)?|fastq|fq|sra)(?![a-z])|^run", re.I)
# As SRA, ENA, ArrayExpress and nf-core/fetchngs head what belongs to a run.
_OF_A_RUN = re.compile(
    r"md5|hash|bytes|bases|spot|read|count|size|length|date|public|updated|created|version|file|path|ur[il]|ftp|"
    r"instrument|platform|^model$|library|experiment|submission|datastore|barcode|index|assay name|scan name",
    re.IGNORECASE,
)
_NO_VALUE = {"", "#N/A", "<NA>"}  # unlike NA, these are nobody's name for a group


def columns_of_runs(table: Table, found: dict[str, list[int]], header: list[str]) -> set[int]:
    """Return the columns that differ between one sample's rows. Archives give it a row for each run or read file."""
    repeated = {label: table.cells[rows] for label, rows in found.items() if len(rows) > 1}
    differ = {label: set(np.flatnonzero((own != own[0]).any(axis=0)).tolist()) for label, own in repeated.items()}
    columns: set[int] = set().union(*differ.values())
    values = table.cells[[row for rows in found.values() for row in rows]]
    files = {j for j in columns if all(map(_READ_FILE.search, filter(None, values[:, j])))}
    runs = files | {j for j in columns if _NAMES_A_RUN.search(header[j]) or all(map(_RUN.fullmatch, values[:, j]))}
    # Runs that disagree in a few samples only, on a value that other samples share, look like a slip in a label.
    technical = runs | {
        j
        for j in columns
        if _OF_A_RUN.search(header[j])
        or len(set(values[:, j])) == len(values)
        or sum(j in own for own in differ.values()) == len(repeated) > 1
    }
    for label, own in differ.items():
        is_file = {j for j in own if all(map(_READ_FILE.search, repeated[label][:, j]))}
        if clash := sorted(own - technical - is_file if own & (runs | is_file) else own):
            raise InputError(
                f"{table.name} lists the sample {label!r} more than once (rows "
                f"{', '.join(map(str, table.lines[found[label]][:5]))}), with different values of "
                f"{preview(header[j] for j in clash)}.",
                "Correct the wrong value, or keep one row for each sample.",
            )
    if lost := sorted(columns - files):
        warn(notices.rows_of_runs(table.name, list(repeated), [header[j] for j in lost]))
    return columns


def typed_column(table: Table, j: int, title: str, decimal: str | None) -> np.ndarray | pd.Categorical:
    """Return numbers if every value is one or is missing; otherwise text, in which 'NA' is a level like any other."""
    cells, where = table.cells[:, j], f"column {title!r} of {table.name}"
    given = np.array([cell.lower() not in numerals.MISSING for cell in cells])
    numeric = numerals.look_numeric(cells)
    codes = any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)
    if numeric.any() and not codes and 3 * numeric.sum() >= 2 * given.sum():
        values = numerals.to_numbers(cells, numerals.decimal_mark(cells, table.separator, decimal, where))
        odd = np.flatnonzero(given & np.isnan(values))
        if not odd.size:
            return numerals.whole_if_possible(values)
        row, cell = int(table.lines[odd[0]]), cells[odd[0]]
        warn(notices.text_among_numbers(table.name, title, row, cell, numerals.spreadsheet_damage(cell)))
    return pd.Categorical([None if cell in _NO_VALUE else cell for cell in cells])


def check_spelling(obs: pd.DataFrame, name: str) -> None:
    for title, values in obs.items():
        spellings: dict[str, list[str]] = {}
        for level in (value for value in values.tolist() if isinstance(value, str)):
            alike = spellings.setdefault(unicodedata.normalize("NFKC", level).casefold().strip(" ."), [])
            if level not in alike:
                alike.append(level)
        if alike := next((levels for levels in spellings.values() if len(levels) > 1), []):
            warn(notices.levels_spelled_apart(name, str(title), alike))
