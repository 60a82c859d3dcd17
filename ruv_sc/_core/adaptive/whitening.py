"""Step 1: the samples' covariance and the genes' scales, each estimated given the other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruv_sc._core.linalg import column_squares
from ruv_sc._core.moderation import floored, moderate, spline_trend
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError

_ROUNDS = 3

# The priors that tie a contrast to the replicates are t distributions on a log scale. Their tails are heavy, because
# a confounded design departs far from them.
PRIOR_DF = 3
SCALE_SPREAD = 0.5


@dataclass(frozen=True)
class Whitened:
    """Y3 is `level[:, None] + vectors * sqrt(values) @ w`. The rows of `w` are uncorrelated, with mean zero."""

    w: Floats  # rank × p
    level: Floats  # n3; what a row has in common across genes, such as depth
    values: Floats  # rank; eigenvalues of the samples' covariance, with mean 1
    vectors: Floats  # n3 × rank
    pooled: Floats  # p; the moderated variance of a column of w
    df: float  # of `pooled`, its prior's included
    s2: Floats  # p; a gene's noise variance, up to the scale c that each contrast has of its own

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.s2))

    @cached_property
    def expected_scale(self) -> float:
        """The c of a contrast that is like those between replicates: what the other rows cannot predict of it."""
        return float(1 / np.mean(1 / self.values))

    @cached_property
    def expected_slopes(self) -> Floats:
        """The variances of such a contrast's slopes on the rows of `w`."""
        return self.values / len(self.values)

    def scale_surprise(self, scale: Floats | float, strength: Floats | float) -> Floats:
        """How far c is above expectation, in spreads. Slopes of `strength` times the usual variance raise it too."""
        return np.asarray(np.log(2 * scale / self.expected_scale / (1 + strength)) / SCALE_SPREAD)


def whiten(y3: Floats, mean: Floats) -> Whitened:
    """Whiten the residual rows. The genes' variances are moderated towards a trend along `mean`."""
    raw = column_squares(y3 - y3.mean(axis=1, keepdims=True)) / len(y3)
    for _ in range(_ROUNDS):
        precision = 1 / floored(moderate(raw, len(y3))[0])
        level = y3 @ precision / precision.sum()
        root = np.sqrt(precision)
        scaled = y3 - level[:, None]
        scaled *= root
        values, vectors = np.linalg.eigh(scaled @ scaled.T / len(raw))
        keep = values > 1e-10 * max(values[-1], 1e-10)  # duplicate samples leave directions without variance
        if not keep.any():
            raise InputError(
                "The replicates differ by no more than a constant, so the adaptive method has no noise to learn from. "
                "Check that the samples are not copies of each other."
            )
        values, vectors = values[keep] / values[keep].mean(), vectors[:, keep]
        w = (vectors / np.sqrt(values)).T @ scaled
        w /= root
        raw = column_squares(w) / len(w)

    # What the regression leaves lies mostly along the weak directions. Their share of a gene's variance follows its
    # mean too: counting noise fills them, while strongly expressed genes vary along the factors.
    raw = floored(raw)
    weak = np.einsum("i,ij,ij->j", 1 / values / (1 / values).sum(), w, w) / raw
    both = np.stack([np.log(raw), weak], axis=1)
    centre = both.mean(axis=0)
    log_trend, weak_trend = (centre + np.broadcast_to(spline_trend(mean, both - centre)[0], both.shape)).T
    pooled, df = moderate(raw / np.exp(log_trend), len(w))
    pooled *= np.exp(log_trend)
    return Whitened(w, level, values, vectors, pooled, min(float(df[0]), 1e4), pooled * np.maximum(weak_trend, 0.1))
