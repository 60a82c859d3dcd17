"""The sample sheet: which row describes which sample, and what type each column has."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from ruv_sc._errors import DataWarning, InputError, preview, suggest, warn
from ruv_sc.io._matching import explain, match
from ruv_sc.io._numbers import MISSING, look_numeric, to_numbers, whole_if_possible
from ruv_sc.io._table import HEAD, Table, column_names

_ID_HEADING = re.compile(r"(?:(?:sample|file|run|library|source|name|id|accession)s?[\W_]*)+", re.IGNORECASE)
_READ_FILE = re.compile(r"\.(?:fastq|fq|bam|cram|sra)(?:\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    table: Table
    frame: pd.DataFrame | None  # if the user gave one: its types are kept
    sample_column: str | None
    decimal: str | None

    def n_known(self, names: Sequence[str], *, files: bool = False) -> int:
        """The most of these names that any one column holds."""
        return max(len(set(match(names, self.table.cells[:, j], files=files)) - {None}) for j in self._candidates())

    def describe(self, names: Sequence[str], origin: str, *, files: bool = False) -> pd.DataFrame:
        """One row for each of the samples that `origin` names, in that order."""
        if (repeated := pd.Index(names).duplicated()).any():
            raise InputError(
                f"{origin} has more than one sample called {preview(pd.Index(names)[repeated].unique())}, so they "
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
        varying = self._varying(found, header)
        rows = np.array([rows[0] for rows in found.values()])
        kept = [j for j in range(len(header)) if j != key and j not in varying]
        titles = column_names(header)
        if self.frame is None:
            kept = [j for j in kept if header[j] or any(self.table.cells[rows, j])]
            obs = pd.DataFrame({titles[j]: self._typed(rows, j, titles[j]) for j in kept}, index=range(len(rows)))
        else:
            whole = self.frame
            if len(header) > whole.shape[1]:
                whole = whole.reset_index(names="index", allow_duplicates=True)
                if not header[0] and pd.api.types.is_integer_dtype(self.frame.index):  # left over from a filter
                    kept = [j for j in kept if j]
            obs = whole.iloc[rows - 1, kept].set_axis([titles[j] for j in kept], axis=1).copy()
        obs.index = pd.Index(labels, name=titles[key] if header[key] else None)
        self._check_spelling(obs)
        return obs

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

    def _pair(self, names: Sequence[str], origin: str, files: bool) -> tuple[int, list[str]]:
        """The column that names the samples, and each sample's name in it."""
        cells = self.table.cells
        pairings = {j: match(names, cells[:, j], files=files) for j in self._candidates()}
        complete = {
            j: [x for x in found if x] for j, found in pairings.items() if len(set(found) - {None}) == len(names)
        }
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
            warn(
                f"Letter case was ignored to match {len(recased)} of the samples, such as {recased[0][0]!r} in "
                f"{origin} with {recased[0][1]!r} in {self.table.name}.",
                DataWarning,
            )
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
            hint = "They are in its header. The counts come first, then the sheet, which needs one row for each sample."
        elif not hint:
            near = sorted(unused[:2000], key=lambda label: -SequenceMatcher(None, label, missing[0]).ratio())
            hint = f"The sheet's other names are {preview(near)}." if near else ""
            hint += " Correct the names, add the missing rows to the sheet, or remove those samples from the counts."
        return InputError(
            f"{len(missing):,} of the {len(names):,} samples in {origin} {'is' if len(missing) == 1 else 'are'} not "
            f"in {where}: {preview(missing)}. {hint.strip()}"
        )

    def _header(self, key: int, first_sample: int) -> tuple[int, list[str]]:
        """The row of column names, which may stand below a title and above rows of units or of other samples."""
        cells = self.table.cells
        filled = (cells[: first_sample + 1, 1:] != "").sum(axis=1)
        usual = max(filled[-1], min(cells.shape[1] - 1, 1))
        above = [row for row in range(first_sample) if not cells[row, 0].startswith("# ")] or [0]

        def merit(row: int) -> tuple[bool, int]:
            width = min(filled[row] + self.table.lacks_corner(row), usual)
            return bool(_ID_HEADING.fullmatch(cells[row, key])) and 2 * width >= usual, width

        top = 0 if self.frame is not None else max(above, key=merit)
        header = list(cells[top])
        return top, ["", *header[:-1]] if self.table.lacks_corner(top) else header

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

    def _varying(self, found: dict[str, list[int]], header: list[str]) -> set[int]:
        """Archives give a sample one row for each file of reads. Any other disagreement is an error."""
        varying: set[int] = set()
        for label, rows in found.items():
            block = self.table.cells[rows]
            differ = np.flatnonzero((block != block[0]).any(axis=0))
            if clash := [j for j in differ if not all(map(_READ_FILE.search, block[:, j]))]:
                raise InputError(
                    f"{self.table.name} lists the sample {label!r} more than once (rows "
                    f"{', '.join(map(str, self.table.lines[rows][:5]))}), with different values of "
                    f"{preview(header[j] for j in clash)}. Keep one row for each sample."
                )
            varying.update(differ)
        return varying

    def _typed(self, rows: np.ndarray, j: int, title: str) -> np.ndarray | pd.Categorical:
        """Numbers if every value is one or is missing; otherwise text, in which 'NA' is a level like any other."""
        cells, where = self.table.cells[rows, j], f"column {title!r} of {self.table.name}"
        given = np.array([cell.lower() not in MISSING for cell in cells])
        numeric = look_numeric(cells)
        codes = any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)
        if numeric.any() and not codes and 3 * numeric.sum() >= 2 * given.sum():
            values = to_numbers(cells, self.table.separator, self.decimal, where)
            odd = np.flatnonzero(given & np.isnan(values))
            if not odd.size:
                return whole_if_possible(values)
            warn(
                f"The {where} is read as groups, not numbers, because row {self.table.lines[rows[odd[0]]]} has "
                f"{cells[odd[0]]!r}. If it should be numeric, correct that cell.",
                DataWarning,
            )
        return pd.Categorical([cell or None for cell in cells])

    def _check_spelling(self, obs: pd.DataFrame) -> None:
        for title, values in obs.items():
            spellings: dict[str, list[str]] = {}
            for level in (value for value in values.tolist() if isinstance(value, str)):
                alike = spellings.setdefault(unicodedata.normalize("NFKC", level).casefold().strip(" ."), [])
                if level not in alike:
                    alike.append(level)
            if alike := next((levels for levels in spellings.values() if len(levels) > 1), []):
                warn(
                    f"The column {title!r} of {self.table.name} has {preview(alike)}, which count as different "
                    "groups. If they are one group, spell them alike.",
                    DataWarning,
                )
