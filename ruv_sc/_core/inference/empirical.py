"""Empirical calibration: one noise scale c for each test, fitted to the estimates of all genes.

    estimate[j] = real effect[j] + a + √c se[j] t[j]

The effects are the adaptive method's mixture. a is an error common to all genes, which few controls leave; it is not
taken out, but counts as noise. c has a ceiling, which is how much noisier than replicates unwanted variation can make a
contrast. Beyond it the fit had no genes without an effect to learn from, and has taken real effects for noise. Then
only the controls can tell c, and as they may respond, only within bounds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.across_genes import LEAST_GENES, Expected, GeneFacts, fit_scale, most_expressed, regress
from ruv_sc._core.adaptive.tails import contrast_weights
from ruv_sc._core.inference.reference import equivalent_df
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS, control_effects
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import InputError, Notice, warn
from ruv_sc._notices import estimation as notices

_MOST_DF = 30  # real noise has heavier tails than a normal, however many samples there are
_LEFT_OVER = 1.5  # a few factors leave more noise behind than all of them, for which the ceiling was set
_MOST_EXCESS = 2.0  # unwanted variation often doubles the noise; controls that show more are taken to respond
_SWAMPING = 2.0  # a common error of this many times the typical variance leaves hardly any call

# In random splits of real samples, log c has a variance of about 0.03 + 0.8/n3. One in a hundred is 2.3 SD above.
_LEAST_LOG_VARIANCE, _LOG_VARIANCE_PER_ROW, _RARE = 0.03, 0.8, 2.3
# A batch that follows the groups adds to c in proportion to the samples. It may have this much of a sample's variance.
_BATCH_SHARE = 0.4
# A doubling is common at any size. With few samples, threefold is where unwanted variation ends and treatments begin.
_LOWEST, _WITH_FEW_SAMPLES = 2.0, 3.0
_BLUR = 1.2  # the ceiling is itself known only to within this factor
LIKELY = 0.25  # from this chance on, taking the noise for real effects moves the results enough to be named
_TELLING_SHARE, _LEAST_TELLING = 1 / 4, 1000  # the most expressed genes; the figures above are for the top 1,000


@dataclass(frozen=True)
class _Noise:
    scale: float  # c
    common: float  # a², or 0 for a shift that is real
    dense: float  # the chance that the fitted noise was real effects
    swamped: bool  # by the common error


def with_fitted_noise(data: Rotated, effects: Effects, reported: Mask, expected: float) -> Effects:
    """Return the effects, calibrated on the `reported` genes. `expected` is c if the method's model holds."""
    df = np.minimum(effects.df, _MOST_DF)
    q = 0 if effects.factors is None else effects.factors.shape[1]
    tests = zip(data.contrasts, effects.coef, effects.se, df, strict=True)
    found = [_noise(data, q, reported, expected, *test) for test in tests]
    dense = np.array([noise.dense for noise in found])
    if (dense > LIKELY).any():
        warn(notices.dense_effects())
    if any(noise.swamped for noise in found):
        warn(notices.common_shift())
    se = np.sqrt([noise.scale * own**2 + noise.common for noise, own in zip(found, effects.se, strict=True)])
    widening = se / effects.se
    return replace(
        effects,
        se=se,
        df=equivalent_df(df, effects.coef / se),
        f_stat=effects.f_stat / (widening**2).mean(axis=0),
        f_df=np.minimum(effects.f_df, _MOST_DF),
        diagnostics={**effects.diagnostics, "calibration": np.nanmedian(widening, axis=1), "dense_probability": dense},
    )


def _noise(
    data: Rotated, q: int, reported: Mask, expected: float, contrast: Floats, coef: Floats, se: Floats, df: Floats
) -> _Noise:
    known = reported & np.isfinite(coef) & (se > 0)
    if (count := known.sum()) < LEAST_GENES:
        raise InputError(
            f"calibrate='empirical' learns from many genes at once: it needs estimates for at least {LEAST_GENES}, "
            f"and there are {count}.",
            "Fit more genes, or leave calibrate= out.",
            notice=Notice("too-few-genes"),
        )
    # The controls are not pinned: the method has been fitted to them, so they are quieter than other genes.
    genes = GeneFacts(coef[known], np.empty((0, count)), np.ones((1, count)), se[known] ** 2, np.zeros(count, bool))
    tail_df = float(1 / np.mean(1 / df[known]))
    fit = regress(genes, Expected(expected, np.empty(0), sparse=False), tail_df)
    scale, common = fit.best.mixture.scale, fit.best.levels[0] ** 2

    limit = _LEFT_OVER * expected * _ceiling(contrast_weights(data, contrast), len(data.y3))
    peak = scale * _dilution(fit.residual, genes.s2, genes.control, data.mean[known], scale, tail_df)
    dense, shifted = _dense_probability(peak, limit), _dense_probability(common / genes.typical, limit)
    if dense:
        scale = scale ** (1 - dense) * (expected * _excess_of_controls(data, contrast, q)) ** dense
    common *= 1 - max(dense, shifted)
    return _Noise(scale, common, dense, common > _SWAMPING * scale * genes.typical)


def _excess_of_controls(data: Rotated, contrast: Floats, q: int) -> float:
    """Return the controls' variance in this contrast beside q factors, over that which the replicates predict."""
    if data.control.sum() < LEAST_CONTROLS or not data.y3[:, data.control].any():
        return 1.0
    found = control_effects(replace(data, contrasts=contrast[None]), min(q, len(data.y3) - 1))[0]
    spread = np.median(np.abs(found.effect[data.control]) / found.se) / special.stdtrit(found.df, 0.75)
    return float(np.clip(spread**2, 1, _MOST_EXCESS))


def _ceiling(weights: Floats, n3: int) -> float:
    """Return the ceiling on the noise scale of the contrast with these sample `weights`."""
    by_chance = np.exp(_RARE * np.sqrt(_LEAST_LOG_VARIANCE + _LOG_VARIANCE_PER_ROW / n3))
    samples = np.abs(weights).sum() ** 2 / (weights @ weights)  # for two equal groups, the number in both
    by_batch = max(_BATCH_SHARE * samples, _WITH_FEW_SAMPLES)
    return float(max(min(by_chance, by_batch), _LOWEST))


def _dilution(residual: Floats, s2: Floats, control: Mask, mean: Floats, scale: float, df: float) -> float:
    """Return c in the most expressed genes over `scale`. In the others, counting noise hides effects."""
    count = max(int(_TELLING_SHARE * len(mean)), _LEAST_TELLING)
    if count >= len(mean):
        return 1.0
    telling, z2 = most_expressed(mean, count), residual**2 / s2
    if np.median(z2[telling]) < _BLUR * np.median(z2):  # sparse effects raise this ratio too, so c's is smaller still
        return 1.0
    return max(fit_scale(residual[telling], s2[telling], control[telling], df, scale) / scale, 1.0)


def _dense_probability(noise_scale: float, limit: float) -> float:
    """Return the chance that the true ceiling lies under this `noise_scale`."""
    return float(np.clip((1 + np.log(noise_scale / limit) / np.log(_BLUR)) / 2, 0, 1))
