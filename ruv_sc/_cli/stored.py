"""An .h5ad or a zarr store, opened with as little in memory as the job allows."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from ruv_sc._errors import InputError
from ruv_sc._runtime.memory import require_memory
from ruv_sc.io._formats import is_zarr


@contextmanager
def open_anndata(path: Path, *, only_to_sum: bool) -> Iterator[ad.AnnData]:
    """With `only_to_sum` it has just the matrices, which all stay on disk, and the tables of cells and genes."""
    with ExitStack() as stack:
        try:
            adata = _open(path, only_to_sum, stack)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # h5py, zarr and anndata each have their own
            raise InputError(
                f"Cannot read {path} as an AnnData ({error}).", "Check that it is complete and was saved by anndata."
            ) from None
        yield adata


def _open(path: Path, only_to_sum: bool, stack: ExitStack) -> ad.AnnData:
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

    def table(name: str) -> Any:
        return ad.io.read_elem(root[name])

    layers = {name: matrix(f"layers/{name}") for name in (root["layers"] if "layers" in root else ())}  # noqa: SIM401
    raw = {"X": matrix("raw/X"), "var": table("raw/var")} if _has(root, "raw/X") else None
    return ad.AnnData(matrix("X"), table("obs"), table("var"), layers=layers, raw=raw)


def _has(root: Any, name: str) -> bool:
    return name in root and root[name].attrs.get("encoding-type") != "null"


def _bytes(node: Any) -> int:
    return 8 * (node.size or 0) if hasattr(node, "shape") else sum(_bytes(node[name]) for name in node)
