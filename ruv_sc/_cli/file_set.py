"""Replace several files together, so that those of two runs never stand side by side."""

import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ruv_sc._runtime.writing import _TEMPORARY, naming_failures

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def file_set() -> Iterator[Callable[[Path, Callable[[Path], object]], None]]:
    """Yield `add(path, write)`, which has `write` make the file elsewhere. The files take their places at the end."""
    written: dict[Path, Path] = {}  # each path's temporary file
    with ExitStack() as folders:

        def add(path: Path, write: Callable[[Path], object]) -> None:
            with naming_failures(path):
                (parent := path.resolve().parent).mkdir(parents=True, exist_ok=True)
                folder = folders.enter_context(tempfile.TemporaryDirectory(prefix=_TEMPORARY, dir=parent))
                write(temporary := Path(folder, path.name))
                with temporary.open("r+b") as file:  # a network disk may say only now that it is full
                    os.fsync(file.fileno())
            written[path] = temporary

        yield add
        with _signals_deferred():
            _put_in_place(written)
            folders.close()


def _put_in_place(written: dict[Path, Path]) -> None:
    """Move all earlier files aside before any new one comes in, and undo every move if one fails.

    Then even a process that is killed outright leaves the files of only one run in view.
    """
    targets = {path: path.resolve() for path in written}  # through a link, not over it
    moves = [(path, written[path], targets[path]) for path in written]
    if len(moves) > 1:  # a single file is replaced in one step
        earlier = [path for path in written if targets[path].exists()]
        moves = [(path, targets[path], written[path].with_name("earlier")) for path in earlier] + moves
    with ExitStack() as undo:
        for path, source, destination in moves:
            with naming_failures(path):
                source.replace(destination)
            undo.callback(destination.replace, source)
        undo.pop_all()


@contextmanager
def _signals_deferred() -> Iterator[None]:
    received: list[int] = []
    try:
        with handling(_STOPPING, received.append):
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextmanager
def handling(signals: Iterable[int], handler: Callable[[int], object]) -> Iterator[None]:
    """Call `handler` for these signals, if this is the main thread. No other thread can receive them."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in signals:
                restore.callback(signal.signal, number, signal.signal(number, lambda number, _: handler(number)))
        yield
