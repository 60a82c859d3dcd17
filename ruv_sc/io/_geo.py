"""A GEO series matrix as a sample sheet. It has a row for each field, and a column for each sample."""

import re
from itertools import count

import numpy as np

from ruv_sc._errors import InputError
from ruv_sc.io._table import Table

_FIRST = "geo_accession"


def series_samples(table: Table) -> Table:
    """A row for each sample. A characteristic such as "treatment: drug" becomes a column "treatment"."""
    fields = [(row[0].removeprefix("!Sample_"), row[1:]) for row in table.cells if row[0].startswith("!Sample_")]
    if (accessions := dict(fields).get(_FIRST)) is None:
        raise InputError(
            f"{table.name} is a GEO series matrix with no line !Sample_{_FIRST}.", "Download it again, whole."
        )
    samples: list[dict[str, str]] = []
    for j in np.flatnonzero(accessions != ""):
        sample = {_FIRST: accessions[j]}
        for field, cells in fields:
            # A sample that lacks a characteristic has its later ones a line higher, so each cell names its own.
            key, value = _key_and_value(field, cells[j])
            if value and field != _FIRST:
                titles = (f"{key}.{repeat}" if repeat else key for repeat in count())
                sample[next(title for title in titles if title not in sample)] = value
        samples.append(sample)
    header = list(dict.fromkeys(key for sample in samples for key in sample))
    cells = np.array([header, *([sample.get(key, "") for key in header] for sample in samples)], dtype=object)
    return Table(table.name, cells, np.arange(len(cells)), np.arange(len(header)))


def _key_and_value(field: str, cell: str) -> tuple[str, str]:
    is_keyed = field.startswith("characteristics") or (field == "description" and cell.startswith("Library name:"))
    if is_keyed and (found := re.fullmatch(r"([^:]+?) *:\s*(.*)", cell, re.DOTALL)):
        return found[1] + ("_ch2" if field.endswith("_ch2") else ""), found[2]
    return field.removesuffix("_ch1"), cell
