"""The notices of RUVB's sampler."""

from ruv_sc._errors import ConvergenceWarning, Words, notice


@notice("sampler-unsettled", ConvergenceWarning, "The sampler has not settled.")
def unsettled(fault: str, limit: float, share: float, n_chains: int, n_draws: int) -> Words:
    """`share` of the genes are above `limit`: in R-hat if the chains disagree, and otherwise in Monte Carlo error."""
    problem = {
        "disagreement": f"The chains disagree: R-hat is above {limit} for {share:.0%} of the genes",
        "error": f"The Monte Carlo error is above {limit:.2f} posterior SD for {share:.0%} of the genes",
        "short": "The chains are too short to tell whether they agree",
    }[fault]
    return (
        f"{problem}, after {n_chains} chains of {n_draws:,} draws.",
        "Raise n_draws and burn_in, or try another n_factors; pl.convergence shows the details.",
    )
