"""The rows of a count table: their numbers, which of them are genes, and what those are called."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ruv_sc._data.appearance import cannot_be_counts
from ruv_sc._data.matrix import keep_columns
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import files as notices
from ruv_sc._runtime.workers import progress
from ruv_sc.io._bytes import require_memory_to_read
from ruv_sc.io._table import Table, column_names
from ruv_sc.io._text import numerals
from ruv_sc.io._text.cells import HEAD, Block
from ruv_sc.io._text.headings import ID_HEADING, LOCUS, SHORT_STATISTICS, describe_genes

_ROWS_IN_CACHE = 256  # while rows are turned into columns
_ROWS_TO_JUDGE = 5000  # whether a table with gaps holds counts
_BLOCK_WORK = 15_000_000  # bytes to read a block of plain numbers
_SUMMARY = re.compile(
    r"(?:__)?(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)"
)
_TOTAL = re.compile(r"(?:grand |column )?totals?(?: counts| reads)?:?|sum:?|summe|gesamt|library.size", re.IGNORECASE)
_NO_FEATURE = ("__no_feature", "no_feature", "N_noFeature")


@dataclass(frozen=True)
class Body:
    """All the rows below a header, with the counts as numbers and the other columns as text."""

    name: str
    numbers: np.ndarray  # rows × columns of counts; NaN where there is no number
    text: dict[int, np.ndarray]  # by column of the table; those past its last are empty in its first rows
    lines: np.ndarray  # each row's number in the file
    cell: Callable[[int, int], str]  # what the file has for an element of `numbers`
    mark: str  # the decimal mark
    unit: str = "row"  # what `lines` counts in the file
    gaps: np.ndarray | None = None  # like `numbers`; the cells that say that there is no value, if any do


@dataclass(frozen=True)
class _Part:
    lines: np.ndarray
    counts: np.ndarray  # numbers, or text still
    text: dict[int, np.ndarray]  # by position in the file


def read_body(table: Table, columns: Sequence[int], decimal: str | None, *, by_column: bool = True) -> Body:
    """Read `columns`, which are in rising order, as numbers. With `by_column`, each column is contiguous in memory."""
    positions, n_rows, n_others = table.positions[columns], table.most_rows, len(table.positions) - len(columns)
    # The numbers, and masks of them for the checks; a string and a few references for each other cell.
    need = n_rows * (10 * len(columns) + 150 * n_others + 100) + _BLOCK_WORK * bool(table.rest)
    require_memory_to_read(need, table.name)
    numbers = np.empty((n_rows, len(columns)), order="F" if by_column else "C")
    lines, texts, filled = [], [], 0
    mark: str | None = None
    in_doubt: list[tuple[slice, np.ndarray]] = []  # text that must wait for a number that shows the decimal mark
    largest, gaps = 0.0, None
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
                if (own := numerals.are_gaps(part.counts)).any():
                    gaps = np.zeros(numbers.shape, bool) if gaps is None else gaps
                    gaps[rows] = own
                mark, doubtful = (mark, []) if mark else numerals.shown_mark(part.counts)
                if doubtful and not mark:
                    in_doubt.append((rows, part.counts))
                    continue
                numbers[rows] = numerals.to_numbers(part.counts, mark or ".")
            if not mark and largest < 1000:  # `decimal_mark` asks only whether a whole number has four digits
                largest = np.fmax.reduce(numbers[rows], axis=None, initial=largest)
    if in_doubt and not mark:
        seen = np.concatenate([*(cells.ravel() for _, cells in in_doubt), [f"{largest:.0f}"]])
        mark = numerals.decimal_mark(seen, table.separator, decimal, table.name)
    for rows, cells in in_doubt:
        numbers[rows] = numerals.to_numbers(cells, mark or ".")
    numbers = keep_rows(numbers, np.arange(n_rows) < filled) if by_column else numbers[:filled]
    all_lines = np.concatenate(lines)
    text = _joined(table, texts, list(map(len, lines)))
    if gaps is not None and table.cut_short:
        gaps[filled - 1, -1] = False
    body = Body(table.name, numbers, text, all_lines, lambda i, k: _cell(table, all_lines[i], columns[k]), mark or ".")
    return body if gaps is None else replace(body, gaps=gaps[:filled])


def keep_rows(numbers: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return `numbers[keep]`, in the same memory if each column is contiguous."""
    return keep_columns(numbers.T, keep).T if numbers.flags.f_contiguous and keep.any() else numbers[keep]


def _head(table: Table, positions: np.ndarray) -> _Part:
    """Return the rows that the table already holds as text. `positions` are those of the counts in the file."""
    is_count = np.isin(table.positions, positions)
    others = dict(zip(table.positions[~is_count], table.cells[:, ~is_count].T, strict=True))
    return _Part(table.lines, table.cells[:, is_count], others)


def _part(block: Block, positions: np.ndarray, mark: str | None) -> _Part:
    """Return the block's rows that hold anything, with the counts as numbers if all are plain."""
    if typed := block.typed(positions, mark):
        return _Part(np.arange(block.lines.start, block.lines.stop), *typed)
    cells = block.cells()
    rows = np.flatnonzero((cells != "").any(axis=1))
    cells = np.pad(cells[rows], [(0, 0), (0, max(positions[-1] + 1 - cells.shape[1], 0))], constant_values="")
    others = {j: cells[:, j].copy() for j in np.setdiff1d(np.arange(cells.shape[1]), positions)}
    return _Part(block.lines.start + rows, cells[:, positions], others)


def _joined(table: Table, parts: list[dict[int, np.ndarray]], sizes: list[int]) -> dict[int, np.ndarray]:
    """Return each column of text whole, including those that are empty in the first rows."""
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


@dataclass(frozen=True)
class GeneCounts:
    var: pd.DataFrame
    counts: np.ndarray  # genes × columns
    outside: np.ndarray | None = None  # each column's reads in no gene, if the file tells
    lengths: np.ndarray | None = None  # like `counts`


def first_numbers(table: Table) -> tuple[int, np.ndarray]:
    """Return the first row that looks like counts, and which columns mostly hold numbers."""
    numeric = numerals.look_numeric(table.cells[:HEAD])
    some = numeric[numeric.any(axis=1)]
    columns = 2 * some.sum(axis=0) >= max(len(some), 1)
    rows = np.flatnonzero(2 * numeric[:, columns].sum(axis=1) > columns.sum())
    if not rows.size:
        raise InputError(
            f"{table.name} holds no counts: it starts with {preview(table.cells[0])}. Give a table with one name and "
            "its numbers in each row, separated by tabs, commas or semicolons."
        )
    return int(rows[0]), columns


def name_column(body: Table, header: Sequence[str], free: Sequence[int]) -> int:
    """Return the column that names the genes, from among the `free` ones, which are not counts."""
    head = body.cells[:HEAD]
    free = [j for j in free if not LOCUS.fullmatch(header[j])]
    numeric = dict(zip(free, numerals.look_numeric(head[:, free]).mean(axis=0) > 0.5, strict=True))
    text = [j for j in free if not numeric[j]]
    headed = [j for j in free if ID_HEADING.fullmatch(header[j])]
    ids = list(head[:, 0])
    numbering = any(ids == [str(i + start) for i in range(len(ids))] for start in (0, 1))
    if numbering and header[0].lower() == "id" and headed[1:] and len(ids) > 2:  # as in GTEx's tables
        return headed[1]
    if free[:1] == [0] and numeric[0] and 0 not in headed:
        alone = not headed + text
        # Numeric IDs, as opposed to R's row numbers or the counts of a sample that the sheet lacks.
        numbering |= any(not re.search("symbol|name", header[j], re.IGNORECASE) for j in headed)
        if (alone and len(set(ids)) == len(ids)) if header[0] else (alone or not numbering):
            return 0
    if not (found := [j for j in text if j == 0] + headed + text):
        raise InputError(f"{body.name} has no column of gene names. Add one as the first column, headed 'gene'.")
    return found[0]


def read_genes(
    body: Body,
    header: Sequence[str],
    key: int,
    samples: Sequence[str],
    ignored: Collection[int] = (),
    *,
    may_be_missing: bool | None = False,
) -> GeneCounts:
    """Return the counts of `samples`, without the rows that are not genes. The other columns describe the genes.

    If it is not known whether values `may_be_missing`, they may where the others cannot be counts.
    """
    names, counts = body.text[key], body.numbers
    keep = ~_matches(_SUMMARY, names)
    outside = next((counts[i].copy() for i in np.flatnonzero(~keep) if names[i] in _NO_FEATURE), None)
    for i in np.flatnonzero(np.isnan(counts[:, 0])):
        if names[i][:1] in "#" and np.isnan(counts[i]).all():  # a remark
            keep[i] = False
    keep &= ~_totals(body, names, keep)
    if not keep.any():
        raise InputError(f"{body.name} has no genes below its header.", "Check the step that wrote it.")
    if may_be_missing is None and body.gaps is not None:
        may_be_missing = cannot_be_counts(counts[np.flatnonzero(keep)[:_ROWS_TO_JUDGE]])
    _check_numbers(body, names, samples, keep, bool(may_be_missing))
    if (nameless := keep & (names == "")).any():
        raise InputError(
            f"{body.unit.title()} {body.lines[nameless][0]} of {body.name} has counts but no gene name.",
            "Name it or delete it.",
        )
    headings = {j: header[j] if j < len(header) else "" for j in range(max(len(header), max(body.text) + 1))}
    headings = {j: heading for j, heading in headings.items() if j not in ignored}
    titles = dict(zip(headings, column_names(headings.values()), strict=True))
    described = [j for j in body.text if j != key and j not in ignored]
    var = pd.DataFrame(
        {titles[j]: _annotation(body.text[j][keep], headings[j], body.mark) for j in described},
        index=pd.Index(list(names[keep])),
    )
    return GeneCounts(var, keep_rows(counts, keep), outside)


def _matches(pattern: re.Pattern[str], names: np.ndarray) -> np.ndarray:
    return np.fromiter(map(bool, map(pattern.fullmatch, names)), bool, len(names))


def _totals(body: Body, names: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return which rows are totals, by their names or as the sum of all above, and warn of them."""
    found = keep & _matches(_TOTAL, names)
    if keep.sum() > 10:
        last = np.flatnonzero(keep)[-1]

        def is_sum(numbers: np.ndarray) -> bool:
            return np.allclose(numbers[last], numbers[:last].sum(axis=0, where=keep[:last, None]), rtol=1e-6, atol=0)

        if is_sum(body.numbers[:, :1]) and is_sum(body.numbers):  # one column nearly always tells
            found[last] |= (((body.numbers != 0) & keep[:, None]).sum(axis=0) > 5).all()
    if found.any():
        warn(notices.total_row(body.name, list(names[found])))
    return found


def _check_numbers(
    body: Body, names: np.ndarray, samples: Sequence[str], keep: np.ndarray, may_be_missing: bool
) -> None:
    bad = np.isnan(body.numbers)
    if may_be_missing and body.gaps is not None:
        bad &= ~body.gaps | bad[keep].all(axis=0)  # a sample without any value is a slip
    bad[~keep] = False
    if not bad.any():
        return
    i = int(np.argmax(bad.any(axis=1)))
    k = int(np.argmax(bad[i]))
    cell, title = body.cell(i, k), samples[k]
    if damage := numerals.spreadsheet_damage(cell):
        advice = notices.SPREADSHEET_ADVICE[damage]
    elif bad[i].all() and len(samples) > 1:
        advice = "If that is not a gene, delete it; otherwise fill in its counts."
    elif bad[keep, k].all() and len(samples) > 1:
        advice = "No gene has a count for that sample. Fill them in, or delete the sample."
    elif not cell and re.search(r"\.xls[xm](?:::|$)", body.name, re.IGNORECASE):
        advice = "Write 0 if no reads were counted. A formula has no value until a spreadsheet has saved the workbook."
    elif cell.lower() in numerals.MISSING:
        advice = "Write 0 if no reads were counted, or delete the gene. A file that was cut short must be copied again."
        advice += "" if may_be_missing else " If these are intensities, say so with transform='intensities'."
    elif numerals.look_numeric(np.array([cell], dtype=object))[0]:
        advice = "Write all numbers with the same decimal mark."
    elif may_be_missing:
        advice = "If it means that nothing was measured, leave such cells empty or write NA."
    else:
        advice = "Put the number there, or delete the gene."
    raise InputError(
        f"{body.name} has {repr(cell) if cell else 'an empty cell'} where a count should be, "
        f"in {body.unit} {body.lines[i]} ({preview([names[i], title] if title else [names[i]])})"
        f"{f', and {bad.sum() - 1:,} more such cells' if bad.sum() > 1 else ''}.",
        advice,
    )


def _annotation(cells: np.ndarray, heading: str, mark: str) -> np.ndarray | list[str]:
    """Return positions, lengths and statistics as numbers. Names stay text, even if they are made of digits."""
    if re.search(r"chr|name|entrez|id(?![a-z])|accession", heading, re.IGNORECASE):
        return list(cells)
    is_locus = bool(LOCUS.fullmatch(heading))
    if is_locus or describe_genes([heading])[0] or heading in SHORT_STATISTICS:
        values = numerals.to_numbers(cells, mark)
        gaps = {cell.lower() for cell in cells[np.isnan(values)]}
        if gaps <= (set() if is_locus else numerals.MISSING):
            return values if is_locus and mark in "".join(cells) else numerals.whole_if_possible(values)
    return list(cells)


def check_gene_names(names: pd.Index, origin: str) -> None:
    dates = list(filter(numerals.DATE.fullmatch, texts := names.tolist()))
    numbers = list(filter(str.isdecimal, texts))
    if 10 * len(numbers) < len(names):  # among symbols, the number of a day from 1998 to 2036
        dates += [name for name in numbers if len(name) == 5 and 36_000 < int(name) < 50_000]
    if dates:
        warn(notices.genes_like_dates(origin, dates))
    elif names.has_duplicates:
        warn(notices.genes_repeated(origin, list(names[names.duplicated()].unique())))
