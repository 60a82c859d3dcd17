"""One table that holds the counts of all samples."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ruv_sc._errors import DataWarning, InputError, preview, warn
from ruv_sc.io._genes import Genes, first_numbers, is_annotation, name_column, read_genes, without_gct_preamble
from ruv_sc.io._numbers import look_numeric
from ruv_sc.io._sheet import Sheet
from ruv_sc.io._table import HEAD, Table


def read_matrix(table: Table, sheet: Sheet, genes_in: str | None, decimal: str | None) -> tuple[Genes, pd.DataFrame]:
    """The genes with their counts, and the sheet's row for each sample."""
    table = without_gct_preamble(table)
    first, numeric = first_numbers(table)
    top = _header_row(table, first, numeric, sheet)
    header, body = list(table.cells[top]), table.rows(slice(top + 1, None))
    if not len(body.cells):
        raise InputError(f"{table.name} has no counts below its header. Check the step that wrote it.")
    # A spreadsheet pads R's short header, so its width no longer shows that the corner is missing.
    if table.lacks_corner(top) or (numeric[-1] and not header[-1] and header[0] and not is_annotation(header[0])):
        header = ["", *header[:-1]]

    across = _sample_columns(header, numeric, sheet)
    down = max(
        (j for j in range(len(header)) if j == 0 or not numeric[j]), key=lambda j: _share(body.cells[:, j], sheet)
    )
    shares = _share(np.array(header, dtype=object)[across], sheet), _share(body.cells[:, down], sheet)
    if genes_in is None and min(shares) == 1:
        raise InputError(
            f"Both the rows and the columns of {table.name} have the names of samples in {sheet.table.name}, so it "
            'is ambiguous which are the genes. Say which with genes_in="rows" or genes_in="columns".'
        )
    if top == first and not any(shares) and not is_annotation(header[0]) and header[0]:
        raise InputError(
            f"{table.name} has no row of sample names: it starts with {preview(header)}. Add one or, if this is one "
            "sample's file, give the folder or the list of all samples' files."
        )
    # With no match at all, the message should list the samples, and those are the fewer.
    turned = shares[1] > shares[0] or (not any(shares) and len(across) > 10 * len(body.cells))
    if genes_in == "columns" or (genes_in is None and turned):
        body, header = _transposed(body, header, down, sheet)
        key, across = 0, list(range(1, len(header)))
    else:
        key = name_column(body, header, [j for j in range(len(header)) if j == 0 or j not in across])
        if key in across and sheet.n_known([header[key]]):
            raise InputError(f"{table.name} has no column of gene names. Add one as the first column, headed 'gene'.")
        across = [j for j in across if j != key]
        if not header[0] and key > 0 and numeric[0]:  # R's row numbers
            body, header = replace(body, cells=body.cells[:, 1:]), header[1:]
            key, across = key - 1, [j - 1 for j in across]
    names = [header[j] for j in across]
    if not names or not all(names):
        raise InputError(
            f"{table.name} has {'counts with no sample name' if names else 'no column of counts'}. Its header (row "
            f"{table.lines[top]}) reads {preview(header, 10)}. Give each sample a name and a number for every gene."
        )
    obs = sheet.describe(names, table.name)
    return read_genes(body, header, key, across, decimal), obs


def _share(names: np.ndarray, sheet: Sheet) -> float:
    """How much of these names the sheet knows. A few hundred are enough to tell genes from samples."""
    some = list(dict.fromkeys(names[:500]))
    return sheet.n_known(some) / max(len(some), 1)


def _header_row(table: Table, first: int, numeric: np.ndarray, sheet: Sheet) -> int:
    """Of the rows above the counts, the one that names most samples or, failing that, has most distinct names."""
    cells = table.cells

    def merit(row: int) -> tuple[int, int, int]:
        return sheet.n_known(list(cells[row, :500])), len(set(cells[row]) - {""}), row

    wide = [row for row in range(first) if 2 * np.count_nonzero(cells[row] != "") > numeric.sum()]
    top = max(wide, key=merit, default=first)
    # Names can be numbers too, and then the header looks like the first row of counts.
    numbers = cells[first, 1:][numeric[1:]]
    if top < first and merit(top)[0] < len(set(numbers)) == len(numbers) and _share(numbers, sheet) == 1:
        return first if not cells[first, 0] or is_annotation(cells[first, 0]) else top
    return top


def _sample_columns(header: list[str], numeric: np.ndarray, sheet: Sheet) -> list[int]:
    """Columns of numbers, but for known annotation; and columns of anything else that the sheet calls samples."""
    sure = [j for j, name in enumerate(header) if numeric[j] and not is_annotation(name) and (j or name)]
    if 0 in sure and not sheet.n_known(header[:1]) and numeric.all():
        sure.remove(0)  # numeric gene IDs
    names = [header[j] for j in sure[:HEAD]]
    known, taken = sheet.n_known(names), set(sure)
    others = [j for j in range(1, len(header)) if j not in taken][:HEAD]
    return sorted(sure + [j for j in others if known and sheet.n_known([*names, header[j]]) > known])


def _transposed(body: Table, header: list[str], key: int, sheet: Sheet) -> tuple[Table, list[str]]:
    """Samples in rows, turned into samples in columns. Columns that describe the samples are not genes."""
    # A sheet may also have a column named after a gene, for its mutations, so the values must agree too.
    described = {column[0]: set(column[1:]) for column in sheet.table.cells.T}
    some_numbers = look_numeric(body.cells[:HEAD]).any(axis=0)
    others = [j for j in range(len(header)) if j != key and (j or header[j])]
    genes = [j for j in others if some_numbers[j] and not set(body.cells[:, j]) <= described.get(header[j], set())]
    if skipped := sorted(set(others) - set(genes)):
        warn(
            f"Left out {preview(header[j] for j in skipped)} in {body.name}: text or covariates, not counts. "
            "Covariates are read from the sample sheet only.",
            DataWarning,
        )
    cells = np.column_stack([np.array(header, dtype=object)[genes], body.cells[:, genes].T])
    return replace(body, cells=cells, lines=np.array(genes) + 1, unit="column"), ["", *body.cells[:, key]]
