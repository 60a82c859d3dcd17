"""From counts to values, sample weights, and the stretch that turns effects on the values into log fold changes."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.count_scale.lopsided import find_lopsided, least_variance
from ruv_sc._core.count_scale.regression import PSEUDO, improve, log_ratio, orthonormal, response
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats, Mask

_BLOCK = 2**15  # values that are worked on at once, so that they stay in the cache
_MOST_STRETCH = 5.0  # which is reached only where the samples that a test compares have under one count each
_LARGE_EFFECT = 2.0  # beyond it the lower side runs out of counts, and its bias stops growing
_LEAST_EFFECT = 1e-5  # a smaller one would leave the stretch to rounding error


def sample_weights(size: Floats, means: Floats) -> Floats:
    """Equation 4: each sample's precision at a typical gene, among those that have counts enough to test."""
    testable = means[means >= 1]
    return response(size * (np.median(testable) if len(testable) else 1))


@dataclass(frozen=True)
class CountModel:
    """What all genes share."""

    size: Floats  # n
    given: Floats  # n; the user's weights
    basis: Floats  # n × k; the design, orthonormal under them
    estimators: Floats  # tests × n; a: weighted least squares estimates a test as aᵀ times the values
    directions: Floats  # tests × n; d: the smallest change of the values that moves that estimate by 1
    exposure: Floats  # tests; N: the samples of mean depth that a test rests on, which is n for two like groups
    lopsided: Mask  # tests; those that equation 8 applies to

    @classmethod
    def of(
        cls, size: Floats, given: Floats, weights: Floats, x: Floats, contrasts: Floats, *, any_empty: bool = False
    ) -> "CountModel":
        """`weights` are those of the fit, and `contrasts` weigh the last columns of the design `x`."""
        root, k2 = np.sqrt(weights), contrasts.shape[1]
        q, r = np.linalg.qr(x * root[:, None])
        a = np.linalg.solve(r[-k2:, -k2:].T, contrasts.T).T @ q[:, -k2:].T * root
        d = a / weights / (a**2 / weights).sum(axis=1, keepdims=True)
        exposure = np.abs(a).sum(axis=1) / (a * d * np.abs(a) / size).sum(axis=1)
        lopsided = find_lopsided(a, size, weights, leverage=(q**2).sum(axis=1)) | any_empty
        return cls(size, given, orthonormal(x, given), a, d, exposure, lopsided)


@dataclass(frozen=True)
class WayBack:
    """From effects on the values to those that are reported. Each is tests × genes."""

    stretch: Floats  # equation 5: the factor on all that is in the units of an effect
    scarcity: Floats  # equation 7; see `Effects`
    least_se: Floats  # equation 8, as reported; 0 for a test that is not lopsided

    def of_genes(self, genes: Mask) -> "WayBack":
        return WayBack(self.stretch[:, genes], self.scarcity[:, genes], self.least_se[:, genes])


def to_values(
    y: Floats, genes: Mask, offsets: Floats | None, model: CountModel, *, even: bool, pooled: float = 1.0
) -> WayBack:
    """Turn these genes of `y` into values, in place, and return the way back for all genes.

    `even` makes weak genes vary about as much as strong ones, so that they do not decide a factor analysis.
    `pooled` samples are averaged into each row of that analysis, where their counts add up.
    """
    stretch, width = np.ones((len(model.estimators), y.shape[1])), max(_BLOCK // len(y), 64)
    scarcity, least_se = np.zeros((2, *stretch.shape))
    for start in range(0, y.shape[1], width):
        block = slice(start, start + width)
        own = block if genes[block].all() else start + np.flatnonzero(genes[block])
        counts, unit = np.array(y[:, own], order="C"), model.size[:, None]
        if offsets is not None:
            unit = unit * offsets[:, own]
        mean = model.given @ counts / (model.given @ unit)
        flat = unit * mean
        mu = improve(counts, flat, model.basis, model.given)
        fitted, residual = mu / unit, log_ratio(counts, mu)
        # Equation 3: what the design explains is taken at the mean depth, and the rest at the sample's own.
        shrink = response(pooled * mean) if even else 1.0
        values = log_ratio(fitted, mean) / response(mean) + residual / response(flat)
        # Moderation reads the mean count off the values. The fitted one has no ties for the genes' order to break.
        level = np.log(mu.sum(axis=0) / unit.sum(axis=0))
        y[:, own] = (level + shrink * (values - values.mean(axis=0))) / np.log(2)
        stretch[:, own], scarcity[:, own] = _stretch(fitted, mean, _bias(residual, response(mu), mean, model), model)
        if model.lopsided.any():
            least = model.lopsided[:, None] * least_variance(counts, flat, values, model.estimators)
            least_se[:, own] = stretch[:, own] * np.sqrt(least) / np.log(2)
        stretch[:, own] /= shrink
    return WayBack(stretch, scarcity, least_se)


def _stretch(fitted: Floats, mean: Floats, bias: Floats, model: CountModel) -> tuple[Floats, Floats]:
    """Equation 5: a test's fitted effect δ, over the change in its estimate from the values when δ is taken out.

    And V of equation 7: the counting variance that δ adds, by leaving its lower side few counts. Each is tests × genes.
    """
    fitted = np.maximum(fitted, np.minimum(1 / len(fitted), mean / 4))  # for zeros: half a count in half of the samples
    stretch, scarcity = np.empty((2, len(model.estimators), len(mean)))
    effects = model.estimators @ np.log(fitted)
    for test, (a, d, effect) in enumerate(zip(model.estimators, model.directions, effects, strict=True)):
        least = _LEAST_EFFECT / np.abs(d).max()
        effect[np.abs(effect) < least] = least
        change = np.exp(np.outer(d, effect))
        without, counting = fitted / change, a**2 / model.size
        scarcity[test] = (counting @ (1 / change) * (model.size @ change) / model.size.sum() - counting.sum()) / mean
        unbiased = effect / (1 + bias[test] / (1 + (effect / _LARGE_EFFECT) ** 2))
        stretch[test] = unbiased * response(mean) / (a @ log_ratio(fitted, without))
    return np.minimum(stretch, _MOST_STRETCH), np.maximum(scarcity, 0) / np.log(2) ** 2


def _bias(residual: Floats, slope: Floats, mean: Floats, model: CountModel) -> Floats:
    """Equation 6: the share by which a small effect is overstated, for few counts and for a dispersion under 1/c."""
    n, k = model.basis.shape
    excess = (column_squares(residual) * n / (n - k) - slope.sum(axis=0) / PSEUDO) / column_squares(slope)  # φ − 1/c
    r = response(mean)
    return 1 / np.outer(model.exposure, mean) - np.clip(excess, -1 / PSEUDO, 1 / PSEUDO) * r * (1 - r) / 2
