"""The notices about what a fit reads: the counts, the genes and the design.

A list that may be long comes as its first few names and its length.
"""

from collections.abc import Iterable, Sequence

from ruv_sc._errors import (
    ControlWarning,
    DataWarning,
    DesignWarning,
    PseudoreplicationWarning,
    Text,
    Wording,
    Words,
    notice,
    preview,
    wording,
)

MASKED_OUT = Wording("outside mask_var", "filtered out")
_FILTER_AGAIN = "Run pp.filter_expressed again."
_LOOKS = {
    "intensities": "like intensities (no small numbers are among them)",
    "equal sums": "normalised (fractions with equal sums, or sums of a million)",
    "means": "normalised (means over cells, in place of their sums)",
    "rescaled": "normalised (whole numbers over a factor for each sample)",
    "logged": "logged (fractions, none above {largest:.1f})",
}
_IGNORING = {
    "": "",
    "spaces": " without surrounding spaces",
    "versions": " without version suffixes such as '.5'",
    "case": " if letter case were ignored",
    "all": " without version suffixes and letter case",
}


def _first_of(first: Sequence[object], total: int) -> str:
    return preview(first) + f" and {total - len(first):,} more" * (total > len(first))


def unlike_counts(look: str, largest: float, samples: Sequence[str], n_samples: int) -> str:
    """Return why the values are probably no counts. No samples are named if nearly all are concerned."""
    whose = f" of {_first_of(samples, n_samples)}" if samples else ""
    return f"The values{whose} look {_LOOKS[look].format(largest=largest)} rather than like counts."


def where_counts_are(maybe_in_raw: bool) -> str:
    """Return advice for values that are no counts, as the start of a sentence."""
    start = "If the counts are in .raw, use layer='raw'. Otherwise name" if maybe_in_raw else "Name"
    return f"{start} the raw counts with layer="


@notice("not-counts", DataWarning, "The values do not look like counts.")
def not_counts(look: str, largest: float, samples: Sequence[str], n_samples: int, maybe_in_raw: bool) -> Words:
    advice = where_counts_are(maybe_in_raw) + ', or pass transform="none" for values that are already on a log scale.'
    if look == "intensities":
        advice = "If they are, use transform='intensities'."
    return unlike_counts(look, largest, samples, n_samples), advice


@notice("not-logarithms", DataWarning, "The values look like raw counts.")
def not_logarithms(largest: float) -> Words:
    return (
        f"The values are whole numbers up to {largest:,.0f} and look like raw counts, but transform='none' takes them "
        "to be on a log scale.",
        "Use transform='counts' or transform='log2'.",
    )


@notice("empty-samples", DataWarning, "Empty samples were left out.")
def empty_samples(samples: Sequence[str], n_samples: int) -> Words:
    return f"All counts of the chosen genes are zero in {_first_of(samples, n_samples)}, so they are left out."


@notice("identical-samples", DataWarning, "Some samples are identical.")
def identical_samples(pairs: Sequence[Sequence[str]], n_pairs: int) -> Words:
    shown = "; ".join(f"{a!r} and {b!r}" for a, b in pairs)
    advice = "A copy is no replicate and makes the standard errors too small; leave it out."
    return f"{n_pairs:,} pair(s) of samples are identical: {shown}.", advice


@notice("many-rows", PseudoreplicationWarning, "The rows may be cells.")
def many_rows(rows: int) -> Words:
    return (
        f"The {rows:,} rows are fitted as independent replicates.",
        "If they are cells, that is pseudoreplication and the p-values are far too small: sum the cells of each "
        "sample with pp.pseudobulk first.",
    )


@notice("size-factors-from-all-genes", ControlWarning, "The size factors come from all genes.")
def size_factors_from_all_genes(least_controls: int, least_counts: int) -> Words:
    return (
        f"The size factors come from all genes, since the controls are fewer than {least_controls} or have under "
        f"{least_counts} counts in some sample. A change that all genes share will not show.",
        "Flag more controls, or give size_factors=.",
    )


def gene_names_in(column: str | None) -> Text:
    return Wording(".var_names", "the counts' gene names") if column is None else f".var[{column!r}]"


def would_match(what: str, n_genes: int, column: str | None, ignoring: str) -> Wording:
    """Return the hint that so many names of a list are in another column, or nearly so."""
    if ignoring:
        remedy: Text = "edit the names on one side"
    elif what == "controls":
        remedy = Wording(f"use ruv_sc.pp.flag_controls with column={column!r}", f"use column={column!r}")
    else:
        remedy = "give a boolean mask made from it"
    return wording(f"{n_genes:,} would match ", gene_names_in(column), f"{_IGNORING[ignoring]}: ", remedy, ".")


@notice("genes-not-found", ControlWarning, "Some listed genes were not found.")
def genes_not_found(
    what: str, column: str | None, found: int, listed: int, missing: Sequence[str], near: Iterable[tuple]
) -> Words:
    """Each of `near` holds the further arguments of `would_match`."""
    others = f". The other {listed - found:,} are left out: {_first_of(missing, listed - found)}."
    cause = wording(f"{found:,} of the {listed:,} {what} are in ", gene_names_in(column), others)
    return cause, wording(*(would_match(what, *match) for match in near), between=" ")


@notice("controls-dropped", ControlWarning, "Some controls were dropped.")
def controls_dropped(genes: Sequence[str], dropped: int, controls: int) -> Words:
    start = f"{dropped:,} of the {controls:,} controls are constant or "
    return wording(start, MASKED_OUT, f", and were dropped: {_first_of(genes, dropped)}.")


@notice("gene-filter-outdated", DataWarning, "The gene filter is out of date.")
def gene_filter_outdated(column: str) -> Words:
    cause = f"Nothing says which groups varm[{column!r}] is for, so all of them get the genes of .var[{column!r}]."
    return cause, _FILTER_AGAIN


@notice("group-without-filter", DataWarning, "The gene filter is out of date.")
def group_without_filter(column: str, groups: Sequence[str], n_groups: int) -> Words:
    cause = f"pp.filter_expressed chose no genes for the samples that are now {_first_of(groups, n_groups)}"
    return f"{cause}, so they get all genes of .var[{column!r}].", _FILTER_AGAIN


@notice("genes-added-to-filter", DataWarning, "Genes were added to the filter.")
def genes_added_to_filter(column: str, n_genes: int) -> Words:
    return (
        f"{n_genes:,} genes were added to .var[{column!r}] since pp.filter_expressed, and are fitted in every group. "
        "Of the others, each group keeps its own.",
        Wording(f"For the same genes in all groups, pass mask_var=adata.var[{column!r}].", ""),
    )


@notice("straight-line", DesignWarning, "Fitted as a straight line.")
def straight_line(column: str, in_formula: str, n_values: int, like_donors: bool) -> Words:
    return f"{column!r} holds only {n_values} whole numbers, and is fitted as a straight line.", wording(
        f"If they are donors, write (1|{in_formula}) in its place. " if like_donors else "",
        f"If they are groups, write C({in_formula}) in the formula",
        Wording(" or make the column categorical", ""),
        f"; I({in_formula}) keeps the line.",
    )


@notice("near-identical-levels", DesignWarning, "Levels differ only in case or spaces.")
def near_identical_levels(column: str, levels: Sequence[str]) -> Words:
    return f"{column!r} has the levels {preview(levels)}, which differ only in case or spaces and are kept apart."


@notice("missing-as-level", DesignWarning, "Missing labels are fitted as a group.")
def missing_as_level(column: str, levels: Sequence[str], samples: Sequence[object], n_samples: int) -> Words:
    return (
        f"{column!r} is {preview(levels)} for {_first_of(samples, n_samples)}, which is fitted as a group of its own.",
        f"If it means unknown, fill those in or leave the samples out. If it is a group, write C({column}).",
    )


@notice("numbers-as-text", DesignWarning, "Numbers are fitted as groups.")
def numbers_as_text(column: str, examples: Sequence[str]) -> Words:
    return (
        f"{column!r} holds numbers stored as text, such as {preview(examples)}, so each is a level of its own. "
        f"Convert the column to numbers, or write C({column}) if they are groups."
    )


@notice("reference-sorted-as-text", DesignWarning, "The reference level may not be the one meant.")
def reference_sorted_as_text(column: str, first: str, natural: str, reference: str | None) -> Words:
    """`reference` is the argument that would choose the natural level, if any would."""
    reorder = Wording(
        "Say which you mean by making the column an ordered pandas.Categorical, with that level first.",
        "To change it, rename the levels so that the one you mean sorts first.",
    )
    return (
        f"The reference level of {column!r} is {first!r}, which sorts first as text. Sorted with regard to numbers, "
        f"as anndata does with text when it saves, {natural!r} would be.",
        reorder if reference is None else f"Say which you mean, as in reference={reference!r}.",
    )


@notice("aliased-nuisance", DesignWarning, "Some columns of the design were dropped.")
def aliased_nuisance(dropped: Sequence[str], term: str) -> Words:
    cause = f"Columns of {preview(dropped)} are constant or aliased with other nuisance terms, and were dropped."
    return f"{cause} The tests of {term!r} are not affected."


@notice("single-sample", DesignWarning, "Few samples.")
def single_sample(term: str, levels: Sequence[str]) -> Words:
    cause = f"{term!r} has only one sample of {preview(levels)}, which adds no degrees of freedom"
    return f"{cause}: its variance is taken to be that of the other samples."
