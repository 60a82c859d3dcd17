"""Errors and warnings, and the wording that they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do; nothing has been changed."""


class RuvWarning(UserWarning):
    """The base class of every warning that ruv-sc gives."""


class DataWarning(RuvWarning):
    """The counts, or the files that hold them, may not be what you think."""


class DesignWarning(RuvWarning):
    """The design or the number of factors was changed, or leaves little to estimate from."""


class ControlWarning(RuvWarning):
    """Control genes are missing, were dropped, or seem to respond to the term of interest."""


class ConvergenceWarning(RuvWarning):
    """A sampler or an iterative solver has not settled."""


class PriorWarning(RuvWarning):
    """Re-weighting by a prior is approximate, or rests on few draws."""


class PseudoreplicationWarning(RuvWarning):
    """The rows look like cells, which are not independent replicates."""


_held: ContextVar[list[RuvWarning] | None] = ContextVar("held warnings", default=None)


def warn(message: str, category: type[RuvWarning]) -> None:
    """Warn at the user's own line of code, unless `hold_warnings` is collecting."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "ruv_sc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def hold_warnings() -> Iterator[list[RuvWarning]]:
    """Collect this thread's warnings; `warnings.catch_warnings` is not safe in threads."""
    held: list[RuvWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def preview(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    texts = [str(name) for name in names]
    shown = ", ".join(repr(text if len(text) <= 80 else text[:77] + "...") for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known names, or the first few if none is near."""
    texts = [str(text) for text in known]
    folded = {text.casefold(): text for text in texts}
    if near := difflib.get_close_matches(str(name).casefold(), folded, n=3):
        return f"Did you mean {' or '.join(repr(folded[text]) for text in near)}?"
    return f"Choose from {preview(texts, 12)}." if texts else "There are none to choose from."
