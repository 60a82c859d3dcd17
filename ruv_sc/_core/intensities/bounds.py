"""Equation 7: a feature that was seen on one side of a contrast and never on the other has a bound, not an estimate."""

import numpy as np
from scipy import special

from ruv_sc._core.intensities.detection import DetectionCurve
from ruv_sc._core.intensities.regression import Regression
from ruv_sc._core.stages import Floats

# Some features are harder to detect than their level says. That is taken to be half of the curve's variance.
_OWN_SHARE = 0.5
_OWN = np.linspace(-6, 6, 37)[:, None, None]  # the nodes of the integral over that, in standard deviations
_HALVINGS = 12
_USUAL_BOUND = 2.0  # the normal score at which a weak bound is matched
_ROUNDING = 1e-3  # of a cell's move with the contrast


def bounds(
    fit: Regression, contrast: Floats, features: np.ndarray, curve: DetectionCurve, variance: Floats, lowest: float
) -> tuple[Floats, Floats, Floats]:
    """Return the direction, estimate and standard error of an undetermined contrast; the direction is 0 if it has none.

    The estimate is the effect at which that side would go unseen half of the time, but it puts that side no lower than
    the `lowest` value of the data. The standard error gives a normal distribution the chance of that without an effect.
    """
    model, seen, covariance = fit.model, fit.seen[:, features], fit.covariance[features]
    along = covariance @ contrast
    along /= (along @ contrast)[:, None]
    move = model.columns @ along.T / model.root[:, None]  # of each mean, for a unit of effect
    moved = np.abs(move) > _ROUNDING * np.abs(move).max(axis=0)
    direction = ((move < 0) | ~moved).all(axis=0) * 1.0 - ((move > 0) | ~moved).all(axis=0)
    share = np.abs(model.columns @ contrast)[:, None] * ~moved
    direction *= (share * seen).sum(axis=0) > (0.5 + 1e-6) * share.sum(axis=0)  # most of the other side was seen
    estimate, se = np.full((2, len(features)), np.nan)
    if not (one := direction != 0).any():
        return direction, estimate, se

    features, seen, moved, drop = features[one], seen[:, one], moved[:, one], np.abs(move[:, one]) * moved[:, one]
    coef, sigma2 = fit.coef[:, features], variance[features]
    null = fit.mean[features] + model.columns @ (coef - along[one].T * (contrast @ coef)) / model.root[:, None]
    u, fall = curve.score(np.arange(len(seen))[:, None], null, sigma2 / model.root[:, None] ** 2)
    # The other samples show how hard this feature is to detect. The error of their mean is shared in the same way.
    own = _OWN_SHARE + (1 - _OWN_SHARE) * sigma2 * fall**2 / seen.sum(axis=0)
    scores, fall = (u + np.sqrt(own) * _OWN) / np.sqrt(1 - own), fall / np.sqrt(1 - own)
    telling = seen | ~fit.undetermined[:, features]
    belief = (special.log_ndtr(np.where(seen, -scores, scores)) * telling).sum(axis=1) - _OWN[:, 0] ** 2 / 2
    belief = special.log_softmax(belief, axis=0)
    rows = moved.any(axis=1)

    def surprise(size: Floats) -> Floats:
        """Return the normal score of the chance that the whole side goes unseen, at an effect of this size."""
        unseen = special.log_ndtr(scores[:, rows] + (fall * drop * size)[rows]) * moved[rows]
        return -special.ndtri_exp(np.minimum(np.logaddexp.reduce(belief + unseen.sum(axis=1)), -1e-12))

    def size_at(score: float, low: Floats, high: Floats) -> Floats:
        for _ in range(_HALVINGS):
            above = surprise(middle := (low + high) / 2) > score
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return (low + high) / 2

    side = (null * drop).sum(axis=0) / drop.sum(axis=0)
    zero, largest = np.zeros(len(side)), np.maximum(side - lowest, np.sqrt(sigma2)) / drop.max(axis=0)
    size, at_zero = size_at(0, zero, largest), surprise(zero)
    weak = (size - size_at(_USUAL_BOUND, -np.ptp(fit.mean) / drop.max(axis=0) - largest, zero)) / _USUAL_BOUND
    estimate[one] = direction[one] * size * (at_zero > 0)
    se[one] = np.where(at_zero > _USUAL_BOUND, size / np.maximum(at_zero, _USUAL_BOUND), weak)
    return direction, estimate, se
