"""The command's results as an Excel workbook, with a sheet for each comparison."""

import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

import ruv_sc
from ruv_sc._results import storage
from ruv_sc._runtime.workers import progress

_MARK = b"ruv-sc"  # the archive's comment, which a spreadsheet drops when it saves the file
_LONGEST_NAME, _MOST_ROWS = 31, 2**20 - 1  # that Excel allows a sheet
_NOT_IN_NAMES = re.compile(r"[\\/?*:\[\]]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def sheets(out: AnnData, table: pd.DataFrame, gene_sets: pd.DataFrame | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the rows of `table` for each comparison, with a label. A term's test of any change comes first."""
    terms = storage.read_terms(out, None)
    by = [name for name in ("term", "group", "contrast") if name in table]
    rows = {own if isinstance(own, tuple) else (own,): at for own, at in table.groupby(by).indices.items()}
    for result in terms:
        term, at = result.params["term"], result.params.get("at", "")
        if result.has_joint_test:
            joint = ruv_sc.get.joint_test(out)
            yield "any change" + f" {term}" * (len(terms) > 1), joint[joint["term"] == term + at]
        for group, contrast in zip(result.tests["group"], result.tests["contrast"], strict=True):
            names = {"term": term, "group": group, "contrast": contrast}
            if (own := rows.get(tuple(names[name] for name in by))) is not None:
                yield _label(group, contrast.removesuffix(at)), table.iloc[own]
    if gene_sets is not None:
        yield "gene sets", gene_sets.iloc[:_MOST_ROWS]


def _label(group: str, contrast: str) -> str:
    """Return both names, with the group's cut short before the contrast's is. An interaction keeps only its levels."""
    if len(levels := re.findall(r"\[([^\]]*)\](?::|$)", contrast)) > 1:
        contrast = " × ".join(levels)
    return f"{group[: max(_LONGEST_NAME - 1 - len(contrast), 12)]} {contrast}".strip()


def sheet_name(label: str, taken: Iterable[str]) -> str:
    """Return the label as a name that Excel accepts: short, without some signs, and unlike the others in any case."""
    used = {"history", *(name.casefold() for name in taken)}  # Excel keeps that name for itself
    plain = " ".join(_NOT_IN_NAMES.sub(" ", _NOT_IN_XML.sub(" ", label)).split())

    def numbered(number: int) -> str:
        ending = f" ({number})" * (number > 1)
        start = plain.encode("utf-16-le")[: 2 * (_LONGEST_NAME - len(ending))]  # an emoji counts twice
        return (start.decode("utf-16-le", "ignore").strip("' ") or "results") + ending

    return next(name for name in map(numbered, range(1, len(used) + 2)) if name.casefold() not in used)


def write_workbook(labelled: Iterable[tuple[str, pd.DataFrame]], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: object) -> object:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", value))
        text.data_type, text.number_format = "s", "@"  # no formula, and no date even when it is edited
        return text

    book = Workbook(write_only=True)
    for label, table in labelled:
        sheet = book.create_sheet(sheet_name(label, book.sheetnames))
        sheet.freeze_panes = "B2"
        for number, name in enumerate(table.columns, 1):
            sheet.column_dimensions[get_column_letter(number)].width = max(len(name) + 2, 18 if number == 1 else 12)
        sheet.append([cell(sheet, name) for name in table.columns])
        with progress(len(table), f"Writing {sheet.title}") as advance:
            for row in table.itertuples(index=False, name=None):
                sheet.append([cell(sheet, value) for value in row])
                advance(1)
        sheet.close()  # or each would keep a file open
    book.save(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = _MARK


def is_as_written(path: Path) -> bool:
    """Return whether this is a workbook of the command's that nobody has edited."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == _MARK
    return False
