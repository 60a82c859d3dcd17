"""Multivariate adaptive shrinkage (Urbut, Wang, Carbonetto & Stephens 2019).

Gene j's estimates are b_j = β_j + e_j, where e_j has the covariance V_j of `errors.py`. The prior of β_j mixes

- no effect,
- effects in each group alone, and
- N(0, ω² U), for each pattern U and each size ω.

The mixture's shares are fitted to all genes, and each gene's posterior is a mixture of normals. Unlike in the paper,
V_j is each gene's own, and under "no effect" it is averaged over what the residuals allow it to be.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.errors import MULTIPLES, Errors, Factored, Noise, Observed, blocks, pulled_in
from ruv_sc._core.inference.shrinkage import Shrunk, mixture_shares, s_values
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._runtime.workers import in_threads

_NULL, _ALONE, _SHARED = 0, 1, slice(2, None)  # the positions of the components
_MOST_SIZES = 8
_MOST_STRONG = 400  # genes that the patterns are learnt from
_FITTED_GENES = 2400  # that the shares are fitted to
_CLEAR = 3.0  # the z of an effect that is clear in its group
_NEGLIGIBLE = 1e-3  # a component with a smaller posterior chance counts as no effect
_OVER_DONORS = 3.3  # a shared effect's least size, in SDs of what the donors add to a typical gene's estimate
# Twice the first is a χ² that chance hardly reaches. The second is for the model's own error, which adds up over genes.
_LEAST_GAIN, _GAIN_PER_GENE = 4.0, 0.001
_STEADY = 0.75  # the share of genes that count towards that gain
_CAUTION = 1.5  # divides the prior odds of shared effects, whose fitted share includes donors' chance differences

_CORRELATIONS = (1.0, 0.9, 0.6)  # of the fixed patterns, in which every group has an effect
_GENES_FOR_A_PATTERN = 10  # the fewest that one is learnt from
_MOST_PROFILES = 5
_NEGLIGIBLE_ENTRY = 0.2  # of a profile's largest entry; the paper gets such zeros from a sparse factor analysis
_SCATTER = 0.1  # the share of the variance by which genes depart from their profile
_PATTERN_STEPS = 8


@dataclass(frozen=True)
class _Prior:
    variances: Floats  # of effects in one group alone
    alone: Floats  # their shares: variances × R
    covariances: list[Factored]
    signed: Mask  # of the covariances, those that are large enough to count as effects
    shares: Floats  # of no effect, of the groups alone, and of each covariance


def shrink_together(errors: Errors, n_jobs: int = 1) -> list[Shrunk]:
    """Return, for each group, the results of the genes that it has an estimate for."""
    errors = errors.of(np.flatnonzero(errors.present.any(axis=0)))
    overlap = Factored.near(errors.overlap)
    prior = _fit_prior(errors, overlap)
    parts = in_threads(
        lambda genes: _Block(errors.of(genes), overlap).posterior(prior), blocks(*errors.coef.shape), n_jobs
    )
    mean, square, positive, negative = np.concatenate(parts, axis=2)
    sd, lfsr = np.sqrt(np.maximum(square - mean**2, 0)), np.clip(1 - np.maximum(positive, negative), 0, 1)
    shared_zero = [(cov.variances == 0) | ~signed for cov, signed in zip(prior.covariances, prior.signed, strict=True)]
    null_share = prior.shares @ np.array([np.ones(len(mean)), prior.alone[0], *shared_zero])
    return [
        Shrunk(mean[r, genes], sd[r, genes], lfsr[r, genes], s_values(lfsr[r, genes]), float(null_share[r]))
        for r, genes in enumerate(errors.present)
    ]


def _fit_prior(errors: Errors, overlap: Factored) -> _Prior:
    z = np.abs(_as_normal(errors, np.zeros(1))[0]) / np.where(errors.present, errors.se, 1)
    chosen, weights = _representatives((z**2).sum(axis=0) / errors.present.sum(axis=0))
    sample = errors.of(chosen)
    parts = [_Block(sample.of(genes), overlap) for genes in blocks(*sample.coef.shape)]

    # Effects well under the noise cannot be told from a slightly wrong noise, and would pass for certain signs. Those
    # of one group are left out, and shared ones stand in the mixture for that wrong noise.
    floors = np.array([np.quantile(se[present], 0.25) for se, present in zip(errors.se, errors.present, strict=True)])
    largest = np.sqrt(max(float(np.nanmax(errors.coef**2 - errors.variance)) / 2, floors.max() ** 2))
    variances = np.r_[0, _sizes(floors.min(), largest) ** 2]
    allowed = (variances[:, None] >= 0.999 * floors**2) | (variances[:, None] == 0)

    least = _least_size(sample, np.hstack([part.common_se() for part in parts]))
    second = np.sort(z, axis=0)[-2]
    found = _patterns(errors.of(np.argsort(-second)[: min(int((second > _CLEAR).sum()), _MOST_STRONG)]))
    slight = [pattern.scaled(least / divisor) for pattern in found for divisor in (2, 4)]
    covariances = slight + [pattern.scaled(size) for pattern in found for size in _sizes(least, largest)]
    signed = np.arange(len(covariances)) >= len(slight)

    null, shared = np.hstack([p.null() for p in parts]), np.hstack([p.shared(covariances) for p in parts])
    alone, belongs = _Alone(sample, variances), np.ones(len(chosen))
    # The groups' own priors are fitted to all genes at first, and then to those that share nothing.
    for _ in range(2):
        alone_shares = alone.shares(allowed, weights * belongs)
        own = np.hstack([part.alone(variances, alone_shares)[0] for part in parts])
        shares, chance, evidence = _mixture(np.vstack([null, own, shared]), weights)
        belongs = np.maximum(1 - chance[_SHARED][signed].sum(axis=0), 0)
    unshared_shares, _, unshared_evidence = _mixture(np.vstack([null, own, shared[: len(slight)]]), weights)
    if not _beyond_chance(sample, evidence - unshared_evidence, weights):
        covariances, signed, shares = slight, signed[: len(slight)], unshared_shares

    shares[_SHARED][signed] /= _CAUTION
    used = shares * weights.sum() > 0.1  # of a gene
    used[[_NULL, _ALONE]] = True
    kept = np.flatnonzero(used[_SHARED])
    return _Prior(
        variances, alone_shares, [covariances[k] for k in kept], signed[kept], shares[used] / shares[used].sum()
    )


def _least_size(errors: Errors, common_se: Floats) -> float:
    """Return a shared effect's least size. It must stand out from typical noise, and more from the donors' part."""
    from_donors = np.maximum(common_se**2 - 1 / np.nansum(1 / errors.own, axis=0), 0)
    return float(max(np.median(common_se), _OVER_DONORS * np.sqrt(np.median(from_donors))))


def _beyond_chance(errors: Errors, gain: Floats, weights: Floats) -> bool:
    """Return whether shared effects `gain` enough log likelihood, without the genes in which donors differ most.

    They come in programmes, such as the response to interferon, which a few donors of one arm can have by chance.
    """
    from_donors = np.nanmean(1 - errors.own / errors.variance, axis=0)
    steady = from_donors <= np.quantile(from_donors, _STEADY)
    return bool(weights[steady] @ gain[steady] > _LEAST_GAIN + _GAIN_PER_GENE * weights.sum())


def _mixture(log_likelihood: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the components' shares, their posterior chances for each gene, and each gene's log likelihood."""
    top = log_likelihood.max(axis=0)
    likelihood = np.exp(log_likelihood - top) + 1e-300
    shares = mixture_shares(likelihood.T, weights)
    total = shares @ likelihood
    return shares, shares[:, None] * likelihood / total, top + np.log(total)


def _sizes(least: float, most: float) -> Floats:
    """Return standard deviations, about a factor of 2 apart."""
    most = max(most, 2 * least)
    return np.geomspace(least, most, min(round(np.log2(most / least)) + 1, _MOST_SIZES))


def _representatives(strength: Floats) -> tuple[np.ndarray, Floats]:
    """Return genes that stand for all, and for how many each: the strongest, and the rest at even steps of rank."""
    order = np.argsort(-strength)
    if len(order) <= _FITTED_GENES:
        return order, np.ones(len(order))
    top, count = _FITTED_GENES // 4, _FITTED_GENES - _FITTED_GENES // 4
    step = (len(order) - top) / count
    rest = top + ((np.arange(count) + 0.5) * step).astype(int)
    return np.r_[order[:top], order[rest]], np.r_[np.ones(top), np.full(count, step)]


class _Block:
    """Some genes under each component. Log likelihoods lack a term that all components have."""

    def __init__(self, errors: Errors, overlap: Factored) -> None:
        self.errors, self.overlap = errors, overlap
        self.noise = Noise.of(errors, overlap)
        self.nothing = Factored(np.zeros((len(overlap.own), 0)), np.zeros(len(overlap.own)))

    def common_se(self) -> Floats:
        """Return the standard error of an effect that is the same in all groups."""
        return Observed(self.errors.present.astype(float), self.noise, self.nothing).distance ** -0.5

    def null(self) -> Floats:
        value, log_slope = _as_normal(self.errors, np.zeros(1))
        each = [Observed(value, Noise.of(self.errors, self.overlap, m), self.nothing).log_density for m in MULTIPLES]
        return np.logaddexp.reduce(np.log(self.errors.belief + 1e-300) + each, axis=0) + log_slope.sum(axis=0)

    def shared(self, covariances: list[Factored]) -> Floats:
        out = np.empty((len(covariances), len(self.errors.ratio)))
        for row, cov in zip(out, covariances, strict=True):
            value, log_slope = _as_normal(self.errors, cov.variances[:, None])
            row[:] = Observed(value, self.noise, cov).log_density + log_slope.sum(axis=0)
        return out

    def alone(self, variances: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return the groups' own likelihoods, tied by a normal copula at the effects' expected sizes, and moments."""
        log_likelihood, posterior = _Alone(self.errors, variances).given(shares)
        square = posterior[1]
        value = _as_normal(self.errors, square)[0]
        tied = Observed(value, replace(self.noise, own=self.noise.own + square), self.nothing)
        total = np.where(self.errors.present, self.errors.variance + square, 1)
        return log_likelihood + tied.log_density + (np.log(total) + value**2 / total).sum(axis=0) / 2, posterior

    def posterior(self, prior: _Prior) -> Floats:
        """Return the `_moments` of the posterior, 4 × R × genes."""
        own, alone = self.alone(prior.variances, prior.alone)
        log_likelihood = np.vstack([self.null(), own, self.shared(prior.covariances)])
        chance = special.softmax(log_likelihood + np.log(prior.shares + 1e-300)[:, None], axis=0)
        out = chance[_ALONE] * alone
        for cov, signed, weight in zip(prior.covariances, prior.signed, chance[_SHARED], strict=True):
            if signed and len(genes := np.flatnonzero(weight > _NEGLIGIBLE)):
                some = _Block(self.errors.of(genes), self.overlap)
                mean, variance = Observed(_as_normal(some.errors, cov.variances[:, None])[0], some.noise, cov).effects()
                out[:, :, genes] += weight[genes] * _moments(mean, variance)
        return out


def _as_normal(errors: Errors, prior_variance: Floats) -> tuple[Floats, Floats]:
    """Return the estimates as normal ones under a prior, and the log slope of that map. Missing ones give zeros.

    An effect and a t error add up to something whose degrees of freedom are Satterthwaite's.
    """
    noise = errors.variance
    total = noise + prior_variance
    value, log_slope = pulled_in(errors.coef, total, errors.df * (total / noise) ** 2)
    return np.where(errors.present, value, 0), np.where(errors.present, log_slope, 0)


def _moments(mean: Floats, variance: Floats) -> Floats:
    """Return a normal effect's mean, its mean square, and its chances of being positive and negative, stacked."""
    free = variance > 0  # without variance it is zero, and has no sign
    positive = special.ndtr(mean / np.sqrt(np.where(free, variance, 1)))
    return np.array([mean, mean**2 + variance, free * positive, free * (1 - positive)])


class _Alone:
    """The component in which each group has effects of its own, and most are zero. Arrays are variances × R × p.

    It stands in for the paper's identity and one-group patterns. Those cannot say that a gene responds in just two or
    three unrelated groups, and would give its zeros in all the others a confident sign. The first variance is zero.
    """

    def __init__(self, errors: Errors, variances: Floats) -> None:
        self.errors, self.variances = errors, variances[:, None, None]
        self.value, log_slope = _as_normal(errors, self.variances)
        self.noise = np.where(errors.present, errors.variance, 1)
        total = self.noise + errors.present * self.variances
        self.log_likelihood = log_slope - (np.log(total) + self.value**2 / total) / 2

    def shares(self, allowed: np.ndarray, weights: Floats) -> Floats:
        """Return each group's prior, variances × R, fitted to the genes by their weights."""
        shares = np.zeros(allowed.shape)
        for r, genes in enumerate(self.errors.present):
            log_likelihood = self.log_likelihood[allowed[:, r], r][:, genes]
            likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0)) + 1e-300
            shares[allowed[:, r], r] = mixture_shares(likelihood.T, weights[genes])
        return shares

    def given(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood if the errors were independent, and the posterior's `_moments`."""
        log_joint = self.log_likelihood + np.log(shares + 1e-300)[:, :, None]
        top = log_joint.max(axis=0)
        chance = np.exp(log_joint - top)
        total = chance.sum(axis=0)
        chance *= self.errors.present / total
        kept = self.variances / (self.variances + self.noise)
        return (top + np.log(total)).sum(axis=0), (chance * _moments(kept * self.value, kept * self.noise)).sum(axis=1)


def _patterns(strong: Errors) -> list[Factored]:
    """Return the patterns U: covariances of a gene's effects over the groups, each with a largest variance of 1.

    Some are fixed. The others are learnt from the `strong` genes, which clearly have an effect in several groups.
    """
    groups, genes = strong.coef.shape
    found = [_along(np.ones(groups), 1 - correlation) for correlation in _CORRELATIONS]
    if genes >= _GENES_FOR_A_PATTERN:
        found += [_along(profile, _SCATTER) for profile in _profiles(strong)]
    if genes >= max(_GENES_FOR_A_PATTERN, 2 * groups):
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
        for _ in range(_PATTERN_STEPS):
            size, share = fit(profiles)
            member = np.arange(len(profiles))[:, None] == share.argmax(axis=0)
            profiles = (member * size) @ pull.T / ((member * size**2) @ precision.T + 1e-300)
            profiles /= np.abs(profiles).max(axis=1, keepdims=True) + 1e-300
        explained = fit(profiles)[1].max(axis=0)
    size = member * fit(profiles)[0]
    # An entry is zero if it is small, or within three standard errors of zero.
    clear = profiles**2 * (size**2 @ np.nan_to_num(1 / strong.se**2).T) > 9
    profiles *= clear & (np.abs(profiles) > _NEGLIGIBLE_ENTRY)
    return list(profiles[(member.sum(axis=1) >= _GENES_FOR_A_PATTERN) & ((profiles != 0).sum(axis=1) > 1)])


def _deconvolved(strong: Errors) -> Floats:
    """Return the covariance of the effects without that of their errors, by EM (Bovy et al. 2011)."""
    precision, coef = np.nan_to_num(1 / strong.se**2), np.nan_to_num(strong.coef)
    size = np.sqrt((precision * coef**2).sum(axis=0) / precision.sum(axis=0))  # so that each gene counts once
    coef, noise = (coef / size).T, (strong.covariance() / size**2).T
    typical = coef / np.sqrt(1 + np.einsum("jrr->jr", noise))
    cov = typical.T @ typical / len(coef) + _SCATTER * np.eye(coef.shape[1])
    for _ in range(_PATTERN_STEPS):
        inverse = np.linalg.inv(cov + noise)
        score = np.einsum("jrs,js->jr", inverse, coef)
        cov = cov + cov @ (score.T @ score / len(coef) - inverse.mean(axis=0)) @ cov
        cov = (cov + cov.T) / 2
    responds = np.diag(cov) > _NEGLIGIBLE_ENTRY**2 * np.diag(cov).max()
    return cov * np.outer(responds, responds)
