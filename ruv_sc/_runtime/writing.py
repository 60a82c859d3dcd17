"""Write files whole or not at all, and never over an input."""

import os
import platform
import re
import shutil
import signal
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ruv_sc._errors import InputError

_TEMPORARY = ".ruv-sc-"
_ABANDONED = 7 * 24 * 3600  # seconds; no file takes so long to write
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class WriteError(OSError):
    """An output could not be written."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path of the same name. What is written there replaces `path` only if all goes well."""
    with file_set() as files, files.adding(path) as temporary:
        yield temporary


@contextmanager
def naming_failures(place: object) -> Iterator[None]:
    """Name `place` in the error of a failed write, which would name no file, or the temporary one."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        raise WriteError(f"Cannot write {place}: {error.strerror or error}") from error


def check_outputs(outputs: Mapping[str, Sequence[Path]], inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, files that cannot or must not be written. The keys name the options."""
    taken: dict[Path, str] = {}
    for option, paths in outputs.items():
        for path in paths:
            target = path.resolve()
            for source in inputs:
                if _same(target, source) or (source.is_dir() and source.resolve() in target.parents):
                    raise InputError(f"{option} {path} would write over the input {source}. Choose another name.")
            if target in taken:
                raise InputError(f"{taken[target]} and {option} both name {path}. Choose different names.")
            taken[target] = option
            _check_writable(option, path, target)
    for target, option in taken.items():
        if any(target in other.parents for other in taken):
            raise InputError(f"{option} {target} is also the folder of another output. Choose different names.")


def _same(target: Path, source: Path) -> bool:
    return target.exists() and source.exists() and target.samefile(source)


def _check_writable(option: str, path: Path, target: Path) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"{option} {path} is a folder or a device. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{option} {path} is read-only. Delete it, or choose another name.")
    folder = next(parent for parent in target.parents if parent.exists())
    try:
        _temporary_folder(folder).cleanup()
    except OSError as error:
        raise InputError(f"Cannot write {option} {path} in {folder}: {error.strerror}. Choose another place.") from None


def _temporary_folder(parent: Path) -> "tempfile.TemporaryDirectory[str]":
    """Return a new hidden folder, named after this process so that a later one can tell whether it is abandoned."""
    return tempfile.TemporaryDirectory(prefix=f"{_TEMPORARY}{_machine()}-{os.getpid()}-", dir=parent)


def _machine() -> str:
    """Return a mark of this machine or container, within which a process's number has a meaning."""
    container = Path("/proc/self/ns/pid")
    return f"{zlib.crc32(ascii((platform.node(), container.exists() and container.stat().st_ino)).encode()):08x}"


def _clear_leftovers(parent: Path) -> None:
    """Delete the temporary folders of killed runs. Another machine's processes cannot be seen, so age decides."""
    import psutil

    for folder in parent.glob(f"{_TEMPORARY}*"):
        if not (owner := re.fullmatch(r"(?:(\w{8})-(\d{1,9})-)?\w{8}", folder.name.removeprefix(_TEMPORARY))):
            continue
        with suppress(OSError):  # it may be another user's, or have gone meanwhile
            has_ended = owner[1] == _machine() and not psutil.pid_exists(int(owner[2]))
            if has_ended or time.time() - folder.stat().st_mtime > _ABANDONED:
                shutil.rmtree(folder)


@dataclass(frozen=True)
class FileSet:
    """Files that are replaced together, so that those of two runs never stand side by side."""

    folders: ExitStack
    written: dict[Path, Path]  # each path's temporary file
    outdated: dict[Path, Path]  # where each file goes that has no successor

    @contextmanager
    def adding(self, path: Path) -> Iterator[Path]:
        """Yield the temporary path at which to write the file."""
        # `path` may itself be the temporary one of another set.
        with naming_failures(path.parent.with_name(path.name) if path.parent.name.startswith(_TEMPORARY) else path):
            (parent := path.resolve().parent).mkdir(parents=True, exist_ok=True)
            _clear_leftovers(parent)
            folder = self.folders.enter_context(_temporary_folder(parent))
            yield (temporary := Path(folder, path.name))
            with temporary.open("r+b") as file:  # a network disk may say only now that it is full
                os.fsync(file.fileno())
        self.written[path] = temporary

    def add(self, path: Path, write: Callable[[Path], object]) -> None:
        with self.adding(path) as temporary:
            write(temporary)

    def remove(self, path: Path) -> None:
        """Delete an earlier run's file when the new ones take their places."""
        with naming_failures(path):
            self.outdated[path] = Path(self.folders.enter_context(_temporary_folder(path.parent)), path.name)


@contextmanager
def file_set() -> Iterator[FileSet]:
    """Yield an empty set. Its files take their places at the end, if all has gone well."""
    with ExitStack() as folders:
        yield (files := FileSet(folders, {}, {}))
        with _signals_deferred():
            _put_in_place(files.written, files.outdated)
            folders.close()


def _put_in_place(written: dict[Path, Path], outdated: dict[Path, Path]) -> None:
    """Move all earlier files aside before any new one comes in, and undo every move if one fails.

    Then even a process that is killed outright leaves the files of only one run in view.
    """
    targets = {path: path.resolve() for path in written}  # through a link, not over it
    moves = [(path, written[path], targets[path]) for path in written]
    if len(moves) > 1:  # a single file is replaced in one step
        earlier = [path for path in written if targets[path].exists()]
        moves = [(path, targets[path], written[path].with_name("earlier")) for path in earlier] + moves
    with ExitStack() as undo:
        for path, source, destination in [(path, path, aside) for path, aside in outdated.items()] + moves:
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
