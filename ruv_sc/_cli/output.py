"""The command's tables and .h5ad files."""

import gzip
import sys
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from ruv_sc._cli.table_text import pieces
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import app as notices
from ruv_sc._runtime.writing import atomic, naming_failures
from ruv_sc.io._table import column_names

STANDARD_OUTPUT = Path("-")
_SEPARATORS = {".tsv": "\t", ".txt": "\t", ".tab": "\t", ".csv": ","}


def separator(path: Path) -> str:
    if path == STANDARD_OUTPUT:
        if sys.stdout is None:
            raise InputError("Standard output is closed.", "Give --out the name of a file.")
        return "\t"
    if (suffix := Path(path.name.lower().removesuffix(".gz")).suffix) not in _SEPARATORS:
        raise InputError(f"Cannot tell which format to write to {path}. End its name in .tsv or .csv, or .tsv.gz.")
    return _SEPARATORS[suffix]


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, as the TSV or CSV that the name asks for. "-" is standard output.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers keep every digit.
    """
    text = pieces(table, separator(path))
    if path == STANDARD_OUTPUT:
        with naming_failures("the table to standard output"):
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
    """Put the file together in memory first, because HDF5 crashes the process when a write to the disk fails."""
    for table in (adata.obs, adata.var):
        _make_names_storable(table)
    adata.strings_to_categoricals()
    with h5py.File(image := BytesIO(), "w") as file, ad.settings.override(allow_write_nullable_strings=True):
        ad.io.write_elem(file, "/", adata)
        if adata.raw is None and "raw" in file:  # older versions of anndata cannot read an empty entry
            del file["raw"]
    path.write_bytes(image.getvalue())


def _make_names_storable(table: Any) -> None:
    """Rename columns that cannot be saved: HDF5 takes a slash or a lone dot for a folder, and "_index" is anndata's."""

    def storable(name: str) -> str:
        return name + "_" if name in (".", "_index") else name.replace("/", "|")

    if changed := [name for name in table.columns if storable(name) != name]:
        kept = [name for name in table.columns if name not in changed]
        renamed = dict(zip(changed, column_names([*kept, *map(storable, changed)])[len(kept) :], strict=True))
        warn(notices.columns_renamed(changed, list(renamed.values())))
        table.columns = [renamed.get(name, name) for name in table.columns]
    if (name := table.index.name) and (storable(name) != name or name in table.columns):
        table.index.name = None
