"""From estimates and standard errors to p-values, intervals and false discovery rates."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core import reference
from ruv_sc._core.stages import Effects, Floats, Mask

_MOST_WIDENING = 3.0  # beyond it one side has no counts, and the far end of an interval says nothing


@dataclass(frozen=True)
class Significance:
    """Each tests × p."""

    p_value: Floats
    adj_p_value: Floats
    lfsr: Floats
    ci_low: Floats
    ci_high: Floats


def significance(effects: Effects, control: Mask, level: float) -> Significance:
    if effects.tails is None:
        lfsr = reference.tail(np.abs(effects.coef / effects.se), effects.df, effects.rare)
        half = reference.quantile(effects.df, (1 + level) / 2, effects.rare) * effects.se
        low, high = effects.coef - half, effects.coef + half
    else:
        lfsr, low, high = effects.tails
    if effects.scarcity is not None:
        # About half of it is in the standard error already, through the stretch and the gene's own residuals.
        power = np.minimum(np.sqrt(1 + effects.scarcity / (2 * effects.se**2)), _MOST_WIDENING)
        low, high = (_widened(end, effects.coef, power) for end in (low, high))
    return Significance(2 * lfsr, np.array([benjamini_hochberg(2 * row, control) for row in lfsr]), lfsr, low, high)


def _widened(end: Floats, coef: Floats, power: Floats) -> Floats:
    """Equation 7 of the count scale. An end keeps its sign, so the interval still agrees with the p-value."""
    ratio = np.divide(end, coef, out=np.ones_like(end), where=coef != 0)
    return end * np.minimum(np.abs(ratio) ** (power - 1), _MOST_WIDENING)


def benjamini_hochberg(p_value: Floats, control: Mask) -> Floats:
    """Benjamini-Hochberg over the genes that have a p-value and are not controls."""
    # scipy.stats has this too, but importing it takes longer than most fits.
    tested = np.flatnonzero(~control & ~np.isnan(p_value))
    falling = tested[np.argsort(-p_value[tested])]
    adjusted = np.full(len(p_value), np.nan)
    adjusted[falling] = np.minimum.accumulate(p_value[falling] * len(tested) / np.arange(len(tested), 0, -1))
    return adjusted
