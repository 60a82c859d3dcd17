"""Find genes by name, and explain why names do not match."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ruv_sc import _arguments as arguments
from ruv_sc._design.variables import level_text
from ruv_sc._errors import DataWarning, InputError, Text, Wording, preview, warn, wording
from ruv_sc._notices import inputs as notices

ORGANISMS = ("human", "mouse")  # of the bundled tables
_SYMBOL_HEADINGS = (
    *("symbol", "genesymbol", "genesymbols", "genename", "genenames", "featurename"),
    *("hgncsymbol", "mgisymbol", "externalgenename"),
)
_VERSION = re.compile(r"\.\d+(_PAR_Y)?$")


def without_version(name: str) -> str:
    """Return ``ENSG00000127837`` for ``ENSG00000127837.9``."""
    return _VERSION.sub("", name)


def plain_names(labels: Iterable[str]) -> pd.Index:
    """Return the names without outer spaces. Ensembl IDs lose their versions; symbols such as AL135905.2 do not."""
    names = map(str.strip, labels)
    return pd.Index([without_version(name) if name.startswith("ENS") else name for name in names], dtype=object)


@cache
def ensembl_table(organism: str) -> pd.DataFrame:
    """Return the `id` and `symbol` of the protein-coding genes. A renamed gene has two rows, the newer one last."""
    path = Path(__file__).with_name("ensembl") / f"{organism}.tsv.xz"
    return pd.read_csv(path, sep="\t", names=["id", "symbol"], na_filter=False, dtype=object)


def ensembl_symbols(var_names: Iterable[object]) -> list[str] | None:
    """Return each gene's symbol, or "" if it is unknown. None unless most names are human or mouse Ensembl gene IDs."""
    names = plain_names(as_texts(var_names)).tolist()
    if 2 * sum(name.startswith(("ENSG0", "ENSMUSG0")) for name in names) <= len(names):
        return None
    newest = {gene: symbol for organism in ORGANISMS for gene, symbol in ensembl_table(organism).to_numpy()}
    return [newest.get(name, "") for name in names]


_NEAR_MISSES: dict[str, Callable[[str], str]] = {
    "": str,
    "spaces": str.strip,
    "versions": without_version,
    "case": str.casefold,
    "all": lambda name: without_version(name.strip()).casefold(),
}


def gene_labels(var: pd.DataFrame, column: str | None = None) -> list[str]:
    """Return each gene's name as text, from the index or a column; a missing one is the empty string."""
    return as_texts(var.index if column is None else arguments.column(var, column, ".var"))


def shown_names(var: pd.DataFrame, column: str | None) -> np.ndarray:
    """Return the names for a plot, in which a gene without a symbol goes by its ID."""
    return np.array([a or b for a, b in zip(gene_labels(var, column), gene_labels(var), strict=True)], dtype=object)


def naming_column(var: pd.DataFrame, names: Iterable[object], column: str | None) -> str | None:
    """Return the column that holds a user's gene names: `column`, unless only the index has any of them."""
    wanted = set(as_texts(names))
    by_id = wanted.isdisjoint(gene_labels(var, column)) and not wanted.isdisjoint(gene_labels(var))
    return None if by_id else column


def match_genes(
    var: pd.DataFrame, names: Iterable[object], *, column: str | None = None, what: str = "controls"
) -> np.ndarray:
    """Return the boolean mask of the genes that have exactly these names, in the index or in `column`.

    No match and an ambiguous name are refused. If only some names match, a warning says how many.
    """
    wanted = list(dict.fromkeys(filter(None, as_texts([names] if isinstance(names, str) else names))))
    if not wanted:
        raise InputError(f"The list of {what} is empty. Give at least one gene name.")
    labels = pd.Index(gene_labels(var, column), dtype=object)
    mask = np.asarray(labels.isin(wanted))
    if not mask.any():
        raise no_match(var, wanted, column=column, what=what)
    found = labels[mask]
    if found.has_duplicates:
        cause = f"Among the {what}, {preview(found[found.duplicated()].unique())} could mean more than one gene in "
        raise InputError(
            wording(cause, notices.gene_names_in(column), "."),
            Wording(
                "Make the names unique (adata.var_names_make_unique()), or choose the genes with a boolean mask.",
                "Use unique gene IDs, or take those names off the list.",
            ),
        )
    if len(found) < len(wanted):
        present = set(found)
        missing = [name for name in wanted if name not in present]
        near = _near_matches(var, missing, column, what)
        warning = notices.genes_not_found(what, column, len(found), len(wanted), missing[:5], near)
        warn(warning if what == "controls" else DataWarning(warning.cause, warning.advice, warning.notice))
    return mask


def no_match(var: pd.DataFrame, wanted: list[str], *, column: str | None, what: str, more: str = "") -> InputError:
    """Return the refusal for a list that matches no gene: names from both sides, and what would match."""
    labels = gene_labels(var, column)
    hints: list[Text] = [notices.would_match(what, *match) for match in _near_matches(var, wanted, column, what)]
    if not hints and "would match" not in more:
        hints = [_on_kinds(labels, wanted, what)]
    examples = f". The list has names such as {preview(wanted[:3])}; the data has {preview(labels[:3])}."
    cause = wording(f"None of the {len(wanted):,} {what} is in ", notices.gene_names_in(column), examples)
    return InputError(cause, wording(*hints, more.strip(), between=" "))


def _on_kinds(labels: list[str], wanted: list[str], what: str) -> Text:
    """Return advice for a list whose names are nowhere in the data."""
    ours, theirs = kind_of_names(labels), kind_of_names(wanted)
    if ours == theirs:
        return "Both must use the same kind of name, from the same organism."
    naming = Wording("column=, or in run with gene_symbols=", "column=")
    add = wording(f"add a column of {theirs} to the genes' annotation and name it with ", naming)
    source = " (GEO's annot.tsv beside NCBI's counts has both)" if ENTREZ in (ours, theirs) else ""
    advice = wording(f"Give a list of {ours}", add if what == "controls" else "", between=", or ")
    return wording(f"The data's genes are named by {ours}, and the list's by {theirs}{source}. ", advice, ".")


def as_texts(values: Iterable[object]) -> list[str]:
    """Return the names as text; a missing one is the empty string."""
    items = values.to_numpy(dtype=object) if isinstance(values, pd.Index | pd.Series) else values  # far quicker
    return [value if type(value) is str else _text(value) for value in items]


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if pd.isna(value) is True else level_text(value)  # Entrez IDs are floats beside a missing value


def _near_matches(var: pd.DataFrame, wanted: list[str], used: str | None, what: str) -> list[tuple]:
    """Return the three columns that would match most of these names, as the arguments of `notices.would_match`."""
    columns: list[tuple[str | None, Iterable[object]]] = [(None, var.index)]
    columns += [(name, values) for name, values in var.items() if isinstance(name, str) and _may_name(name, values)]
    found = []
    for column, values in columns:
        labels, counts = as_texts(values), {}
        for ignoring, simplify in _NEAR_MISSES.items():
            known = set(map(simplify, labels))
            counts[ignoring] = sum(simplify(name) in known for name in wanted)
        best = max(counts, key=counts.__getitem__)  # the first of equals, which is the smallest change
        if counts[best]:
            found.append((counts[best], column, best))
    return sorted(found, key=lambda m: (m[0], m[1] == used, notices.would_match(what, *m).python), reverse=True)[:3]


def _may_name(name: str, values: pd.Series) -> bool:
    # Lengths and counts would match Entrez IDs by chance, so numbers count only under a name that suggests IDs.
    return not pd.api.types.is_numeric_dtype(values) or bool(re.search(r"(?i)entrez|id$", name))


def symbol_column(var: pd.DataFrame) -> str | None:
    """Return the column of gene symbols, by the names that common tools give it, unless it only repeats the index."""
    unique = var.columns[~var.columns.duplicated(keep=False)]
    headings = {re.sub(r"[\W_]", "", name).lower(): name for name in unique if isinstance(name, str)}
    found = (headings[heading] for heading in _SYMBOL_HEADINGS if heading in headings)
    return next((name for name in found if gene_labels(var, name) != gene_labels(var)), None)


ENTREZ = "Entrez IDs"
_OPTIONAL_VERSION = r"(?:\.\d+)?"
_ENSEMBL = {"": "human", "MUS": "mouse", "RNO": "rat", "DAR": "zebrafish"}
_KINDS = {
    ENTREZ: r"\d+(?:\.0)?",
    **{f"{organism} Ensembl gene IDs": rf"ENS{code}G\d+{_OPTIONAL_VERSION}" for code, organism in _ENSEMBL.items()},
    "Ensembl gene IDs of another organism than human or mouse": rf"ENS[A-Z]+G\d+{_OPTIONAL_VERSION}",
    "Ensembl transcript IDs": rf"ENS[A-Z]*T\d+{_OPTIONAL_VERSION}",
    "Ensembl protein IDs": rf"ENS[A-Z]*P\d+{_OPTIONAL_VERSION}",
    "Ensembl IDs joined to other names": r".*ENS[A-Z]*[GT]\d{11}.*",
    "symbols joined to Entrez IDs": r".+(?:\|\d+| \(\d+\))",
    "RefSeq transcript IDs": rf"[NX][MR]_\d+{_OPTIONAL_VERSION}",
    "UCSC transcript IDs": rf"uc\d{{3}}[a-z]{{3}}{_OPTIONAL_VERSION}",
    "HGNC IDs": r"HGNC:\d+",
    "MGI IDs": r"MGI:\d+",
    "microarray probe IDs": r".+_[as]t|ILMN_\d+|A_\d\d_P\d+",
    "FlyBase IDs": r"FB(?:gn|tr)\d+",
    "WormBase IDs": r"WBGene\d+",
    "yeast ORF names": r"Y[A-P][LR]\d{3}[WC](?:-[A-Z])?",
    "Arabidopsis locus IDs": rf"(?i:AT[1-5CM]G\d{{5}}){_OPTIONAL_VERSION}",
    "StringTie's or Cufflinks' own IDs": r"MSTRG\.[\d.]+|XLOC_\d+",
}


def kind_of_names(names: Sequence[str]) -> str:
    """Return what most of the names are, in words. Symbols have no form of their own, so they are what is left."""
    some = [name.strip() for name in names[:: len(names) // 500 + 1] if name]
    hits = {kind: sum(bool(re.fullmatch(form, name)) for name in some) for kind, form in _KINDS.items()}
    found = next((kind for kind, n in hits.items() if 2 * n > len(some)), "gene symbols")
    is_numbering = list(names[:20]) == [str(i) for i in range(min(len(names), 20))]
    return "row numbers" if is_numbering else found
