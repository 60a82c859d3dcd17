"""The one place where a file or a DataFrame becomes a grid of trimmed text cells."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError
from ruv_sc._locale import from_system, user_path
from ruv_sc._runtime.memory import require_memory
from ruv_sc.io._bytes import TOO_LARGE, as_utf8, read_bytes
from ruv_sc.io._cells import Block
from ruv_sc.io._delimited import split_text
from ruv_sc.io._frame import split_frame
from ruv_sc.io._workbook import read_workbook

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Table:
    """The rows and columns of a file that hold anything.

    Millions of counts are too many to hold as text, so `cells` may be only the first rows, which show the layout.
    """

    name: str
    cells: np.ndarray  # of str, rows × columns
    lines: np.ndarray  # each row's number in the file
    positions: np.ndarray  # each column's index in the file
    separator: str = ""  # none in a workbook
    widths: dict[int, int] = field(default_factory=dict)  # fields in each of the first lines, before padding
    rest: Sequence[Block] = ()  # the rows below `cells`

    @property
    def most_rows(self) -> int:
        return len(self.cells) + sum(len(block.lines) for block in self.rest)

    def rows(self, keep: slice | np.ndarray) -> "Table":
        """Those of the rows in `cells`, and all the rest."""
        return replace(self, cells=self.cells[keep], lines=self.lines[keep])

    def lacks_corner(self, header: int) -> bool:
        """Whether this row is one field shorter than the next ones, as R writes a header above row names."""
        own, *below = (self.widths.get(line, 0) for line in self.lines[header : header + 4])
        return set(below) == {own + 1} and not self.cells[header, -1]

    def whole(self) -> "Table":
        """With all rows in `cells`."""
        if not self.rest:
            return self
        parts = [block.cells() for block in self.rest]
        width = max(self.positions[-1] + 1, *(part.shape[1] for part in parts))
        require_memory(24 * self.most_rows * width, f"Reading {self.name}", TOO_LARGE)
        later = (block.lines.start + np.arange(len(part)) for block, part in zip(self.rest, parts, strict=True))
        lines = np.concatenate([self.lines, *later])
        cells, start = np.full((len(lines), width), "", dtype=object), len(self.cells)
        cells[:start, self.positions] = self.cells
        for part in parts:
            cells[start : start + len(part), : part.shape[1]] = part
            start += len(part)
        return _trimmed(Table(self.name, cells, lines, np.arange(width), self.separator, self.widths))


def _trimmed(table: Table) -> Table:
    filled = table.cells != ""
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    if not rows.any():
        raise InputError(f"{table.name} is empty.", "Check the step that wrote it.")
    cells = table.cells[np.ix_(rows, columns)]
    return replace(table, cells=cells, lines=table.lines[rows].astype(int), positions=table.positions[columns])


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """The file and, from ``book.xlsx::name``, the sheet."""
    found = re.fullmatch(r"(.+\.xls[xm])::(.+)", os.fspath(path), re.IGNORECASE)
    return user_path(found[1] if found else path), from_system(found[2]) if found else None


def open_table(source: PathLike | pd.DataFrame, argument: str, encoding: str | None, *, bare_na: bool = False) -> Table:
    """Delimited text, gzip or .xlsx, told apart by content; or a DataFrame as the file that it would be saved as."""
    if isinstance(source, pd.DataFrame):
        name = f"the {argument} DataFrame"
        cells, rows = split_frame(source, name)
        return Table(name, cells, np.arange(len(cells)), np.arange(cells.shape[1]), rest=rows)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{argument} must be a path or a DataFrame, not {type(source).__name__}.")
    name, (path, sheet) = os.fspath(source), split_sheet(source)
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        cells, lines = read_workbook(data, path, sheet)
        return _trimmed(Table(name, cells, lines, np.arange(cells.shape[1])))
    data = as_utf8(data, path, encoding)
    cells, separator, widths, rest = split_text(data, name, bare_na=bare_na)
    return _trimmed(Table(name, cells, np.arange(len(cells)) + 1, np.arange(cells.shape[1]), separator, widths, rest))


def read_table(path: PathLike, *, encoding: str | None = None) -> Table:
    """A file with all its rows as text."""
    return open_table(path, "path", encoding).whole()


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
