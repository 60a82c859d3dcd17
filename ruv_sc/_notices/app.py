"""The notices about the files that the command writes."""

from ruv_sc._errors import DataWarning, RuvWarning, Words, notice, preview


@notice("columns-renamed-in-h5ad", DataWarning)
def columns_renamed(old: list[str], new: list[str]) -> Words:
    return f"In the .h5ad, the columns {preview(old)} are saved as {preview(new)}."


@notice("plot-left-out", RuvWarning)
def plot_left_out(plot: str, cause: str, advice: str) -> Words:
    """Pass on the cause and the advice of the plot's own refusal."""
    return f"The {plot} plot was left out. {cause}", advice
