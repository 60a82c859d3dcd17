"""One contrast through steps 3 to 6."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.adaptive import answers
from ruv_sc._core.adaptive.anchor import anchor
from ruv_sc._core.adaptive.answers import Answer
from ruv_sc._core.adaptive.borrowing import follows_the_effects
from ruv_sc._core.adaptive.chance import Chance, share_kept, statistics
from ruv_sc._core.adaptive.doubts import OUTLYING
from ruv_sc._core.adaptive.priors import Expected
from ruv_sc._core.adaptive.regression import GeneFacts, Regression, fit_scale, regress
from ruv_sc._core.adaptive.tails import Tails
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.inference import reference
from ruv_sc._core.linear.adjustment import MOST_EXCESS
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effect, Floats

GIVEN_BACK = 0.5  # the share of the slopes that the controls must have shown to be real
# Few controls cannot carry the slopes of many factors, so the fit's own may explain them too. Those are on all
# directions, and so excuse more.
_MOST_EXCESS_AFTER_FIT = 1.5
_STRONG_GENES = 1000  # the most expressed, in which counting noise does not hide modest effects


@dataclass(frozen=True)
class Controls:
    """What the controls show of one contrast before any fit."""

    alike: bool  # they clearly move as other genes do
    excess: float  # their variance beside the leading factors, over their noise


@dataclass(frozen=True)
class Contrast:
    """The fit of one combination, of length 1, of the rows of Y2."""

    answers: Mapping[Effect, Answer]
    converged: bool
    diagnostics: dict[str, float]


def fit_contrast(
    data: Rotated,
    white: Whitened,
    chance: Chance,
    direction: Floats,
    tails: Tails,
    controls: Controls,
    *,
    trusted: bool,
) -> Contrast:
    """Fit both answers."""
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    genes = GeneFacts(
        direction @ data.y2, white.profiles, np.array([~data.control, data.control], float), white.s2, data.control
    )
    expected = Expected(white.expected_scale, white.expected_slopes)
    fit = regress(genes, expected, tails.typical)
    anchor_fit = anchor(fit, genes, expected, trusted=trusted)
    specific = answers.specific(fit, anchor_fit, genes, tails)
    if follows_the_effects(specific.unwanted[len(white.w) : -1] @ white.borrowed, specific.effect, specific.variance):
        alone = replace(white, borrowed=white.borrowed[:0])
        return fit_contrast(data, alone, chance, direction, tails, controls, trusted=trusted)

    # Sound controls can show that the regression's c is too large. Noisy ones say nothing of the other genes' effects.
    fitted_scale = fit.best.mixture.scale
    scale = min(anchor_fit.scale, fitted_scale)
    strong_scale = _scale_of_strong_genes(fit, genes, data.mean, tails) * scale / fitted_scale
    observed = statistics(specific.unwanted[:-1], white.directions.values, scale, strong_scale)
    p_value = chance.p_value(observed)
    # Controls that the fit explains decide if they move like other genes, or have already given the effect back.
    explained = controls.excess <= MOST_EXCESS or _excess_after_fit(specific, genes, white) <= _MOST_EXCESS_AFTER_FIT
    decided = trusted or (explained and (controls.alike or anchor_fit.leak > GIVEN_BACK))
    kept = 0.0 if decided else share_kept(p_value, white.directions.rank)
    total = answers.total(specific, scale, kept, genes, white)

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
    if data.level_known and not trusted:
        total, specific = answers.with_level_kept(total, white), answers.with_level_kept(specific, white)
    return Contrast({"total": total, "specific": specific}, fit.converged, figures)


def _scale_of_strong_genes(fit: Regression, genes: GeneFacts, mean: Floats, tails: Tails) -> float:
    scale = fit.best.mixture.scale
    if len(mean) <= _STRONG_GENES:
        return scale
    strong = mean >= np.partition(mean, -_STRONG_GENES)[-_STRONG_GENES]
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
