"""The notices of `pp`, `get`, `pl` and `sim`. No fit stores them, so none has a brief."""

from ruv_sc._errors import ControlWarning, DataWarning, DesignWarning, RuvWarning, Words, notice, preview
from ruv_sc._notices.inputs import unlike_counts, where_counts_are

_MOST_FAILURES = 5


@notice("needs-counts", DataWarning)
def needs_counts(look: str, largest: float, samples: list[str], n_samples: int, maybe_in_raw: bool) -> Words:
    return unlike_counts(look, largest, samples, n_samples), f"{where_counts_are(maybe_in_raw)}."


@notice("unlabelled-cells", DataWarning)
def unlabelled_cells(n_unlabelled: int, n_cells: int, columns: list[str]) -> Words:
    return f"{n_unlabelled:,} of {n_cells:,} cells have no label in {preview(columns)} and are left out."


@notice("no-pseudobulk-row", DataWarning)
def no_pseudobulk_row(labels: list[str], columns: list[str], min_cells: int) -> Words:
    return (
        f"The result has no row for {preview(labels, 10)} (of {preview(columns)}), as none would reach "
        f"min_cells={min_cells:,} cells.",
        "Lower min_cells to keep them.",
    )


@notice("n-cells-replaced", DataWarning)
def n_cells_replaced() -> Words:
    return "The cells' own column 'n_cells' is replaced by the number of cells that were summed."


@notice("no-gene-passes", DataWarning)
def no_gene_passes(groups: list[str]) -> Words:
    return f"No gene passes the filter in {preview(groups)}.", "Lower min_count."


@notice("few-housekeeping-genes", ControlWarning)
def few_housekeeping_genes(n_found: int, n_listed: int, organism: str, likelier: str | None) -> Words:
    hint = f" The names look like those of organism={likelier!r}." if likelier else ""
    return f"Only {n_found:,} of the {n_listed:,} {organism} housekeeping genes were found.{hint}"


@notice("empirical-controls", ControlWarning)
def empirical_controls(n_controls: int) -> Words:
    return (
        f"{n_controls:,} empirical controls were chosen from the data that they will help to test, which is circular: "
        "real effects that are weak or follow the unwanted factors may be removed, and the controls will look good by "
        "construction.",
        "Say so when you report the results.",
    )


@notice("nothing-removed", DesignWarning)
def nothing_removed(groups: list[str]) -> Words:
    return f"The groups {preview(groups)} were not fitted, so nothing is removed from them."


@notice("tests-without-rows", DataWarning)
def tests_without_rows(tests: list[tuple[str, str]], status: str) -> Words:
    """Each test is a group and a contrast, and `status` is that of the first."""
    labels = preview(f"{group}, {contrast}" for group, contrast in tests)
    return f"There are no rows for {labels}: {status.rstrip('.')}."


@notice("threshold-after-subsetting", DataWarning)
def threshold_after_subsetting() -> Words:
    return (
        "Genes were dropped or repeated since the fit, and with min_log_fc, adj_p_value allows only for those "
        "that are here. If they were chosen by their results, it is too small.",
        "Get the table first, and subset that.",
    )


@notice("check-after-subsetting", DataWarning)
def check_after_subsetting(n_estimated: tuple[int, int] | None) -> Words:
    """`n_estimated` counts the genes with estimates at the fit and now, if the result knows that the two differ."""
    cause = "Controls were dropped since this result was fitted."
    if n_estimated:
        cause = f"This result had estimates for {n_estimated[0]:,} genes, and has them for {n_estimated[1]:,} now."
    return f"{cause} The check is of the genes that are left, and not of the fit.", "Plot before you subset."


@notice("few-assignments", DesignWarning)
def few_assignments(n_ways: int, n_samples: int, n_replicates: int) -> Words:
    return (
        f"There are only {n_ways} ways to make two groups of {n_samples} samples in all from these data, so the "
        f"{n_replicates:,} replicates repeat them and look more certain than they are.",
        "Use more samples.",
    )


@notice("confounding-missed", DesignWarning)
def confounding_missed(per_group: int, correlation: float, confounding: float) -> Words:
    return (
        f"With per_group={per_group}, the splits have a mean correlation of {correlation:.2f} with the hidden factor, "
        f"not confounding={confounding:g}.",
        "Lower per_group or confounding, or choose another factor.",
    )


@notice("repeated-splits", DesignWarning)
def repeated_splits(per_group: int, n_distinct: int, n_splits: int) -> Words:
    return (
        f"With per_group={per_group}, only {n_distinct:,} of the {n_splits:,} splits differ, so the scores look more "
        "certain than they are.",
        "Lower n_splits, or use more samples.",
    )


@notice("study-fits-failed", RuvWarning)
def study_fits_failed(failures: list[tuple[str, int, str]], n_data_sets: int) -> Words:
    """Each failure is a method, the number of its fits that failed, and the first error."""
    lines = [f"{method!r}: {count:,} of {n_data_sets:,}, first with {error}" for method, count, error in failures]
    if len(lines) > _MOST_FAILURES:
        lines[_MOST_FAILURES:] = [f"and {len(lines) - _MOST_FAILURES} more methods."]
    return "\n  ".join(["Some fits failed, and have status 'failed' and no scores:", *lines])
