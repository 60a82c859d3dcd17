"""What `run` chose and called, as it is printed and stored."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_LONGEST = 300  # characters of an argument that is written out; a longer one stands as its name


@dataclass(frozen=True)
class Name:
    """An argument that a call shows as a variable."""

    text: str
    value: Any


@dataclass
class Log:
    choices: list[str] = field(default_factory=list)
    calls: list[str] = field(default_factory=list)

    def call(self, function: Callable[..., Any], *args: Any, into: str = "", **options: Any) -> Any:
        """Make a call of a public function, and write down the same call."""
        returned = function(*map(_value, args), **{name: _value(value) for name, value in options.items()})
        self.write(function, *args, into=into, **options)
        return returned

    def write(self, function: Callable[..., Any], *args: Any, into: str = "", **options: Any) -> None:
        """Write down a call of a public function, without its defaults."""
        defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
        texts = [_text(value, "design") for value in args]
        texts += [f"{name}={_text(value, name)}" for name, value in options.items() if not _same(value, defaults[name])]
        package = function.__module__.split("._")[0]
        self.calls.append(f"{into} = " * bool(into) + f"{package}.{function.__name__}({', '.join(texts)})")


def _same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _value(argument: Any) -> Any:
    return argument.value if isinstance(argument, Name) else argument


def _text(argument: Any, name: str) -> str:
    if isinstance(argument, Name):
        return argument.text
    plain = argument.tolist() if hasattr(argument, "tolist") else argument
    with np.printoptions(legacy="1.25"):  # numbers inside a list or a dict, without their types
        text = repr(plain)
    return text if isinstance(plain, str) or len(text) <= _LONGEST else name
