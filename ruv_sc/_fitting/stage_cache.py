"""Stages that several variants of a fit have in common are run once."""

import time
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from ruv_sc._errors import RuvWarning, hold_warnings, issue
from ruv_sc._inputs.options import Options

T = TypeVar("T")


@dataclass
class StageCache:
    saved_seconds: float = 0.0  # that the stages would have taken again
    _done: dict[Hashable, tuple[Any, float, list[RuvWarning]]] = field(default_factory=dict)

    def once(self, key: Hashable, stage: Callable[[], T]) -> T:
        """The stage's value and its warnings, from an earlier run if there was one with this key."""
        if key in self._done:
            self.saved_seconds += self._done[key][1]
        else:
            start = time.perf_counter()
            with hold_warnings() as held:
                value = stage()
            self._done[key] = (value, time.perf_counter() - start, held)
        value, _, held = self._done[key]
        issue(*held)
        return value


def all_but(options: Options, names: Collection[str]) -> tuple[Hashable, ...]:
    """A key of the other options. So a new option keeps variants apart until it is listed as not read by a stage."""
    return tuple(_hashable(getattr(options, option.name)) for option in fields(options) if option.name not in names)


def _hashable(value: object) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, str | int | float | None) else ("object", id(value))
