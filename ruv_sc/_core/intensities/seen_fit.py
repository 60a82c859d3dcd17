"""Equation 6: from an estimator's answer on the stand-in values to what the seen values support."""

from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.inference import reference
from ruv_sc._core.inference.p_values import half_widths
from ruv_sc._core.stages import Effects, Floats, Mask


@dataclass(frozen=True)
class Variances:
    """Each feature's σ² as its seen values give it, and as its stand-in does."""

    n3: int  # the residual degrees of freedom of complete data
    df: Floats
    seen: Floats  # on `df`
    stand_in: Floats  # on `n3`
    prior: Floats

    def corrected(self, df: Floats) -> tuple[Floats, Floats]:
        """Return the factor on a variance that has `df` degrees of freedom on the stand-in, and those that are left."""
        # An estimator that allows for heavy tails reports fewer, and the prior is trusted no further than that.
        prior_df = np.maximum(df - self.n3, 0)

        def moderated(s2: Floats, own_df: Floats | int) -> Floats:
            share = own_df / (own_df + prior_df)
            return np.maximum(share * s2 + (1 - share) * self.prior, 1e-300)

        with np.errstate(divide="ignore"):  # the prior's may be infinite
            left = 1 / (1 / df + 1 / (self.df + prior_df) - 1 / (self.n3 + prior_df))
        return moderated(self.seen, self.df) / moderated(self.stand_in, self.n3), left


@dataclass(frozen=True)
class SeenFit:
    """What the missing values do to each test. Arrays are tests × features, unless they say otherwise.

    A complete feature is reported just as the estimator gives it.
    """

    incomplete: Mask  # features
    shift: Floats  # the seen values' estimate, less that from the stand-in; NaN if there is none
    inflation: Floats  # of the estimate's variance
    direction: Floats  # of an effect that has only a bound, and else 0
    bound_se: Floats  # of such an effect
    expected: Mask  # its side is likely to go unseen without any effect
    whole_term: Mask  # features; every direction of the term has an estimate
    term_df: int
    variances: tuple[Variances, ...] = ()  # for each test; with donors, those of the stratum that it lies in

    def adjusted(self, effect: Floats, genes: Mask | slice = slice(None)) -> Floats:
        """Return the seen values' estimates, less what an estimator has removed to arrive at this `effect`."""
        return effect + np.nan_to_num(self.shift[:, genes])

    def se_on_values(self, test: int, coef: Floats, se: Floats) -> Floats:
        """Return about the standard errors on the stand-in values that these reported ones were made from."""
        return se / np.sqrt(self.inflation[test])

    def reported(self, effects: Effects, level: float | None) -> Effects:
        """Return the estimates, standard errors and degrees of freedom of the seen values; at a `level`, intervals."""
        tests = zip(self.variances, effects.df, strict=True)
        factor, df = np.stack([each.corrected(df) for each, df in tests], axis=1)
        coef = effects.coef + self.shift
        # That a side went unseen cannot show that it is the higher one, whatever the estimator has removed.
        coef[expected := self.expected | (coef * self.direction < 0)] = 0
        se = np.where(self.direction == 0, effects.se * np.sqrt(self.inflation * factor), self.bound_se)
        se[np.isnan(coef + effects.se)] = np.nan

        # Without an estimate in every direction, F is at least what the largest t² makes it.
        joint_factor, f_df = self.variances[0].corrected(effects.f_df)
        least_f = np.fmax.reduce((coef / se) ** 2, axis=0) / self.term_df
        moved = effects.moved(coef, se, np.where(self.whole_term, effects.f_stat / joint_factor, least_f))
        moved = replace(moved, df=df, f_df=f_df, uninformed=np.isnan(self.shift), bounded=self.direction != 0)
        moved = moved if level is None else _with_intervals(moved, self, level)
        return _without_tests(moved, expected)


def _without_tests(effects: Effects, expected: Mask) -> Effects:
    """Return the effects with only the bound of a side that is `expected` to go unseen, for want of any effect too."""
    tails = effects.tails and (np.where(expected, np.nan, effects.tails[0]), *effects.tails[1:])
    return replace(effects, se=np.where(expected, np.nan, effects.se), tails=tails)


def _with_intervals(effects: Effects, own: SeenFit, level: float) -> Effects:
    """Return the effects with a t's intervals for the incomplete features. A bound's is open at its outer end."""
    half = half_widths(effects, level)
    low = np.where(own.direction < 0, -np.inf, effects.coef - half)
    high = np.where(own.direction > 0, np.inf, effects.coef + half)
    if effects.tails is None:
        return replace(effects, interval=(low, high))
    lfsr = reference.tail(np.abs(effects.coef / effects.se), effects.df)
    lfsr, low, high = np.where(own.incomplete, [lfsr, low, high], effects.tails)
    return replace(effects, tails=(lfsr, low, high))
