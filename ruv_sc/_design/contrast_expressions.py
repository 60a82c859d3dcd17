"""Contrasts that are written as sums, such as `(B + C)/2 - A`. They are parsed here, and never run as code.

    sum     = product, then any number of + or - and a product
    product = operand, then any number of * or / and an operand
    operand = a level | `a level` | a number | ( sum ) | + or - and an operand

Levels are known, so they need no quotes even with spaces or signs in them: the longest one that fits is taken.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError, suggest

_OPERATORS = {"+": "+", "-": "-", "−": "-", "*": "*", "×": "*", "/": "/"}
_ENDS_OPERAND = re.compile(r"\s*(?:[-−+*×/)]|$)")
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_QUOTED = re.compile(r"`([^`]*)`")
_WORD = re.compile(r"[^-−+*×/()]*")
_EXAMPLE = "Write it like '(B + C)/2 - A'."


def parse_contrast(text: str, levels: Sequence[str], term: str) -> Floats:
    """Return the weight that the expression gives each level."""
    parser = _Parser(text, levels, term)
    try:
        with np.errstate(all="ignore"):
            weights = parser.sum().weights
    except RecursionError:
        raise InputError(f"The contrast {text[:40]!r}... has too many brackets or signs.", _EXAMPLE) from None
    if rest := text[parser.position :].strip():
        raise parser.refusal(f"cannot be read from {rest!r} on.", _EXAMPLE)
    if weights is None:
        raise parser.refusal(f"is no weighted sum of levels of {term!r}.", _EXAMPLE)
    if not np.isfinite(weights).all():
        raise parser.refusal("divides by zero, or has a weight that is too large.", _EXAMPLE)
    return weights


@dataclass(frozen=True)
class _Readings:
    """What a part of the expression can mean. It may be both: `2` is a number, and perhaps a level too."""

    number: np.float64 | None
    weights: Floats | None

    def plus(self, other: "_Readings") -> "_Readings":
        return _Readings(
            None if self.number is None or other.number is None else self.number + other.number,
            None if self.weights is None or other.weights is None else self.weights + other.weights,
        )

    def times(self, factor: np.float64 | float | None) -> "_Readings":
        return _Readings(
            None if self.number is None or factor is None else self.number * factor,
            None if self.weights is None or factor is None else self.weights * factor,
        )


@dataclass
class _Parser:
    text: str
    levels: Sequence[str]
    term: str
    position: int = 0

    def refusal(self, cause: str, advice: str) -> InputError:
        return InputError(f"The contrast {self.text!r} {cause}", advice)

    def sum(self) -> _Readings:
        total = self._product()
        while sign := self._take("+", "-"):
            total = total.plus(self._product().times(1 if sign == "+" else -1))
        return total

    def _product(self) -> _Readings:
        left = self._operand()
        while operator := self._take("*", "/"):
            right = self._operand()
            if operator == "/":
                left = left.times(None if right.number is None else 1 / right.number)
                continue
            one_way, other_way = left.times(right.number), right.times(left.number)
            if one_way.weights is not None and other_way.weights is not None:
                raise self.refusal("multiplies numbers that are levels too.", "Put the levels in backticks: 2*`6`.")
            left = other_way if one_way.weights is None else one_way
        return left

    def _operand(self) -> _Readings:
        self._skip_spaces()
        if quoted := _QUOTED.match(self.text, self.position):
            self.position = quoted.end()
            return _Readings(None, self._weights(quoted[1]))
        numeral = _NUMBER.match(self.text, self.position)
        fitting = [name for name in [*self.levels, numeral[0] if numeral else ""] if self._comes_next(name)]
        if name := max(fitting, key=len, default=""):
            self.position += len(name)
            number = np.float64(name) if _NUMBER.fullmatch(name.removeprefix("-")) else None
            return _Readings(number, self._weights(name) if name in self.levels else None)
        if sign := self._take("+", "-"):
            return self._operand().times(1 if sign == "+" else -1)
        if self._take("("):
            inside = self.sum()
            if not self._take(")"):
                raise self.refusal("lacks a closing bracket.", _EXAMPLE)
            return inside
        word = _WORD.findall(self.text, self.position)[0].strip()
        if word and word not in self.levels:
            raise self._no_level(word)
        raise self.refusal(f"lacks a level or an operator after {self.text[: self.position] + word!r}.", _EXAMPLE)

    def _comes_next(self, name: str) -> bool:
        end = self.position + len(name)
        return self.text.startswith(name, self.position) and _ENDS_OPERAND.match(self.text, end) is not None

    def _weights(self, level: str) -> Floats:
        if level not in self.levels:
            raise self._no_level(level)
        return np.array([own == level for own in self.levels], float)

    def _no_level(self, word: str) -> InputError:
        return self.refusal(f"names {word!r}, which is not a level of {self.term!r}.", suggest(word, self.levels))

    def _skip_spaces(self) -> None:
        self.position = len(self.text) - len(self.text[self.position :].lstrip())

    def _take(self, *wanted: str) -> str:
        """Return the next sign and move past it, if it is one of these."""
        self._skip_spaces()
        sign = self.text[self.position : self.position + 1]
        if (sign := _OPERATORS.get(sign, sign)) not in wanted:
            return ""
        self.position += 1
        return sign
