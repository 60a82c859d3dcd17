"""A DataFrame as the rows of the file that it would be saved as."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError
from ruv_sc.io._cells import as_cells, as_text, clean, head_rows

_BLOCK_CELLS = 2**19


@dataclass(frozen=True)
class Rows:
    """A `Block` of a DataFrame."""

    frame: pd.DataFrame
    with_index: bool
    lines: range

    def cells(self) -> np.ndarray:
        values = self.frame.to_numpy(dtype=object)
        return as_cells(np.column_stack([self.frame.index.astype(object), values]) if self.with_index else values)

    def typed(self, columns: np.ndarray, mark: str | None) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
        own = columns - self.with_index
        if own[0] < 0 or any(dtype.kind not in "iuf" for dtype in set(self.frame.dtypes.iloc[own])):
            return None
        if not np.isfinite(numbers := self.frame.iloc[:, own].to_numpy(dtype=float, na_value=np.nan)).all():
            return None
        others = np.setdiff1d(np.arange(self.frame.shape[1]), own)
        cells = Rows(self.frame.iloc[:, others], self.with_index, self.lines).cells()
        return numbers, dict(zip([0] * self.with_index + list(others + self.with_index), cells.T, strict=True))


def split_frame(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Rows]]:
    """The header and the first rows as cells, and the other rows. An index that only numbers the rows is left out."""
    if frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise InputError(f"{name} has a MultiIndex.", "Give it one level of row names and one of column names.")
    if frame.index.empty:
        raise InputError(f"{name} has no rows.", "Check your filters.")
    with_index = frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    header = [clean(as_text(label)) for label in [frame.index.name] * with_index + list(frame.columns)]
    if not header:
        raise InputError(f"{name} has no columns.", "Check your filters.")
    starts = [0, *range(head_rows(len(header)), len(frame), _BLOCK_CELLS // len(header) + 1)]
    first, *rest = (
        Rows(frame.iloc[start:stop], with_index, range(start + 1, stop + 1))
        for start, stop in zip(starts, [*starts[1:], len(frame)], strict=True)
    )
    return np.vstack([np.array(header, dtype=object), first.cells()]), rest
