"""The one place where a file or a DataFrame becomes a grid of trimmed text cells."""

import os
import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError
from ruv_sc._locale import from_system, user_path
from ruv_sc.io._bytes import as_utf8, read_bytes, require_memory_to_read
from ruv_sc.io._text.cells import Block, Typed, as_cells, as_text, clean, head_rows
from ruv_sc.io._text.delimited import split_text
from ruv_sc.io._text.workbook import read_workbook

PathLike: TypeAlias = str | os.PathLike[str]
_BLOCK_CELLS = 2**19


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
    widths: dict[int, int] = field(default_factory=dict)  # fields in the first lines and the last, before padding
    rest: Sequence[Block] = ()  # the rows below `cells`

    @property
    def most_rows(self) -> int:
        return len(self.cells) + sum(len(block.lines) for block in self.rest)

    def rows(self, keep: slice | np.ndarray) -> "Table":
        """Return the table with these of the rows in `cells`, and all of `rest`."""
        return replace(self, cells=self.cells[keep], lines=self.lines[keep])

    def lacks_corner(self, header: int) -> bool:
        """Return whether this row is one field shorter than the next ones, as R writes a header above row names."""
        own, *below = (self.widths.get(line, 0) for line in self.lines[header : header + 4])
        return set(below) == {own + 1} and not self.cells[header, -1]

    @property
    def cut_short(self) -> bool:
        """Whether the last line has fewer fields than all the lines below the first few."""
        *usual, last = [self.widths[line] for line in sorted(self.widths) if self.widths[line] > 1] or [0]
        return bool(usual) and last < min(usual[len(usual) // 2 :])

    def header(self, row: int) -> list[str]:
        """Return this row as the names of the columns, with an empty one first if it lacks the corner."""
        return ["", *self.cells[row, :-1]] if self.lacks_corner(row) else list(self.cells[row])

    def whole(self) -> "Table":
        """Return the table with all its rows in `cells`."""
        if not self.rest:
            return self
        parts = [block.cells() for block in self.rest]
        width = max(self.positions[-1] + 1, *(part.shape[1] for part in parts))
        require_memory_to_read(24 * self.most_rows * width, self.name)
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
    """Return the file and, from ``book.xlsx::name``, the sheet."""
    found = re.fullmatch(r"(.+\.xls[xm])::(.+)", os.fspath(path), re.IGNORECASE)
    return user_path(found[1] if found else path), from_system(found[2]) if found else None


def open_table(source: PathLike | pd.DataFrame, argument: str, encoding: str | None, *, bare_na: bool = False) -> Table:
    """Open delimited text, gzip or .xlsx, told apart by content; or a DataFrame as the file it would be saved as."""
    if isinstance(source, pd.DataFrame):
        name = f"the {argument} DataFrame"
        cells, rows = _split_frame(source, name)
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
    """Return a file with all its rows as text."""
    return open_table(path, "path", encoding).whole()


def unused_name(name: str, taken: Container[str]) -> str:
    """Return the name or, if that is taken, the name with the first free suffix of .1, .2 and so on, as in pandas."""
    return next(new for repeat in count() if (new := f"{name}.{repeat}" if repeat else name) not in taken)


def column_names(header: Iterable[str]) -> list[str]:
    """Return distinct names that can be saved. A blank one is named by its position."""
    names: dict[str, None] = {}
    for position, text in enumerate(header, 1):
        names[unused_name(text or f"column_{position}", names)] = None
    return list(names)


@dataclass(frozen=True)
class _FrameRows:
    """A `Block` of a DataFrame."""

    frame: pd.DataFrame
    with_index: bool
    lines: range

    def cells(self) -> np.ndarray:
        values = self.frame.to_numpy(dtype=object)
        return as_cells(np.column_stack([self.frame.index.astype(object), values]) if self.with_index else values)

    def typed(self, columns: np.ndarray, mark: str | None) -> Typed | None:
        own = columns - self.with_index
        if own[0] < 0 or any(dtype.kind not in "iuf" for dtype in set(self.frame.dtypes.iloc[own])):
            return None
        if not np.isfinite(numbers := self.frame.iloc[:, own].to_numpy(dtype=float, na_value=np.nan)).all():
            return None
        others = np.setdiff1d(np.arange(self.frame.shape[1]), own)
        cells = _FrameRows(self.frame.iloc[:, others], self.with_index, self.lines).cells()
        return numbers, dict(zip([0] * self.with_index + list(others + self.with_index), cells.T, strict=True))


def _split_frame(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, list[_FrameRows]]:
    """Return the header and first rows as cells, and the other rows. An index that only numbers them is left out."""
    if frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise InputError(f"{name} has a MultiIndex.", "Give it one level of row names and one of column names.")
    if frame.index.empty:
        raise InputError(f"{name} has no rows.", "Check your filters.")
    with_index = frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    header = [clean(as_text(label)) for label in [frame.index.name] * with_index + list(frame.columns)]
    if not header:
        raise InputError(f"{name} has no columns.", "Check your filters.")
    starts = [0, *range(head_rows(len(header)), len(frame), _BLOCK_CELLS // len(header) + 1)]
    first, *rest = (
        _FrameRows(frame.iloc[start:stop], with_index, range(start + 1, stop + 1))
        for start, stop in zip(starts, [*starts[1:], len(frame)], strict=True)
    )
    return np.vstack([np.array(header, dtype=object), first.cells()]), rest
