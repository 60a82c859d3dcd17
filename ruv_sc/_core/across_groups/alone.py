"""The component in which groups have nothing in common: each has effects of its own, and most are zero.

It stands in for the paper's identity and one-group patterns. Those cannot say that a gene responds in just two or
three unrelated groups, and would give its zeros in all the others a confident sign.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.errors import Errors
from ruv_sc._core.across_groups.normal import pulled_in
from ruv_sc._core.inference.shrinkage import mixture_shares
from ruv_sc._core.stages import Floats


@dataclass(frozen=True)
class Moments:
    """Sums over components, each weighted by its posterior chance. R × p."""

    mean: Floats
    square: Floats
    positive: Floats
    negative: Floats


def observed(errors: Errors, prior_variance: Floats) -> tuple[Floats, Floats]:
    """The estimates as normal ones under a prior, and the log slope of that map. Zeros where they are missing.

    An effect and a t error add up to something whose degrees of freedom are Satterthwaite's.
    """
    noise = errors.variance
    total = noise + prior_variance
    value, log_slope = pulled_in(errors.coef, total, errors.df * (total / noise) ** 2)
    return np.where(errors.present, value, 0), np.where(errors.present, log_slope, 0)


def sign_chances(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """That an effect is positive, and that it is negative. Without variance it is zero, and neither."""
    free = variance > 0
    positive = special.ndtr(mean / np.sqrt(np.where(free, variance, 1)))
    return free * positive, free * (1 - positive)


class Alone:
    """Each group's estimates under each prior variance, of which the first is zero. Variances × R × p."""

    def __init__(self, errors: Errors, variances: Floats) -> None:
        self.errors, self.variances = errors, variances[:, None, None]
        self.value, log_slope = observed(errors, self.variances)
        self.noise = np.where(errors.present, errors.variance, 1)
        total = self.noise + errors.present * self.variances
        self.log_likelihood = log_slope - (np.log(total) + self.value**2 / total) / 2

    def shares(self, allowed: np.ndarray, weights: Floats) -> Floats:
        """Variances × R: each group's prior, from the genes by their weights."""
        shares = np.zeros(allowed.shape)
        for r, genes in enumerate(self.errors.present):
            log_likelihood = self.log_likelihood[allowed[:, r], r][:, genes]
            likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0)) + 1e-300
            shares[allowed[:, r], r] = mixture_shares(likelihood.T, weights[genes])
        return shares

    def given(self, shares: Floats) -> tuple[Floats, Moments]:
        """The log likelihood if the errors were independent, and the posterior."""
        log_joint = self.log_likelihood + np.log(shares + 1e-300)[:, :, None]
        top = log_joint.max(axis=0)
        chance = np.exp(log_joint - top)
        total = chance.sum(axis=0)
        chance *= self.errors.present / total
        kept = self.variances / (self.variances + self.noise)
        mean, variance = kept * self.value, kept * self.noise
        parts = (mean, mean**2 + variance, *sign_chances(mean, variance))
        return (top + np.log(total)).sum(axis=0), Moments(*((chance * part).sum(axis=0) for part in parts))
