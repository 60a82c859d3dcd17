"""One contrast through steps 3 to 6."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core import reference
from ruv_sc._core.adaptive import answers
from ruv_sc._core.adaptive.anchor import anchor
from ruv_sc._core.adaptive.answers import Answer
from ruv_sc._core.adaptive.borrowing import follows_the_effects
from ruv_sc._core.adaptive.chance import Chance, share_kept, statistics
from ruv_sc._core.adaptive.doubts import OUTLYING
from ruv_sc._core.adaptive.priors import Expected
from ruv_sc._core.adaptive.regression import GeneFacts, fit_scale, regress
from ruv_sc._core.adaptive.tails import Tails
from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effect, Floats

_STRONG_GENES = 1000  # the most expressed, in which counting noise does not hide modest effects


@dataclass(frozen=True)
class Contrast:
    """The fit of one combination, of length 1, of the rows of Y2."""

    answers: Mapping[Effect, Answer]
    converged: bool
    diagnostics: dict[str, float]


def fit_contrast(
    data: Rotated, white: Whitened, chance: Chance, direction: Floats, tails: Tails, unwanted: bool, *, trusted: bool
) -> Contrast:
    """Fit both answers. `unwanted` says that the controls show a broad difference in this contrast to be so."""
    # The controls get a level of their own: whether it may differ from the others' is for the anchor to say.
    genes = GeneFacts(
        direction @ data.y2, white.profiles, np.array([~data.control, data.control], float), white.s2, data.control
    )
    expected = Expected(white.expected_scale, white.expected_slopes)
    fit = regress(genes, expected, tails.typical)
    held = anchor(fit, genes, expected, trusted=trusted)
    specific = answers.specific(fit, held, genes, tails)
    if follows_the_effects(specific.unwanted[len(white.w) : -1] @ white.borrowed, specific.effect, specific.variance):
        alone = replace(white, borrowed=white.borrowed[:0])
        return fit_contrast(data, alone, chance, direction, tails, unwanted, trusted=trusted)

    # Sound controls can show that the regression's c is too large. Noisy ones say nothing of the other genes' effects.
    scale = min(held.scale, fit.best.mixture.scale)
    strong_scale = _scale_of_strong_genes(specific, genes, data.mean, scale, tails)
    observed = statistics(specific.unwanted[:-1], white.directions.values, scale, strong_scale)
    p_value = chance.p_value(observed)
    kept = 0.0 if trusted or unwanted else share_kept(p_value, white.directions.rank)
    total = answers.total(specific, scale, kept, genes, white)

    correction = held.change[:-1] @ genes.w + held.change[-1]
    figures = {
        "noise_scale": held.scale / expected.scale,
        "broad_p_value": p_value,
        "broad_excess": chance.excess(observed),
        "tail_df": tails.typical,
        "overruled_probability": held.overruled,
        "overruled_by": np.sqrt(np.mean(correction**2 / specific.variance)),
        "leak_share": held.leak,
        "effective_controls": held.effective_controls,
    }
    if genes.control.any():
        figures["controls_responding"] = held.responding
        figures |= _control_figures(specific, max(held.scale - fit.best.mixture.scale, 0), genes, expected)
    if data.level_known and not trusted:
        total, specific = answers.with_level_kept(total, white), answers.with_level_kept(specific, white)
    return Contrast({"total": total, "specific": specific}, fit.converged, figures)


def _scale_of_strong_genes(specific: Answer, genes: GeneFacts, mean: Floats, scale: float, tails: Tails) -> float:
    if len(mean) <= _STRONG_GENES:
        return scale
    strong = mean >= np.partition(mean, -_STRONG_GENES)[-_STRONG_GENES]
    return fit_scale(specific.effect[strong], genes.s2[strong], genes.control[strong], tails.typical, scale)


def _control_figures(specific: Answer, added_scale: float, genes: GeneFacts, expected: Expected) -> dict[str, float]:
    control = genes.control
    # Judged by the other genes' noise, since controls that respond raise the scale and would hide behind it.
    z = specific.effect[control] / np.sqrt((specific.variance - added_scale * genes.s2)[control])
    p_values = 2 * reference.tail(np.abs(z), specific.df[control], specific.rare)
    return {
        "controls_outlying": float(np.mean(p_values < OUTLYING)),
        "controls_spread": float(np.mean((genes.y**2 / genes.s2)[control]) / expected.scale),
    }
