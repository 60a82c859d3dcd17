"""One contrast through steps 3 to 6: its effects if they are sparse, if they are dense, and on average."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.anchor import Anchor, anchor
from ruv_sc._core.adaptive.borrowing import follows_the_effects
from ruv_sc._core.adaptive.ceiling import ceiling, dense_probability, dilution
from ruv_sc._core.adaptive.doubts import OUTLYING
from ruv_sc._core.adaptive.priors import Expected
from ruv_sc._core.adaptive.regression import GeneFacts, Regression, regress
from ruv_sc._core.adaptive.tails import Tails, sample_weights, with_rare_genes
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.robust import fitted_variance
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats


@dataclass(frozen=True)
class Solution:
    unwanted: Floats  # slopes, then the level
    effect: Floats  # p
    variance: Floats  # p
    df: Floats  # p


@dataclass(frozen=True)
class Contrast:
    """The fit of one combination, of length 1, of the rows of Y2."""

    answer: Solution
    dense: float  # the chance that its effects are dense
    converged: bool
    diagnostics: dict[str, float]


def fit_contrast(data: Rotated, white: Whitened, direction: Floats, tails: Tails, *, trusted: bool) -> Contrast:
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    genes = GeneFacts(
        direction @ data.y2, white.profiles, np.array([~data.control, data.control], float), white.s2, data.control
    )
    expected = Expected(white.expected_scale, white.expected_slopes)
    fit = regress(genes, expected, tails.typical)
    held = anchor(fit, genes, expected, trusted=trusted)
    sparse = _if_sparse(fit, held, genes, tails)
    if follows_the_effects(sparse.unwanted[len(white.w) : -1] @ white.borrowed, sparse.effect, sparse.variance):
        return fit_contrast(data, replace(white, borrowed=white.borrowed[:0]), direction, tails, trusted=trusted)

    # Sound controls can show that the regression's c is too large. Noisy ones say nothing of the other genes' effects.
    fitted_scale = fit.best.mixture.scale
    standing = min(held.scale / fitted_scale, 1)
    diluted = dilution(fit.residual, genes.s2, genes.control, data.mean, fitted_scale, tails.typical)
    peak_scale = fitted_scale / expected.scale * standing * diluted**standing
    limit = ceiling(
        sample_weights(data, direction), white.directions.rank, _inflation(sparse.unwanted[: len(white.w)], white)
    )
    dense = 0.0 if trusted else dense_probability(peak_scale, limit)
    answer = _averaged(sparse, _if_dense(fit, held, genes, white), dense)

    correction = held.change[:-1] @ genes.w + held.change[-1]
    figures = {
        "noise_scale": held.scale / expected.scale,
        "noise_over_ceiling": peak_scale / limit,
        "dense_probability": dense,
        "tail_df": tails.typical,
        "overruled_probability": held.overruled,
        "overruled_by": np.sqrt(np.mean(correction**2 / sparse.variance)),
        "leak_share": held.leak,
        "effective_controls": held.effective_controls,
    }
    if genes.control.any():
        figures["controls_responding"] = dense + (1 - dense) * held.responding
        figures |= _control_figures(sparse, max(held.scale - fitted_scale, 0), genes, expected)
    return Contrast(answer, dense, fit.converged, figures)


def _if_sparse(fit: Regression, held: Anchor, genes: GeneFacts, tails: Tails) -> Solution:
    """Equation 10: all that the anchored regression explains is unwanted."""
    best, change, cov = fit.best, held.change, held.cov
    from_one_level = fit.residual + (best.levels[1] - best.levels[0]) * genes.control
    anchor_variance = fitted_variance(genes.w, cov[:-1, :-1]) + 2 * cov[-1, :-1] @ genes.w + cov[-1, -1]
    effect = from_one_level - change[:-1] @ genes.w - change[-1]
    variance = held.scale * genes.s2 + fit.variance + anchor_variance
    # Doubt about the noise scale costs degrees of freedom, as in Satterthwaite's approximation.
    df = 1 / (1 / tails.df + (fit.log_scale_variance + held.log_scale_variance) / 2)
    unwanted = np.r_[best.slopes, best.levels[0]] + change
    return Solution(unwanted, effect, variance, with_rare_genes(df, effect / np.sqrt(variance)))


def _inflation(slopes: Floats, white: Whitened) -> float:
    """The profiles are estimates, so the noise grows with the slopes: by this much more than between replicates."""
    values = white.directions.values
    shared = np.maximum(1 - white.expected_scale / values, 0)  # the part of a direction's variance that is not noise
    return float((1 + slopes**2 @ (1 / values)) / (1 + shared @ shared / white.directions.rank))


def _if_dense(fit: Regression, held: Anchor, genes: GeneFacts, white: Whitened) -> Solution:
    """Equation 11: effects vary as replicates do, only more, so each slope is unwanted in the same share λ."""
    slopes = fit.best.slopes + held.change[:-1]
    total_variance = float(held.scale + slopes @ slopes)  # T; 1 between replicates
    unwanted_share = min(1, 1 / total_variance)
    kept = genes.y - unwanted_share * slopes @ genes.w

    # The level is the median gene's. Controls that respond are off by an effect, so they tell only of a larger shift.
    level = np.median(kept)
    if genes.control.any():
        shift = fit.best.levels[0] + held.change[-1] - level
        level += shift * shift**2 / (shift**2 + genes.typical * total_variance)
    plain_variance, plain_df = white.plain
    return Solution(
        unwanted=np.r_[unwanted_share * slopes, level],
        effect=kept - level,
        variance=unwanted_share * white.expected_scale * genes.s2 + (1 - unwanted_share) * plain_variance,
        df=np.minimum(plain_df, white.df.max()),  # infinite where all genes seem to have one variance
    )


def _averaged(sparse: Solution, dense: Solution, chance: float) -> Solution:
    """Equation 12: the mean and the variance of the two answers' mixture."""

    def mean(if_sparse: Floats, if_dense: Floats) -> Floats:
        return (1 - chance) * if_sparse + chance * if_dense

    return Solution(
        unwanted=mean(sparse.unwanted, dense.unwanted),
        effect=mean(sparse.effect, dense.effect),
        variance=mean(sparse.variance, dense.variance) + chance * (1 - chance) * (sparse.effect - dense.effect) ** 2,
        df=1 / mean(1 / sparse.df, 1 / dense.df),
    )


def _control_figures(sparse: Solution, added_scale: float, genes: GeneFacts, expected: Expected) -> dict[str, float]:
    control = genes.control
    # Judged by the other genes' noise, since controls that respond raise the scale and would hide behind it.
    z = sparse.effect[control] / np.sqrt((sparse.variance - added_scale * genes.s2)[control])
    return {
        "controls_outlying": float(np.mean(2 * special.stdtr(sparse.df[control], -np.abs(z)) < OUTLYING)),
        "controls_spread": float(np.mean((genes.y**2 / genes.s2)[control]) / expected.scale),
    }
