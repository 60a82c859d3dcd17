"""Turn the command's arguments into the library's: options, an AnnData and flagged controls."""

import os
import re
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

import anndata as ad
import h5py

import ruv_sc
from ruv_sc._cli.parser import FLAGS, READ_OPTIONS
from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc._locale import from_system, user_path
from ruv_sc._runtime.memory import require_memory
from ruv_sc.io._bytes import no_such_file, refuse_unless_table
from ruv_sc.io._folder import count_files
from ruv_sc.io._formats import holds_anndata, is_zarr, refuse_mudata
from ruv_sc.io._gene_list import read_gene_list
from ruv_sc.io._table import split_sheet
from ruv_sc.pp._flag_controls import NAMED_CONTROLS

_OUR_HEADER = re.compile(rb"variable\t([^\t]*\t)?contrast\t|set\t(term\t)?group\tcontrast\tn_genes\t")


def given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the options that the user set. The library has the defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def contrasts(arguments: Namespace) -> dict[str, Any]:
    """Return the keyword argument `contrasts`, or nothing if none is given."""
    if not (weighted := arguments.weighted_contrast):
        listed = [own if isinstance(own, str) else tuple(own) for own in arguments.contrasts or ()]
        return {"contrasts": listed} if listed else {}
    if arguments.contrasts:
        raise InputError("Give --contrast or --weighted-contrast, not both. A pair is: NAME LEVEL=1 REFERENCE=-1.")
    named = {name: named_numbers(rest, "--weighted-contrast") for name, *rest in weighted}
    if len(named) < len(weighted) or not all(named.values()):
        raise InputError("Each --weighted-contrast needs its own name, then weights: both A=0.5 B=0.5 ctl=-1.")
    return {"contrasts": named}


def named_numbers(texts: list[str], option: str) -> dict[str, float]:
    numbers = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        try:
            numbers[name] = float(value)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{option} needs a name, an equals sign and a number, such as A=0.5, not {text!r}.")
    if len(numbers) < len(texts):
        raise InputError(f"{option} gives a name twice in {' '.join(texts)!r}. Give each once.")
    return numbers


def input_paths(arguments: Namespace) -> list[Path]:
    """Return every file that may be read, and so must not be written."""
    paths = []
    others = (arguments.samples, arguments.controls, arguments.tx2gene, getattr(arguments, "gene_sets", None))
    for name in filter(None, (*arguments.counts, *others)):
        path = split_sheet(name)[0]
        if _exists(path) and path.is_dir() and not is_zarr(path):
            files = count_files(path, transcripts=bool(arguments.tx2gene))
            paths += [file for file in files if not is_earlier_result(file)]
        elif _exists(path):
            paths.append(path)
    return paths


def _exists(path: Path) -> bool:
    """`Path.exists` fails on text that is too long for a name, such as genes joined by commas."""
    return os.path.exists(path)  # noqa: PTH110


def is_earlier_result(path: Path) -> bool:
    """Return whether a file starts as the command's tables of genes and of gene sets do."""
    with path.open("rb") as file:
        return bool(_OUR_HEADER.match(file.read(200).replace(b",", b"\t")))


@contextmanager
def load(arguments: Namespace) -> Iterator[ad.AnnData]:
    """Yield the counts. Those of cells stay on disk, so that an atlas can be summed without being loaded."""
    paths = [user_path(name) for name in arguments.counts]
    options = given(arguments, READ_OPTIONS)
    path = next((path for path in paths if holds_anndata(path)), None)
    if missing := [path for path in paths if not split_sheet(path)[0].exists()]:
        raise no_such_file(missing[0])
    if path is None:
        if arguments.samples is None:
            for own in paths:  # if the counts are no table at all, that is the thing to say
                refuse_unless_table(split_sheet(own)[0])
            raise InputError("A table of counts needs --samples SHEET: a table with one row for each sample.")
        yield ruv_sc.io.read_counts(paths if len(paths) > 1 else paths[0], arguments.samples, **options)
        return
    refuse_mudata(path)
    if len(paths) > 1:
        raise InputError(f"{path} must be the only COUNTS, but there are {preview(paths)}. Give one.")
    for name in ("samples", *options):
        if name != "encoding" and getattr(arguments, name) is not None:
            flag = FLAGS.get(name, "--samples")
            raise InputError(f"{flag} is for tables, and {path} describes its own samples. Leave it out.")
    with ExitStack() as stack:
        try:
            adata = _open_anndata(path, bool(arguments.pseudobulk), stack)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # h5py, zarr and anndata each have their own
            advice = "Check that it is complete and was saved by anndata."
            raise InputError(f"Cannot read {path} as an AnnData ({error}).", advice) from None
        yield adata


def _open_anndata(path: Path, only_to_sum: bool, stack: ExitStack) -> ad.AnnData:
    """Return an .h5ad or a zarr store, with as little in memory as the job allows.

    With `only_to_sum` it has just the matrices, which all stay on disk, and the tables of cells and genes.
    """
    root: Any
    if is_zarr(path):
        import zarr

        root = zarr.open_group(path, mode="r")
    else:
        root = stack.enter_context(h5py.File(path, "r"))
    # Files from before anndata 0.8 lack this mark, and only anndata's own readers know their layouts.
    if only_to_sum and root.attrs.get("encoding-type") == "anndata":
        return _matrices_on_disk(root)
    if not is_zarr(path) and _has(root, "X"):  # backed mode needs an X
        adata = ad.read_h5ad(path, backed="r")
        stack.callback(adata.file.close)
        return adata
    require_memory(_bytes(root), f"Reading {path}", "If its rows are cells, sum them with pp.pseudobulk.")
    return ad.read_zarr(path) if is_zarr(path) else ad.read_h5ad(path)


def _matrices_on_disk(root: Any) -> ad.AnnData:
    def matrix(name: str) -> Any:
        if not _has(root, name):
            return None
        if root[name].attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
            return ad.io.sparse_dataset(root[name])
        return root[name] if hasattr(root[name], "shape") else ad.io.read_elem(root[name])

    layers = {name: matrix(f"layers/{name}") for name in (root["layers"] if "layers" in root else ())}  # noqa: SIM401
    raw = {"X": matrix("raw/X"), "var": ad.io.read_elem(root["raw/var"])} if _has(root, "raw/X") else None
    return ad.AnnData(matrix("X"), ad.io.read_elem(root["obs"]), ad.io.read_elem(root["var"]), layers=layers, raw=raw)


def _has(root: Any, name: str) -> bool:
    return name in root and root[name].attrs.get("encoding-type") != "null"


def _bytes(node: Any) -> int:
    return 8 * (node.size or 0) if hasattr(node, "shape") else sum(_bytes(node[name]) for name in node)


def kind_of_controls(name: str, columns: Collection[str]) -> Literal["file", "column", "known"]:
    """Return what --controls names, given the columns of `.var`."""
    path = split_sheet(name)[0]
    is_file, is_column = _exists(path) and not path.is_dir(), from_system(name) in columns
    is_known = name in NAMED_CONTROLS or (name.lower() in NAMED_CONTROLS and not is_file)
    if is_file and (is_column or is_known):
        other = "a column of .var" if is_column else "a built-in list"
        raise InputError(f"--controls {name} is both a file and {other}. Write ./{name} for the file, or rename it.")
    if not (is_file or is_column or is_known):
        nearby = [file.name for file in path.parent.glob("*") if file.is_file()]
        raise InputError(
            f"--controls {name} is not a file, a built-in list or a column of .var. "
            f"{suggest(path.name, [*NAMED_CONTROLS, *columns, *nearby])}"
        )
    return "file" if is_file else "column" if is_column else "known"


def flag_controls(adata: ad.AnnData, arguments: Namespace, options: dict[str, Any]) -> str:
    """Return the column of `.var` that marks the genes named by --controls. `options` are those of the fit."""
    name, matching = arguments.controls, given(arguments, ("column", "organism"))
    kind = kind_of_controls(name, list(adata.var.columns))
    if "organism" in matching and (kind, name.lower()) != ("known", "housekeeping"):
        raise InputError("--organism applies only to the built-in --controls housekeeping. Leave it out.")
    if kind == "column":
        return from_system(name)
    if kind == "file":
        genes = read_gene_list(name, known=gene_labels(adata.var, arguments.column), encoding=arguments.encoding)
        ruv_sc.pp.flag_controls(adata, genes, **matching)
    elif name.lower() == "empirical":
        shared = ("term", "groupby", "layer", "transform", "size_factors", "offsets", "mask_var")
        first_pass = {key: options[key] for key in shared if key in options}
        ruv_sc.pp.flag_controls(adata, name, design=arguments.design, **first_pass)
    else:
        ruv_sc.pp.flag_controls(adata, name, **matching)
    return "control"
