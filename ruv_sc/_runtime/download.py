"""Public files, pinned by commit and by hash, and the folder that caches them."""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path

from ruv_sc._errors import InputError
from ruv_sc._locale import user_path

HOST = "https://raw.githubusercontent.com"
_YEAST = "bartongroup/profDGE48/5ff79149b1eb06629f6dea059c586ebd34086106"
_PASILLA = "bioc/pasilla/4cc6f81b09f71f3db279dac4164fe728f0c7dbb2/inst/extdata"
_HRT_ATLAS = "Bidossessih/HRT_Atlas/d1fae02c1ce58c3052986b7d35c280425aa3f434/www"
# The name of each file, its folder on the host, and its SHA-256.
FILES = {
    "WT_countdata.tar.gz": (
        f"{_YEAST}/Preprocessed_data",
        "11b33cf3fb8bd9b7c229c81ec00f3ab502f61a1715d0f59821b9bc7a7eb625ac",
    ),
    "Snf2_countdata.tar.gz": (
        f"{_YEAST}/Preprocessed_data",
        "8cafcaa7052a760cbec9196605f1e588c58c76f772db064ace599c0bf07d727a",
    ),
    "exclude.lst": (
        f"{_YEAST}/Bad_replicate_identification",
        "57d5e5a7512388b7df2255095b0cb0938438658256262e29b60cd12056214a5e",
    ),
    "pasilla_gene_counts.tsv": (_PASILLA, "ea0dafbfcc600559644cfe7dd5cc8de809d631eb64ba3089aaa25c2fa0954dad"),
    "pasilla_sample_annotation.csv": (_PASILLA, "1844f871ca5d750f41685c73b87bd7dda291ec0d52304c1afb46a17ae88db745"),
    "Housekeeping_GenesHuman.csv": (_HRT_ATLAS, "282244a1928e1c974cc16ab00ed8f27c4a000aebee532eb52a7d3f4592a4544f"),
    "Housekeeping_GenesMouse.csv": (_HRT_ATLAS, "fb4054ec90724c457f5fc91468cf05a28fbc885590cab463ae738e9795266888"),
}


class DownloadError(InputError, OSError):
    """A file could not be fetched. Code that guards against either bad input or a bad network catches it."""


def fetch(name: str) -> Path:
    """Return the path of an intact copy of the file, downloaded unless the cache has one."""
    import pooch

    folder, digest = FILES[name]
    url = f"{HOST}/{folder}/{name}"
    own = Path(pooch.os_cache("ruv-sc")) / name
    path = user_path(os.environ.get("RUV_SC_CACHE") or own.parent) / name
    places, found = [path], ""
    if os.path.lexists(path):
        if not (fault := _fault(path, digest)):
            return path
        found = f"The cached file {path} {fault}. "
        if own != path:  # a bad file in a shared folder may not be this user's to replace
            if not _fault(own, digest):
                return own
            places.append(own)
    problems = []
    for place in places:
        if not (problem := _download(url, digest, place)):
            return place
        problems.append(problem)
    raise DownloadError(
        f"{found}{problems[0]} Try again, or fetch the file by other means and put it in that folder as {name!r}. "
        "The environment variable RUV_SC_CACHE chooses another folder."
    )


def _fault(path: Path, digest: str) -> str | None:
    try:
        with path.open("rb") as file:
            intact = hashlib.file_digest(file, "sha256").hexdigest() == digest
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    return None if intact else "is corrupt: its hash is not the expected one"


def _download(url: str, digest: str, path: Path) -> str | None:
    """Put the whole file at `path` in one step, or say why not."""
    import pooch

    # Not `pooch.retrieve`: its temporary file is private to its owner, whatever the umask, and stays so.
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            pooch.HTTPDownloader(timeout=30)(url, file, None)
        if fault := _fault(partial, digest):
            return f"The download of {url} {fault}. It was not kept."
        partial.replace(path)
    except OSError as error:  # the network's errors, too
        return f"Could not download {url} into {path.parent} ({error})."
    finally:
        with suppress(OSError):
            partial.unlink()
    return None
