"""From estimates and standard errors to p-values, intervals and false discovery rates."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.inference import reference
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
    half = half_widths(effects, level)
    return effects.coef - half, effects.coef + half


def half_widths(effects: Effects, level: float) -> Floats:
    """Return half the length of each symmetric interval."""
    tests = zip(effects.df, effects.rare, strict=True)
    return np.array([reference.quantile(df, (1 + level) / 2, rare) for df, rare in tests]) * effects.se


def benjamini_hochberg(p_value: Floats, control: Mask) -> Floats:
    """Return p-values adjusted by Benjamini-Hochberg, over the genes that have one and are not controls."""
    # scipy.stats has this too, but importing it takes longer than most fits.
    tested = np.flatnonzero(~control & ~np.isnan(p_value))
    falling = tested[np.argsort(-p_value[tested])]
    adjusted = np.full(len(p_value), np.nan)
    adjusted[falling] = np.minimum.accumulate(p_value[falling] * len(tested) / np.arange(len(tested), 0, -1))
    return adjusted


def beyond(
    threshold: float, coef: Floats, se: Floats, df: Floats, interval: tuple[Floats, Floats], level: float, rare: float
) -> Floats:
    """Return the p-value of each estimate for the hypothesis that its true size is at most `threshold`, τ.

    This is TREAT (McCarthy & Smyth 2009). Of all true effects within ±τ, those at the ends make a large estimate most
    likely. With r(b) the statistic for the hypothesis that the size is b, and T from the reference distribution,

        p = P(T ≥ r(τ)) + P(T ≥ r(−τ)),

    which is uniform when the true effect is ±τ, and larger when it lies between. With a symmetric interval, r(b) is
    (|estimate| − b) / se. A skewed one gives r at four points, between which it is taken to be straight: it is 0 at the
    estimate, the reported statistic at 0, and the quantile at the interval's ends. So the three always agree.
    """
    size, (low, high), bound = np.abs(coef), interval, reference.quantile(df, (1 + level) / 2, rare)
    inner, outer = np.where(coef > 0, [coef - low, high - coef], [high - coef, coef - low])
    inner, outer = (np.where(arm > 0, arm, bound * se) for arm in (inner, outer))  # draws may all lie on one side
    # The known points on the side of zero, as distances from the estimate, and the statistic at each.
    (near, far), (at_near, at_far) = np.where(
        inner < size, [[inner, size], [bound, size / se]], [[size, inner], [size / se, bound]]
    )

    def statistic(distance: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):  # points that coincide, whose stretch is then not used
            between = at_near + (distance - near) * (at_far - at_near) / (far - near)
            stretches = [distance * bound / outer, distance * at_near / near, between]
        return np.select([distance <= 0, distance <= near, distance < far], stretches, distance * at_far / far)

    return np.minimum(sum(reference.tail(statistic(size - end), df, rare) for end in (threshold, -threshold)), 1)
