"""The notices about what `run` and the command leave out or change."""

from ruv_sc._errors import DataWarning, RuvWarning, Words, notice, preview


@notice("columns-renamed-in-h5ad", DataWarning)
def columns_renamed(old: list[str], new: list[str]) -> Words:
    return f"In the .h5ad, the columns {preview(old)} are saved as {preview(new)}."


@notice("option-repeated", RuvWarning)
def option_repeated(option: str, value: object) -> Words:
    return f"{option} was given more than once, and only its last value, {value!r}, was used."


@notice("gene-sets-left-out", DataWarning)
def gene_sets_left_out(cause: str) -> Words:
    return f"The gene sets were not tested. {cause}"


@notice("small-panel", DataWarning)
def small_panel(n_genes: int, least: int, feature: str, method: str, has_controls: bool) -> Words:
    cause = f"The adaptive method needs {least} {feature}s and there are {n_genes}, so {method} was fitted instead."
    if has_controls:
        return cause, "It removes whatever moves the controls, so they must be sound."
    return cause, "That removes no hidden variation. To do so, name the panel's control probes with controls=."


@notice("plot-left-out", RuvWarning)
def plot_left_out(plot: str, cause: str, advice: str) -> Words:
    """Pass on the cause and the advice of the plot's own refusal."""
    return f"The {plot} plot was left out. {cause}", advice
