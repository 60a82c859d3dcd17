"""Formats that declare their own layout and size: GCT, and GEO's series matrix, which is a sample sheet too."""

import re
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ruv_sc._errors import InputError, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._table import Table, unused_name
from ruv_sc.io._text.cells import HEAD

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_ID = "geo_accession"


@dataclass(frozen=True)
class Declared:
    """What a file says of itself; its header is its first row once the declarations are taken off."""

    n_genes: int | None
    n_samples: int | None
    n_leading: int  # columns ahead of the samples

    def verify(self, name: str, n_genes: int, n_samples: int) -> None:
        for what, declared, found in (("genes", self.n_genes, n_genes), ("samples", self.n_samples, n_samples)):
            if declared is not None and declared != found:
                warn(notices.declared_size_differs(name, what, declared, found))


def is_series_matrix(table: Table) -> bool:
    return any(re.match("!S(?:eries|ample)_", cell) for cell in table.cells[:3, 0])


def without_declarations(table: Table) -> tuple[Table, Declared | None]:
    """Return the table from its header on, and what the file declares, if it is in one of these formats."""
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


def series_samples(table: Table) -> Table:
    """Return a series matrix with samples in rows. A characteristic "treatment: drug" gives a column "treatment"."""
    fields = [(row[0].removeprefix("!Sample_"), row[1:]) for row in table.cells if row[0].startswith("!Sample_")]
    if (accessions := dict(fields).get(_ID)) is None:
        cause = f"{table.name} is a GEO series matrix with no line !Sample_{_ID}."
        raise InputError(cause, "Download it again, whole.")
    samples: list[dict[str, str]] = []
    for j in np.flatnonzero(accessions != ""):
        sample = {_ID: accessions[j]}
        for field, cells in fields:
            # A sample that lacks a characteristic has its later ones a line higher, so each cell names its own.
            key, value = _key_and_value(field, cells[j])
            if value and field != _ID:
                sample[unused_name(key, sample)] = value
        samples.append(sample)
    header = list(dict.fromkeys(key for sample in samples for key in sample))
    cells = np.array([header, *([sample.get(key, "") for key in header] for sample in samples)], dtype=object)
    return Table(table.name, cells, np.arange(len(cells)), np.arange(len(header)))


def _key_and_value(field: str, cell: str) -> tuple[str, str]:
    is_keyed = field.startswith("characteristics") or (field == "description" and cell.startswith("Library name:"))
    if is_keyed and (found := re.fullmatch(r"([^:]+?) *:\s*(.*)", cell, re.DOTALL)):
        return found[1] + ("_ch2" if field.endswith("_ch2") else ""), found[2]
    return field.removesuffix("_ch1"), cell
