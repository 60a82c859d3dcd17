"""The notices about files of counts and sample sheets. No fit stores them. `source` is the name of the input."""

from ruv_sc._errors import DataWarning, Words, notice, preview

_MOST_SAMPLES = 100  # that are named, where a user must check each one
# How to undo each kind of damage that a spreadsheet does to a number.
SPREADSHEET_ADVICE = {
    "date": "The cell is formatted as a date or a time, or a spreadsheet took the number for one. Give it the format "
    "'General', and check the value against the original file.",
    "value": "Its formula has failed, or it is formatted as a date and too large for one. Correct it in the workbook.",
    "formula": "Its formula has failed. Correct it in the workbook.",
    "narrow": "The column was too narrow when it was exported. Widen it and export again.",
}


@notice("several-sheets", DataWarning)
def several_sheets(source: str, read: str, others: list[str]) -> Words:
    cause = f"Read the sheet {read!r} of {source}, and not {preview(others)}."
    return cause, f"To choose a sheet, write its name after the path: '{source}::{others[0]}'."


@notice("declared-size-differs", DataWarning)
def declared_size_differs(source: str, what: str, declared: int, found: int) -> Words:
    return f"{source} declares {declared} {what} but holds {found}.", "Check that it is complete."


@notice("total-row", DataWarning)
def total_row(source: str, names: list[str]) -> Words:
    return f"Left out {preview(names)} in {source}: a total, not a gene."


@notice("genes-like-dates", DataWarning)
def genes_like_dates(source: str, names: list[str]) -> Words:
    return (
        f"Some gene names in {source} look like dates: {preview(names)}. Spreadsheets do that to names such as "
        "SEPT2 and MARCH1.",
        "Take the names from the original file, or import that column as text.",
    )


@notice("genes-repeated-in-file", DataWarning)
def genes_repeated(source: str, names: list[str]) -> Words:
    cause = f"Some gene names in {source} are repeated: {preview(names)}."
    return cause, "Each row is kept as its own gene; use unique IDs to tell them apart."


@notice("shifted-rows", DataWarning)
def shifted_rows(source: str, rows: list[int]) -> Words:
    where = f"{'row' if len(rows) == 1 else 'the rows'} {', '.join(map(str, rows))}"
    cause = f"{source} has a number past its last sample in {where}."
    return cause, "Check that a separator too many has not moved the counts there to the wrong samples."


@notice("negative-columns", DataWarning)
def negative_columns(source: str, columns: list[str]) -> Words:
    return (
        f"{preview(columns)} in {source}: negative values under a name that the sheet lacks, so read as annotation "
        "of the genes and not as samples."
    )


@notice("covariates-in-counts", DataWarning)
def covariates_in_counts(source: str, columns: list[str]) -> Words:
    cause = f"Left out {preview(columns)} in {source}: text or covariates, not counts."
    return cause, "Covariates are read from the sample sheet only."


@notice("normalised-file", DataWarning)
def normalised_file(source: str, unit: str) -> Words:
    return f"By its name and its fractions, {source} holds {unit}, not counts.", "Give the table of raw counts."


@notice("normalised-column", DataWarning)
def normalised_column(source: str, column: str) -> Words:
    cause = f"{source} has no column of counts, so {column!r} was read, which by its name is normalised."
    return cause, "Give the files with the raw counts."


@notice("unread-files", DataWarning)
def unread_files(source: str, names: list[str]) -> Words:
    return (
        f"Read no counts from {preview(names, _MOST_SAMPLES)} in {source}, which look like the other samples' files.",
        "If they are samples, check that their counting has finished, and add them to the sheet.",
    )


@notice("other-strand-fits", DataWarning)
def other_strand_fits(read: str, best: str, share: float) -> Words:
    look = best if best == "unstranded" else f"stranded: {share:.0%} of the reads are {best}"
    return f"The libraries look {look}. The {read} counts were read;", f'strand="{best}" fits these files better.'


@notice("mixed-strands", DataWarning)
def mixed_strands(read: str, usual: str, n_usual: int, others: dict[str, list[str]]) -> Words:
    odd = "; ".join(f"{strand} in {preview(samples, _MOST_SAMPLES)}" for strand, samples in others.items())
    cause = f"The libraries differ in their strand: {usual} in {n_usual} of them, but {odd}. The {read} counts were"
    remedy = "the unstranded counts, and put the library kit in the design"
    if read == "unstranded":
        return f"{cause} read, which are valid for all.", f"Keep {remedy}."
    return f"{cause} read, which miss much of the reads of the latter.", f'Use {remedy}: strand="unstranded".'


@notice("few-reads-in-genes", DataWarning)
def few_reads_in_genes(samples: list[str], share: float) -> Words:
    return (
        f"At most {share:.0%} of the reads of {preview(samples, _MOST_SAMPLES)} lie in a gene; the others are counted "
        "as no_feature.",
        "Check that the counting was told the right strand and annotation for these libraries.",
    )


@notice("unmapped-transcripts", DataWarning)
def unmapped_transcripts(source: str, names: list[str], n_transcripts: int, share: float) -> Words:
    return (
        f"{source} has no gene for {len(names):,} of the {n_transcripts:,} transcripts, with up to {share:.1%} of a "
        f"sample's reads: {preview(names)}. They are left out.",
        "Use the annotation that the index was built from, and give any spike-ins their own rows.",
    )


@notice("lengths-not-kept", DataWarning)
def lengths_not_kept(samples: list[str]) -> Words:
    return f"The files of {preview(samples)} lack lengths or TPM, so no lengths are kept."


@notice("samples-without-counts", DataWarning)
def samples_without_counts(source: str, sheet: str, samples: list[str], n_samples: int) -> Words:
    return (
        f"{source} has no counts for {len(samples):,} of the {n_samples:,} samples in {sheet}: "
        f"{preview(samples, _MOST_SAMPLES)}.",
        "They are left out. If that is meant, take them off the sheet.",
    )


@notice("sample-case-ignored", DataWarning)
def sample_case_ignored(source: str, sheet: str, n_samples: int, name: str, label: str) -> Words:
    example = f"{name!r} in {source} with {label!r} in {sheet}"
    return f"Letter case was ignored to match {n_samples} of the samples, such as {example}."


@notice("samples-renamed", DataWarning)
def samples_renamed(source: str, sheet: str, n_samples: int, name: str, label: str) -> Words:
    return (
        f"{n_samples} of the samples in {source} were renamed, as R and pipelines do, and are matched all the same: "
        f"{name!r} with {label!r} in {sheet}, for one."
    )


@notice("rows-of-runs", DataWarning)
def rows_of_runs(sheet: str, samples: list[str], columns: list[str]) -> Words:
    return (
        f"{sheet} has several rows for {preview(samples)}, one for each run. The columns that differ between runs "
        f"are left out: {preview(columns, 50)}."
    )


@notice("text-among-numbers", DataWarning)
def text_among_numbers(sheet: str, column: str, row: int, cell: str, damage: str | None) -> Words:
    cause = f"The column {column!r} of {sheet} is read as groups, not numbers, because row {row} has {cell!r}."
    return cause, SPREADSHEET_ADVICE[damage] if damage else "If it should be numeric, correct that cell."


@notice("levels-spelled-apart", DataWarning)
def levels_spelled_apart(sheet: str, column: str, levels: list[str]) -> Words:
    cause = f"The column {column!r} of {sheet} has {preview(levels)}, which count as different groups."
    return cause, "If they are one group, spell them alike."
