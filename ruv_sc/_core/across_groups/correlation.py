"""From the residuals of groups that come from the same specimens, to how their errors correlate.

In group r, gene j's residual for a specimen is a part ℓ_jr τ_j u that all groups have in common, plus a part of the
group's own with variance σ_j². Both are in units of the noise that is usual at the gene's expression, which is why the
common part weighs more, by ℓ_jr, where that noise is small. This is an analysis of variance for each gene:

    θ_j = (mean square between specimens) / (mean square within them)

is 1 without a common part, and in the hundreds for a sex gene. Its distribution over genes is learnt, and gives each
gene a posterior. Only residuals enter, so real effects play no part, until one last factor is fitted on the contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.differences import among_all
from ruv_sc._core.across_groups.errors import MULTIPLES, Errors, independent
from ruv_sc._core.inference.moderation import floored, variance_trend
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.residuals import Residuals, in_usual_units
from ruv_sc._core.stages import Floats

_RATIOS = 2.0 ** (np.arange(23) / 2)  # the values that θ may take
_GENES_PER_STRATUM = 500
_MOST_STRATA = 6
_EM_STEPS = 60
_SOME_GENES = 2000  # enough for a figure that all genes share
_LEVEL_PRIOR_DF = 4.0  # what the method's own standard errors count for, against a gene's σ²
_AGREEING = 0.4  # the quantile of the genes' disagreement that sets the scale; low, since real differences add to it
_MOST_MOVED = 0.6  # the share of the common variance that the contrast can move to the own parts
_PRIOR_GENES = 50  # what the residuals count for, against the contrast


@dataclass(frozen=True)
class Replicates:
    """A group's residuals, and how they map to the specimens of all groups."""

    y3: Floats  # residual rows × the group's genes
    genes: np.ndarray  # their positions among all genes
    mean: Floats  # their expression
    se: Floats  # their standard errors, in the units of `y3`
    basis: Floats  # specimens × residual rows; takes a column of `y3` to each specimen's residual
    contrast: Floats  # specimens; the weight that least squares gives each in the estimate


@dataclass(frozen=True)
class _Squares:
    weight: Floats  # ℓ², and 0 where there is no estimate
    relative: Floats  # se² over the usual
    between: Floats  # p; sums of squares, and their degrees of freedom
    within: Floats
    between_df: Floats
    within_df: Floats
    some: np.ndarray  # genes
    residuals: Floats  # R × specimens × those genes


def correlated(coef: Floats, se: Floats, df: Floats, groups: Sequence[Replicates], *, adjusted: bool) -> Errors:
    """Return the estimates' errors. If they are `adjusted`, unwanted variation does not count as common."""
    unlinked = independent(coef, se, df)
    projections = np.array([group.basis @ group.basis.T for group in groups]).reshape(len(groups), -1)
    meeting = projections @ projections.T  # between two groups, the residual degrees of freedom that they share
    apart = meeting - np.diag(np.diag(meeting))
    if apart.max() < 1e-6:
        return unlinked
    squares = _squares(se, groups, adjusted)
    weight = squares.weight
    alike, across = np.diag(meeting) @ weight**2, np.einsum("rj,rj->j", apart @ weight, weight)
    linked = (across > 1e-6 * alike) & (squares.within_df > 0.5) & (squares.between > 0)
    if not linked.any():
        return unlinked

    between_df, within_df = squares.between_df[linked], squares.within_df[linked]
    sigma2 = floored(squares.within[linked] / within_df)
    rows = np.array([(group.basis**2).sum() for group in groups]) @ weight[:, linked]
    leverage = (alike + across)[linked] / rows  # θ = 1 + leverage τ² / σ²
    posterior = _posterior(squares.between[linked] / between_df / sigma2, between_df, within_df, leverage)
    gain, ratio, belief = np.zeros(coef.shape), np.ones(coef.shape[1]), unlinked.belief.copy()
    gain[:, linked] = weight[:, linked] / leverage
    ratio[linked] = _expected(posterior, typical_gain=(alike / (alike + across + 1e-300))[linked])
    belief[:, linked] = _on_multiples(posterior, ratio[linked])
    odds = gain * (ratio - 1)

    # A standard error holds the luck of the few specimens, which is the same in every group. σ² is free of that, and
    # rests on all groups' residuals, so it sets the level of a gene's own parts. The standard errors keep their ratios.
    own = se**2 / (1 + odds)
    level = sigma2 / np.nanmean((squares.relative / (1 + odds))[:, linked], axis=0)
    own[:, linked] *= (within_df * level / np.median(level) + _LEVEL_PRIOR_DF) / (within_df + _LEVEL_PRIOR_DF)

    contrasts = np.array([group.contrast / np.linalg.norm(group.contrast) for group in groups])
    overlap = contrasts @ contrasts.T * _likeness(squares.residuals, meeting, odds[:, squares.some])
    return _on_this_contrast(Errors(coef, own, df, overlap, gain, ratio, belief), squares.some[linked[squares.some]])


def _squares(se: Floats, groups: Sequence[Replicates], adjusted: bool) -> _Squares:
    weight, relative = np.zeros(se.shape), np.full(se.shape, np.nan)
    summed, total = np.zeros((len(groups[0].basis), se.shape[1])), np.zeros(se.shape[1])
    some = np.argsort(np.nansum(1 / se**2, axis=0))[:: -(-se.shape[1] // _SOME_GENES)]  # whatever their order
    kept = []
    for r, group in enumerate(groups):
        known = np.isfinite(se[r, group.genes])
        genes, y3 = group.genes[known], group.y3[:, known]
        y3 = Residuals.of(y3).whitened() if adjusted else y3
        mean, variance = group.mean[known], group.se[known] ** 2
        usual_variance = variance_trend(variance, mean)
        weight[r, genes] = group.contrast @ group.contrast / usual_variance
        relative[r, genes] = variance / usual_variance
        residuals = np.zeros(summed.shape)
        residuals[:, genes] = group.basis @ in_usual_units(y3, mean)
        total += column_squares(residuals)
        kept.append(residuals[:, some])
        residuals *= np.sqrt(weight[r])
        summed += residuals
    # Each specimen's u is fitted by least squares to the groups that have it.
    freedom = np.array([(group.basis**2).sum(axis=1) for group in groups]).T
    information = (freedom > 1e-9) @ weight
    information[information == 0] = np.inf  # the design fits such a specimen exactly, which leaves rounding error
    between, between_df = (summed**2 / information).sum(axis=0), (freedom @ weight / information).sum(axis=0)
    within_df = freedom.sum(axis=0) @ (weight > 0) - between_df
    return _Squares(weight, relative, between, total - between, between_df, within_df, some, np.array(kept))


def _expected(posterior: Floats, typical_gain: Floats) -> Floats:
    """Return the θ at which the common share of a typical group's variance is its posterior mean."""
    own_share = (posterior / (1 + np.outer(_RATIOS - 1, typical_gain))).sum(axis=0)
    return 1 + np.maximum(1 / own_share - 1, 0) / typical_gain


def _on_this_contrast(errors: Errors, genes: np.ndarray) -> Errors:
    """Return the errors with their variance split anew, as specimens differ more along some contrasts than others.

    The own parts get the size at which a typical gene's estimates agree as they should, which shared effects leave
    alone. Effects that differ in most genes make it too large, so it has a limit.
    """
    if not len(genes):
        return errors
    some = errors.of(genes)
    found = among_all(some)
    trust = len(genes) / (len(genes) + _PRIOR_GENES)
    own_share = float(np.nanmean(some.own / some.variance))
    disagreement = np.quantile(found.stat / special.chdtri(found.df, 1 - _AGREEING), _AGREEING)
    own = float(np.clip(disagreement**trust, 0.5, 1 + _MOST_MOVED * (1 / own_share - 1)))
    common = max((1 - own * own_share) / max(1 - own_share, 1e-9), own)
    return replace(errors, own=own * errors.own, gain=common / own * errors.gain)


def _posterior(f: Floats, between_df: Floats, within_df: Floats, leverage: Floats) -> Floats:
    """Return θ's posterior on `_RATIOS`, if f / θ is F distributed. Genes of like leverage share a fitted prior."""
    scaled = np.outer(1 / _RATIOS, f * between_df / within_df)
    log_likelihood = between_df / 2 * np.log(scaled) - (between_df + within_df) / 2 * np.log1p(scaled)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0))
    count = int(np.clip(len(f) // _GENES_PER_STRATUM, 1, _MOST_STRATA))
    stratum = np.searchsorted(np.quantile(leverage, np.arange(1, count) / count), leverage)
    start = 1 / _RATIOS / (1 / _RATIOS).sum()  # it also counts as one gene, so that no θ is ruled out
    for genes in (stratum == s for s in np.unique(stratum)):
        prior, own = start, likelihood[:, genes]
        for _ in range(_EM_STEPS):
            prior = (prior * (own @ (1 / (prior @ own))) + start) / (genes.sum() + 1)
        likelihood[:, genes] = own * prior[:, None] / (prior @ own)
    return likelihood


def _on_multiples(posterior: Floats, ratio: Floats) -> Floats:
    """Return the posterior with each value's mass split between the two multiples of `ratio` beside it."""
    position = np.clip(np.log2(_RATIOS[:, None] / ratio / MULTIPLES[0]), 0, len(MULTIPLES) - 1)
    return np.array([(posterior * np.maximum(1 - np.abs(position - m), 0)).sum(axis=0) for m in range(len(MULTIPLES))])


def _likeness(sums: Floats, meeting: Floats, odds: Floats) -> Floats:
    """Return each pair's correlation of residuals over the expected: kindred cell types have more in common."""
    unit = (sums / np.sqrt(np.einsum("rij,rij->rj", sums, sums) + 1e-300)[:, None]).reshape(len(sums), -1)
    root_share, size = np.sqrt(odds / (1 + odds)), np.sqrt(np.diag(meeting))
    expected = root_share @ root_share.T * meeting / np.outer(size, size)
    # Correlations from n pairs fall short by the factor 1 − 1/(2n). One gene's worth of doubt goes to "as expected".
    likeness = (unit @ unit.T / (1 - 0.5 / np.maximum(meeting, 1)) + 1) / (expected + 1)
    np.fill_diagonal(likeness, 1)
    values, vectors = np.linalg.eigh(np.clip(likeness, 0, 1))
    likeness = (vectors * np.maximum(values, 0)) @ vectors.T
    return likeness / np.sqrt(np.outer(np.diag(likeness), np.diag(likeness)))
