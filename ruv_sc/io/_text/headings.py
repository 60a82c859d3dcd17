"""What the heading of a column of a count table says about it."""

import re

ID_HEADING = re.compile(
    r"#? ?(?:(?:gene|feature|target|transcript|ensembl|entrez|probe|symbol|name|id|ref)s?[\W_]*)+", re.IGNORECASE
)
LOCUS = re.compile(
    r"#?(?:(?:gene|transcript|eff|effective|exon)[\W_]*)?"
    r"(?:chr|chrom|chromosome|seqnames?|start|end|stop|strand|length|width|gc(?:.?content)?)",
    re.IGNORECASE,
)
_WORD = re.compile(r"log(?:2|10)|[^\W_]+")
# A heading made of these words alone describes genes: biomaRt, HOMER, NCBI, rtracklayer and the like.
_OF_GENES = re.compile(
    r"(?:ensembl|entrez|ncbi|hgnc|mgi|omim|gene|transcript|tx|exon(?:ic)?|cds|feature|chr(?:om(?:osome)?)?|scaffold|"
    r"seq|name|id|accession|version|start|end|stop|position|pos|bp|kb|strand|len(?:gth)?|size|width|eff(?:ective)?|"
    r"gc|content|percent(?:age)?|pct|count|number|num|of|including|utr|and|formerly|transcription|site|tss|band|"
    r"copies|tax(?:on(?:omy)?)?|level|score|phase|median|mean|average|avg|total|sum|max|row|merged|longest|isoform|s)+"
)
_NORMALISED = re.compile(r"(?:log2?)?(?:[fr]pkm|tpm|cpm|rpm|tmm|vst|rlog|normali[sz]ed|normcounts?)")
# As DESeq2, edgeR, limma and sequencing services head them, perhaps beside the name of a comparison.
_STATISTIC = re.compile(
    r"(?<![a-z])(?:base.?mean|log(?:2|10)?[\W_]*(?:fold.?change|fc|ratio)|fold.?change|lfc(?:se)?|ave.?expr|"
    r"[pqs].?val(?:ue)?|p.?adj(?:ust(?:ed)?)?|fdr|dispersion)(?![a-z])"
)
SHORT_STATISTICS = {"stat", "t", "B", "F", "LR"}  # which could be samples, so they count only beside the others


def is_annotation(heading: str) -> bool:
    """Return whether this heads an ID or a locus, which is never a sample unless the sheet says so."""
    return bool(LOCUS.fullmatch(heading) or ID_HEADING.fullmatch(heading))


def is_normalised(heading: str) -> bool:
    return any(map(_NORMALISED.fullmatch, _WORD.findall(heading.lower())))


def describe_genes(headings: list[str]) -> list[bool]:
    """Return which of these, none of which the sheet knows, head annotation, test results or normalised values."""
    statistics = [bool(_STATISTIC.search(heading.lower())) for heading in headings]
    return [
        is_statistic
        or (heading in SHORT_STATISTICS and any(statistics))
        or is_normalised(heading)
        or (len(heading) > 1 and bool(_OF_GENES.fullmatch(re.sub(r"[\W_]|(?<=\.)[xy]$", "", heading.lower()[:80]))))
        for heading, is_statistic in zip(headings, statistics, strict=True)
    ]
