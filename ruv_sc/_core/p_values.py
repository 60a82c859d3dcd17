"""From estimates and standard errors to p-values, intervals and false discovery rates."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core import reference
from ruv_sc._core.stages import Effects, Floats, Mask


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
        lfsr = reference.tail(np.abs(effects.coef / effects.se), effects.df, effects.rare[:, None])
        low, high = effects.interval or _symmetric_interval(effects, level)
    else:
        lfsr, low, high = effects.tails
    return Significance(2 * lfsr, np.array([benjamini_hochberg(2 * row, control) for row in lfsr]), lfsr, low, high)


def _symmetric_interval(effects: Effects, level: float) -> tuple[Floats, Floats]:
    tests = zip(effects.df, effects.rare, strict=True)
    half = np.array([reference.quantile(df, (1 + level) / 2, rare) for df, rare in tests]) * effects.se
    return effects.coef - half, effects.coef + half


def benjamini_hochberg(p_value: Floats, control: Mask) -> Floats:
    """Benjamini-Hochberg over the genes that have a p-value and are not controls."""
    # scipy.stats has this too, but importing it takes longer than most fits.
    tested = np.flatnonzero(~control & ~np.isnan(p_value))
    falling = tested[np.argsort(-p_value[tested])]
    adjusted = np.full(len(p_value), np.nan)
    adjusted[falling] = np.minimum.accumulate(p_value[falling] * len(tested) / np.arange(len(tested), 0, -1))
    return adjusted
