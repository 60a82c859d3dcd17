"""Pair the names in the counts with the names in a sample sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ruv_sc._locale import from_system
from ruv_sc.io._text.cells import clean

_FILE = re.compile(r"\.(?:[bs]am|cram|txt|tsv|csv|tab|counts?|out|gz|results|sf)$", re.IGNORECASE)
_STAR_ENDING = re.compile(r"(?=ReadsPerGene\.out|Aligned\.)")
_SYNTACTIC = re.compile(r"[\w.]+")
_COUNT = r"(?:(?:raw|read|expected|est)[\W_]?)?counts?"
_COUNTED = re.compile(rf"^{_COUNT}[\W_]+|[\W_]+{_COUNT}$", re.IGNORECASE)


def _spellings(name: str, is_file: bool) -> Iterator[str]:
    """Yield what a sheet may call this sample, most specific first. A file also goes by its name's start, or folder."""
    yield name
    if is_file or _FILE.search(name):
        *folders, base = re.split(r"[/\\]", name)
        yield base
        ends = {found.start() for pattern in (r"[._\- ]", _STAR_ENDING) for found in re.finditer(pattern, base)}
        yield from (base[:end] for end in sorted(ends, reverse=True) if end)
        yield from folders[-1:]


def match(
    names: Sequence[str], labels: Iterable[str], *, files: bool = False, renamed: bool = False
) -> list[str | None]:
    """Return the label that means each name, or None. Letter case is ignored only where that leaves one candidate.

    With `renamed`, so are the changes that R and pipelines make to names.
    """
    exact = {label: label for label in labels if label}
    loose: dict[str, set[str]] = {}
    plain: dict[str, set[str]] = {}
    for label in exact:
        base = re.split(r"[/\\]", label)[-1] if files or _FILE.search(label) else label
        loose.setdefault(base.casefold(), set()).add(label)
        if renamed:
            plain.setdefault(_plain(base), set()).add(label)

    def find(name: str) -> str | None:
        # Macs store an accent in a file's name apart from its letter.
        spellings = list(_spellings(clean(from_system(name)) if files else name, files))
        if renamed and (bare := _COUNTED.sub("", name)) != name:
            spellings.append(bare)
        for spelling in spellings:
            if spelling in exact:
                return spelling
            if len(near := loose.get(spelling.casefold(), ())) == 1:
                return next(iter(near))
            if renamed and len(alike := plain.get(_plain(spelling), set())) == 1:
                (label,) = alike
                # One of the two must be a renamed name: CD4+ is not CD4-.
                if _SYNTACTIC.fullmatch(spelling) or _SYNTACTIC.fullmatch(label):
                    return label
        return None

    return [find(name) for name in names]


def _plain(name: str) -> str:
    """Return the name as it survives R's make.names, janitor's clean_names and nf-core's replacing of spaces."""
    return re.sub(r"[\W_]", ".", re.sub(r"^[Xx](?=[\W\d_])", "", name)).casefold()


def explain(names: Sequence[str], labels: Sequence[str]) -> tuple[int, str]:
    """Return how many unmatched names one systematic change would mend, and a sentence that describes it."""
    changes: dict[str, tuple[str, str]] = {}
    mended: Counter[str] = Counter()
    for name in names[:100]:
        found = {}
        for label in labels[:2000]:
            if change := _difference(name, label):
                found[change] = (name, label)
        mended.update(list(found))
        changes = found | changes
    if not mended:
        return 0, ""
    change, n = mended.most_common(1)[0]
    if n < min(2, len(names)):
        return 0, ""
    name, label = changes[change]
    return n, f"The sheet has {label!r} where the counts have {name!r}: {change}."


def _difference(name: str, label: str) -> str | None:
    if name.isdigit() and label.isdigit():
        lost = name.lstrip("0") == label.lstrip("0")
        return "restore the leading zeros, which spreadsheets drop unless the cells are text" if lost else None
    if _plain(name) == _plain(label):
        return "names that differ in punctuation alone cannot be told apart, so give the counts the sheet's names"
    if re.sub(r"[\W_]", "", name).casefold() == re.sub(r"[\W_]", "", label).casefold():
        return "use the same punctuation in both"
    for longer, shorter, side in ((label, name, "sheet"), (name, label, "counts")):
        if len(shorter) > 1 and longer.startswith(shorter) and not longer[len(shorter) :].isdigit():
            return f"remove the ending {longer[len(shorter) :]!r} from the names in the {side}"
        if len(shorter) > 1 and longer.endswith(shorter):
            return f"remove the prefix {longer[: -len(shorter)]!r} from the names in the {side}"
    return None
