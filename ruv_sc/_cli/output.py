"""Write files whole or not at all, and never over an input."""

import gzip
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from ruv_sc._cli.table_text import pieces
from ruv_sc._errors import DataWarning, InputError, preview, warn
from ruv_sc.io._table import column_names

STANDARD_OUTPUT = Path("-")
_TEMPORARY = ".ruv-sc-"
_SEPARATORS = {".tsv": "\t", ".txt": "\t", ".tab": "\t", ".csv": ","}


class WriteError(OSError):
    """An output could not be written."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path of the same name. What is written there takes the place of `path` only if all goes well."""
    target = path.resolve()  # through a link, not over it
    # `path` may itself be the temporary one of a caller that writes several files together.
    with _writing(path.parent.with_name(path.name) if path.parent.name.startswith(_TEMPORARY) else path):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_TEMPORARY, dir=target.parent) as folder:
            yield (temporary := Path(folder, path.name))
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(target)


@contextmanager
def _writing(place: object) -> Iterator[None]:
    """A failed write does not say which file it was for, or names the temporary one."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        raise WriteError(f"Cannot write {place}: {error.strerror or error}") from error


def separator(path: Path) -> str:
    if path == STANDARD_OUTPUT:
        if sys.stdout is None:
            raise InputError("Standard output is closed.", "Give --out the name of a file.")
        return "\t"
    if (suffix := Path(path.name.lower().removesuffix(".gz")).suffix) not in _SEPARATORS:
        raise InputError(f"Cannot tell which format to write to {path}. End its name in .tsv or .csv, or .tsv.gz.")
    return _SEPARATORS[suffix]


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns, without the index, as the TSV or CSV that the name asks for. "-" is standard output.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers keep every digit.
    """
    path = Path(path)
    text = pieces(table, separator(path))
    if path == STANDARD_OUTPUT:
        with _writing("the table to standard output"):
            _print_utf8(text)
        return
    with atomic(path) as temporary:
        # Without a time stamp, the same table gives the same bytes.
        is_packed = path.suffix.lower() == ".gz"
        with gzip.GzipFile(temporary, "wb", compresslevel=4, mtime=0) if is_packed else temporary.open("wb") as file:
            file.writelines(map(str.encode, text))


def _print_utf8(text: Iterator[str]) -> None:
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        for piece in text:
            left = memoryview(piece.encode())
            while left:  # under PYTHONUNBUFFERED a write may take only a part, and raise nothing
                left = left[sys.stdout.buffer.write(left) :]
    else:  # a notebook
        sys.stdout.writelines(text)
    sys.stdout.flush()


def write_h5ad(adata: ad.AnnData, path: Path) -> None:
    """The file is put together in memory, because HDF5 crashes the process when a write to the disk fails."""
    for table in (adata.obs, adata.var):
        _make_names_storable(table)
    adata.strings_to_categoricals()
    with h5py.File(image := BytesIO(), "w") as file, ad.settings.override(allow_write_nullable_strings=True):
        ad.io.write_elem(file, "/", adata)
        if adata.raw is None and "raw" in file:  # older versions of anndata cannot read an empty entry
            del file["raw"]
    path.write_bytes(image.getvalue())


def _make_names_storable(table: Any) -> None:
    """A sheet's headings are free text, but HDF5 takes a slash or a lone dot for a folder, and anndata keeps a name."""

    def storable(name: str) -> str:
        return name + "_" if name in (".", "_index") else name.replace("/", "|")

    if changed := [name for name in table.columns if storable(name) != name]:
        kept = [name for name in table.columns if name not in changed]
        renamed = dict(zip(changed, column_names([*kept, *map(storable, changed)])[len(kept) :], strict=True))
        warn(f"In the .h5ad, the columns {preview(renamed)} are saved as {preview(renamed.values())}.", DataWarning)
        table.columns = [renamed.get(name, name) for name in table.columns]
    if (name := table.index.name) and (storable(name) != name or name in table.columns):
        table.index.name = None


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
