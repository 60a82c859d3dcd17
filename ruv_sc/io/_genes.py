"""Rows of a count table: which are genes, what they are called, and their counts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._errors import DataWarning, InputError, preview, warn
from ruv_sc.io._body import Body, keep_rows
from ruv_sc.io._cells import HEAD
from ruv_sc.io._headings import ID_HEADING, PLACE, SHORT_STATISTICS, describe_genes
from ruv_sc.io._numbers import DATE, MISSING, look_numeric, spreadsheet_damage, to_numbers, whole_if_possible
from ruv_sc.io._table import Table, column_names

_SUMMARY = re.compile(
    r"(?:__)?(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)"
)
_TOTAL = re.compile(r"(?:grand |column )?totals?(?: counts| reads)?:?|sum:?|summe|gesamt|library.size", re.IGNORECASE)
_NO_FEATURE = ("__no_feature", "no_feature", "N_noFeature")


@dataclass(frozen=True)
class GeneCounts:
    var: pd.DataFrame
    counts: np.ndarray  # genes × columns
    outside: np.ndarray | None = None  # each column's reads in no gene, if the file tells
    lengths: np.ndarray | None = None  # like `counts`


def first_numbers(table: Table) -> tuple[int, np.ndarray]:
    """The first row that looks like counts, and which columns mostly hold numbers."""
    numeric = look_numeric(table.cells[:HEAD])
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
    """Which of the columns that are not counts names the genes."""
    head = body.cells[:HEAD]
    free = [j for j in free if not PLACE.fullmatch(header[j])]
    numeric = dict(zip(free, look_numeric(head[:, free]).mean(axis=0) > 0.5, strict=True))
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
    body: Body, header: Sequence[str], key: int, samples: Sequence[str], ignored: Collection[int] = ()
) -> GeneCounts:
    """The counts of `samples`, without the rows that are not genes. The other columns describe the genes."""
    names, counts = body.text[key], body.numbers
    keep = ~_matches(_SUMMARY, names)
    outside = next((counts[i].copy() for i in np.flatnonzero(~keep) if names[i] in _NO_FEATURE), None)
    for i in np.flatnonzero(np.isnan(counts[:, 0])):
        if names[i][:1] in "#" and np.isnan(counts[i]).all():  # a remark
            keep[i] = False
    keep &= ~_totals(body, names, keep)
    if not keep.any():
        raise InputError(f"{body.name} has no genes below its header.", "Check the step that wrote it.")
    _check_numbers(body, names, samples, keep)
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
    found = keep & _matches(_TOTAL, names)
    if keep.sum() > 10:
        last = np.flatnonzero(keep)[-1]

        def is_sum(numbers: np.ndarray) -> bool:
            return np.allclose(numbers[last], numbers[:last].sum(axis=0, where=keep[:last, None]), rtol=1e-6, atol=0)

        if is_sum(body.numbers[:, :1]) and is_sum(body.numbers):  # one column nearly always tells
            found[last] |= (((body.numbers != 0) & keep[:, None]).sum(axis=0) > 5).all()
    if found.any():
        warn(f"Left out {preview(names[found])} in {body.name}: a total, not a gene.", DataWarning)
    return found


def _check_numbers(body: Body, names: np.ndarray, samples: Sequence[str], keep: np.ndarray) -> None:
    bad = np.isnan(body.numbers)
    bad[~keep] = False
    if not bad.any():
        return
    i = int(np.argmax(bad.any(axis=1)))
    k = int(np.argmax(bad[i]))
    cell, title = body.cell(i, k), samples[k]
    if damage := spreadsheet_damage(cell):
        advice = damage
    elif bad[i].all() and len(samples) > 1:
        advice = "If that is not a gene, delete it; otherwise fill in its counts."
    elif bad[keep, k].all() and len(samples) > 1:
        advice = "No gene has a count for that sample. Fill them in, or delete the sample."
    elif not cell and re.search(r"\.xls[xm](?:::|$)", body.name, re.IGNORECASE):
        advice = "Write 0 if no reads were counted. A formula has no value until a spreadsheet has saved the workbook."
    elif cell.lower() in MISSING:
        advice = "Write 0 if no reads were counted, or delete the gene. A file that was cut short must be copied again."
    elif look_numeric(np.array([cell], dtype=object))[0]:
        advice = "Write all numbers with the same decimal mark."
    else:
        advice = "Put the number there, or delete the gene."
    raise InputError(
        f"{body.name} has {repr(cell) if cell else 'an empty cell'} where a count should be, "
        f"in {body.unit} {body.lines[i]} ({preview([names[i], title] if title else [names[i]])})"
        f"{f', and {bad.sum() - 1:,} more such cells' if bad.sum() > 1 else ''}.",
        advice,
    )


def _annotation(cells: np.ndarray, heading: str, mark: str) -> np.ndarray | list[str]:
    """Positions, lengths and statistics are numbers. Names stay text, even if they are made of digits."""
    if re.search(r"chr|name|entrez|id(?![a-z])|accession", heading, re.IGNORECASE):
        return list(cells)
    is_place = bool(PLACE.fullmatch(heading))
    if is_place or describe_genes([heading])[0] or heading in SHORT_STATISTICS:
        values = to_numbers(cells, mark)
        gaps = {cell.lower() for cell in cells[np.isnan(values)]}
        if gaps <= (set() if is_place else MISSING):
            return values if is_place and mark in "".join(cells) else whole_if_possible(values)
    return list(cells)


def check_gene_names(names: pd.Index, origin: str) -> None:
    dates = list(filter(DATE.fullmatch, texts := names.tolist()))
    numbers = list(filter(str.isdecimal, texts))
    if 10 * len(numbers) < len(names):  # among symbols, the number of a day from 1998 to 2036
        dates += [name for name in numbers if len(name) == 5 and 36_000 < int(name) < 50_000]
    if dates:
        warn(
            f"Some gene names in {origin} look like dates: {preview(dates)}. Spreadsheets do that to names such as "
            "SEPT2 and MARCH1. Take the names from the original file, or import that column as text.",
            DataWarning,
        )
    elif names.has_duplicates:
        warn(
            f"Some gene names in {origin} are repeated: {preview(names[names.duplicated()].unique())}. Each row is "
            "kept as its own gene; use unique IDs to tell them apart.",
            DataWarning,
        )
