"""The notices about a fit and the checks that follow it."""

from ruv_sc._errors import DesignWarning, Words, notice


@notice("few-df", DesignWarning, "Few samples.")
def few_df(df: int) -> Words:
    return (
        f"Only {df} residual degree{'s' * (df > 1)} of freedom {'are' if df > 1 else 'is'} left, so the variances "
        "are poorly known and the tests lean on moderation.",
        "Add replicates, or use fewer terms or factors.",
    )
