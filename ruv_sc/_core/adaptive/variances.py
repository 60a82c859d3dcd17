"""Each gene's variance (equation 2). Most genes keep close to a trend along their mean, and some are erratic.

One prior for both kinds would pull an erratic gene far down towards the trend, and make it a false discovery.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.inference.moderation import floored, spline_trend
from ruv_sc._core.stages import Floats

# Prior degrees of freedom of the two kinds: variances within about 30% of their kind's, and within a factor of 2.
_KIND_DF = np.array([30.0, 4.0])[:, None]
_KNOTS = np.array([0, 0.5, 1])  # ranks of the mean, between which the kinds' shares and scales change linearly
_ROUNDS = 15  # of EM. The moderated variances settle long before the shares do


@dataclass(frozen=True)
class VariancePrior:
    """A gene's variance is scaled inverse χ² distributed, with the scale and the degrees of freedom of its kind."""

    shares: Floats  # kinds × p
    scales: Floats  # kinds × p

    def kinds(self, squares: Floats, df: float) -> tuple[Floats, Floats]:
        """Given a sum of `squares` on `df`: the chance of each kind, and the sum with that kind's prior added."""
        prior_squares = _KIND_DF * self.scales
        total = prior_squares + squares
        log_evidence = _KIND_DF / 2 * np.log(prior_squares) - (_KIND_DF + df) / 2 * np.log(total)
        log_evidence += special.gammaln((_KIND_DF + df) / 2) - special.gammaln(_KIND_DF / 2)
        return special.softmax(np.log(self.shares) + log_evidence, axis=0), total

    def posterior(self, squares: Floats, df: float) -> tuple[Floats, Floats]:
        """The scale and degrees of freedom of one distribution with the posterior's mean and variance of log σ²."""
        chance, total = self.kinds(squares, df)
        half_df = (_KIND_DF + df) / 2
        log_means = np.log(total / 2) - special.digamma(half_df)
        log_mean = (chance * log_means).sum(axis=0)
        log_variance = (chance * (special.zeta(2, half_df) + (log_means - log_mean) ** 2)).sum(axis=0)
        matched = 1 / log_variance + 1 / 2 - log_variance / 12  # the series of trigamma's inverse
        return np.exp(log_mean + special.digamma(matched)) / matched, 2 * matched

    def at(self, genes: np.ndarray) -> "VariancePrior":
        return VariancePrior(self.shares[:, genes], self.scales[:, genes])


def fit_prior(squares: Floats, df: float, mean: Floats) -> VariancePrior:
    """By maximum likelihood, from every gene's sum of `squares` on `df` degrees of freedom."""
    log_raw = np.log(floored(squares / df)) - special.digamma(df / 2) + np.log(df / 2)
    trend = np.exp(log_raw.mean() + spline_trend(mean, log_raw - log_raw.mean())[0])
    ordered = np.sort(mean)
    rank = (np.searchsorted(ordered, mean, "left") + np.searchsorted(ordered, mean, "right")) / (2 * len(mean))
    nearness = np.array([np.interp(rank, _KNOTS, knot) for knot in np.eye(len(_KNOTS))])  # knots × p

    shares, scales = np.full((2, len(_KNOTS)), 0.5), np.ones((2, len(_KNOTS)))
    for _ in range(_ROUNDS):
        prior = VariancePrior(shares @ nearness, scales @ nearness * trend)
        chance, total = prior.kinds(squares, df)
        # At the maximum, a kind's scale times its genes' expected precision is 1. One pseudo-gene keeps all finite.
        members = chance @ nearness.T + 1
        scales = scales * members / ((chance * prior.scales * (_KIND_DF + df) / total) @ nearness.T + 1)
        shares = members / members.sum(axis=0)
    return VariancePrior(shares @ nearness, scales @ nearness * trend)
