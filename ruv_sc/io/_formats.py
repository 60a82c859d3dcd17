"""Files and folders that are not tables: what each is, and the way on."""

import os
from contextlib import suppress
from pathlib import Path

from ruv_sc._arguments import rna_among
from ruv_sc._errors import InputError, Text, Wording

_HDF5 = b"\x89HDF"
_NEXT_STEP = (
    "Add each cell's sample and condition to the AnnData's obs, and sum the cells with ruv_sc.pp.pseudobulk.",
    "Add each cell's sample and condition to the AnnData's obs, save it as .h5ad, and give that with --pseudobulk.",
)
_FROM_R = "Export the table from R with write.csv, or save single cells as .h5ad."
_BY_START = {
    b"\xd0\xcf\x11\xe0": ("an old (.xls) or password-protected workbook", "Save it as .xlsx or CSV."),
    _HDF5: ("a packed HDF5 file", "Unpack it first."),
    b"BZh91": ("packed with bzip2", "Unpack it first."),
    b"\xfd7zXZ": ("packed with xz", "Unpack it first."),
    b"\x28\xb5\x2f\xfd": ("packed with zstd", "Unpack it first."),
    b"\x1f\x8b": ("packed twice", "Unpack it first."),
    b"X\n\x00\x00": ("an R object", _FROM_R),
    b"RDX": ("an R workspace", _FROM_R),
    b"PAR1": ("a Parquet file", "Export it as CSV."),
    b"ARROW1": ("a Feather file", "Export it as CSV."),
    b"\x93NUMPY": ("a NumPy array", "Export it as CSV, with the names of the genes and the samples."),
    b"BAM\x01": ("a file of alignments", "Count them first, with featureCounts or HTSeq."),
    b"@HD\tVN:": ("a file of alignments", "Count them first, with featureCounts or HTSeq."),
    b"%PDF": ("a PDF", "Export the table as CSV or .xlsx."),
    b"{\\rtf": ("rich text", "Save it as plain text."),
    b"^DATABASE = ": ("a SOFT file of GEO", "The study's series_matrix.txt.gz is read as a sample sheet."),
    b"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with git lfs pull."),
    b"<!DOCTYPE html": ("a web page", "Download the file itself, not the page that shows it."),
    b"<!doctype html": ("a web page", "Download the file itself, not the page that shows it."),
}


def refuse_other_content(data: bytes, path: Path) -> None:
    if data.startswith(b"%%MatrixMarket"):
        raise _cells(path, "a Matrix Market file, as Cell Ranger (10x) writes", "read_10x_mtx or scanpy.read_mtx")
    if data[257:263] in (b"ustar\x00", b"ustar "):
        raise InputError(f"{path} is a tar archive.", "Unpack it, and give the table or the folder that it holds.")
    for start, (what, advice) in _BY_START.items():
        if data[:100].lstrip(b"\n").startswith(start):
            raise _not_a_table(path, what, advice)


def refuse_other_format(path: Path) -> None:
    """Refuse HDF5 files and zarr stores, which say what they are without being read whole. Pipes are left alone."""
    if is_zarr(path):
        refuse_mudata(path)
        raise _anndata(path, "read_zarr")
    if not is_hdf5(path):
        return
    refuse_mudata(path)
    names = _members(path)
    if {"obs", "var"} <= names:
        raise _anndata(path, "read_h5ad")
    if {"row_attrs", "col_attrs"} <= names:
        raise _cells(path, "a loom file", "read_loom")
    if "est_counts" in names:
        raise _not_a_table(path, "kallisto's HDF5 file", "Give the abundance.tsv files that lie beside them.")
    if "assays" in names:
        raise _not_a_table(path, "a Seurat object", _FROM_R)
    if "barcodes" in {name for group in names for name in _members(path, group)}:
        raise _cells(path, "a matrix of single cells from Cell Ranger (10x)", "read_10x_h5")
    raise _not_a_table(path, "an HDF5 file, but no AnnData", "Export the counts as CSV or .h5ad.")


def refuse_mudata(path: Path) -> None:
    if "mod" in _members(path):
        modalities, read = sorted(_members(path, "mod")), "read_zarr" if path.is_dir() else "read_h5mu"
        step = f"Take one modality: mudata.{read}(path)[{rna_among(modalities)!r}] is an AnnData"
        raise InputError(
            f"{path} is a MuData, with the modalities {', '.join(map(repr, modalities))}.",
            Wording(f"{step}.", f"{step}. Save that as .h5ad, with the columns that the design needs, and give it."),
        )


def refuse_single_cells(folder: Path) -> None:
    """Refuse Cell Ranger's output, which lies up to three folders down: SAMPLE/outs/filtered_feature_bc_matrix."""
    for depth in range(4):
        for pattern, read in (("*matrix.mtx*", "read_10x_mtx"), ("*_bc_matri*.h5", "read_10x_h5")):
            if found := min(folder.glob("*/" * depth + pattern), default=None):
                what = f"single cells as Cell Ranger (10x) writes them, such as {found.relative_to(folder)}"
                raise _cells(folder, what, f"{read} and join the samples with anndata.concat", "holds")


def is_zarr(path: Path) -> bool:
    # os.path answers False where pathlib raises, as for a name that is too long.
    marks = (path / mark for mark in ("zarr.json", ".zgroup"))
    return (path.suffix.lower() == ".zarr" and os.path.isdir(path)) or any(map(os.path.exists, marks))  # noqa: PTH112


def is_hdf5(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(516)
            return _HDF5 in (start[:4], start[512:])  # MuData files open with a block of their own
    return False


def holds_anndata(path: Path) -> bool:
    """Return whether this is an AnnData or a MuData. An HDF5 file is judged by its content, whatever its name."""
    if is_hdf5(path) and (names := _members(path)):
        return {"obs", "var"} <= names
    return is_zarr(path) or path.suffix.lower() == ".h5ad"


def _members(path: Path, group: str = "") -> set[str]:
    import h5py

    with suppress(OSError, KeyError):
        if path.is_dir():
            return {entry.name for entry in (path / group).iterdir() if entry.is_dir()}
        with h5py.File(path, "r") as file:
            return set(node) if isinstance(node := file[group or "/"], h5py.Group) else set()
    return set()


def _not_a_table(path: Path, what: str, advice: Text) -> InputError:
    return InputError(f"{path} is not a table that can be read: it is {what}.", advice)


def _anndata(path: Path, read: str) -> InputError:
    advice = Wording(f"Read it with anndata.{read}, and fit that.", "It can be given only as COUNTS, on its own.")
    return _not_a_table(path, "an AnnData", advice)


def _cells(path: Path, what: str, read: str, verb: str = "is") -> InputError:
    advice = Wording(*(f"Read it with scanpy.{read}. {then}" for then in _NEXT_STEP))
    return InputError(f"{path} {verb} {what}.", advice)
