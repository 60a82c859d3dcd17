"""A table as the text that `DataFrame.to_csv` would give, in a fifth of the time, and safe to open in a spreadsheet."""

import re
from collections.abc import Iterator

import numpy as np
import orjson
import pandas as pd

from ruv_sc._runtime.workers import progress

_FORMULA = re.compile(r"\s*[=+\-@]|\t")
_NUMBER = re.compile(r"-\d+(?:\.\d+)?")
_NEEDS_CARE = re.compile(r'["\r\n\t,]|\x00\s*[=+\-@]')  # among labels that are joined by NUL
_MISSING = "NA"
_ROWS_AT_ONCE = 2**16


def pieces(table: pd.DataFrame, separator: str) -> Iterator[str]:
    """Yield the header, then runs of whole lines. The index is left out."""
    yield separator.join(_labels(table.columns.tolist(), separator)) + "\n"
    with progress(len(table), "Writing") as advance:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = table.iloc[start : start + _ROWS_AT_ONCE]
            columns = [_fields(column, separator) for _, column in rows.items()]
            yield "\n".join(map(separator.join, zip(*columns, strict=True))) + "\n"
            advance(len(rows))


def _fields(column: pd.Series, separator: str) -> list[str]:
    if column.dtype == np.float64:
        return _decimals(np.ascontiguousarray(column))
    codes, distinct = pd.factorize(column)
    if pd.api.types.is_numeric_dtype(column.dtype):
        texts = list(map(str, distinct.to_numpy()))
    else:
        texts = _labels(distinct.tolist(), separator)
    return np.array([*texts, _MISSING], dtype=object)[codes].tolist()  # missing values have code -1


def _decimals(values: np.ndarray) -> list[str]:
    """Return `repr` of each. orjson finds the same digits far faster, but writes exponents and infinity otherwise."""
    texts = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode().replace("null", _MISSING).split(",")
    others = np.flatnonzero(((np.abs(values) < 1e-4) & (values != 0)) | (np.abs(values) >= 1e15))
    for i, value in zip(others.tolist(), values[others].tolist(), strict=True):
        texts[i] = repr(value)
    return texts


def _labels(values: list[object], separator: str) -> list[str]:
    texts = list(map(str, values))
    return [_label(text, separator) for text in texts] if _NEEDS_CARE.search("\0".join(["", *texts])) else texts


def _label(text: str, separator: str) -> str:
    text = text.replace("\r", " ")  # many readers start a new row there, even between quotation marks
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if separator in text or '"' in text or "\n" in text else text
