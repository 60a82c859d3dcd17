"""Formats that declare their own layout and size: GCT, and the table of a GEO series matrix."""

import re
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ruv_sc._errors import DataWarning, InputError, warn
from ruv_sc.io._cells import HEAD
from ruv_sc.io._table import Table

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"


@dataclass(frozen=True)
class Declared:
    """What a file says of itself; its header is its first row once the declarations are taken off."""

    n_genes: int | None
    n_samples: int | None
    n_leading: int  # columns ahead of the samples

    def verify(self, name: str, n_genes: int, n_samples: int) -> None:
        for what, declared, held in (("genes", self.n_genes, n_genes), ("samples", self.n_samples, n_samples)):
            if declared not in (None, held):
                warn(f"{name} declares {declared} {what} but holds {held}.", DataWarning, "Check that it is complete.")


def is_series_matrix(table: Table) -> bool:
    return any(re.match("!S(?:eries|ample)_", cell) for cell in table.cells[:3, 0])


def without_declarations(table: Table) -> tuple[Table, Declared | None]:
    if is_series_matrix(table):
        return _series_table(table.whole())
    if table.cells[0, 0] not in ("#1.2", "#1.3") or len(table.cells) < 3:
        return table, None
    sizes = list(map(int, takewhile(str.isdecimal, " ".join(table.cells[1]).split())))
    if len(sizes) < 2:
        return (table.rows(slice(2, None)), Declared(sizes[0], None, 1)) if sizes else (table, None)
    # Version 1.3 adds the number of columns that describe the genes, and of rows that describe the samples.
    n_genes, n_samples, n_columns, n_rows = [*sizes, *[1, 0][len(sizes) - 2 :]][:4]
    table = table.whole() if 3 + n_rows + HEAD > len(table.cells) and n_rows else table
    return table.rows(np.r_[2, 3 + n_rows : len(table.cells)]), Declared(n_genes, n_samples, 1 + n_columns)


def _series_table(table: Table) -> tuple[Table, Declared]:
    first = list(table.cells[:, 0])
    if _BEGIN not in first or _END not in first:
        raise InputError(f"{table.name} is a GEO series matrix that was cut short.", "Download it again.")
    if first.index(_END) - first.index(_BEGIN) <= 2:
        raise InputError(
            f"{table.name} is a GEO series matrix that describes the samples but holds no counts.",
            "Give it as the sample sheet. The counts are among the study's supplementary files.",
        )
    sizes = set(table.cells[table.cells[:, 0] == "!Sample_data_row_count", 1:].ravel()) - {""}
    n_genes = int(max(sizes, key=int)) if sizes and all(map(str.isdecimal, sizes)) else None
    table = table.rows(slice(first.index(_BEGIN) + 1, first.index(_END)))
    return table, Declared(n_genes, int((table.cells[0] != "").sum()) - 1, 1)
