"""From the command's arguments to an AnnData with flagged controls."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad

import ruv_sc
from ruv_sc._cli.parser import FLAGS, READ_OPTIONS
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc._inputs.gene_names import gene_labels
from ruv_sc._memory import require_memory
from ruv_sc.io._bytes import no_such_file
from ruv_sc.io._folder import count_files
from ruv_sc.io._gene_list import read_gene_list
from ruv_sc.io._table import split_sheet

_KNOWN_CONTROLS = ("housekeeping", "ercc", "empirical")


def given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """The options that the user set; the library has the defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))


def input_paths(arguments: Namespace) -> list[Path]:
    """Everything that may be read, and so must not be written."""
    paths = []
    for name in filter(None, (*arguments.counts, arguments.samples, arguments.controls)):
        path = split_sheet(name)[0]
        if path.is_dir() and not _is_zarr(path):
            paths += [file for file in count_files(path) if not _is_earlier_result(file)]
        else:
            paths.append(path)
    return paths


def _is_earlier_result(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(18).replace(b",", b"\t").startswith(b"variable\tcontrast\t")


@contextmanager
def load(arguments: Namespace) -> Iterator[ad.AnnData]:
    """The counts. Those of an .h5ad stay on disk, so that an atlas can be summed without being loaded."""
    paths = [Path(name).expanduser() for name in arguments.counts]
    options = given(arguments, READ_OPTIONS)
    path = next((path for path in paths if path.suffix.lower() == ".h5ad" or _is_zarr(path)), None)
    if missing := [path for path in paths if not split_sheet(path)[0].exists()]:
        raise no_such_file(missing[0])
    if path is None:
        if arguments.samples is None:
            raise InputError("A table of counts needs --samples SHEET: a table with one row for each sample.")
        yield ruv_sc.io.read_counts(paths if len(paths) > 1 else paths[0], arguments.samples, **options)
        return
    if len(paths) > 1:
        raise InputError(f"{path} must be the only COUNTS, but there are {preview(paths)}. Give one.")
    if extra := ["--samples"] * (arguments.samples is not None) + [
        FLAGS[name] for name in options if name != "encoding"
    ]:
        raise InputError(f"{extra[0]} is for tables, and {path} describes its own samples. Leave it out.")
    try:
        adata = _read_zarr(path) if _is_zarr(path) else ad.read_h5ad(path, backed="r")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py, zarr and anndata each have their own
        raise InputError(
            f"Cannot read {path} as an AnnData ({error}). Check that it is complete and was saved by anndata."
        ) from None
    try:
        yield adata
    finally:
        adata.file.close()


def _read_zarr(path: Path) -> ad.AnnData:
    import zarr

    def size(node: Any) -> int:
        return sum(size(node[name]) for name in node) if isinstance(node, zarr.Group) else node.size * 8

    require_memory(size(zarr.open_group(path, mode="r")), f"Reading {path}", "Save it as .h5ad, which stays on disk.")
    return ad.read_zarr(path)


def flag_controls(adata: ad.AnnData, arguments: Namespace, options: dict[str, Any]) -> str:
    """The column of `.var` that marks the genes named by --controls. `options` are those of the fit."""
    name, matching = arguments.controls, given(arguments, ("column", "organism"))
    path = split_sheet(name)[0]
    is_file, is_column, is_known = path.exists() and not path.is_dir(), name in adata.var, name in _KNOWN_CONTROLS
    if is_file and (is_column or is_known):
        other = "a column of .var" if is_column else "a built-in list"
        raise InputError(f"--controls {name} is both a file and {other}. Write ./{name} for the file, or rename it.")
    if "organism" in matching and (name != "housekeeping" or is_column):
        raise InputError("--organism applies only to the built-in --controls housekeeping. Leave it out.")
    if is_column:
        return name
    if is_file:
        genes = read_gene_list(name, known=gene_labels(adata.var, arguments.column), encoding=arguments.encoding)
        ruv_sc.pp.flag_controls(adata, genes, **matching)
    elif name == "empirical":
        first_pass = {
            key: options[key] for key in ("term", "groupby", "layer", "transform", "mask_var") if key in options
        }
        ruv_sc.pp.flag_controls(adata, name, design=arguments.design, **first_pass)
    elif is_known:
        ruv_sc.pp.flag_controls(adata, name, **matching)
    else:
        nearby = [file.name for file in path.parent.glob("*") if file.is_file()]
        raise InputError(
            f"--controls {name} is not a file, a built-in list or a column of .var. "
            f"{suggest(path.name, [*_KNOWN_CONTROLS, *adata.var.columns, *nearby])}"
        )
    return "control"
