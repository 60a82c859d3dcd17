"""One table that holds the counts of all samples."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._counts.gene_rows import Body, GeneCounts, first_numbers, name_column, read_body, read_genes
from ruv_sc.io._gct_and_geo import Declared, without_declarations
from ruv_sc.io._sheet.sample_sheet import Sheet
from ruv_sc.io._table import Table
from ruv_sc.io._text.cells import HEAD
from ruv_sc.io._text.headings import describe_genes, is_annotation
from ruv_sc.io._text.numerals import look_numeric, to_numbers

_LEAST_GENES = 4  # rows of one sample; fewer may be its lanes


def read_matrix(
    table: Table, sheet: Sheet, genes_in: str | None, decimal: str | None, may_be_missing: bool | None
) -> tuple[GeneCounts, pd.DataFrame]:
    """Return the genes with their counts, and the sheet's row for each sample."""
    table, declared = without_declarations(table)
    first, numeric = first_numbers(table)
    top = 0 if declared and first <= 1 else _header_row(table, first, numeric, sheet)
    header, body = list(table.cells[top]), table.rows(slice(top + 1, None))
    if not len(body.cells):
        raise InputError(f"{table.name} has no counts below its header. Check the step that wrote it.")
    # A spreadsheet pads R's short header, so its width no longer shows that the corner is missing.
    if table.lacks_corner(top) or (numeric[-1] and not header[-1] and header[0] and not is_annotation(header[0])):
        header = ["", *header[:-1]]

    # The samples' names run either across the header or down a column.
    across = _sample_columns(header, numeric, sheet)
    if declared:
        across = _declared_columns(header, declared, across, sheet)
    text_columns = [j for j in range(len(header)) if j == 0 or not numeric[j]]
    down = max(text_columns, key=lambda j: _share(body.cells[:, j], sheet))
    shares = _share(np.array(header, dtype=object)[across], sheet), _share(body.cells[:, down], sheet)
    if genes_in is None and min(shares) == 1:
        raise InputError(
            f"Both the rows and the columns of {table.name} have the names of samples in {sheet.table.name}, so it "
            'is ambiguous which are the genes. Say which with genes_in="rows" or genes_in="columns".'
        )
    if top == first and not declared and not any(shares) and not is_annotation(header[0]) and header[0]:
        raise InputError(
            f"{table.name} has no row of sample names: it starts with {preview(header)}. Add one or, if this is one "
            "sample's file, give the folder or the list of all samples' files."
        )
    # With no match at all, the message should list the samples, and those are the fewer.
    turned = shares[1] > shares[0] or (not any(shares) and len(across) > 10 * body.most_rows)
    if genes_in == "columns" or (genes_in is None and turned):
        _check_not_long(body, down, across)
        turned_body, names = _transposed(body, header, down, sheet, decimal)
        _check_named(names, table, top, ["", *names])
        obs = sheet.describe(names, table.name)
        return read_genes(turned_body, [""], 0, names, may_be_missing=may_be_missing), obs
    key = name_column(body, header, [j for j in range(len(header)) if j == 0 or j not in across])
    if key in across and sheet.n_known([header[key]]):
        raise InputError(f"{table.name} has no column of gene names.", "Add one as the first column, headed 'gene'.")
    across = _without_annotation(body, header, [j for j in across if j != key], sheet)
    row_numbers = [0] if not header[0] and key > 0 and numeric[0] else []  # R's
    names = [header[j] for j in across]
    _check_named(names, table, top, header[len(row_numbers) :])
    obs = sheet.describe(names, table.name)
    rows = read_body(body, across, decimal)
    _check_not_shifted(rows, header, across)
    if declared:
        declared.verify(table.name, len(rows.lines), len(names))
    return read_genes(rows, header, key, names, row_numbers, may_be_missing=may_be_missing), obs


def _check_named(names: list[str], table: Table, top: int, header: list[str]) -> None:
    if not names or not all(names):
        raise InputError(
            f"{table.name} has {'counts with no sample name' if names else 'no column of counts'}. Its header (row "
            f"{table.lines[top]}) reads {preview(header, 10)}.",
            "Give each sample a name and a number for every gene.",
        )


def _check_not_long(body: Table, down: int, across: list[int]) -> None:
    names = body.cells[:, down]
    if len(across) <= 2 and len(names) > _LEAST_GENES * len(set(names)):
        raise InputError(
            f"{body.name} is a long table, with a row for each gene in each sample.",
            "Give each sample a column, as pandas' pivot and tidyr's pivot_wider do.",
        )


def _check_not_shifted(body: Body, header: list[str], across: list[int]) -> None:
    """Warn of a number past the last sample: a separator too many moves a row's counts to other samples."""
    after = across[-1] + 1
    if after in body.text and not any(header[after:]) and (shifted := look_numeric(body.text[after])).any():
        warn(notices.shifted_rows(body.name, body.lines[shifted][:5].tolist()))


def _share(names: np.ndarray, sheet: Sheet) -> float:
    """Return the share of these names that the sheet knows. A few hundred are enough to tell genes from samples."""
    some = list(dict.fromkeys(names[:500]))
    return sheet.n_known(some) / max(len(some), 1)


def _header_row(table: Table, first: int, numeric: np.ndarray, sheet: Sheet) -> int:
    """Return the row above the counts that names most samples or, failing that, has most distinct names."""
    cells = table.cells

    def score(row: int) -> tuple[int, int, int]:
        return sheet.n_known(list(cells[row, :500])), len(set(cells[row]) - {""}), row

    wide = [row for row in range(first) if 2 * np.count_nonzero(cells[row] != "") > numeric.sum()]
    top = max(wide, key=score, default=first)
    # Names can be numbers too, and then the header looks like the first row of counts.
    numbers = cells[first, 1:][numeric[1:]]
    if top < first and score(top)[0] < len(set(numbers)) == len(numbers) and _share(numbers, sheet) == 1:
        return first if not cells[first, 0] or is_annotation(cells[first, 0]) else top
    return top


def _sample_columns(header: list[str], numeric: np.ndarray, sheet: Sheet) -> list[int]:
    """Return the columns of numbers, but for known annotation, and any others that the sheet calls samples."""
    sure = [j for j, name in enumerate(header) if numeric[j] and not is_annotation(name) and (j or name)]
    if 0 in sure and not sheet.n_known(header[:1]) and numeric.all():
        sure.remove(0)  # numeric gene IDs
    names = [header[j] for j in sure[:HEAD]]
    known, taken = sheet.n_known(names), set(sure)
    others = [j for j in range(1, len(header)) if j not in taken][:HEAD]
    return sorted(sure + [j for j in others if known and sheet.n_known([*names, header[j]]) > known])


def _declared_columns(header: list[str], declared: Declared, found: list[int], sheet: Sheet) -> list[int]:
    """Return the samples' columns as declared, if the file is as wide as it says; otherwise correct those `found`."""
    start, known = len(header) - (declared.n_samples or 0), sheet.knows(header)
    if start == declared.n_leading and not any(known[1:start]):
        return list(range(start, len(header)))
    return [j for j in found if j >= declared.n_leading or known[j]]


def _without_annotation(body: Table, header: list[str], across: list[int], sheet: Sheet) -> list[int]:
    """Return `across` without the columns that the sheet lacks and whose heading or values show to be annotation."""
    known = sheet.knows([header[j] for j in across])
    unknown = [j for j, is_known in zip(across, known, strict=True) if not is_known]
    if not unknown or not any(known):
        return across
    headed = {j for j, says in zip(unknown, describe_genes([header[j] for j in unknown]), strict=True) if says}
    negative = (to_numbers(body.cells[:HEAD, unknown], ".") < 0).any(axis=0)
    if odd := [j for j, is_negative in zip(unknown, negative, strict=True) if is_negative and j not in headed]:
        warn(notices.negative_columns(body.name, [header[j] for j in odd]))
    return [j for j in across if j not in headed and j not in odd]


def _transposed(table: Table, header: list[str], key: int, sheet: Sheet, decimal: str | None) -> tuple[Body, list[str]]:
    """Return a table with samples in rows, transposed, and their names. Columns that describe them are left out."""
    some_numbers = look_numeric(table.cells[:HEAD]).any(axis=0)
    others = [j for j in range(len(header)) if j != key and (j or header[j])]
    numeric = [j for j in others if some_numbers[j]]
    # A sheet may also have a column named after a gene, for its mutations, so the values must agree too.
    described = {column[0]: set(column[1:]) for column in sheet.table.cells.T}
    covariates = {j for j in numeric if header[j] in described and set(table.cells[:, j]) <= described[header[j]]}
    while True:
        if not (genes := [j for j in numeric if j not in covariates]):
            raise InputError(f"{table.name} has only columns that describe the samples.", "Give the table of counts.")
        body = read_body(table, genes, decimal, by_column=False)
        if not (mistaken := {j for j in covariates if not set(body.text[j]) <= described[header[j]]}):
            break
        covariates -= mistaken
    _check_not_shifted(body, header, genes)
    if skipped := sorted(set(others) - set(genes)):
        warn(notices.covariates_in_counts(table.name, [header[j] for j in skipped]))
    names, lines = {0: np.array(header, dtype=object)[genes]}, np.array(genes) + 1
    turned = replace(body, numbers=body.numbers.T, text=names, lines=lines, cell=lambda i, k: body.cell(k, i))
    return replace(turned, unit="column", gaps=None if body.gaps is None else body.gaps.T), list(body.text[key])
