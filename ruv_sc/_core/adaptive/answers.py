"""Step 6: a contrast's specific effects, with every factor removed, and its total ones (equations 9 and 12 to 14)."""

from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.adaptive.anchor import Anchor
from ruv_sc._core.adaptive.regression import GeneFacts, Regression
from ruv_sc._core.adaptive.tails import Tails
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.inference.reference import RARE_SHARE
from ruv_sc._core.linalg import fitted_variance
from ruv_sc._core.stages import Floats

# The prior variance of the real difference along one direction, over its size along all others: as if it were spread
# over about ten directions.
_LIKE_THE_REST = 0.1


@dataclass(frozen=True)
class Answer:
    unwanted: Floats  # the slopes that were removed, then the level
    effect: Floats  # p
    variance: Floats  # p
    df: Floats  # p
    rare: float  # the share of rare genes in the reference distribution
    kept: float  # K, the share of the fitted slopes that stays in the effects


def specific(fit: Regression, anchor_fit: Anchor, genes: GeneFacts, tails: Tails) -> Answer:
    """Return equation 9, in which all that the anchored regression explains is unwanted."""
    best, change, cov = fit.best, anchor_fit.change, anchor_fit.cov
    from_one_level = fit.residual + (best.levels[1] - best.levels[0]) * genes.control
    anchor_variance = fitted_variance(genes.w, cov[:-1, :-1]) + 2 * cov[-1, :-1] @ genes.w + cov[-1, -1]
    effect = from_one_level - change[:-1] @ genes.w - change[-1]
    variance = anchor_fit.scale * genes.s2 + fit.variance + anchor_variance
    # Doubt about the noise scale costs degrees of freedom, as in Satterthwaite's approximation.
    df = 1 / (1 / tails.df + (fit.log_scale_variance + anchor_fit.log_scale_variance) / 2)
    return Answer(np.r_[best.slopes, best.levels[0]] + change, effect, variance, df, RARE_SHARE, kept=0.0)


def total(removed: Answer, scale: float, kept: float, genes: GeneFacts, white: Whitened) -> Answer:
    """Return equation 14, which goes the share `kept` of the way from the specific answer to least squares."""
    if not kept:
        return removed
    plain = _least_squares(removed, scale, genes, white)
    gap = plain.effect - removed.effect
    # What is kept is real with the chance K, and then has the error of least squares. Otherwise all of it is error.
    as_real, as_chance = kept**3, kept**2 * (1 - kept)

    def between(own: Floats, other: Floats, share: float) -> Floats:
        return (1 - share) * own + share * other

    return Answer(
        unwanted=between(removed.unwanted, plain.unwanted, kept),
        effect=between(removed.effect, plain.effect, kept),
        variance=between(removed.variance, plain.variance, as_real) + as_chance * gap**2,
        df=1 / between(1 / removed.df, 1 / plain.df, as_real),
        rare=(1 - as_real) * removed.rare,
        kept=kept,
    )


def with_level_kept(answer: Answer, white: Whitened) -> Answer:
    """Return the answer with its level put back. What all genes of a replicate have in common then counts as noise."""
    common = np.mean(white.level**2)
    variance = answer.variance + common
    inverse_df = (1 - common / variance) / answer.df + (common / variance) ** 2 / len(white.level)
    effect, unwanted = answer.effect + answer.unwanted[-1], np.r_[answer.unwanted[:-1], 0]
    return replace(answer, unwanted=unwanted, effect=effect, variance=variance, df=1 / inverse_df)


def _least_squares(removed: Answer, scale: float, genes: GeneFacts, white: Whitened) -> Answer:
    """Return equation 13: the contrast as it is, with the variance of the directions in which it may be off."""
    slopes, fitted_level = removed.unwanted[:-1], removed.unwanted[-1]
    # The level is the median gene's. Controls that respond are off by an effect, so they tell only of a larger shift.
    level = np.median(genes.y)
    if genes.control.any():
        shift = fitted_level - level
        level += shift * shift**2 / (shift**2 + genes.typical * (scale + slopes @ slopes))

    balanced, n3 = _balanced(slopes[: len(white.w)], scale, white), white.directions.rank
    along_balanced = np.einsum("i,ij,ij->j", balanced * white.directions.values, white.w, white.w)
    squares = np.maximum(white.plain_squares - along_balanced, 0)
    borrowed = 1.0 if white.guide is None else white.guide.factor()
    variance, df = moderate(floored(squares / n3) / borrowed, max(n3 - balanced.sum(), 1), white.mean)
    df = np.minimum(df, white.df.max())  # it is infinite where all genes seem to have one variance
    return Answer(np.r_[0 * slopes, level], genes.y - level, variance * borrowed, df, rare=0.0, kept=1.0)


def _balanced(slopes: Floats, scale: float, white: Whitened) -> Floats:
    """Return b of equation 12: for each direction, the share of its variance that this contrast evidently lacks.

    That is where a hidden batch that is spread over both groups stops costing power.
    """
    values, noise = white.directions.values, white.expected_scale
    by_chance = values / white.directions.rank
    shared = np.maximum(1 - noise / values, 0)  # the part of a direction's variance that is not noise
    real = np.maximum(slopes**2 - by_chance * shared**2, 0)
    prior = _LIKE_THE_REST * (real.sum() - real + max(scale - noise, 0))
    unwanted_share = by_chance / (by_chance + prior)
    expected_error = (unwanted_share * slopes) ** 2 + (1 - unwanted_share) * by_chance
    return np.where(values > 1, shared * np.maximum(1 - expected_error / by_chance, 0), 0)
