"""Which kind of name a set of genes goes by."""

import re
from collections.abc import Sequence

ENTREZ = "Entrez IDs"
_VERSION = r"(?:\.\d+)?"
_ENSEMBL = {"": "human", "MUS": "mouse", "RNO": "rat", "DAR": "zebrafish"}
_KINDS = {
    ENTREZ: r"\d+(?:\.0)?",
    **{f"{organism} Ensembl gene IDs": rf"ENS{code}G\d+{_VERSION}" for code, organism in _ENSEMBL.items()},
    "Ensembl gene IDs of another organism than human or mouse": rf"ENS[A-Z]+G\d+{_VERSION}",
    "Ensembl transcript IDs": rf"ENS[A-Z]*T\d+{_VERSION}",
    "Ensembl protein IDs": rf"ENS[A-Z]*P\d+{_VERSION}",
    "Ensembl IDs joined to other names": r".*ENS[A-Z]*[GT]\d{11}.*",
    "symbols joined to Entrez IDs": r".+(?:\|\d+| \(\d+\))",
    "RefSeq transcript IDs": rf"[NX][MR]_\d+{_VERSION}",
    "UCSC transcript IDs": rf"uc\d{{3}}[a-z]{{3}}{_VERSION}",
    "HGNC IDs": r"HGNC:\d+",
    "MGI IDs": r"MGI:\d+",
    "microarray probe IDs": r".+_[as]t|ILMN_\d+|A_\d\d_P\d+",
    "FlyBase IDs": r"FB(?:gn|tr)\d+",
    "WormBase IDs": r"WBGene\d+",
    "yeast ORF names": r"Y[A-P][LR]\d{3}[WC](?:-[A-Z])?",
    "Arabidopsis locus IDs": rf"(?i:AT[1-5CM]G\d{{5}}){_VERSION}",
    "StringTie's or Cufflinks' own IDs": r"MSTRG\.[\d.]+|XLOC_\d+",
}


def kind_of_names(names: Sequence[str]) -> str:
    """What most of them are, in words. Symbols have no form of their own, so they are what is left."""
    some = [name.strip() for name in names[:: len(names) // 500 + 1] if name]
    hits = {kind: sum(bool(re.fullmatch(form, name)) for name in some) for kind, form in _KINDS.items()}
    found = next((kind for kind, n in hits.items() if 2 * n > len(some)), "gene symbols")
    is_numbering = list(names[:20]) == [str(i) for i in range(min(len(names), 20))]
    return "row numbers" if is_numbering else found
