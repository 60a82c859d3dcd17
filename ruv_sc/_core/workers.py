"""Threads, progress and Ctrl-C."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from tqdm import tqdm

from ruv_sc._core.blas import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop flags", default=())
_inside_bar: ContextVar[bool] = ContextVar("inside a progress bar", default=False)


def checkpoint() -> None:
    """Call often in long loops: it ends a worker whose caller has failed or was interrupted."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


def in_threads(function: Callable[[T], R], items: Sequence[T], n_jobs: int) -> list[R]:
    """`function` of each item, in order."""
    if min(n_jobs, len(items)) <= 1:
        return [function(item) for item in items]
    stop = threading.Event()

    def work(item: T) -> R:
        _stops.set((*_stops.get(), stop))
        checkpoint()
        with one_blas_thread:  # some libraries' limit does not pass to new threads
            return function(item)

    with ThreadPoolExecutor(min(n_jobs, len(items))) as pool:
        try:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            while True:  # a wait without a timeout does not see Ctrl-C on Windows
                done, pending = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not pending:
                    return [future.result() for future in futures]
        finally:
            stop.set()


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Callable[[int], Any]]:
    """A function that counts steps done. Only the outermost bar shows, and only if the work takes a while."""
    if _inside_bar.get():
        yield lambda _: None
        return
    token = _inside_bar.set(True)
    try:
        with tqdm(total=total, desc=label, delay=0.5, leave=False) as bar:
            yield bar.update
    finally:
        _inside_bar.reset(token)
