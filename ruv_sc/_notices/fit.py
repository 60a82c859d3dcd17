"""The notices about a fit, the checks that follow it, and its stored result."""

from collections.abc import Sequence

from ruv_sc._errors import (
    ControlWarning,
    DataWarning,
    DesignWarning,
    PriorWarning,
    PseudoreplicationWarning,
    RuvWarning,
    Wording,
    Words,
    notice,
    preview,
    wording,
)


def limit_on_factors(controls: int, df: int) -> str:
    """Return whichever of the two limits the number of factors."""
    return f"{controls:,} controls" if controls <= df else f"{df:,} residual degrees of freedom"


@notice("given-factors-capped", DesignWarning, "The number of factors was capped.")
def given_factors_capped(given: int, n_factors: int, controls: int, df: int) -> Words:
    return f"With {limit_on_factors(controls, df)}, n_factors={given:,} was capped at {n_factors}."


@notice("factors-capped", DesignWarning, "The number of factors was capped.")
def factors_capped(estimated: int, n_factors: int, controls: int, df: int) -> Words:
    limit = limit_on_factors(controls, df)
    return f"The data suggest {estimated} factors, but with {limit} the number was capped at {n_factors}."


@notice("no-factor", DesignWarning, "No factor was found.")
def no_factor() -> Words:
    return (
        "No factor was found, so the result is close to least squares, and sequencing depth is corrected only by "
        "transform='counts' or 'log2cpm'. Set n_factors to remove some."
    )


@notice("few-df", DesignWarning, "Few samples.")
def few_df(df: int) -> Words:
    return (
        f"Only {df} residual degree{'s' * (df > 1)} of freedom {'are' if df > 1 else 'is'} left, so the variances "
        "are poorly known and the tests lean on moderation.",
        "Add replicates, or use fewer terms or factors.",
    )


@notice("controls-respond", ControlWarning, "Controls respond.")
def controls_respond(term: str, first: Sequence[str], responding: int, controls: int, many: bool) -> Words:
    genes = preview(first) + f" and {responding - len(first):,} more" * (responding > len(first))
    unflag = Wording("and unflag them.", "and take them off the list.")
    advice = wording("Look at pl.controls, ", "and choose other controls or more factors." if many else unflag)
    return f"{responding:,} of the {controls:,} controls seem to respond to {term!r}: {genes}.", advice


@notice("depth-left-in", DataWarning, "Sequencing depth is left in the fold changes.")
def depth_left_in(term: str, contrast: str, depth_ratio: float, log_fc: float) -> Words:
    return (
        f"Sequencing depth differs with {term!r}, by a factor of {depth_ratio:.2g} in {contrast!r}, and the fit has "
        f"not removed it: the typical gene has a log fold change of {log_fc:.2f}, so many calls may be false.",
        'Use transform="counts", which allows for depth.',
    )


_AFTER_REMOVAL = {
    "method": "Use tl.ruv_adaptive, which keeps such a difference, or controls that the treatment cannot move.",
    "effect": "To keep such a difference, use effect='total'.",
    "trust_controls": "Unless the treatment cannot move these controls, leave trust_controls out.",
    None: "If the samples were randomised or paired, compare with tl.ols, and look for outlying samples.",
}


@notice("effect-removed", ControlWarning, "The adjustment removed most of the effect.")
def effect_removed(
    contrasts: Sequence[str],
    worst: str,
    calls_before: float,
    calls_after: float,
    share_removed: float,
    has_controls: bool,
    option: str | None,
) -> Words:
    """`option` is the one to change in order to keep the effect, if there is any."""
    others = f" and {len(contrasts) - 1} more" * (len(contrasts) > 1)
    shrunk = f", and fold changes fell by {min(share_removed, 1):.0%}" if share_removed > 0.5 else ""
    doubt = ", and the controls do not show that this is unwanted" * has_controls
    return (
        f"The adjustment removed most of the effect of {worst!r}{others}: {calls_before:,.0f} genes were called "
        f"before it and {calls_after:,.0f} after{shrunk}. The groups differ far more than chance explains{doubt}, so "
        "a real effect may have been taken for unwanted variation.",
        _AFTER_REMOVAL[option],
    )


def number_of_calls(calls: float, exact: bool) -> str:
    """Return the number in words that say so if it was estimated from a part of the genes."""
    if exact:
        return f"{calls:,.0f}"
    return f"about {float(f'{calls:.2g}'):,.0f}" if calls else "next to no"


@notice("suspected-batch", DataWarning, "A recorded column follows the difference.")
def suspected_batch(
    contrasts: Sequence[str], column: str, calls_before: float, calls_after: float | None, exact: bool, also: list[str]
) -> Words:
    """The calls are those of the first contrast, without the column in the design and with it."""
    outcome = "It cannot be told apart from the tested term, so it cannot join the design."
    remedy = ", use effect='specific'"
    if calls_after is not None:
        amount, remedy = number_of_calls(calls_after, exact), " add it to the design"
        outcome = f"With it in the design, {amount} calls remain of {calls_before:,.0f}."
    others = f" The columns {preview(also)} follow it too." if also else ""
    return (
        f"{column!r} differs between the groups of {contrasts[0]!r} and follows their difference within them, so the "
        f"broad difference may be a batch. {outcome}{others}",
        f"If it is a sign or a result of the condition, leave it out. Otherwise{remedy}.",
    )


@notice("controls-move-along", ControlWarning, "Too few controls to rule out a batch.")
def controls_move_along(contrasts: Sequence[str], controls: int) -> Words:
    return (
        f"The {controls:,} controls are too few to tell whether the broad difference of {preview(contrasts)} is a "
        "batch. They may move with it as other genes do, and it was kept.",
        "If the condition cannot move them, pass trust_controls=True.",
    )


@notice("forgotten-groups", PseudoreplicationWarning, "Samples are not independent.")
def forgotten_groups(column: str, has_random_term: bool) -> Words:
    harm = "" if has_random_term else ", which makes false discoveries"
    cause = f"pp.pseudobulk made a row for each {column!r} of a sample, and this fit takes those rows for replicates"
    return f"{cause}{harm}.", f"Pass groupby={column!r} to fit each on its own."


@notice("shared-donors", PseudoreplicationWarning, "Samples are not independent.")
def shared_donors(term: str, column: str, rows: int, labels: int, alike: bool, gaps: bool, design: str | None) -> Words:
    """`design` is one that allows for the donors, if they are enough for any."""
    advice = "They are too few for this design: add donors, or drop terms that differ between them."
    if design is not None:
        start = f"Fill in {column!r} where it is missing, and use" if gaps else "Use"
        advice = f"{start} the design {design!r}."
    return (
        f"{term!r} is constant within {column!r}{', whose samples are far more alike than others' * alike}. The "
        f"{rows:,} rows come from only {labels:,} values of {column!r}, and counting them as independent makes false "
        "discoveries.",
        advice,
    )


def _sum_or_nest(sum_by: list[str], nested: str | None) -> str:
    advice = f"Sum technical replicates first, as pp.pseudobulk(sample={sum_by}, min_cells=1) does."
    advice += " Intensities must be averaged instead."
    return advice + f" If the same label means another donor in each group, use the design {nested!r}." * bool(nested)


@notice("technical-replicates", PseudoreplicationWarning, "Samples may not be independent.")
def technical_replicates(
    term: str, column: str, samples: Sequence[str], sum_by: list[str], nested: str | None, told_apart: bool
) -> Words:
    """`told_apart` says that the samples differ in some other term of the design."""
    otherwise = "If they are different samples of one donor, add what tells them apart to the design."
    if told_apart:
        otherwise = "If they are different samples, each donor seems to respond in its own way: sum them likewise."
    return (
        f"{preview(samples, 3)} have the same {column!r} and {term!r}. In a comparison within donors, technical "
        "replicates pass for independent samples and make false discoveries.",
        f"{_sum_or_nest(sum_by, nested)} {otherwise}",
    )


@notice("repeated-samples", PseudoreplicationWarning, "Samples may not be independent.")
def repeated_samples(term: str, column: str, samples: Sequence[str], sum_by: list[str], nested: str | None) -> Words:
    return (
        f"{preview(samples, 3)} have the same {column!r} and {term!r}, and such rows are far more alike than others. "
        "If they are technical replicates, or otherwise not independent, they make false discoveries.",
        _sum_or_nest(sum_by, nested),
    )


@notice("cluster-failed", RuvWarning, "The cluster could not run the fit.")
def cluster_failed(error: str, message: str) -> Words:
    return f"The Dask cluster could not run the fit, so it ran in this process ({error}: {message})."


@notice("sweep-incomplete", DesignWarning)
def sweep_incomplete(failed: int, fits: int, groups: Sequence[str]) -> Words:
    where = f", in {preview(groups)}" if groups else ""
    return f"{failed} of the {fits} fits could not be made{where}. Their status says why."


@notice("prior-twice", PriorWarning)
def prior_twice(key: str) -> Words:
    return f"The result {key!r} already has a prior, so shrinking it counts prior belief twice."


def samples_left(groups: Sequence[tuple[str | None, int, int]]) -> str:
    """Return a sentence on these groups, each with its numbers of samples now and at the time of the fit."""
    each = [f"{n:,} of the {then:,} samples" + f" of {group!r}" * (group is not None) for group, n, then in groups[:3]]
    more = f", and only some of {len(groups) - 3:,} more groups" * (len(groups) > 3)
    return f"Only {', '.join(each)}{more} that this result was fitted to are left."


@notice("samples-dropped", DataWarning)
def samples_dropped(groups: Sequence[tuple[str | None, int, int]]) -> Words:
    return f"{samples_left(groups)} What you get describes those, and not the fit.", "Fit it anew."
