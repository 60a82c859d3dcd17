"""The one way in which hot loops are compiled."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: with it, code fresh from the compiler and code from the cache round differently, and a seed's result
# would depend on whether this is the first call ever.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_NO_ENTRY: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code on disk where there is a place for it."""
    compiled = numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # under NUMBA_DISABLE_JIT it is
        # Without a cache each process compiles, which is slow but right. That is so where neither the install nor the
        # home directory can be written, and with a Numba whose private names are no longer those that the cache uses.
        with suppress(RuntimeError, OSError, ImportError, AttributeError, TypeError):
            from ruv_sc._runtime.jit_cache import CheckedCache

            compiled._cache = CheckedCache(compiled)  # what `cache=True` does, with Numba's own class
    return cast(F, compiled)


def part(function: F) -> F:
    """Compile a function that only kernels call. Without an entry from Python it compiles much faster."""
    return cast(F, numba.njit(**_OPTIONS, **_NO_ENTRY)(function))


def step(function: F) -> F:
    """Mark a part that is written into its caller. One that is called once then needs no machine code of its own."""
    return cast(F, numba.njit(**_OPTIONS, **_NO_ENTRY, inline="always")(function))


class _Announcer(event.Listener):
    def __init__(self, what: str) -> None:
        self.what, self.once = what, threading.Lock()

    def on_start(self, event: event.Event) -> None:
        if self.once.acquire(blocking=False):
            print(f"ruv-sc is compiling {self.what}. This takes some seconds, the first time only.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        pass


_announcer = cache(_Announcer)  # one for each subject, so that threads do not repeat it


@contextmanager
def announce_compiling(what: str) -> Iterator[None]:
    """Say so if Numba compiles inside this block, rather than loading its cache."""
    with event.install_listener("numba:compile", _announcer(what)):
        yield
