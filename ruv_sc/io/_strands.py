"""Whether each library was counted on the strand that it has."""

from collections.abc import Sequence

import numpy as np

from ruv_sc._errors import DataWarning, preview, warn
from ruv_sc.io._sheet import MOST_NAMED

STRANDS = ("unstranded", "forward", "reverse")
_STRANDED = 0.8  # of a library's reads on one strand; kits reach 0.9 and more, and unstranded ones 0.5
_UNSTRANDED = 0.6
_ENOUGH_READS = 100


def check_star(totals: np.ndarray, names: Sequence[str], strand: str | None) -> None:
    """`totals` has each sample's three sums, in the order of `STRANDS`. The unstranded count is valid for all."""
    on_strands = totals[:, 1:].sum(axis=1)
    share = totals[:, 1:].max(axis=1) / np.maximum(on_strands, 1)
    kinds = np.where(share > _STRANDED, 1 + totals[:, 1:].argmax(axis=1), 0)
    judged = (kinds > 0) | ((share < _UNSTRANDED) & (on_strands >= _ENOUGH_READS))
    if strand is not None:  # a library between the two limits still loses most of its reads on the wrong strand
        judged |= (on_strands >= _ENOUGH_READS) & (totals[:, STRANDS.index(strand)] < _UNSTRANDED * on_strands)
    found = {STRANDS[kind]: np.array(names)[judged & (kinds == kind)] for kind in np.unique(kinds[judged])}
    read = strand or STRANDS[0]
    if strand == STRANDS[0] or set(found) <= {read}:
        return
    if len(found) == 1:
        (best,) = found
        look = "unstranded" if best == STRANDS[0] else f"stranded: {share[judged].mean():.0%} of the reads are {best}"
        warn(
            f"The libraries look {look}. The {read} counts were read;",
            DataWarning,
            f'strand="{best}" fits these files better.',
        )
        return
    usual = read if strand in found else max(found, key=lambda kind: len(found[kind]))
    odd = "; ".join(f"{kind} in {preview(found[kind], MOST_NAMED)}" for kind in found if kind != usual)
    warn(
        f"The libraries differ in their strand: {usual} in {len(found[usual])} of them, but {odd}. The {read} counts "
        f"were read, which {'are valid for all' if strand is None else 'miss much of the reads of the latter'}.",
        DataWarning,
        f"{'Keep' if strand is None else 'Use'} the unstranded counts, and put the library kit in the design"
        + ("." if strand is None else ': strand="unstranded".'),
    )


def check_assigned(in_genes: np.ndarray, outside: np.ndarray, names: Sequence[str]) -> None:
    """Counted on the wrong strand, a library has a few percent of its reads in genes, against half and more."""
    reads = in_genes + outside
    if (few := (reads >= 10_000) & (in_genes < 0.15 * reads)).any():
        warn(
            f"At most {(in_genes[few] / reads[few]).max():.0%} of the reads of "
            f"{preview(np.array(names)[few], MOST_NAMED)} lie in a gene; the others are counted as no_feature.",
            DataWarning,
            "Check that the counting was told the right strand and annotation for these libraries.",
        )
