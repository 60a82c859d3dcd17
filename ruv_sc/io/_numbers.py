"""Numbers as they are written around the world."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ruv_sc._errors import InputError

MISSING = {"", "na", "n/a", "nan", "#n/a", "<na>", "null", "-", ".", "?"}

_WHOLE = r"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"
_FORM = r"[+-]?(?:" + _WHOLE + r"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
_FORMS = {".": re.compile(_FORM.format(group=",", mark=".")), ",": re.compile(_FORM.format(group=".", mark=","))}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _ascii(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def look_numeric(cells: np.ndarray) -> np.ndarray:
    """Which cells are a number under either decimal mark."""
    codes, texts = pd.factorize(cells.ravel())
    found = [any(form.fullmatch(_ascii(text)) for form in _FORMS.values()) for text in texts]
    return np.array(found, dtype=bool)[codes].reshape(cells.shape)


def to_numbers(cells: np.ndarray, separator: str, decimal: str | None, where: str) -> np.ndarray:
    """The cells as floats, with NaN for whatever is not a finite number. One decimal mark holds for them all."""
    codes, found = pd.factorize(cells.ravel())
    texts = [_ascii(text) for text in found]
    mark = _decimal_mark(texts, separator, decimal, where)
    form, plain = _FORMS[mark], _TO_PLAIN[mark]
    values = np.array([float(text.translate(plain)) if form.fullmatch(text) else np.nan for text in texts])
    values[np.isinf(values)] = np.nan
    return values[codes].reshape(cells.shape)


def _decimal_mark(texts: list[str], separator: str, decimal: str | None, where: str) -> str:
    """`decimal` only settles doubt, since the counts and the sheet may come from different programs."""
    votes, doubtful = {".": 0, ",": 0}, []
    for text in texts:
        if "." in text or "," in text:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if len(fits) == 2:
                doubtful.append(text)
            elif fits:
                votes[fits[0]] += 1
                if votes[fits[0]] > 1000:
                    break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if decimal or not doubtful or separator == ",":
        return decimal or "."
    # 1.234 is a fraction, unless it stands among whole numbers that all stop short of a thousand.
    whole = [text for text in texts if text.isdigit()]
    grouped = separator == ";" or (any(text != "0" for text in whole) and all(len(text) < 4 for text in whole))
    if not grouped and not any("," in text for text in doubtful):
        return "."
    text = doubtful[0]
    raise InputError(
        f"{text!r} in {where} may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}, and no other value "
        'shows which. Name the decimal mark with decimal="." or decimal=",".'
    )


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if np.all((values == np.round(values)) & (np.abs(values) < 2**53)) else values
