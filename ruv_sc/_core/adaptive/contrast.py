"""One contrast through steps 3 to 6.

The last step gives its specific effects, with every factor removed, and its total ones (equations 9 and 12 to 14).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.borrowed import follows_the_effects
from ruv_sc._core.adaptive.across_genes import Expected, GeneFacts, Regression, fit_scale, most_expressed, regress
from ruv_sc._core.adaptive.anchor import Anchor, anchor
from ruv_sc._core.adaptive.chance import Chance, share_kept, statistics
from ruv_sc._core.adaptive.tails import Tails
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.inference import reference
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.inference.reference import RARE_SHARE
from ruv_sc._core.linalg import fitted_variance
from ruv_sc._core.linear.adjustment import MOST_EXCESS
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effect, Floats

OUTLYING = 0.01  # the p-value under which a control counts as outlying
GIVEN_BACK = 0.5  # the share of the slopes that the controls must have shown to be real
# Few controls cannot carry the slopes of many factors, so the fit's own may explain them too. Those are on all
# directions, and so excuse more.
_MOST_EXCESS_AFTER_FIT = 1.5
_NOTHING = 1e-12  # a share that is kept, under which the total answer is the specific one
_STRONG_GENES = 1000  # the most expressed, which get a noise scale of their own

# The prior variance of the real difference along one direction, over its size along all others: as if it were spread
# over about ten directions.
_LIKE_THE_REST = 0.1


@dataclass(frozen=True)
class Controls:
    """What the controls show of one contrast before any fit."""

    alike: bool  # they clearly move as other genes do
    excess: float  # their variance beside the leading factors, over their noise


@dataclass(frozen=True)
class Answer:
    unwanted: Floats  # the slopes that were removed, then the level
    effect: Floats  # p
    variance: Floats  # p
    df: Floats  # p
    rare: float  # the share of rare genes in the reference distribution
    kept: float  # K, the share of the fitted slopes that stays in the effects


@dataclass(frozen=True)
class Contrast:
    """The fit of one combination, of length 1, of the rows of Y2."""

    answer: Callable[[Effect, float], Answer]  # the total one depends on the p-value of the broad difference
    converged: bool
    diagnostics: dict[str, float]


def fit_contrast(
    data: Rotated, white: Whitened, chance: Chance, direction: Floats, tails: Tails, controls: Controls, trusted: bool
) -> Contrast:
    """Return both answers for the contrast `direction @ y2`. Controls are `trusted` if the user vouches for them."""
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    members = np.array([~data.control, data.control], float)
    genes = GeneFacts(direction @ data.y2, white.profiles, members, white.s2, data.control)
    expected = Expected(white.expected_scale, white.expected_slopes)
    telling = genes.among(data.well_counted)
    fit = regress(telling, expected, tails.typical)
    anchor_fit = anchor(fit, telling, expected, trusted=trusted)
    fit = fit.extended(genes, data.well_counted)
    specific = _specific(fit, anchor_fit, genes, tails)
    removed = specific.unwanted[len(white.w) : -1] @ white.borrowed_profiles
    if follows_the_effects(removed, specific.effect, specific.variance):
        alone = replace(white, borrowed_profiles=white.borrowed_profiles[:0])
        return fit_contrast(data, alone, chance, direction, tails, controls, trusted=trusted)

    # Sound controls can show that the regression's c is too large. Noisy ones say nothing of the other genes' effects.
    fitted_scale = fit.best.mixture.scale
    scale = min(anchor_fit.scale, fitted_scale)
    strong_scale = _scale_of_strong_genes(fit, genes, data, tails) * scale / fitted_scale
    observed = statistics(specific.unwanted[:-1], white.directions.values, scale, strong_scale)
    p_value = chance.p_value(observed)
    # Controls that the fit explains decide if they move like other genes, or have already given the effect back.
    explained = controls.excess <= MOST_EXCESS or _excess_after_fit(specific, genes, white) <= _MOST_EXCESS_AFTER_FIT
    decided = trusted or (explained and (controls.alike or anchor_fit.leak > GIVEN_BACK))

    def answer(effect: Effect, broad_p_value: float) -> Answer:
        kept = 0.0 if decided or effect == "specific" else share_kept(broad_p_value, white.directions.rank)
        found = _total(specific, scale, kept, direction @ data.y2, data, white) if kept > _NOTHING else specific
        return _with_level_kept(found, white) if data.level_known and not trusted else found

    correction = anchor_fit.change[:-1] @ genes.w + anchor_fit.change[-1]
    figures = {
        "noise_scale": anchor_fit.scale / expected.scale,
        "broad_p_value": p_value,
        "broad_excess": chance.excess(observed),
        "tail_df": tails.typical,
        "overruled_probability": anchor_fit.overruled,
        "overruled_by": np.sqrt(np.mean(correction**2 / specific.variance)),
        "leak_share": anchor_fit.leak,
        "effective_controls": anchor_fit.effective_controls,
    }
    if genes.control.any():
        figures["controls_responding"] = anchor_fit.responding
        figures |= _control_figures(specific, max(anchor_fit.scale - fit.best.mixture.scale, 0), genes, expected)
    return Contrast(answer, fit.converged, figures)


def _scale_of_strong_genes(fit: Regression, genes: GeneFacts, data: Rotated, tails: Tails) -> float:
    scale = fit.best.mixture.scale
    if data.well_counted.sum() <= _STRONG_GENES:
        return scale
    strong = most_expressed(data.mean, _STRONG_GENES)
    return fit_scale(fit.residual[strong], genes.s2[strong], genes.control[strong], tails.typical, scale)


def _excess_after_fit(specific: Answer, genes: GeneFacts, white: Whitened) -> float:
    """Return the controls' variance after the fit, over the noise that slopes of this size bring. NaN without any."""
    if not genes.control.any():
        return np.nan
    variance = np.median((specific.effect**2 / genes.s2)[genes.control]) / special.chdtri(1, 0.5)
    distance = specific.unwanted[: len(white.w)] ** 2 @ (1 / white.directions.values)
    return float(variance / (white.expected_scale * (1 + distance)))


def _control_figures(specific: Answer, added_scale: float, genes: GeneFacts, expected: Expected) -> dict[str, float]:
    control = genes.control
    # Judged by the other genes' noise, since controls that respond raise the scale and would hide behind it.
    z = specific.effect[control] / np.sqrt((specific.variance - added_scale * genes.s2)[control])
    p_values = 2 * reference.tail(np.abs(z), specific.df[control], specific.rare)
    return {
        "controls_outlying": float(np.mean(p_values < OUTLYING)),
        "controls_spread": float(np.mean((genes.y**2 / genes.s2)[control]) / expected.scale),
    }


def _specific(fit: Regression, anchor_fit: Anchor, genes: GeneFacts, tails: Tails) -> Answer:
    """Return equation 9, in which all that the anchored regression explains is unwanted."""
    best, change, cov = fit.best, anchor_fit.change, anchor_fit.cov
    from_one_level = fit.residual + (best.levels[1] - best.levels[0]) * genes.control
    anchor_variance = fitted_variance(genes.w, cov[:-1, :-1]) + 2 * cov[-1, :-1] @ genes.w + cov[-1, -1]
    effect = from_one_level - change[:-1] @ genes.w - change[-1]
    variance = anchor_fit.scale * genes.s2 + fit.variance + anchor_variance
    # Doubt about the noise scale costs degrees of freedom, as in Satterthwaite's approximation.
    df = 1 / (1 / tails.df + (fit.log_scale_variance + anchor_fit.log_scale_variance) / 2)
    return Answer(np.r_[best.slopes, best.levels[0]] + change, effect, variance, df, RARE_SHARE, kept=0.0)


def _total(removed: Answer, scale: float, kept: float, y: Floats, data: Rotated, white: Whitened) -> Answer:
    """Return equation 14, which goes the share `kept` of the way from the specific answer to least squares."""
    plain = _least_squares(removed, scale, y, data, white)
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


def _with_level_kept(answer: Answer, white: Whitened) -> Answer:
    """Return the answer with its level put back. What all genes of a replicate have in common then counts as noise."""
    common = np.mean(white.residuals.level**2)
    variance = answer.variance + common
    inverse_df = (1 - common / variance) / answer.df + (common / variance) ** 2 / len(white.residuals.level)
    effect, unwanted = answer.effect + answer.unwanted[-1], np.r_[answer.unwanted[:-1], 0]
    return replace(answer, unwanted=unwanted, effect=effect, variance=variance, df=1 / inverse_df)


def _least_squares(removed: Answer, scale: float, y: Floats, data: Rotated, white: Whitened) -> Answer:
    """Return equation 13: the contrast as it is, with the variance of the directions in which it may be off."""
    slopes, fitted_level = removed.unwanted[:-1], removed.unwanted[-1]
    # The level is the median gene's. Controls that respond are off by an effect, so they tell only of a larger shift.
    level = np.median(y[data.well_counted])
    if data.control.any():
        shift = fitted_level - level
        level += shift * shift**2 / (shift**2 + np.median(white.s2) * (scale + slopes @ slopes))

    balanced, n3 = _balanced(slopes[: len(white.w)], scale, white), white.directions.rank
    along_balanced = np.einsum("i,ij,ij->j", balanced * white.directions.values, white.w, white.w)
    squares = np.maximum(white.residuals.squares - along_balanced, 0)
    borrowed = 1.0 if white.borrowed_variance is None else white.borrowed_variance.factor()
    variance, df = moderate(floored(squares / n3) / borrowed, max(n3 - balanced.sum(), 1), white.mean)
    df = np.minimum(df, white.df.max())  # it is infinite where all genes seem to have one variance
    return Answer(np.r_[0 * slopes, level], y - level, variance * borrowed, df, rare=0.0, kept=1.0)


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
