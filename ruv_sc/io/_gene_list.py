"""A list of genes, however it was saved."""

import re
from collections.abc import Iterable

import numpy as np

from ruv_sc._errors import InputError, preview
from ruv_sc.io._table import PathLike, Table, read_table

_HEADING = re.compile(
    r"(?:(?:gene|feature|hgnc|mgi|ensembl|entrez|ercc|negative|control|housekeeping|hk|spike|in|symbol|name|id|list|"
    r"stable|approved|external|identifier)s?[\W_]*)+",
    re.IGNORECASE,
)
_GENES_LIKE_HEADINGS = {"INS", "Ins", "ins", "IDS", "Ids", "Hk"}
_UNNAMED = {"x", "V1", "0"}  # how R and pandas head a bare list
_SYMBOL = re.compile(r"symbol|gene.?name", re.IGNORECASE)
_FLAG = re.compile(r"control|housekeeping|spike|ercc", re.IGNORECASE)
_TRUE, _FALSE = {"true", "t", "yes", "y", "1"}, {"false", "f", "no", "n", "0", "", "na"}


def read_gene_list(path: PathLike, *, known: Iterable[str] = (), encoding: str | None = None) -> list[str]:
    """Return the distinct names in a file, in order: one per line, all on a line, a GMT set or a column of a table.

    Of several columns, the one with most `known` names is read; failing that, the one headed like gene names. A
    true/false column headed like "control" selects rows.
    """
    table, known = read_table(path, encoding=encoding), set(known)
    rows = table.cells[[not row[0].startswith("#") for row in table.cells]]
    if table.name.lower().removesuffix(".gz").endswith(".gmt"):
        if len(rows) > 1:
            raise InputError(f"{table.name} holds {len(rows)} gene sets ({preview(rows[:, 0])}). Keep only one.")
        names = _gmt_genes(rows)
    elif len(rows) <= 1:
        names = list(rows.ravel())
    else:
        names = _gene_column(table, rows, known)
    names = [part.strip("'\"") for name in names for part in re.split(r"\s*[,;]\s*", name)]
    names = [name for name in names if name]
    # A title or a heading is not a gene.
    spaced = 2 * sum(" " in name for name in names) > len(names)
    titles = (
        name not in known and (_is_heading(name) or name in _UNNAMED or (" " in name and not spaced)) for name in names
    )
    start = next((i for i, is_title in enumerate(titles) if not is_title), None)
    if start is None:
        raise InputError(f"{table.name} names no genes. Write one gene on each line.")
    return list(dict.fromkeys(names[start:]))


def _is_heading(cell: str) -> bool:
    return bool(_HEADING.fullmatch(cell)) and cell not in _GENES_LIKE_HEADINGS


def _gmt_genes(rows: np.ndarray) -> list[str]:
    names = list(rows.ravel()[1:])
    # An empty description has already been dropped, with the other empty columns.
    return names[1:] if names and re.search(r"\s|://|^na$", names[0], re.IGNORECASE) else names


def _gene_column(table: Table, rows: np.ndarray, known: set[str]) -> list[str]:
    if rows.shape[1] == 1:
        return list(rows[:, 0])
    top = next((i for i, row in enumerate(rows[:20]) if any(map(_is_heading, row)) and known.isdisjoint(row)), None)
    if {"", *_UNNAMED}.issuperset(rows[0]):
        top = 0
    header = [""] * rows.shape[1]
    if top is not None:
        header, rows = list(rows[top]), rows[top + 1 :]
        if table.lacks_corner(len(table.cells) - len(rows) - 1):
            header = ["", *header[:-1]]
    hits = [sum(name in known for name in set(column)) for column in rows.T]
    if top is None and (table.separator == " " or 0 < max(hits) <= 2 * min(hits[:2])) and _all_names(rows):
        return list(rows.ravel())  # a list that runs on over several lines
    rows = _flagged(table, header, rows)
    if max(hits):
        return list(rows[:, np.argmax(hits)])
    named = [j for j, name in enumerate(header) if _SYMBOL.search(name)]
    named += [j for j, name in enumerate(header) if _is_heading(name) or name in _UNNAMED]
    named += [j for j, column in enumerate(rows.T) if not all(cell.isdigit() for cell in column[1:])]
    return list(rows[:, named[0] if named else 0])


def _all_names(rows: np.ndarray) -> bool:
    return all(re.search("[A-Za-z]", cell) and cell.lower() not in _TRUE | _FALSE for cell in rows.ravel() if cell)


def _flagged(table: Table, header: list[str], rows: np.ndarray) -> np.ndarray:
    """Return the rows that a true/false column selects, so that a table of all genes does not make each a control."""
    flags = []
    for j, column in enumerate(rows.T):
        values = {cell.lower() for cell in column[0 if any(header) else 1 :]}
        if values <= _TRUE | _FALSE and values & _TRUE and values & _FALSE:
            flags.append(j)
    if not flags:
        return rows
    chosen = [j for j in flags if _FLAG.search(header[j])]
    if len(chosen) != 1:
        raise InputError(
            f"{table.name} has true/false columns ({preview(header[j] or f'column {j + 1}' for j in flags)}), so it "
            "is unclear which rows are controls. Head one of them 'control', or list only the control genes."
        )
    return rows[[cell.lower() in _TRUE for cell in rows[:, chosen[0]]]]
