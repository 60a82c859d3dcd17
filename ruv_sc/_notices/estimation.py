"""The notices of the estimators, and of the steps that work across groups."""

from ruv_sc._errors import ControlWarning, ConvergenceWarning, DataWarning, DesignWarning, PriorWarning, Words, notice


@notice("nearly-empty-samples", DataWarning, "Many samples have hardly any counts.")
def nearly_empty_samples(samples: int, replicates: int) -> Words:
    return (
        f"{samples} of the {replicates} replicates have no counts in most genes, which leaves the adaptive method "
        "little to learn from, so it may miss effects.",
        "Remove weak genes with pp.filter_expressed, or use tl.ols.",
    )


@notice("no-controls", ControlWarning, "No control genes.", "note")
def no_controls() -> Words:
    return (
        "Without control genes, the adaptive method assumes that real effects are sparse unless they are broad. "
        "Weak effects on most genes, or a shift common to them, are removed as unwanted variation.",
        "Give controls to guard against that.",
    )


@notice("quiet-controls", ControlWarning, "Controls vary less than noise would make them.")
def quiet_controls() -> Words:
    return (
        "The controls differ less with the term of interest than noise alone would make them. If they were picked "
        "for showing no difference in these data, they hide unwanted variation and cause false discoveries.",
        "Use controls that were chosen beforehand, or none.",
    )


@notice("sample-in-two-groups", DataWarning, "A sample may be in two groups.")
def sample_in_two_groups() -> Words:
    return (
        "The differences between replicates explain the term of interest almost exactly, so the adaptive method "
        "removes real effects too and its intervals are far too narrow. This happens when one sample, or its "
        "technical replicate, is in two groups.",
        "Remove the copy, or use tl.ruvb.",
    )


@notice("controls-disagree", ControlWarning, "Controls respond.")
def controls_disagree(outlying: int, controls: int, level: float) -> Words:
    return (
        f"The controls disagree with the other genes: {outlying:,} of {controls:,} still differ at p < {level} after "
        "the best correction. They may respond to the term of interest, or have noise of their own.",
        "Look at their rows in the results, and refit without those that respond.",
    )


@notice("regression-unsettled", ConvergenceWarning, "The fit did not settle.")
def regression_unsettled() -> Words:
    return (
        "The adaptive method's regression across genes did not settle, so its intervals may be off.",
        "Remove genes with very few counts, or compare with tl.ruvb.",
    )


@notice("factor-analysis-unsettled", ConvergenceWarning, "The factor analysis did not settle.")
def factor_analysis_unsettled(steps: int) -> Words:
    return (
        f"The maximum-likelihood factor analysis has not settled after {steps} steps.",
        "Lower n_factors, or use factor_analysis='svd'.",
    )


@notice("imputation-unsettled", ConvergenceWarning, "The imputation did not settle.")
def imputation_unsettled() -> Words:
    return "Hard-impute has not settled, so its estimates may be far off.", "Lower n_factors."


@notice("dense-effects", DataWarning, "A strong effect, or a batch that coincides with it.")
def dense_effects() -> Words:
    return (
        "The groups differ in many genes, far more than replicates do, and the calibration takes this for a real "
        "effect, although a batch that coincides with the groups would look the same."
    )


@notice("common-shift", DataWarning, "A shift of all genes counts as noise.")
def common_shift() -> Words:
    return (
        "Most genes change by a like amount, and the calibration counts that shift as noise, so few can be called.",
        "If the shift is real, as one against spike-ins may be, leave calibrate out or use tl.ruv_adaptive.",
    )


@notice("prior-by-gene", PriorWarning, "The prior was applied gene by gene.")
def prior_by_gene() -> Words:
    return (
        "The prior was applied gene by gene. That is an approximation: it ignores what the prior on the other "
        "genes says about the factors."
    )


@notice("few-weighted-draws", PriorWarning, "The prior leaves few draws.")
def few_weighted_draws(enough: int, genes: int | None, lowest: float, draws: int) -> Words:
    where = "" if genes is None else f" for {genes:,} genes"  # None if all genes have the same weights
    return (
        f"Re-weighting by the prior leaves an effective sample size under {enough}{where} (as low as "
        f"{lowest:.1f} of {draws:,} draws), so those results are unreliable.",
        "Use a wider prior, return one log density per gene, or use tl.shrink.",
    )


@notice("nothing-to-borrow", DesignWarning, "Nothing to borrow from.")
def nothing_to_borrow() -> Words:
    return "borrow=True changes nothing here, since there is no second group to borrow from."


@notice("specimens-unknown", DesignWarning, "The groups are taken to share no donors.")
def specimens_unknown() -> Words:
    return (
        "No column of .obs seems to say which samples of different groups come from the same donor, so the groups "
        "are taken to share none. If they do, differences between donors can pass for shared effects.",
        "Name the donors in a column called 'donor'.",
    )


@notice("genes-changed", DataWarning)
def genes_changed(before: int, now: int, across_groups: bool) -> Words:
    cause = f"This result had estimates for {before:,} genes, and has them for {now:,} now."
    if across_groups:
        return cause, "Do this step before you subset the genes."
    return f"{cause} The prior is fitted to those alone.", "Shrink before you subset the genes."


def donors_pass_for_effects(contrast: str, df: float) -> str:
    """Return the start of a sentence that the warning below has in common with the refusal for still fewer."""
    return (
        f"The groups share their donors, and {contrast!r} leaves a typical group {df:g} "
        "residual degree(s) of freedom. With so few, differences between donors pass for shared effects"
    )


@notice("few-df-to-share", DesignWarning)
def few_df_to_share(contrast: str, df: float) -> Words:
    return (
        f"{donors_pass_for_effects(contrast, df)} more often than the s-values say.",
        "Use a stricter s-value, or add donors.",
    )


@notice("scale-makes-differences", DataWarning)
def scale_makes_differences(transform: str) -> Words:
    return (
        f"With transform={transform!r}, a fold change comes out smaller where the gene has few "
        "counts, so effects that are equal will seem to differ between groups that express the gene differently.",
        "Fit with transform='counts'.",
    )
