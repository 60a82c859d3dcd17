"""The notice about an interaction with empty cells."""

from ruv_sc._errors import DesignWarning, Words, notice


@notice("empty-cells", DesignWarning, "Some combinations of levels have no samples.", severity="note")
def empty_cells(term: str, n_comparisons: int) -> Words:
    return (
        f"Some combinations of the levels of {term!r} have no samples, as when arms share a baseline. The term is "
        f"fitted as the {n_comparisons:,} comparison{'s' * (n_comparisons > 1)} that the others allow.",
        "Each label says which levels are compared.",
    )
