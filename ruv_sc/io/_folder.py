"""Which files of a folder may hold a sample's counts, and which samples seem to have none."""

import re
from collections.abc import Collection
from pathlib import Path

from ruv_sc._errors import InputError

_OF_GENES = (
    *("ReadsPerGene.out.tab", "star_gene_counts.tsv"),  # STAR's own, and the GDC's
    *("quant.genes.sf", "quant.sf", "abundance.tsv", ".genes.results"),
)
_OF_TRANSCRIPTS = ("quant.sf", "abundance.tsv", ".isoforms.results")
_NOT_COUNTS = re.compile(
    r"^[.~]|\.(?:[bs]am|bai|cram|fastq|fq|fa|gtf|gff3?|summary|log|err|html|json|md|md5|pdf|png|h5ad|zip|tar)(?:\.gz)?$",
    re.IGNORECASE,
)


def count_files(folder: Path, *, transcripts: bool = False) -> list[Path]:
    """Return the files in a folder, or in one subfolder per sample, that may hold counts."""
    try:
        near = sorted(path for path in folder.iterdir() if path.is_file() and not _NOT_COUNTS.search(path.name))
        deep = sorted(path for path in folder.glob("*/*") if not _NOT_COUNTS.search(path.name))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.", "Give a folder that you may read.") from None
    for ending in _OF_TRANSCRIPTS if transcripts else _OF_GENES:
        if found := [path for path in near + deep if path.name.removesuffix(".gz").endswith(ending)]:
            return found
    found = _one_in_each_folder(deep)
    return found if len(found) > max(len(near), 1) else near


def _one_in_each_folder(deep: list[Path]) -> list[Path]:
    """Return files such as s1/counts.txt or s1/s1.counts.txt, if only one kind is named so."""
    kinds: dict[str, list[Path]] = {}
    for path in deep:
        if "count" in path.name.lower() and path.is_file():
            kinds.setdefault(path.name.removeprefix(path.parent.name).removesuffix(".gz"), []).append(path)
    return next(iter(kinds.values())) if len(kinds) == 1 else []


def unread_entries(folder: Path, read: Collection[Path], others: Collection[Path]) -> list[str]:
    """Return the entries that look like the samples that were read, but gave no counts. `others` are other inputs."""
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~"))]
    subfolders, files = {path.parent for path in read} - {folder}, [path.name for path in read if path.parent == folder]
    inside = {_pattern(name) for subfolder in subfolders for name in _listing(subfolder)}
    patterns = {_pattern(name) for name in (*files, *(sub.name for sub in subfolders))}
    # A job that failed has left its log, named like the logs of the others: s1_Log.out beside s1_ReadsPerGene.out.tab.
    ending = _common_ending(files).lstrip("0123456789") if len(files) > 1 else ""
    stems = tuple(name.removesuffix(ending) for name in files) if ending else ()
    names = {path.name for path in entries}
    companions = {name.removeprefix(stems[0]) for name in names if stems and name.startswith(stems[0])} - {ending}
    companions = {end for end in companions if all(stem + end in names for stem in stems)}
    found = []
    for path in entries:
        if path in read or path in subfolders or path.resolve() in others:
            continue
        if path.is_dir():
            own = {_pattern(name) for name in _listing(path)}
            if _pattern(path.name) in patterns or (subfolders and (not own or own & inside)):
                found.append(path.name)
        elif stem := next((path.name.removesuffix(end) for end in companions if path.name.endswith(end)), ""):
            found += [] if stem in stems else [stem]
        elif _pattern(path.name) in patterns or (
            ending and path.name.endswith(ending) and (not _is_generic(ending) or _is_empty(path))
        ):
            found.append(path.name)
    return list(dict.fromkeys(found))


def _common_ending(names: list[str]) -> str:
    endings = (names[0][start:] for start in range(len(names[0]) + 1))
    return next(ending for ending in endings if all(name.endswith(ending) for name in names))


def _pattern(name: str) -> str:
    return re.sub(r"\d+", "0", name.removesuffix(".gz"))


def _is_generic(ending: str) -> bool:
    """Return whether notes and lists of genes have this ending too."""
    return ending.lower().removesuffix(".gz") in ("", ".txt", ".tsv", ".csv", ".tab", ".xlsx")


def _is_empty(path: Path) -> bool:
    return not path.exists() or not path.stat().st_size


def _listing(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir()]
    except OSError:
        return []
