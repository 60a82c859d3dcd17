"""The sample sheet: which row describes which sample, and what type each column has."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError, Notice, hold_warnings, preview, suggest, warn
from ruv_sc._notices import files as notices
from ruv_sc.io._gct_and_geo import is_series_matrix, series_samples
from ruv_sc.io._sheet.sample_names import explain, match
from ruv_sc.io._sheet.sheet_columns import check_spelling, columns_of_runs, typed_column
from ruv_sc.io._table import PathLike, Table, column_names, open_table
from ruv_sc.io._text.cells import HEAD
from ruv_sc.io._text.headings import is_normalised
from ruv_sc.io._text.numerals import look_numeric

T = TypeVar("T")

_UNMATCHED = "samples-unmatched"
_ID_HEADING = re.compile(r"(?:(?:sample|file|run|library|source|name|id|accession)s?[\W_]*)+", re.IGNORECASE)


def read_sheet(
    source: PathLike | pd.DataFrame, sample_column: str | None, decimal: str | None, encoding: str | None
) -> "Sheet":
    table = open_table(source, "samples", encoding, bare_na=True).whole()
    if isinstance(source, pd.DataFrame):
        return Sheet(table, source, sample_column, decimal)
    return Sheet(series_samples(table) if is_series_matrix(table) else table, None, sample_column, decimal)


@dataclass(frozen=True)
class Sheet:
    table: Table
    frame: pd.DataFrame | None  # if the user gave one: its types are kept
    sample_column: str | None
    decimal: str | None
    _paired: dict[tuple[tuple[str, ...], bool], dict[int, list[str | None]]] = field(default_factory=dict)

    def either_way(self, read: Callable[["Sheet"], T]) -> T:
        """Return what `read` makes of this sheet or, if the samples are not in its rows, of it turned on its side."""
        try:
            with hold_warnings() as held:
                found = read(self)
        except InputError as error:
            if error.notice.code != _UNMATCHED or (turned := self._turned()) is None:
                raise
            try:
                with hold_warnings() as held:
                    found = read(turned)
            except InputError as other:
                # The refusal that helps is that of the way in which more samples were found.
                missing: list[Any] = [own.notice.values.get("missing", 0) for own in (error, other)]
                raise (other if missing[1] < missing[0] else error) from None
        warn(*held)
        return found

    def _turned(self) -> "Sheet | None":
        """Return the sheet with its columns as rows, unless it is long or all numbers, as a table of counts is."""
        cells = np.vstack([np.array(self.table.header(0), dtype=object), self.table.cells[1:]])
        if len(cells) > HEAD or (len(cells) > 2 and look_numeric(cells[1:, 1:]).all()):
            return None
        table = Table(
            self.table.name, cells.T, np.arange(cells.shape[1]) + 1, np.arange(len(cells)), self.table.separator
        )
        return Sheet(table, None, self.sample_column, self.decimal)

    def n_known(self, names: Sequence[str], *, files: bool = False) -> int:
        """Return the most of these names that any one column holds."""
        return _n_paired(max(self._pairings(names, files).values(), key=_n_paired))

    def knows(self, names: Sequence[str]) -> list[bool]:
        """Return which of the names are in the column that holds most of them."""
        return [label is not None for label in max(self._pairings(names, False).values(), key=_n_paired)]

    def describe(self, names: Sequence[str], origin: str, *, files: bool = False) -> pd.DataFrame:
        """Return a row for each of the samples that `origin` names, in that order."""
        # Not a pandas index: with pyarrow, that cannot hold a file's name that the locale left undecoded.
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{origin} has more than one sample called {preview(repeated)}, so they "
                "cannot be found in the sample sheet. Give each its own name, or add technical replicates together."
            )
        key, labels = self._pair(names, origin, files)
        ids = self.table.cells[:, key]
        found: dict[str, list[int]] = {label: [] for label in labels}
        for row in range(1, len(ids)):
            found.get(ids[row], []).append(row)
        if not all(found.values()):
            raise InputError(f"{self.table.name} starts with a sample. Add a first row that names the columns.")
        top, header = self._header(key, min(rows[0] for rows in found.values()))
        self._check_not_shifted(key, top, header)
        self._check_not_row_numbers(key, header, labels)
        of_runs = columns_of_runs(self.table, found, header)
        rows = np.array([own[0] for own in found.values()])
        obs = self._obs(rows, [j for j in range(len(header)) if j != key and j not in of_runs], header)
        obs.index = pd.Index(labels, name=column_names(header)[key] if header[key] else None)
        check_spelling(obs, self.table.name)
        self._warn_absent(key, top, found, origin)
        return obs

    def _obs(self, rows: np.ndarray, columns: list[int], header: list[str]) -> pd.DataFrame:
        """Return these cells with their types: those of the user's DataFrame, or else those that the text shows."""
        titles = column_names(header)
        if (frame := self.frame) is None:
            own = self.table.rows(rows)
            columns = [j for j in columns if header[j] or any(own.cells[:, j])]
            values = {titles[j]: typed_column(own, j, titles[j], self.decimal) for j in columns}
            return pd.DataFrame(values, index=range(len(rows)))
        if len(header) > frame.shape[1]:  # the table's first column is the index
            if not header[0] and pd.api.types.is_integer_dtype(frame.index):  # left over from a filter
                columns = [j for j in columns if j]
            frame = frame.reset_index(names="index", allow_duplicates=True)
        return frame.iloc[rows - 1, columns].set_axis([titles[j] for j in columns], axis=1).copy()

    def _warn_absent(self, key: int, top: int, found: dict[str, list[int]], origin: str) -> None:
        """Warn of samples without counts. A sheet may list more than was counted, but a job may also have failed."""
        rows = self.table.cells[top + 1 :]
        # A line of one cell is a remark, where samples have several.
        least = min(2, min(np.count_nonzero(self.table.cells[own[0]] != "") for own in found.values()))
        rows = rows[((rows != "").sum(axis=1) >= least) | np.array([" " not in label for label in rows[:, key]])]
        labels = dict.fromkeys(row[key] for row in rows if not row[0].startswith("#"))
        if absent := [label for label in labels if label and label not in found]:
            warn(notices.samples_without_counts(origin, self.table.name, absent, len(absent) + len(found)))

    def _candidates(self) -> list[int]:
        cells = self.table.cells
        if self.sample_column is None:
            return list(range(cells.shape[1]))
        for top, j in np.argwhere(cells[:HEAD] == self.sample_column)[:1]:
            return [j + self.table.lacks_corner(top)]
        header = cells[np.argmax((cells[:HEAD] != "").sum(axis=1))]
        raise InputError(
            f"sample_column={self.sample_column!r} is not a column of {self.table.name}. "
            f"{suggest(self.sample_column, filter(None, header))}"
        )

    def _pairings(self, names: Sequence[str], files: bool) -> dict[int, list[str | None]]:
        """Return each name's label in each column. Renaming is allowed for only if no column has all as they are."""
        key = (tuple(names), files)
        if key not in self._paired:
            columns = {j: self.table.cells[:, j] for j in self._candidates()}
            for renamed in (False, True):
                found = {j: match(names, labels, files=files, renamed=renamed) for j, labels in columns.items()}
                if len(names) in map(_n_paired, found.values()):
                    break
            self._paired[key] = found
        return self._paired[key]

    def _pair(self, names: Sequence[str], origin: str, files: bool) -> tuple[int, list[str]]:
        """Return the column that names the samples, and each sample's name in it."""
        cells = self.table.cells
        pairings = self._pairings(names, files)
        complete = {j: [x for x in found if x] for j, found in pairings.items() if _n_paired(found) == len(names)}
        if not complete:
            raise self._unmatched(names, origin, pairings)
        key, *others = complete
        for other in others:
            if not set(zip(complete[key], complete[other], strict=True)) <= set(map(tuple, cells[:, [key, other]])):
                raise InputError(
                    f"The columns {self._title(key)} and {self._title(other)} of {self.table.name} both hold the "
                    "samples' names, but in different rows. Choose one with sample_column=."
                )
        if recased := [(a, b) for a, b in zip(names, complete[key], strict=True) if a != b and a.lower() == b.lower()]:
            warn(notices.sample_case_ignored(origin, self.table.name, len(recased), *recased[0]))
        as_they_are = match(names, cells[:, key], files=files)
        if renamed := [(a, b) for a, b, c in zip(names, complete[key], as_they_are, strict=True) if b != c]:
            warn(notices.samples_renamed(origin, self.table.name, len(renamed), *renamed[0]))
        return key, complete[key]

    def _title(self, j: int) -> str:
        title = self._header(j, min(len(self.table.cells), HEAD))[1][j]
        return repr(title) if title else f"number {j + 1}"

    def _unmatched(self, names: Sequence[str], origin: str, pairings: dict[int, list[str | None]]) -> InputError:
        top = self._header(0, min(len(self.table.cells), HEAD))[0]
        reports = []
        for j, found in pairings.items():
            missing = [name for name, label in zip(names, found, strict=True) if label is None]
            used = {"", *found}
            unused = [label for label in dict.fromkeys(self.table.cells[top + 1 :, j]) if label not in used]
            n_mended, hint = explain(missing, unused)
            reports.append((len(used - {"", None}) + n_mended, -j, missing, unused, hint))
        _, minus_j, missing, unused, hint = max(reports)
        where = f"column {self._title(-minus_j)} of {self.table.name}"
        if not missing:
            found = pairings[-minus_j]
            label = next(label for label in found if found.count(label) > 1)
            return InputError(
                f"{preview(name for name, x in zip(names, found, strict=True) if x == label)} in {origin} all match "
                f"{label!r} in {where}. Give each its own row, under its full name."
            )
        if len(set(missing) & set(self.table.cells[top])) > 1:
            hint = "They are in its header. The counts come first, and then a sheet that has all their samples."
        elif len(missing) == len(names) and all(map(is_normalised, missing)):
            hint = "By their names they hold normalised values, not counts. Give the table of raw counts."
        elif not hint:
            near = sorted(unused[:2000], key=lambda label: -SequenceMatcher(None, label, missing[0]).ratio())
            hint = f"The sheet's other names are {preview(near)}." if near else ""
            hint += " Correct the names, add the missing rows to the sheet, or remove those samples from the counts."
        return InputError(
            f"{len(missing):,} of the {len(names):,} samples in {origin} {'is' if len(missing) == 1 else 'are'} not "
            f"in {where}: {preview(missing)}. {hint.strip()}",
            notice=Notice(_UNMATCHED, values={"missing": len(missing)}),
        )

    def _header(self, key: int, first_sample: int) -> tuple[int, list[str]]:
        """Return the header's row and its names. It may stand below a title, and above units or other samples."""
        cells = self.table.cells
        filled = (cells[: first_sample + 1, 1:] != "").sum(axis=1)
        usual = max(filled[-1], min(cells.shape[1] - 1, 1))
        above = [row for row in range(first_sample) if not cells[row, 0].startswith("# ")] or [0]

        def score(row: int) -> tuple[bool, int]:
            width = min(filled[row] + self.table.lacks_corner(row), usual)
            return bool(_ID_HEADING.fullmatch(cells[row, key])) and 2 * width >= usual, width

        top = 0 if self.frame is not None else max(above, key=score)
        return top, self.table.header(top)

    def _check_not_shifted(self, key: int, top: int, header: list[str]) -> None:
        """A spreadsheet pads R's short header, which leaves each name one column to the left of its values."""
        unnamed = not header[-1] and all(self.table.cells[top + 1 :, -1])
        if unnamed and key == 0 and header[0] and not _ID_HEADING.fullmatch(header[0]):
            raise InputError(
                f"The last column of {self.table.name} has no name. Name it or, if each name stands one column to "
                "the left of its values, insert a cell 'sample' at the start of the header."
            )

    def _check_not_row_numbers(self, key: int, header: list[str], labels: list[str]) -> None:
        """Samples called 1, 2, 3 also match row or replicate numbers, which would pair them by position."""
        if self.sample_column is not None or _ID_HEADING.fullmatch(header[key]) or not all(map(str.isdigit, labels)):
            return
        if key > 0 or any(map(_ID_HEADING.fullmatch, header)):
            raise InputError(
                f"The samples are called {preview(labels)}, and only column {self._title(key)} of {self.table.name} "
                "holds those numbers. If they are sample names, head that column 'sample' or name it with "
                "sample_column=. If not, use the sheet's sample names in the counts."
            )


def _n_paired(labels: list[str | None]) -> int:
    return len(set(labels) - {None})
