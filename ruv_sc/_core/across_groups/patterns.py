"""Patterns of sharing: covariances of a gene's effects over the groups, each with a largest variance of 1.

Some are fixed, and the others are learnt from the genes with the clearest effects (Urbut et al. 2019, step 1).
"""

import numpy as np

from ruv_sc._core.across_groups.errors import Errors, Factored
from ruv_sc._core.stages import Floats

_CORRELATIONS = (1.0, 0.9, 0.6)  # of the fixed patterns, in which every group has an effect
_LEAST_GENES = 10  # that a pattern is learnt from
_MOST_PROFILES = 5
_NEGLIGIBLE = 0.2  # of a profile's largest entry; the paper gets such zeros from a sparse factor analysis
_SCATTER = 0.1  # the share of the variance by which genes depart from their profile
_STEPS = 8


def patterns(strong: Errors) -> list[Factored]:
    """Return the patterns. `strong` holds the genes that clearly have an effect in more than one group."""
    groups, genes = strong.coef.shape
    found = [_along(np.ones(groups), 1 - correlation) for correlation in _CORRELATIONS]
    if genes >= _LEAST_GENES:
        found += [_along(profile, _SCATTER) for profile in _profiles(strong)]
    if genes >= max(_LEAST_GENES, 2 * groups):
        found.append(Factored.near(_deconvolved(strong)))
    return [pattern.scaled(pattern.variances.max() ** -0.5) for pattern in found]


def _along(profile: Floats, scatter: float) -> Factored:
    return Factored(np.sqrt(1 - scatter) * profile[:, None], scatter * profile**2)


def _profiles(strong: Errors) -> list[Floats]:
    """Return directions along which many genes' effects lie: k-means for lines through zero, weighted by precision.

    Profiles are added one at a time, each begun at the direction that best explains what the others leave.
    """
    precision, coef = np.nan_to_num(1 / strong.se**2), np.nan_to_num(strong.coef)
    # Each gene counts once, however large its effects.
    precision = precision / (precision * coef**2).sum(axis=0)
    pull = precision * coef

    def fit(profiles: Floats) -> tuple[Floats, Floats]:
        """Return, for each profile and gene, the size and the share of the gene that it explains."""
        size = profiles @ pull / (profiles**2 @ precision + 1e-300)
        return size, size * (profiles @ pull)

    candidates = (coef * (np.abs(np.nan_to_num(strong.coef / strong.se)) > 2)).T
    candidates_explain = fit(candidates)[1]
    profiles, explained = np.empty((0, len(coef))), np.zeros(coef.shape[1])
    for _ in range(_MOST_PROFILES):
        profiles = np.vstack([profiles, candidates[np.maximum(candidates_explain, explained).sum(axis=1).argmax()]])
        for _ in range(_STEPS):
            size, share = fit(profiles)
            member = np.arange(len(profiles))[:, None] == share.argmax(axis=0)
            profiles = (member * size) @ pull.T / ((member * size**2) @ precision.T + 1e-300)
            profiles /= np.abs(profiles).max(axis=1, keepdims=True) + 1e-300
        explained = fit(profiles)[1].max(axis=0)
    size = member * fit(profiles)[0]
    # An entry is zero if it is small, or within three standard errors of zero.
    clear = profiles**2 * (size**2 @ np.nan_to_num(1 / strong.se**2).T) > 9
    profiles *= clear & (np.abs(profiles) > _NEGLIGIBLE)
    return list(profiles[(member.sum(axis=1) >= _LEAST_GENES) & ((profiles != 0).sum(axis=1) > 1)])


def _deconvolved(strong: Errors) -> Floats:
    """Return the covariance of the effects without that of their errors, by EM (Bovy et al. 2011)."""
    precision, coef = np.nan_to_num(1 / strong.se**2), np.nan_to_num(strong.coef)
    size = np.sqrt((precision * coef**2).sum(axis=0) / precision.sum(axis=0))  # so that each gene counts once
    coef, noise = (coef / size).T, (strong.covariance() / size**2).T
    typical = coef / np.sqrt(1 + np.einsum("jrr->jr", noise))
    cov = typical.T @ typical / len(coef) + _SCATTER * np.eye(coef.shape[1])
    for _ in range(_STEPS):
        inverse = np.linalg.inv(cov + noise)
        score = np.einsum("jrs,js->jr", inverse, coef)
        cov = cov + cov @ (score.T @ score / len(coef) - inverse.mean(axis=0)) @ cov
        cov = (cov + cov.T) / 2
    responds = np.diag(cov) > _NEGLIGIBLE**2 * np.diag(cov).max()
    return cov * np.outer(responds, responds)
