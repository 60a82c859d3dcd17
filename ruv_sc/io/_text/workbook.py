"""The cells of an .xlsx workbook, as text."""

import warnings
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError, suggest, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._bytes import check_expansion, require_memory_to_read
from ruv_sc.io._text.cells import as_cells, as_text

MAX_CELLS = 50_000_000
_MAX_ROWS = 2**20  # Excel's own limit


def read_workbook(data: bytes, path: Path, sheet: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of the named sheet, or of the first that holds a table, and their rows' numbers."""
    with warnings.catch_warnings():
        # openpyxl remarks on styles, extensions and impossible dates; a cell that matters is reported where it is used.
        warnings.filterwarnings("ignore", module="openpyxl")
        frame = _sheet(data, path, sheet)
    return as_cells(frame.to_numpy(dtype=object)), frame.index.to_numpy()


def _sheet(data: bytes, path: Path, sheet: str | None) -> pd.DataFrame:
    # pandas.read_excel pads a sheet out to its farthest cell before that can be counted, and hides error cells.
    from openpyxl import load_workbook

    try:
        members = zipfile.ZipFile(BytesIO(data)).infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError(f"{path} is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx.")
        # zipfile never hands out more than a member declares.
        unpacked = sum(member.file_size for member in members)
        check_expansion(len(data), unpacked, path)
        require_memory_to_read(4 * unpacked, path)
        book = load_workbook(BytesIO(data), read_only=True, data_only=True, keep_links=False)
        if sheet is None:
            return _first_table({s.title: _cells(s, path) for s in book if s.sheet_state == "visible"}, path)
        if sheet not in book.sheetnames:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
        return _cells(book[sheet], path)
    except (InputError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path} is a damaged workbook ({error}). Save it again, as .xlsx or CSV.") from None


def _first_table(sheets: dict[str, pd.DataFrame], path: Path) -> pd.DataFrame:
    names = [name for name, cells in sheets.items() if ((cells != "").sum(axis=1) > 1).sum() > 1]
    names = names or sorted((name for name in sheets if sheets[name].size), key=lambda name: -sheets[name].size)
    if len(names) > 1:
        warn(notices.several_sheets(str(path), names[0], names[1:]))
    return sheets[names[0]] if names else pd.DataFrame()


def _cells(sheet: Any, path: Path) -> pd.DataFrame:
    sheet.reset_dimensions()  # some programs declare a wrong size
    rows, width, seen = {}, 0, 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(row)
        if row.count(None) < len(row):
            rows[number] = [as_text(value) for value in row]
            width = max(width, len(row))
        if number > _MAX_ROWS or max(seen, len(rows) * width) > MAX_CELLS:
            raise InputError(
                f"The sheet {sheet.title!r} of {path} is past the limit of {MAX_CELLS:,} cells or {_MAX_ROWS:,} "
                "rows. Delete stray cells far from the table, or save it as CSV."
            )
    require_memory_to_read(64 * len(rows) * width, path)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows.values()], index=list(rows), dtype=object)
