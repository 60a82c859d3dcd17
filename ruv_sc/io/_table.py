"""The one place where a file becomes a grid of trimmed text cells."""

import csv
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from io import BytesIO, StringIO
from itertools import count, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError
from ruv_sc._memory import require_memory
from ruv_sc.io._bytes import TOO_LARGE, decode, read_bytes
from ruv_sc.io._workbook import as_text, read_workbook

PathLike: TypeAlias = str | os.PathLike[str]

HEAD = 200  # rows in which the separator and the header are looked for
MAX_LINES = 5_000_000
MAX_COLUMNS = 200_000
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\ufeff\u200b]")
# The apostrophe that keeps a label from running as a formula in a spreadsheet.
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")


@dataclass(frozen=True)
class Table:
    """The rows and columns of a file that hold anything."""

    name: str
    cells: np.ndarray  # of str, rows × columns
    lines: np.ndarray  # each row's number in the file
    separator: str = ""  # none in a workbook
    widths: dict[int, int] = field(default_factory=dict)  # fields in each of the first lines, before padding
    unit: str = "row"  # what `lines` counts in the file

    def rows(self, keep: slice | np.ndarray) -> "Table":
        return replace(self, cells=self.cells[keep], lines=self.lines[keep])

    def lacks_corner(self, header: int) -> bool:
        """Whether this row is one field shorter than the next ones, as R writes a header above row names."""
        own, *below = (self.widths.get(line, 0) for line in self.lines[header : header + 4])
        return set(below) == {own + 1} and not self.cells[header, -1]


def clean(text: str) -> str:
    """Without stray spaces and invisible marks, and with each accent in one spelling."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
    text = text.strip()
    return _FORMULA_GUARD.sub("", text) if text[:1] == "'" else text


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """The file and, from ``book.xlsx::name``, the sheet."""
    found = re.fullmatch(r"(.+\.xls[xm])::(.+)", os.fspath(path), re.IGNORECASE)
    return Path(found[1] if found else path).expanduser(), found[2] if found else None


def read_table(path: PathLike, *, encoding: str | None = None) -> Table:
    """Read delimited text, gzip or .xlsx, told apart by content."""
    name, (source, sheet) = os.fspath(path), split_sheet(path)
    data = read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        frame, separator, widths = read_workbook(data, source, sheet), "", dict[int, int]()
    else:
        frame, separator, widths = _split(decode(data, source, encoding), name)
    # Counts repeat, so each distinct text is cleaned once.
    codes, texts = pd.factorize(frame.to_numpy(dtype=object).ravel())
    texts = np.array([clean(text) for text in texts], dtype=object)
    codes = codes.reshape(frame.shape)
    filled = (texts != "")[codes]
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    if not rows.any():
        raise InputError(f"{name} is empty. Check the step that wrote it.")
    return Table(name, texts[codes[np.ix_(rows, columns)]], frame.index.to_numpy()[rows], separator, widths)


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A DataFrame as the file that it would be saved as. An index that only numbers the rows is left out."""
    if frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise InputError(f"{name} has a MultiIndex. Give it one level of row names and one of column names.")
    if frame.index.empty:
        raise InputError(f"{name} has no rows. Check your filters.")
    require_memory(64 * frame.size, f"Reading {name}", TOO_LARGE)
    header, body = list(frame.columns), frame.to_numpy(dtype=object)
    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        header, body = [frame.index.name, *header], np.column_stack([frame.index.to_numpy(dtype=object), body])
    codes, values = pd.factorize(body.ravel())
    texts = np.array([*(clean(as_text(value)) for value in values), ""], dtype=object)  # missing values have code -1
    first = np.array([clean(as_text(label)) for label in header], dtype=object)
    return Table(name, np.vstack([first, texts[codes].reshape(body.shape)]), np.arange(len(frame) + 1))


def column_names(header: Iterable[str]) -> list[str]:
    """Distinct names that can be saved: a repeat gets a suffix, as in pandas, and a blank its position."""
    names: dict[str, None] = {}
    for position, text in enumerate(header, 1):
        name = stem = text or f"column_{position}"
        for repeat in count(1):
            if name not in names:
                break
            name = f"{stem}.{repeat}"
        names[name] = None
    return list(names)


def _split(text: str, name: str) -> tuple[pd.DataFrame, str, dict[int, int]]:
    if (n_lines := text.count("\n")) > MAX_LINES:
        raise InputError(
            f"{name} has {n_lines:,} lines; the limit is {MAX_LINES:,}. Is it a table of genes or samples?"
        )
    declared = re.match(r'"?sep=([,;\t| ])"?[,;\t]*(?=\n)', text)
    text = re.sub(r"(?m)^```\w*$", "", text[declared.end() if declared else 0 :])
    lines = text.split("\n")
    separator = declared[1] if declared else _separator(lines)
    if n_comments := _n_comments(lines, separator):
        lines[:n_comments] = [""] * n_comments
        text = "\n".join(lines)
    width = max(line.count(separator) for line in lines) + 1
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_COLUMNS:,}. {TOO_LARGE}")
    widths = dict(enumerate(_widths(lines[:HEAD], separator), 1))
    width = max(width, *widths.values())
    require_memory(48 * len(lines) * width + 4 * len(text), f"Reading {name}", TOO_LARGE)
    del lines
    try:
        # A full row 0 fixes the width, and gives the other rows the numbers that an editor shows.
        frame = pd.read_csv(
            BytesIO((separator.join(['""'] * width) + "\n" + text).encode()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        row = re.search(r"(?:row|line) (\d+)", str(error))
        raise _open_quote(name, row[1] if row else "?") from None
    if len(frame) <= n_lines + 1 and '"' in text and width > 1:
        for line, cells in zip(frame.index, frame.to_numpy(), strict=True):
            if any("\n" in cell and cell.count(separator) >= width - 1 for cell in cells):
                raise _open_quote(name, line)
    return frame, separator, widths


def _n_comments(lines: list[str], separator: str) -> int:
    """Opening lines that start with #, but for GCT's version and for a last one that may be the header."""
    n = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), 0)
    if n == 0 or re.match(r"#1\.[23]\b", lines[0]):
        return 0
    return n - (lines[n - 1].count(separator) == lines[n].count(separator))


def _open_quote(name: str, line: object) -> InputError:
    return InputError(f'A quotation mark (") near line {line} of {name} runs on over later lines. Remove or close it.')


def _widths(lines: list[str], separator: str) -> list[int]:
    # Long fields, such as the exons of a gene, would pass the csv module's limit.
    long_field = re.compile(f'[^"{separator}]{{1000,}}')
    text = StringIO("\n".join(long_field.sub("x", line) for line in lines))
    try:
        return [len(row) for row in csv.reader(text, delimiter=separator, skipinitialspace=True)] or [1]
    except csv.Error:
        return [line.count(separator) + 1 for line in lines]


def _separator(lines: list[str]) -> str:
    """The one that splits most lines alike. In a tie the comma loses, since it may be a decimal comma."""
    head = list(islice((line.strip(" ") for line in lines if line.strip() and not line.startswith("#")), HEAD))
    if not head or 2 * sum("\t" in line for line in head) > len(head):
        return "\t"
    for candidates in ("\t;,", "| "):
        alike = {}
        for separator in candidates:
            split = Counter(width for width in _widths(head, separator) if width > 1)
            if 2 * split.total() >= len(head):
                alike[separator] = max(split.values())
        if alike:
            return max(alike, key=alike.__getitem__)
    return "\t"
