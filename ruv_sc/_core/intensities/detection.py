"""Equations 2 and 3: the detection curve, and what a missing value says of its mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.count_scale.size_factors import spread_over
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.intensities.normalisation import seen_mean
from ruv_sc._core.stages import Floats, Mask

_ENOUGH_VALUES, _LEAST_FEATURES = 50_000, 300  # they know a sample's share of missing values to within 0.03
_SAMPLES_DIFFER = 3.0  # the prior standard deviation of aᵢ; it only keeps a sample without missing values finite
_STEEPEST = 5.0  # b times a typical σ; a steeper curve is a sharp limit for all purposes
_MOST_STEPS, _SETTLED = 25, 0.02


def log_normal_slopes(u: Floats) -> tuple[Floats, Floats]:
    """Return the first derivative of log Φ(u), and minus the second."""
    first = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(u, 30) / np.sqrt(2))
    return first, first * (first + u)


@dataclass(frozen=True)
class DetectionCurve:
    intercepts: Floats  # aᵢ
    slope: float  # b; 0 if values go missing whatever their size

    def score(self, rows: np.ndarray, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return u of equation 3, for which Φ(u) is the chance of going missing, and its fall for a unit of `mean`."""
        widening = np.sqrt(1 + self.slope**2 * variance)
        return -(self.intercepts[rows] + self.slope * mean) / widening, self.slope / widening


def fit_curve(y: Floats, features: Mask, loading: Floats) -> DetectionCurve:
    """Return the curve of greatest likelihood for normalised values. Each feature has one mean for all samples."""
    n, repeated = len(y), features & (np.count_nonzero(~np.isnan(y), axis=0) > 1)
    if not repeated.any():
        return DetectionCurve(np.zeros(n), 0.0)
    y = y.compress(spread_over(seen_mean(y), repeated, max(_ENOUGH_VALUES // n, _LEAST_FEATURES)), axis=1)
    seen, centre = ~np.isnan(y), float(np.nanmean(y))
    y = y - centre  # so that the intercepts and the slope are hardly correlated
    n_seen, observed_mean = seen.sum(axis=0), seen_mean(y)
    variance = floored(moderate(np.nansum((y - observed_mean) ** 2, axis=0) / (n_seen - 1), n_seen - 1.0)[0])
    steepest = _STEEPEST / np.sqrt(np.median(variance))

    # A seen value is known exactly, and a missing one only by its mean and variance.
    sign, doubt, mean = np.where(seen, 1.0, -1.0), np.where(seen, 0, variance), observed_mean
    a, b = np.full(n, special.ndtri(seen.mean().clip(0.01, 0.99))), 0.0
    for _ in range(_MOST_STEPS):
        measured, widening = np.where(seen, y, mean) + loading[:, None], np.sqrt(1 + b**2 * doubt)
        probit = (a[:, None] + b * measured) / widening
        first, second = log_normal_slopes(sign * probit)
        step_a, step_b = _newton_step(a, 1 / widening, (measured - probit * b * doubt / widening) / widening,
                                      sign * first, second, (-b, steepest - b))  # fmt: skip
        fall = np.where(seen, 0, b / widening)
        gradient = n_seen * (observed_mean - mean) / variance - (fall * first).sum(axis=0)
        mean = mean + gradient / (n_seen / variance + (fall**2 * second).sum(axis=0))
        a, b = a + step_a, b + step_b
        if max(np.abs(step_a).mean(), abs(step_b)) < _SETTLED * max(b, 1):
            break
    return DetectionCurve(a + b * (loading - centre), b)


def _newton_step(
    a: Floats, by_a: Floats, by_b: Floats, first: Floats, second: Floats, limits: tuple[float, float]
) -> tuple[Floats, float]:
    """Return the step of the intercepts and the slope, from the probit's derivatives by each of them."""
    prior = 1 / _SAMPLES_DIFFER**2
    gradient_a, curvature_a = (
        (first * by_a).sum(axis=1) - prior * (a - a.mean()),
        (second * by_a**2).sum(axis=1) + prior,
    )
    mixed = (second * by_a * by_b).sum(axis=1)
    gradient_b = (first * by_b).sum() - mixed @ (gradient_a / curvature_a)
    curvature_b = (second * by_b**2).sum() - mixed @ (mixed / curvature_a)
    step_b = float(np.clip(gradient_b / (curvature_b + prior), *limits))
    return (gradient_a - mixed * step_b) / curvature_a, step_b
