"""Cells as trimmed text, whatever they came from."""

import datetime
import re
import unicodedata
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

HEAD = 200  # rows in which the separator and the header are looked for
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\ufeff\u200b]")
# The apostrophe that keeps a label from running as a formula in a spreadsheet.
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")
_MAY_NEED_CLEANING = re.compile(r"[^!-&(-~]")  # any but visible ASCII, and the apostrophe

Typed: TypeAlias = tuple[np.ndarray, dict[int, np.ndarray]]  # counts as numbers, and other columns as text by position


class Block(Protocol):
    """Rows far down a table. They stay as they came until it is known which of their columns hold counts."""

    @property
    def lines(self) -> range:
        """Return the rows' numbers in the file."""

    def cells(self) -> np.ndarray:
        """Return all the rows as text, in the file's columns."""

    def typed(self, columns: np.ndarray, mark: str | None) -> Typed | None:
        """Return these columns as numbers and the others as text, quickly; or None unless all are plain numbers.

        `mark` is the decimal mark, if it is known yet.
        """


def head_rows(width: int) -> int:
    """Return how many rows to hold as text: `HEAD` and some for titles, but fewer of a very wide table."""
    return max(min(HEAD + 100, 500_000 // width), 20)


def clean(text: str) -> str:
    """Return the text without stray spaces and invisible marks, and with each accent in one spelling."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
    text = text.strip()
    return _FORMULA_GUARD.sub("", text) if text[:1] == "'" else text


def as_text(value: object) -> str:
    """Return a cell as a CSV file would hold it."""
    if value is None:
        return ""
    if isinstance(value, float):
        # A stored number is never in doubt, so 1.234 must not look like a thousand and more.
        text = str(int(value) if value.is_integer() else value)
        return text + "0" if text[-4:-3] == "." and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def as_cells(values: np.ndarray) -> np.ndarray:
    """Return an array of any objects as clean text. Counts repeat, so each distinct value is done once."""
    codes, distinct = pd.factorize(values.ravel())
    texts = distinct.tolist()
    if set(map(type, texts)) != {str} or _MAY_NEED_CLEANING.search("".join(texts)):
        texts = [clean(value if type(value) is str else as_text(value)) for value in texts]
    cells = np.array([*texts, ""], dtype=object)[codes]  # missing values have code -1
    if values.dtype == object:  # True equals 1 and False equals 0, so they have been given one code
        alike = np.isin(codes, [code for code, value in enumerate(distinct.tolist()) if value in (0, 1)])
        cells[alike] = [as_text(value) for value in values.ravel()[alike]]
    return cells.reshape(values.shape)
