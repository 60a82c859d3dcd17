"""The tests of a term, as weights on its columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc._design.contrast_expressions import parse_contrast
from ruv_sc._design.variables import Variable, level_text
from ruv_sc._errors import InputError, preview, suggest

Contrasts: TypeAlias = str | Sequence[tuple[Any, Any] | str] | Mapping[Any, Any] | None

_FORMS = (
    "an expression such as '(b + c)/2 - a', a list of those or of (level, reference) pairs, or a dict such as "
    "{'name': {'b': 0.5, 'c': 0.5, 'a': -1}}"
)


@dataclass(frozen=True)
class Comparisons:
    names: tuple[str, ...]
    weights: Floats  # tests × columns of the term
    reference: str | None = None
    at: str = ""  # how the names end if the effects hold only at other variables' baselines: " at sex = f"


def over_levels(variable: Variable, reference: object, contrasts: Contrasts) -> Comparisons:
    """Return the tests between levels. Columns compare with the first, so another reference changes only signs."""
    levels = variable.levels or ()
    base = levels[0 if reference is None else _position(reference, levels, variable.name)]
    if contrasts is None:
        contrasts = [(level, base) for level in levels if level != base]
    if not isinstance(contrasts, Mapping):
        contrasts = _named([contrasts] if _is_one_pair(contrasts, levels) else contrasts)
    names, weights = _weights(contrasts, levels, variable.name)
    for name, row in zip(names, weights, strict=True):
        if abs(row.sum()) > 1e-8 * np.abs(row).sum():
            raise InputError(f"The weights of the contrast {name!r} sum to {row.sum():g}. They must sum to zero.")
    return Comparisons(names, weights[:, 1:], base)


def over_columns(labels: Sequence[str], term: str, contrasts: Contrasts) -> Comparisons:
    if contrasts is None:
        return Comparisons(tuple(labels), np.eye(len(labels)))
    if isinstance(contrasts, Mapping):
        return Comparisons(*_weights(contrasts, labels, term))
    listed = contrasts if _is_list(contrasts) else [contrasts]
    if not all(isinstance(own, str) and any(label in own for label in labels) for own in listed):
        raise InputError(
            f"The term {term!r} is not one set of levels, so it has no pairs to compare. Leave contrasts out, wrap "
            f"the column in C(...), or give an expression or a dict of weights over {preview(labels)}."
        )
    return Comparisons(*_weights(_named(contrasts), labels, term))


def _position(level: object, levels: Sequence[str], term: str) -> int:
    if level_text(level) not in levels:
        raise InputError(f"{level!r} is not a level of {term!r}. {suggest(level, levels)}")
    return levels.index(level_text(level))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _is_one_pair(given: Any, levels: Sequence[str]) -> bool:
    """Return whether these are two levels, and not two expressions. An expression has a minus sign."""
    if not _is_list(given) or len(given) != 2 or any(map(_is_list, given)):
        return False
    return not all(isinstance(own, str) and own not in levels and ("-" in own or "−" in own) for own in given)


def _named(given: Any) -> dict[str, str | dict[str, float]]:
    """Return each expression under its own text, and each pair under "level vs reference"."""
    listed = [given] if isinstance(given, str) else given
    if not _is_list(listed) or not all(isinstance(own, str) or (_is_list(own) and len(own) == 2) for own in listed):
        raise InputError(f"contrasts must be {_FORMS}, not {given!r}.")
    named: dict[str, str | dict[str, float]] = {}
    for own in listed:
        if isinstance(own, str):
            if (text := str(own).strip()) in named:
                raise InputError(f"The contrast {text!r} is listed twice. Give it once.")
            named[text] = text
            continue
        level, base = map(level_text, own)
        if level == base:
            raise InputError(f"A contrast compares {level!r} with itself. Name two different levels.")
        if f"{level} vs {base}" in named:
            raise InputError(f"The contrast of {level!r} with {base!r} is listed twice. Give it once.")
        named[f"{level} vs {base}"] = {level: 1.0, base: -1.0}
    return named


def _weights(contrasts: Mapping[Any, Any], levels: Sequence[str], term: str) -> tuple[tuple[str, ...], Floats]:
    if not contrasts:
        raise InputError(f"contrasts is empty. Leave it out, or give {_FORMS}.")
    if all(isinstance(weight, Real) for weight in contrasts.values()):  # one contrast, without a name
        contrasts = {" ".join(f"{weight:+g}×{level}" for level, weight in contrasts.items()): contrasts}
    weights = np.zeros((len(contrasts), len(levels)))
    for row, (name, given) in zip(weights, contrasts.items(), strict=True):
        if isinstance(given, str):
            given = parse_contrast(given, levels, term)
        if _is_list(given) and len(given) == len(levels):
            given = dict(zip(levels, given, strict=True))
        if not hasattr(given, "items") or not all(isinstance(w, Real) and math.isfinite(w) for _, w in given.items()):
            raise InputError(f"The contrast {name!r} must give a number for each level that it uses: {_FORMS}.")
        for level, weight in given.items():
            row[_position(level, levels, term)] += weight
        if not row.any():
            raise InputError(f"All weights of the contrast {name!r} are zero. Weigh at least two levels.")
    return tuple(map(str, contrasts)), weights
