"""All the rows below a header, with the counts as numbers and the other columns as text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ruv_sc._data.matrix import keep_columns
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import progress
from ruv_sc.io._bytes import TOO_LARGE
from ruv_sc.io._cells import Block
from ruv_sc.io._numbers import decimal_mark, shown_mark, to_numbers
from ruv_sc.io._table import Table

_ROWS_IN_CACHE = 256  # while rows are turned into columns
_BLOCK_WORK = 15_000_000  # bytes to read a block of plain numbers


@dataclass(frozen=True)
class Body:
    name: str
    numbers: np.ndarray  # rows × columns of counts; NaN where there is no number
    text: dict[int, np.ndarray]  # by column of the table; those past its last are empty in its first rows
    lines: np.ndarray  # each row's number in the file
    cell: Callable[[int, int], str]  # what the file has for an element of `numbers`
    mark: str  # the decimal mark
    unit: str = "row"  # what `lines` counts in the file


@dataclass(frozen=True)
class _Part:
    lines: np.ndarray
    counts: np.ndarray  # numbers, or text still
    text: dict[int, np.ndarray]  # by position in the file


def read_body(table: Table, columns: Sequence[int], decimal: str | None, *, by_column: bool = True) -> Body:
    """`columns` are in rising order. With `by_column` the numbers of each lie together, otherwise those of a row."""
    positions, n_rows, n_others = table.positions[columns], table.most_rows, len(table.positions) - len(columns)
    # The numbers, and masks of them for the checks; a string and a few references for each other cell.
    need = n_rows * (10 * len(columns) + 150 * n_others + 100) + _BLOCK_WORK * bool(table.rest)
    require_memory(need, f"Reading {table.name}", TOO_LARGE)
    numbers = np.empty((n_rows, len(columns)), order="F" if by_column else "C")
    lines, texts, filled = [], [], 0
    mark: str | None = None
    in_doubt: list[tuple[slice, np.ndarray]] = []  # text that must wait for a number that shows the decimal mark
    largest = 0.0
    with progress(1 + len(table.rest), "Reading") as advance:
        for block in [None, *table.rest]:
            part = _head(table, positions) if block is None else _part(block, positions, mark)
            advance(1)
            rows = slice(filled, filled := filled + len(part.lines))
            lines.append(part.lines)
            texts.append(part.text)
            if part.counts.dtype != object:
                for start in range(0, len(part.counts), _ROWS_IN_CACHE):
                    numbers[rows][start : start + _ROWS_IN_CACHE] = part.counts[start : start + _ROWS_IN_CACHE]
            else:
                mark, doubtful = (mark, []) if mark else shown_mark(part.counts)
                if doubtful and not mark:
                    in_doubt.append((rows, part.counts))
                    continue
                numbers[rows] = to_numbers(part.counts, mark or ".")
            if not mark and largest < 1000:  # `decimal_mark` asks only whether a whole number has four digits
                largest = np.fmax.reduce(numbers[rows], axis=None, initial=largest)
    if in_doubt and not mark:
        seen = np.concatenate([*(cells.ravel() for _, cells in in_doubt), [f"{largest:.0f}"]])
        mark = decimal_mark(seen, table.separator, decimal, table.name)
    for rows, cells in in_doubt:
        numbers[rows] = to_numbers(cells, mark or ".")
    numbers = keep_rows(numbers, np.arange(n_rows) < filled) if by_column else numbers[:filled]
    all_lines = np.concatenate(lines)
    text = _joined(table, texts, list(map(len, lines)))
    return Body(table.name, numbers, text, all_lines, lambda i, k: _cell(table, all_lines[i], columns[k]), mark or ".")


def keep_rows(numbers: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """`numbers[keep]`, in the same memory if the numbers of each column lie together."""
    return keep_columns(numbers.T, keep).T if numbers.flags.f_contiguous and keep.any() else numbers[keep]


def _head(table: Table, positions: np.ndarray) -> _Part:
    is_count = np.isin(table.positions, positions)
    others = dict(zip(table.positions[~is_count], table.cells[:, ~is_count].T, strict=True))
    return _Part(table.lines, table.cells[:, is_count], others)


def _part(block: Block, positions: np.ndarray, mark: str | None) -> _Part:
    if typed := block.typed(positions, mark):
        return _Part(np.arange(block.lines.start, block.lines.stop), *typed)
    cells = block.cells()
    rows = np.flatnonzero((cells != "").any(axis=1))
    cells = np.pad(cells[rows], [(0, 0), (0, max(positions[-1] + 1 - cells.shape[1], 0))], constant_values="")
    others = {j: cells[:, j].copy() for j in np.setdiff1d(np.arange(cells.shape[1]), positions)}
    return _Part(block.lines.start + rows, cells[:, positions], others)


def _joined(table: Table, parts: list[dict[int, np.ndarray]], sizes: list[int]) -> dict[int, np.ndarray]:
    late = {j for part in parts for j, cells in part.items() if j not in parts[0] and any(cells)}
    columns = {position: j for j, position in enumerate([*table.positions, *sorted(late)])}
    return {
        columns[position]: np.concatenate(
            [part.get(position, np.full(size, "", dtype=object)) for part, size in zip(parts, sizes, strict=True)]
        )
        for position in [*parts[0], *sorted(late)]
    }


def _cell(table: Table, line: int, column: int) -> str:
    for block in table.rest:
        if int(line) in block.lines:
            row, position = block.cells()[line - block.lines.start], table.positions[column]
            return row[position] if position < len(row) else ""
    return table.cells[table.lines == line, column][0]
