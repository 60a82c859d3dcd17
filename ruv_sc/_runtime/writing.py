"""Write files whole or not at all, and never over an input."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ruv_sc._errors import InputError

_TEMPORARY = ".ruv-sc-"


class WriteError(OSError):
    """An output could not be written."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path of the same name. What is written there replaces `path` only if all goes well."""
    target = path.resolve()  # through a link, not over it
    # `path` may itself be the temporary one of a caller that writes several files together.
    with naming_failures(path.parent.with_name(path.name) if path.parent.name.startswith(_TEMPORARY) else path):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_TEMPORARY, dir=target.parent) as folder:
            yield (temporary := Path(folder, path.name))
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(target)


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
        tempfile.TemporaryDirectory(prefix=_TEMPORARY, dir=folder).cleanup()
    except OSError as error:
        raise InputError(f"Cannot write {option} {path} in {folder}: {error.strerror}. Choose another place.") from None
