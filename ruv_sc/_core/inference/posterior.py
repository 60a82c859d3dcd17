"""Summaries of a distribution over the effects: RUVB's posterior, or a stack of imputations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ruv_sc._core.inference.moderation import resolvable_prior_df
from ruv_sc._core.inference.standard_errors import Calibrate, Moderation, calibrated, moderated
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint

Likelihood: TypeAlias = Literal["t", "normal", "draws"]
Prior: TypeAlias = Callable[[Floats], ArrayLike]

_FEW_DRAWS = 400  # fewer leave an error of over 0.05 SD, and may miss the tail that the prior favours


class Distribution(Protocol):
    def tails(self, contrast: Floats, mean: Floats, sd: Floats, level: float) -> Floats:
        """Return three rows for one contrast: lfsr and the interval's ends."""

    def draws(self) -> Floats:
        """Return the draws, as draws × k2 × genes."""


@dataclass(frozen=True)
class Posterior:
    """The distribution of Y2 without its unwanted part, at the genes that are not controls."""

    mean: Floats  # k2 × genes
    cov: Floats  # k2 × k2 × genes
    df: float  # of the t approximation
    distribution: Distribution
    factors: Floats | None = None
    extra: Mapping[str, Floats] = field(default_factory=dict)  # tests × genes × ...
    diagnostics: Mapping[str, float | Floats] = field(default_factory=dict)
    scale_share: float = 1.0  # the squared scale over the variance, which is less than 1 for a t


@dataclass(frozen=True)
class Draws:
    values: Floats  # draws × k2 × genes
    weights: Floats  # draws × genes, or draws × 1; each column sums to one

    def moments(self) -> tuple[Floats, Floats]:
        weights = np.broadcast_to(self.weights, self.values[:, 0].shape)
        mean = np.einsum("sg,sag->ag", weights, self.values)
        centred = self.values - mean
        unbiased = np.maximum(1 - (self.weights**2).sum(axis=0), 1e-12)
        return mean, np.einsum("sg,sag,sbg->abg", weights, centred, centred) / unbiased

    def tails(self, contrast: Floats, mean: Floats, sd: Floats, level: float) -> Floats:
        values = contrast @ self.values
        weights = np.broadcast_to(self.weights, values.shape)
        below = (weights * (values < 0)).sum(axis=0)
        lfsr = np.minimum(below, (weights * (values >= 0)).sum(axis=0))
        # Where no draw crosses zero the paper ranks by the normal tail, which the draws bound from above.
        lfsr = np.where(lfsr > 0, lfsr, np.minimum(special.ndtr(-np.abs(mean) / sd), 0.5 / len(values)))
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, weights=weights, method="inverted_cdf")
        return np.vstack([lfsr, ends])

    def draws(self) -> Floats:
        return self.values


def reweighted(posterior: Posterior, contrasts: Floats, prior: Prior) -> Posterior:
    """Return the posterior under a user's prior instead of the flat one, by importance weights."""
    values = posterior.distribution.draws()
    log_weights = np.array([_log_prior(prior, (contrasts @ draw).T) for draw in values])
    if np.isneginf(log_weights).all(axis=0).any():
        raise InputError("The prior gives every draw a density of zero, for one gene at least. Use a wider prior.")
    draws = Draws(values, special.softmax(log_weights, axis=0))
    ess = 1 / (draws.weights**2).sum(axis=0)
    if log_weights.shape[1] > 1:
        warn(notices.prior_by_gene())
    if ess.min() < _FEW_DRAWS:
        genes = int((ess < _FEW_DRAWS).sum()) if len(ess) > 1 else None
        warn(notices.few_weighted_draws(_FEW_DRAWS, genes, float(ess.min()), len(values)))
    mean, cov = draws.moments()
    cov[..., np.broadcast_to(ess < 2, mean.shape[1])] = np.nan  # one draw has no spread
    extra = dict(posterior.extra)
    if "ess" in extra:
        # The error of a weighted mean, on top of the chains' own.
        weighted = (contrasts @ (values - mean)) * draws.weights[:, None]
        extra["mcse"] = np.sqrt(extra["mcse"] ** 2 + np.einsum("stg,stg->tg", weighted, weighted))
        with np.errstate(all="ignore"):  # where one draw has all the weight
            extra["ess"] = np.fmin(variances(cov, contrasts) / extra["mcse"] ** 2, ess)
    diagnostics = {**posterior.diagnostics, "prior_ess": float(np.median(ess)), "prior_ess_min": float(ess.min())}
    return replace(posterior, mean=mean, cov=cov, distribution=draws, extra=extra, diagnostics=diagnostics)


def _log_prior(prior: Prior, effects: Floats) -> Floats:
    checkpoint()
    answer = np.asarray(prior(effects), dtype=np.float64)
    if answer.shape not in ((), effects.shape[:1], effects.shape):
        raise InputError(
            f"prior gets the effects as genes × tests {effects.shape} and must return one log density, one per gene "
            f"or one per effect, but gave the shape {answer.shape}."
        )
    if np.isnan(answer).any() or np.isposinf(answer).any():
        raise InputError("prior returned NaN or +inf. It must return a log density; -inf rules an effect out.")
    return answer.reshape(len(effects) if answer.ndim else 1, -1).sum(axis=1)


def variances(cov: Floats, contrasts: Floats) -> Floats:
    """Return each contrast's variance, tests × genes."""
    return np.maximum(np.einsum("ta,abg,tb->tg", contrasts, cov, contrasts), 0)


def summarise(
    data: Rotated, posterior: Posterior, likelihood: Likelihood, how: Moderation, calibrate: Calibrate, level: float
) -> Effects:
    other, how = ~data.control, False if likelihood == "draws" else how
    has_residuals = data.y3.any(axis=0)[other]  # without them, only moderation can give a gene a variance
    # The paper moderates on n3 − q degrees of freedom, but a posterior variance draws on all n3 rows. Without a limit,
    # very few samples then give every gene the same variance and normal tails, and so many false discoveries.
    most_prior_df = resolvable_prior_df(posterior.df, len(data.y3))

    def errors(s2: Floats) -> tuple[Floats, Floats]:
        if np.isnan(s2).all():
            return s2, s2
        s2, df = moderated(s2 if how else s2 * has_residuals, posterior.df, data.mean[other], how, most_prior_df)
        return s2, np.full(len(df), np.inf) if likelihood == "normal" else df

    coef = data.contrasts @ posterior.mean
    s2, df = np.array([errors(row) for row in variances(posterior.cov, data.contrasts)]).swapaxes(0, 1)
    if len(posterior.mean) == 1:
        f_stat, f_df = coef[0] ** 2 / s2[0], df[0]
    else:  # the size of each gene's covariance is moderated, and its shape kept
        size = np.trace(posterior.cov) / len(posterior.mean)
        moderated_size, f_df = errors(size)
        f_stat = _mean_square_distance(posterior.mean, posterior.cov) * size / moderated_size
    tails = None
    if likelihood == "draws":
        rows = zip(data.contrasts, coef, np.sqrt(s2), strict=True)
        lfsr, low, high = np.array([posterior.distribution.tails(*row, level) for row in rows]).swapaxes(0, 1)
        tails = (_spread(lfsr, other), _spread(low, other), _spread(high, other))
    effects = Effects(
        coef=_spread(coef, other),
        se=_spread(np.sqrt(s2), other),
        df=_spread(df, other),
        f_stat=_spread(f_stat[None], other)[0],
        f_df=_spread(f_df[None], other)[0],
        factors=posterior.factors,
        tails=tails,
        extra={name: _spread(values, other) for name, values in posterior.extra.items()},
        diagnostics=posterior.diagnostics,
    )
    return calibrated(data, effects, calibrate, other, 1.0 if likelihood == "normal" else posterior.scale_share)


def _mean_square_distance(mean: Floats, cov: Floats) -> Floats:
    values, vectors = np.linalg.eigh(np.nan_to_num(cov.transpose(2, 0, 1)))
    values[values <= 1e-12 * values[:, -1:]] = np.nan  # fewer draws than coefficients
    return (np.einsum("gab,ag->gb", vectors, mean) ** 2 / values).mean(axis=1)


def _spread(values: Floats, genes: Mask) -> Floats:
    """Return the values with their second axis at `genes`, and NaN between."""
    out = np.full((len(values), len(genes), *values.shape[2:]), np.nan)
    out[:, genes] = values
    return out
