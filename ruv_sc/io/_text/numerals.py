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
_MONTH = "(?:Jan|Feb|M[aä]r|Mrz|Apr|Ma[yi]|Jun|Jul|Aug|Sep|O[ck]t|Nov|De[cz])"
# SEPT2, Oct-4 and the worm's sep-1 are real names.
DATE = re.compile(
    rf"\d\d?[-. ]+(?i:{_MONTH}[a-z]{{0,6}})\.?(?:[- ]\d{{2,4}})?|{_MONTH}[- ]\d\d"
    r"|\d{4}[-/]\d\d[-/]\d\d(?:[ T][\d:]+)?|\d\d?([/.])\d\d?\1(?:\d\d){1,2}"
)
_TIME = r"(?:\d+ days?, )?\d+:\d\d(?::\d\d(?:\.\d+)?)?(?: [AP]M)?|\d{4}-\d\d-\d\d [\d:.]+"
_DAMAGE = {
    "date": f"{DATE.pattern}|{_TIME}",
    "value": "#VALUE!",
    "formula": r"#(?:DIV/0!|REF!|NAME\?|NUM!|NULL!)",
    "narrow": "#+",
}


def _ascii(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def look_numeric(cells: np.ndarray) -> np.ndarray:
    """Return which cells are a number under either decimal mark."""
    codes, texts = pd.factorize(cells.ravel())
    found = [any(form.fullmatch(_ascii(text)) for form in _FORMS.values()) for text in texts]
    return np.array(found, dtype=bool)[codes].reshape(cells.shape)


def to_numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """Return the cells as floats, with NaN for whatever is not a finite number."""
    codes, texts = pd.factorize(cells.ravel())
    form, plain = _FORMS[mark], _TO_PLAIN[mark]
    values = np.array([float(text.translate(plain)) if form.fullmatch(text) else np.nan for text in map(_ascii, texts)])
    values[np.isinf(values)] = np.nan
    return values[codes].reshape(cells.shape)


def are_gaps(cells: np.ndarray) -> np.ndarray:
    """Return which cells say that there is no value. R writes -Inf for the logarithm of an intensity of 0."""
    codes, texts = pd.factorize(cells.ravel())
    return np.array([text.lower() in MISSING or text.lower() == "-inf" for text in texts], bool)[codes].reshape(
        cells.shape
    )


def shown_mark(cells: np.ndarray) -> tuple[str | None, list[str]]:
    """Return the decimal mark that the numbers show, if any does, and the numbers that can be read with either."""
    votes, doubtful = {".": 0, ",": 0}, []
    for text in map(_ascii, pd.unique(cells.ravel())):
        if "." in text or "," in text:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            if len(fits) == 2:
                doubtful.append(text)
            elif fits:
                votes[fits[0]] += 1
                if votes[fits[0]] > 1000:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful


def decimal_mark(cells: np.ndarray, separator: str, decimal: str | None, where: str) -> str:
    """Return one mark for all cells. `decimal` only settles doubt, as counts and sheet may differ in their mark."""
    mark, doubtful = shown_mark(cells)
    if mark or decimal or not doubtful or separator == ",":
        return mark or decimal or "."
    # 1.234 is a fraction, unless it stands among whole numbers that all stop short of a thousand.
    whole = [text for text in map(_ascii, pd.unique(cells.ravel())) if text.isdigit()]
    grouped = separator == ";" or (any(text != "0" for text in whole) and all(len(text) < 4 for text in whole))
    if not grouped and not any("," in text for text in doubtful):
        return "."
    text = doubtful[0]
    raise InputError(
        f"{text!r} in {where} may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}, and no other value "
        "shows which.",
        'Name the decimal mark with decimal="." or decimal=",".',
    )


def spreadsheet_damage(cell: str) -> str | None:
    """Return what a spreadsheet has done to the number that should stand here, as a key of `SPREADSHEET_ADVICE`."""
    return next((kind for kind, pattern in _DAMAGE.items() if re.fullmatch(pattern, cell)), None)


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Return integers if all values are whole. They overwrite `values`, which may be too large to hold twice."""
    values = np.ascontiguousarray(values, dtype=np.float64)
    pieces = np.array_split(values.reshape(-1), values.size // 2**16 + 1)
    if not all(((piece == np.rint(piece)) & (np.abs(piece) < 2**53)).all() for piece in pieces):
        return values
    for piece in pieces:
        piece.view(np.int64)[:] = piece.astype(np.int64)
    return values.view(np.int64)
