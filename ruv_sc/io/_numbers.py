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
_TIME = re.compile(r"(?:\d+ days?, )?\d+:\d\d(?::\d\d(?:\.\d+)?)?(?: [AP]M)?|\d{4}-\d\d-\d\d [\d:.]+")


def _ascii(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def look_numeric(cells: np.ndarray) -> np.ndarray:
    """Which cells are a number under either decimal mark."""
    codes, texts = pd.factorize(cells.ravel())
    found = [any(form.fullmatch(_ascii(text)) for form in _FORMS.values()) for text in texts]
    return np.array(found, dtype=bool)[codes].reshape(cells.shape)


def to_numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """The cells as floats, with NaN for whatever is not a finite number."""
    codes, texts = pd.factorize(cells.ravel())
    form, plain = _FORMS[mark], _TO_PLAIN[mark]
    values = np.array([float(text.translate(plain)) if form.fullmatch(text) else np.nan for text in map(_ascii, texts)])
    values[np.isinf(values)] = np.nan
    return values[codes].reshape(cells.shape)


def shown_mark(cells: np.ndarray) -> tuple[str | None, list[str]]:
    """The decimal mark that the numbers show, if any does, and numbers that can be read with either."""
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
    """One mark for them all. `decimal` only settles doubt, since counts and sheet may come from different programs."""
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


def spreadsheet_damage(cell: str) -> str:
    """What a spreadsheet has done to the number that should stand here, and how to undo it; or nothing."""
    if DATE.fullmatch(cell) or _TIME.fullmatch(cell):
        return (
            "The cell is formatted as a date or a time, or a spreadsheet took the number for one. Give it the format "
            "'General', and check the value against the original file."
        )
    if cell == "#VALUE!":
        return "Its formula has failed, or it is formatted as a date and too large for one. Correct it in the workbook."
    if re.fullmatch(r"#(?:DIV/0!|REF!|NAME\?|NUM!|NULL!)", cell):
        return "Its formula has failed. Correct it in the workbook."
    return "The column was too narrow when it was exported. Widen it and export again." if set(cell) == {"#"} else ""


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """As integers if all are whole. They take the place of `values`, which may be too large to hold twice."""
    values = np.ascontiguousarray(values, dtype=np.float64)
    pieces = np.array_split(values.reshape(-1), values.size // 2**16 + 1)
    if not all(((piece == np.rint(piece)) & (np.abs(piece) < 2**53)).all() for piece in pieces):
        return values
    for piece in pieces:
        piece.view(np.int64)[:] = piece.astype(np.int64)
    return values.view(np.int64)
