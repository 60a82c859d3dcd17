"""The test for an effect beyond a threshold τ: TREAT (McCarthy & Smyth 2009).

Of all true effects within ±τ, those at the ends make a large estimate b most likely. So with T from the
reference distribution,

    p = P(|τ + se T| ≥ |b|) = P(T ≥ (|b| − τ) / se) + P(T ≥ (|b| + τ) / se),

which is uniform when the true effect is ±τ, and larger when it lies between.
"""

import numpy as np

from ruv_sc._core import reference
from ruv_sc._core.stages import Floats


def beyond(threshold: float, coef: Floats, se: Floats, df: Floats, rare: reference.Share = 0.0) -> Floats:
    size = np.abs(coef)
    return np.minimum(
        reference.tail((size - threshold) / se, df, rare) + reference.tail((size + threshold) / se, df, rare), 1
    )


def se_towards_zero(coef: Floats, low: Floats, high: Floats, df: Floats, level: float, rare: Floats) -> Floats:
    """The standard error that the interval's inner arm implies. It differs from `se` only if the interval is skewed."""
    arm = np.where(coef > 0, coef - low, high - coef)
    return arm / reference.quantile(df, (1 + level) / 2, rare)
