"""Threads, progress and Ctrl-C."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from tqdm import tqdm

from ruv_sc._runtime.blas import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

_GRACE = 1.0  # seconds for which Ctrl-C waits for the workers

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop flags", default=())
_inside_bar: ContextVar[bool] = ContextVar("inside a progress bar", default=False)
_clock: ContextVar["_Clock | None"] = ContextVar("clock", default=None)
_TICK = 0.5  # seconds
_IN_A_LOG = 10  # seconds between updates, since a file keeps them all


def checkpoint() -> None:
    """Call often in long loops: it ends a worker whose caller has failed or was interrupted."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


def in_threads(function: Callable[[T], R], items: Sequence[T], n_jobs: int) -> list[R]:
    """Return `function` of each item, in order, from up to `n_jobs` threads."""
    if min(n_jobs, len(items)) <= 1:
        return [function(item) for item in items]
    stop = threading.Event()

    def work(item: T) -> R:
        _stops.set((*_stops.get(), stop))
        checkpoint()
        with one_blas_thread:  # some libraries' limit does not pass to new threads
            return function(item)

    pool, futures, interrupted = ThreadPoolExecutor(min(n_jobs, len(items))), list[Future[R]](), False
    try:
        futures.extend(pool.submit(copy_context().run, work, item) for item in items)
        while True:  # a wait without a timeout does not see Ctrl-C on Windows
            done, pending = wait(futures, 0.2, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not pending:
                return [future.result() for future in futures]
    except KeyboardInterrupt:
        stop.set()
        # A worker inside LAPACK, the compiler or the user's function is left to end at its next checkpoint.
        interrupted = bool(wait(futures, _GRACE).not_done)
        raise
    finally:
        stop.set()
        pool.shutdown(wait=not interrupted)


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts steps done. Only the outermost bar shows, and only if the work takes a while.

    One without a label never shows, and so silences all inside it.
    """
    if _inside_bar.get():
        yield lambda _: None
        return
    token, clock = _inside_bar.set(True), _clock.get()
    try:
        with (
            clock.hidden() if clock else nullcontext(),
            # Without a least number of steps between updates, a step of 0 moves the time on.
            _line(total=total, desc=label, delay=_TICK, miniters=0) as bar,
        ):
            lock = threading.Lock()

            def advance(steps: int) -> None:
                with lock:
                    if bar.update(steps) and not watched():
                        bar.mininterval = _IN_A_LOG

            with _ticking(lambda: advance(0)) if label else nullcontext():
                yield advance
    finally:
        _inside_bar.reset(token)


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """Show the name and the time so far of work without steps to count, once it takes a while. A bar replaces it."""
    if _inside_bar.get():
        yield
    elif (outer := _clock.get()) is not None:
        outer.labels.append(label)
        try:
            yield
        finally:
            outer.labels.remove(label)
    else:
        clock = _Clock(label)
        token = _clock.set(clock)
        try:
            with _ticking(clock.show):
                yield
        finally:
            _clock.reset(token)
            clock.clear()


def watched() -> bool:
    """Return whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (not getattr(sys.stderr, "closed", True) and sys.stderr.isatty())


def _line(**options: Any) -> Any:
    if not options["desc"]:
        options["disable"] = True  # never False, which would override TQDM_DISABLE
    return tqdm(file=_Stderr(), leave=False, dynamic_ncols=True, smoothing=0, **options)


class _Stderr:
    """Progress is not worth an error. After one in a thread, tqdm would also keep its lock for ever."""

    def write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):  # broken, closed or absent
            sys.stderr.write(text)
            sys.stderr.flush()

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


class _Clock:
    """The line that `waiting` shows, except while there is a bar."""

    def __init__(self, label: str) -> None:
        self.labels, self.start, self.lock = [label], time.monotonic(), threading.Lock()
        self.line: Any = None
        self.n_bars = 0

    def show(self) -> None:
        with self.lock:
            if not self.n_bars and (seconds := time.monotonic() - self.start) >= 2 * _TICK:
                text = f"{': '.join(self.labels)} [{tqdm.format_interval(seconds)}]"
                if self.line is None:
                    self.line = _line(
                        desc=text, bar_format="{desc}", miniters=0, mininterval=_IN_A_LOG * (not watched())
                    )
                self.line.set_description_str(text, refresh=False)
                self.line.update(0)

    def clear(self) -> None:
        if self.line is not None:
            self.line.close()
        self.line = None

    @contextmanager
    def hidden(self) -> Iterator[None]:
        with self.lock:
            self.n_bars += 1
            self.clear()
        try:
            yield
        finally:
            with self.lock:
                self.n_bars -= 1


@contextmanager
def _ticking(tick: Callable[[], None]) -> Iterator[None]:
    """Call `tick` at intervals from a thread, since one step may be a single long call."""
    over = threading.Event()

    def run() -> None:
        while not over.wait(_TICK):
            tick()

    # A notebook tells by the context which cell a thread prints to.
    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=True)
    with suppress(RuntimeError):  # the process may start no more threads
        thread.start()
    try:
        yield
    finally:
        over.set()
        if thread.is_alive():
            thread.join()


def bars(*, shown: bool) -> AbstractContextManager[object]:
    """Return a context in which progress shows only if somebody is watching, and it is to be `shown`.

    Only the outermost bar shows, so one that never moves keeps the others out of a log file.
    """
    return nullcontext() if watched() and shown else progress(1, "")
