"""Delimited text: its separator, and its lines as cells or as numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO, StringIO
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError
from ruv_sc.io._bytes import TOO_LARGE, require_memory_to_read
from ruv_sc.io._text.cells import HEAD, Typed, as_cells, head_rows

MAX_LINES = 5_000_000
MAX_COLUMNS = 200_000
_BLOCK_BYTES = 2**20
_REFUSES_FRACTIONS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"  # an older one cuts them to integers
_FILLED_LINE = re.compile(rb'^(?!#)[ \t,;"]*+[^\n].*', re.MULTILINE)
_QUOTED = r'"(?:[^"]|"")*+"'
_R_WRITES_BARE = r"NA|NaN|TRUE|FALSE|-?Inf|[-+\d.,:e ]*"


@dataclass(frozen=True)
class Lines:
    """A `Block` of a text file."""

    name: str
    data: memoryview  # UTF-8
    lines: range
    separator: str

    def cells(self) -> np.ndarray:
        return _split(_without_fences(str(self.data, "utf-8")), self.separator, self.name, self.lines.start)

    def typed(self, columns: np.ndarray, mark: str | None) -> Typed | None:
        text = str(self.data, "utf-8")
        if self.separator == " " or ('"' in text and re.search(f'[{self.separator}\n] +"', "\n" + text)):
            return None  # NumPy does not skip spaces ahead of a field
        lines = text.split("\n")
        if not lines[0] or (width := _widths(lines[:1], self.separator)[0]) <= columns[-1] or width > MAX_COLUMNS:
            return None
        try:
            numbers, others = _parse(lines, self.separator, np.isin(np.arange(width), columns))
        except ValueError:
            return None
        if len(numbers) != len(lines) or ('"' in text and text.count('"') % 2):
            return None
        if numbers.dtype.kind == "f":
            # A point among the numbers may mean thousands, unless it is known to be the decimal mark.
            in_doubt = mark != "." and text.count(".") > sum("".join(cells).count(".") for cells in others.values())
            if in_doubt or not np.isfinite(numbers).all():
                return None
        return numbers, {j: as_cells(cells) for j, cells in others.items()}


def _parse(lines: list[str], separator: str, is_count: np.ndarray) -> Typed:
    """Return the counts, exactly as `float` would read them, and the other columns as text; or raise `ValueError`."""
    runs = list(pairwise([0, *np.flatnonzero(np.diff(is_count)) + 1, len(is_count)]))  # of columns of one kind

    def load(number: type) -> Typed:
        row = np.dtype([(str(start), number if is_count[start] else object, (stop - start,)) for start, stop in runs])
        rows = np.loadtxt(lines, row, delimiter=separator, comments=None, quotechar='"', ndmin=1)
        counts = [rows[str(start)] for start, _ in runs if is_count[start]]
        others = [column for start, _ in runs if not is_count[start] for column in rows[str(start)].T]
        text = dict(zip(np.flatnonzero(~is_count).tolist(), others, strict=True))
        return counts[0] if len(counts) == 1 else np.hstack(counts), text

    if _REFUSES_FRACTIONS:
        with suppress(ValueError):
            return load(np.int64)  # in little over half the time
    return load(np.float64)


def split_text(data: bytes, name: str, *, bare_na: bool) -> tuple[np.ndarray, str, dict[int, int], list[Lines]]:
    """Return the first rows as cells, the separator, the first and last lines' numbers of fields, and the others.

    With `bare_na`, an NA without quotation marks is an empty cell if the file quotes all its text, as R does.
    """
    if (n_lines := _count(data, b"\n")) > MAX_LINES:
        cause = f"{name} has {n_lines:,} lines; the limit is {MAX_LINES:,}."
        raise InputError(cause, "Is it a table of genes or samples?")
    end = len(data) if bare_na else _end_of_head(data)
    text = str(memoryview(data)[:end], "utf-8")
    declared = re.match(r'"?sep=([,;\t| ])"?[,;\t]*(?=\n)', text)
    lines = _without_fences(text[declared.end() if declared else 0 :]).split("\n")
    separator = declared[1] if declared else _separator(lines)
    n_comments = _n_comments(lines, separator)
    lines[:n_comments] = [""] * n_comments
    text = "\n".join(lines)
    cells = _split(_without_r_missing(text, separator) if bare_na else text, separator, name, 1)
    widths = dict(enumerate(_widths(lines[:HEAD], separator), 1))
    stop = len(data) - data.endswith(b"\n")
    last = str(data[data.rfind(b"\n", 0, stop) + 1 : stop], "utf-8")
    widths.setdefault(n_lines + (stop == len(data)), _widths([last], separator)[0])
    return cells, separator, widths, list(_blocks(data, end + 1, len(lines) + 1, separator, name))


def _count(data: bytes, byte: bytes, start: int = 0, end: int | None = None) -> int:
    """Return what `data.count` would, several times as fast."""
    codes = np.frombuffer(data, np.uint8)[start:end]
    pieces = np.array_split(codes, len(codes) // _BLOCK_BYTES + 1)
    return sum(int(np.count_nonzero(piece == byte[0])) for piece in pieces)


def _end_of_head(data: bytes) -> int:
    width = 1
    for n, line in enumerate(_FILLED_LINE.finditer(data), 1):
        width = max(width, *map(line[0].count, b"\t,;"))
        if n >= head_rows(width):
            return _end_of_row(data, 0, line.end())
    return len(data)


def _end_of_row(data: bytes, start: int, near: int) -> int:
    """Return the first line end from `near` on that is outside quotation marks. One that never closes is ignored."""
    first = end = found if (found := data.find(b"\n", near)) >= 0 else len(data)
    n_marks = _count(data, b'"', start, end)
    while n_marks % 2:
        if (later := data.find(b"\n", end + 1, first + _BLOCK_BYTES)) < 0:
            return len(data) if len(data) <= first + _BLOCK_BYTES else first
        n_marks, end = n_marks + data.count(b'"', end, later), later
    return end


def _blocks(data: bytes, start: int, line: int, separator: str, name: str) -> Iterator[Lines]:
    stop = len(data) - data.endswith(b"\n")
    # The work on one block takes little memory beside the whole.
    size = min(max(len(data) // 32, _BLOCK_BYTES), 8 * _BLOCK_BYTES)
    while start < stop:
        end = min(_end_of_row(data, start, start + size), stop)
        n_lines = _count(data, b"\n", start, end) + 1
        yield Lines(name, memoryview(data)[start:end], range(line, line + n_lines), separator)
        start, line = end + 1, line + n_lines


def _without_fences(text: str) -> str:
    """Return the text without the lines of ``` that surround a table copied from Markdown."""
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text


def _without_r_missing(text: str, separator: str) -> str:
    """Return the text with each bare NA emptied, if R seems to have written it."""
    if not text.lstrip("\n").startswith('"') or "NA" not in text:
        return text
    edge = re.escape(separator) + "\n"
    bare = set(re.split(f"[{edge}]", re.sub(_QUOTED, "", text)))
    if not all(re.fullmatch(_R_WRITES_BARE, field) for field in bare):
        return text
    return re.sub(f"({_QUOTED})|(?<![^{edge}])NA(?![^{edge}])", lambda found: found[1] or '""', text)


def _split(text: str, separator: str, name: str, first_line: int) -> np.ndarray:
    """Return a row of cells for each line, even a blank one."""
    lines = text.split("\n")
    fields = [line.count(separator) + 1 for line in lines]
    if (width := max(fields)) > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_COLUMNS:,}.", TOO_LARGE)
    n_lines, width = len(lines), max(width, *_widths(lines[:HEAD], separator))
    # Measured: each cell is held in several arrays at once, and each field may be a new string.
    require_memory_to_read(64 * n_lines * width + 100 * sum(fields) + 4 * len(text), name)
    del lines
    try:
        # A full row 0 fixes the width.
        frame = pd.read_csv(
            BytesIO((separator.join(['""'] * width) + "\n" + text).encode()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        row = re.search(r"(?:row|line) (\d+)", str(error))
        raise _open_quote(name, first_line + (int(row[1]) - 1 if row else 0)) from None
    cells = frame.to_numpy(dtype=object)[1:]
    if len(cells) < text.count("\n") + (not text.endswith("\n")) and width > 1:
        for line, row_cells in enumerate(cells, first_line):
            if any("\n" in cell and cell.count(separator) >= width - 1 for cell in row_cells):
                raise _open_quote(name, line)
    return as_cells(cells)


def _n_comments(lines: list[str], separator: str) -> int:
    """Count the opening lines that start with #, but for GCT's version and a last one that may be the header."""
    n = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), 0)
    if n == 0 or re.match(r"#1\.[23]\b", lines[0]):
        return 0
    if lines[n - 1].count(separator) != (n_separators := lines[n].count(separator)):
        return n
    # A header such as #SampleID may stand above QIIME's line of types, or above rows that are commented out.
    while n > 1 and lines[n - 2].count(separator) == n_separators > 0 and _is_row(lines[n - 2], separator):
        n -= 1
    return n - 1


def _is_row(comment: str, separator: str) -> bool:
    return not comment.startswith(("# ", "##")) and all(comment[1:].strip("\r\n").split(separator))


def _open_quote(name: str, line: object) -> InputError:
    return InputError(
        f'A quotation mark (") near line {line} of {name} runs on over later lines.', "Remove or close it."
    )


def _widths(lines: list[str], separator: str) -> list[int]:
    """Return each line's number of fields."""
    # Long fields, such as the exons of a gene, would pass the csv module's limit.
    long_field = re.compile(f'[^"{separator}]{{1000,}}')
    text = StringIO("\n".join(long_field.sub("x", line) for line in lines))
    try:
        return [len(row) for row in csv.reader(text, delimiter=separator, skipinitialspace=True)] or [1]
    except csv.Error:
        return [line.count(separator) + 1 for line in lines]


def _separator(lines: list[str]) -> str:
    """Return the separator that splits most lines alike. In a tie the comma loses, since it may be a decimal comma."""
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
