"""Rows of a count table: which are genes, what they are called, and their counts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._errors import DataWarning, InputError, preview, warn
from ruv_sc.io._numbers import MISSING, look_numeric, to_numbers
from ruv_sc.io._table import HEAD, Table, column_names

ID_HEADING = re.compile(
    r"#? ?(?:(?:gene|feature|target|transcript|ensembl|entrez|probe|symbol|name|id|ref)s?[\W_]*)+", re.IGNORECASE
)
_PLACE = re.compile(
    r"#?(?:(?:gene|transcript|eff|effective|exon)[\W_]*)?"
    r"(?:chr|chrom|chromosome|seqnames?|start|end|stop|strand|length|width|gc(?:.?content)?)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(?:__)?(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)"
)
_TOTAL = re.compile(r"(?:grand |column )?totals?(?: counts| reads)?:?|sum:?|summe|gesamt|library.size", re.IGNORECASE)
_MONTH = "(?:Jan|Feb|M[aä]r|Mrz|Apr|Ma[yi]|Jun|Jul|Aug|Sep|O[ck]t|Nov|De[cz])"
# SEPT2, Oct-4 and the worm's sep-1 are real names.
_DATE = re.compile(
    rf"\d\d?[-. ]+(?i:{_MONTH}[a-z]{{0,6}})\.?(?:[- ]\d{{2,4}})?|{_MONTH}[- ]\d\d"
    r"|\d{4}[-/]\d\d[-/]\d\d(?:[ T][\d:]+)?|\d\d?([/.])\d\d?\1(?:\d\d){1,2}"
)


@dataclass(frozen=True)
class Genes:
    var: pd.DataFrame
    counts: np.ndarray  # genes × columns


def is_annotation(heading: str) -> bool:
    return bool(_PLACE.fullmatch(heading) or ID_HEADING.fullmatch(heading))


def without_gct_preamble(table: Table) -> Table:
    """GCT starts with its version and size. Version 1.3 can also have rows that describe the samples."""
    cells = table.cells
    if cells[0, 0] not in ("#1.2", "#1.3") or len(cells) < 3 or not cells[1, 0].isdecimal():
        return table
    extra = int(cells[1, 3]) if cells.shape[1] > 3 and cells[1, 3].isdecimal() else 0
    if (held := len(cells) - 3 - extra) != int(cells[1, 0]):
        warn(f"{table.name} declares {cells[1, 0]} genes but holds {held}. Check that it is complete.", DataWarning)
    return table.rows(np.r_[2, 3 + extra : len(cells)])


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
    numeric = look_numeric(head).mean(axis=0) > 0.5
    free = [j for j in free if not _PLACE.fullmatch(header[j])]
    text = [j for j in free if not numeric[j]]
    headed = [j for j in free if ID_HEADING.fullmatch(header[j])]
    if free[:1] == [0] and numeric[0] and 0 not in headed:
        ids = list(head[:, 0])
        numbering = any(ids == [str(i + start) for i in range(len(ids))] for start in (0, 1))
        alone = not headed + text
        # Numeric IDs, as opposed to R's row numbers or the counts of a sample that the sheet lacks.
        numbering |= any(not re.search("symbol|name", header[j], re.IGNORECASE) for j in headed)
        if (alone and len(set(ids)) == len(ids)) if header[0] else (alone or not numbering):
            return 0
    if not (found := [j for j in text if j == 0] + headed + text):
        raise InputError(f"{body.name} has no column of gene names. Add one as the first column, headed 'gene'.")
    return found[0]


def read_genes(body: Table, header: Sequence[str], key: int, columns: Sequence[int], decimal: str | None) -> Genes:
    """The counts in `columns`, without the rows that are not genes. The other columns describe the genes."""
    body = body.rows(np.array([not _SUMMARY.fullmatch(name) for name in body.cells[:, key]], dtype=bool))
    counts = to_numbers(body.cells[:, columns], body.separator, decimal, body.name)
    names = body.cells[:, key]
    remark = np.array([not name or name.startswith("#") for name in names], dtype=bool) & np.isnan(counts).all(axis=1)
    keep = ~remark & ~_totals(body, names, counts)
    body, counts, names = body.rows(keep), counts[keep], names[keep]
    if not len(names):
        raise InputError(f"{body.name} has no genes below its header. Check the step that wrote it.")
    _check_numbers(body, header, names, columns, counts)
    if not all(names):
        raise InputError(
            f"{body.unit.title()} {body.lines[names == ''][0]} of {body.name} has counts but no gene name. "
            "Name it or delete it."
        )
    titles, taken = column_names(header), {key, *columns}
    var = pd.DataFrame(
        {titles[j]: _annotation(body.cells[:, j], header[j]) for j in range(len(header)) if j not in taken},
        index=pd.Index(list(names)),
    )
    return Genes(var, counts)


def _totals(body: Table, names: np.ndarray, counts: np.ndarray) -> np.ndarray:
    found = np.array([bool(_TOTAL.fullmatch(name)) for name in names], dtype=bool)
    if len(names) > 10 and (np.count_nonzero(counts, axis=0) > 5).all():
        found[-1] |= np.allclose(counts[-1], counts[:-1].sum(axis=0), rtol=1e-6)
    if found.any():
        warn(f"Left out {preview(names[found])} in {body.name}: a total, not a gene.", DataWarning)
    return found


def _check_numbers(
    body: Table, header: Sequence[str], names: np.ndarray, columns: Sequence[int], counts: np.ndarray
) -> None:
    if not (bad := np.isnan(counts)).any():
        return
    i, k = divmod(int(np.argmax(bad)), len(columns))
    cell, title = body.cells[i, columns[k]], header[columns[k]]
    if bad[i].all() and len(columns) > 1:
        advice = "If that is not a gene, delete it; otherwise fill in its counts."
    elif cell.lower() in MISSING:
        advice = "Write 0 if no reads were counted, or delete the gene. A file that was cut short must be copied again."
    elif look_numeric(np.array([cell], dtype=object))[0]:
        advice = "Write all numbers with the same decimal mark."
    else:
        advice = "Put the number there, or delete the gene."
    raise InputError(
        f"{body.name} has {repr(cell) if cell else 'an empty cell'} where a count should be, "
        f"in {body.unit} {body.lines[i]} ({preview([names[i], title] if title else [names[i]])})"
        f"{f', and {bad.sum() - 1:,} more such cells' if bad.sum() > 1 else ''}. {advice}"
    )


def _annotation(cells: np.ndarray, heading: str) -> np.ndarray | list[str]:
    measured = _PLACE.fullmatch(heading) and not re.search("chr|seqname", heading, re.IGNORECASE)
    if measured and all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", cell) for cell in cells):
        return pd.to_numeric(cells)
    return list(cells)


def check_gene_names(names: pd.Index, origin: str) -> None:
    dates = [name for name in names if _DATE.fullmatch(name)]
    numbers = [name for name in names if name.isdecimal()]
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
