"""Errors and warnings, and the wording that they share."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Literal, ParamSpec, Self, TypeAlias

from ruv_sc._locale import from_system


@dataclass(frozen=True)
class Wording:
    """Text that reads differently in the command, by more than the names of arguments, which it translates itself."""

    python: str
    command: str


Text: TypeAlias = str | Wording


def wording(*parts: Text, between: str = "") -> Wording:
    """The parts that are not empty, joined."""
    both = [part if isinstance(part, Wording) else Wording(str(part), str(part)) for part in parts]
    return Wording(
        between.join(part.python for part in both if part.python),
        between.join(part.command for part in both if part.command),
    )


@dataclass(frozen=True)
class Notice:
    """What a warning or a refusal means, for code to act on. Its words may change, and its code never does."""

    code: str = ""  # empty for one that concerns no fit, and so is not stored
    severity: Literal["note", "caution"] = "caution"  # a note casts no doubt on the result
    group: str | None = None  # None if it concerns them all
    contrasts: tuple[str, ...] = ()  # none if it concerns them all
    values: Mapping[str, object] = field(default_factory=dict)


class Explained(Exception):
    """What is wrong, and what to do about it. The message is the one after the other."""

    def __init__(self, cause: Text = "", advice: Text = "", notice: Notice | None = None) -> None:
        self.cause, self.advice, self.notice = wording(cause), wording(advice), notice or Notice()
        super().__init__(self.text.python)

    @property
    def text(self) -> Wording:
        return wording(self.cause, self.advice, between=" ")

    def prefixed(self, context: Text) -> Self:
        """The same, with `context` ahead of the cause."""
        return type(self)(wording(context, self.cause, between=" "), self.advice, self.notice)


class InputError(Explained, ValueError):
    """The input cannot be used. The message names the cause and what to do; nothing has been changed."""


class DesignError(InputError):
    """A refusal that another formula might avoid. `_design.alternatives` adds that formula before a user sees it."""


class RuvWarning(Explained, UserWarning):
    """The base class of every warning that ruv-sc gives."""

    heading = ""  # of a summary of several groups' warnings
    parts: tuple[Explained, ...] = ()  # those, each with its group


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
    """The rows are not independent replicates: they look like cells, or several come from one donor or library."""


Words: TypeAlias = Text | tuple[Text, Text]  # the cause, and any advice
Values = ParamSpec("Values")
BRIEFS: dict[str, str] = {}  # by code


def notice(
    code: str, category: type[RuvWarning], brief: str = "", severity: Literal["note", "caution"] = "caution"
) -> Callable[[Callable[Values, Words]], Callable[Values, RuvWarning]]:
    """Declare a notice: turn a function that words its values into one that returns the warning.

    The function's arguments are the values that are stored. One that is called `contrasts` names the contrasts that
    the notice concerns. A notice that a fit stores has a `brief`, which is its wording in the report's overview.
    """
    if code in BRIEFS:
        raise ValueError(f"The notice {code!r} is declared twice.")
    BRIEFS[code] = brief

    def declare(words: Callable[Values, Words]) -> Callable[Values, RuvWarning]:
        @wraps(words)
        def warning(*args: Values.args, **kwargs: Values.kwargs) -> RuvWarning:
            values, said = dict(inspect.signature(words).bind(*args, **kwargs).arguments), words(*args, **kwargs)
            cause, advice = said if isinstance(said, tuple) else (said, "")
            return category(cause, advice, Notice(code, severity, None, tuple(values.pop("contrasts", ())), values))

        return warning

    return declare


_held: ContextVar[list[RuvWarning] | None] = ContextVar("held warnings", default=None)


def warn(*given: RuvWarning) -> None:
    """Warn at the user's own line of code, unless `hold_warnings` is collecting."""
    if (held := _held.get()) is not None:
        held.extend(given)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "ruv_sc":
        frame, level = frame.f_back, level + 1
    for warning in given:
        warnings.warn(warning, stacklevel=level)


def listing(head: Text, items: Iterable[Explained]) -> Wording:
    """`head`, and a line for each item."""
    return wording(head, *(item.text for item in items), between="\n  ")


def in_full(warning: RuvWarning) -> str:
    """Return the text that is stored with a result. A summary of groups has a line for each there."""
    if not warning.parts:
        return str(warning)
    return listing(warning.heading, (part.prefixed(f"{part.notice.group!r}:") for part in warning.parts)).python


def about_groups(head: str, said: Sequence[tuple[str, Explained]], category: type[RuvWarning]) -> RuvWarning:
    """What was said of several groups, with one line for each kind of message, however many groups it concerns."""
    kinds: dict[str, list[tuple[str, Explained]]] = {}
    for label, item in said:
        kinds.setdefault(item.notice.code or item.cause.python, []).append((label, item))
    lines = []
    for alike in kinds.values():
        (label, first), labels = alike[0], preview(dict.fromkeys(label for label, _ in alike))
        same = all(str(item) == str(first) for _, item in alike)
        lines.append(first.prefixed(f"{labels}:" if same else f"{labels}, as in {label!r}:"))
    warning = category(listing(head, lines), notice=Notice(severity=said[0][1].notice.severity))
    warning.heading = head
    warning.parts = tuple(Explained(item.cause, item.advice, replace(item.notice, group=label)) for label, item in said)
    return warning


def warn_by_class(head: Text, given: Sequence[RuvWarning]) -> None:
    """One warning of each class, with a line for each of those given."""
    for category in dict.fromkeys(map(type, given)):
        own = tuple(warning for warning in given if type(warning) is category)
        warn(category(listing(head, own), notice=own[0].notice if len(own) == 1 else None))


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
    texts = [from_system(str(name)) for name in names]
    shown = ", ".join(repr(text if len(text) <= 80 else text[:77] + "...") for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known names, or the first few if none is near."""
    texts = [from_system(str(text)) for text in known]
    folded = {text.casefold(): text for text in texts}
    if near := difflib.get_close_matches(from_system(str(name)).casefold(), folded, n=3):
        return f"Did you mean {' or '.join(repr(folded[text]) for text in near)}?"
    return f"Choose from {preview(texts, 12)}." if texts else "There are none to choose from."
