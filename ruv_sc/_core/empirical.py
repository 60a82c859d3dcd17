"""Empirical calibration: one noise scale c for each test, fitted to the estimates of all genes.

An estimate is its real effect plus √c · se · t. The effects are the adaptive method's mixture, and c has its prior and
its ceiling, since here too strong effects on most genes would pass for noise.
"""

from dataclasses import replace

import numpy as np

from ruv_sc._core.adaptive.ceiling import ceiling, dense_probability, dilution
from ruv_sc._core.adaptive.doubts import LIKELY, warn_of_strong_effects
from ruv_sc._core.adaptive.regression import LEAST_GENES, fit_scale
from ruv_sc._core.adaptive.tails import sample_weights
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import InputError

_MOST_DF = 30  # real noise has heavier tails than a normal, however many samples there are


def with_fitted_noise(data: Rotated, effects: Effects, reported: Mask) -> Effects:
    """`reported` marks the genes whose estimates mean something."""
    each = zip(data.contrasts, effects.coef, effects.se, effects.df, strict=True)
    scales, dense = np.array([_noise_scale(data, reported, *test) for test in each]).T
    if (dense > LIKELY).any():
        warn_of_strong_effects()
    return replace(
        effects,
        se=effects.se * np.sqrt(scales)[:, None],
        f_stat=effects.f_stat / scales.mean(),
        diagnostics={**effects.diagnostics, "calibration": np.sqrt(scales), "dense_probability": dense},
    )


def _noise_scale(
    data: Rotated, reported: Mask, contrast: Floats, coef: Floats, se: Floats, df: Floats
) -> tuple[float, float]:
    """c, and the chance that the effects are dense. If they are, the errors stay as they were."""
    known = reported & np.isfinite(coef) & (se > 0)
    if known.sum() < LEAST_GENES:
        raise InputError(
            f"calibrate='empirical' learns from many genes at once: it needs estimates for at least {LEAST_GENES}, "
            f"and there are {known.sum()}.",
            "Fit more genes, or leave calibrate= out.",
        )
    y, s2, control = coef[known], se[known] ** 2, data.control[known]
    tail_df = 1 / max(np.mean(1 / df[known]), 1 / _MOST_DF)
    fitted = fit_scale(y, s2, control, tail_df, expected_scale=1.0)
    peak = fitted * dilution(y, s2, control, data.mean[known], fitted, tail_df)
    dense = dense_probability(peak, ceiling(sample_weights(data, contrast), len(data.y3)))
    return fitted ** (1 - dense), dense
