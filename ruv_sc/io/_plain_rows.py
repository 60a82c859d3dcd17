"""Lines whose counts are all plain numbers, parsed by whichever library is quickest at them.

Each parser gives the counts, exactly as `float` would, and every other column as text; or it raises `ValueError`.
"""

from contextlib import suppress
from io import BytesIO
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Parsed: TypeAlias = tuple[np.ndarray, dict[int, np.ndarray]]

# Older NumPy cuts a fraction short when it is asked for an integer, and older pandas rounds long numbers loosely.
_REFUSES_FRACTIONS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"
_ALWAYS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_SHAPES = bytes.maketrans(b"0123456789.E", b"00000000000e")
_LEAST_LINES = 100  # pandas spends as long on setting up a column as on this many numbers


def parse(lines: list[str], separator: str, is_count: np.ndarray) -> Parsed | None:
    """`is_count` has an element for each field of a line."""
    if _REFUSES_FRACTIONS:
        with suppress(ValueError):
            return _with_numpy(lines, separator, is_count, np.int64)
    with suppress(ValueError):
        if len(lines) < _LEAST_LINES:
            return _with_numpy(lines, separator, is_count, np.float64)
        return _with_pandas(lines, separator, is_count)
    return None


def _with_numpy(lines: list[str], separator: str, is_count: np.ndarray, kind: type) -> Parsed:
    runs = list(pairwise([0, *np.flatnonzero(np.diff(is_count)) + 1, len(is_count)]))
    row = np.dtype([(str(start), kind if is_count[start] else object, (stop - start,)) for start, stop in runs])
    rows = np.loadtxt(lines, row, delimiter=separator, comments=None, quotechar='"', ndmin=1)
    counts = [rows[str(start)] for start, _ in runs if is_count[start]]
    others = {j: rows[str(a)][:, j - a] for a, stop in runs if not is_count[a] for j in range(a, stop)}
    return counts[0] if len(counts) == 1 else np.hstack(counts), others


def _with_pandas(lines: list[str], separator: str, is_count: np.ndarray) -> Parsed:
    text = dict.fromkeys(np.flatnonzero(~is_count).tolist(), object)
    data = "\n".join(lines).encode()
    exact: dict[str, Any] = {} if _ALWAYS_EXACT or _all_short(data) else {"float_precision": "round_trip"}
    frame = pd.read_csv(
        BytesIO(data), sep=separator, header=None, dtype=text, na_filter=False, low_memory=False, **exact
    )
    # Asked for floats, pandas would take True for 1.
    if frame.shape[1] != len(is_count) or any(dtype.kind not in "iuf" for dtype in set(frame.dtypes[is_count])):
        raise ValueError
    return frame.loc[:, is_count].to_numpy(dtype=float), {j: frame[j].to_numpy() for j in text}


def _all_short(data: bytes) -> bool:
    """Up to 15 digits without an exponent, a number is one exact integer over another, and any parser gets it right."""
    shapes = data.translate(_SHAPES)
    return b"0" * 16 not in shapes and b"0e" not in shapes
