"""Step 1: the samples' covariance and the genes' scales, each estimated given the other."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.moderation import _trend, moderate
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError

_ROUNDS = 4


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

    @property
    def expected_scale(self) -> float:
        """The c of a contrast that is like those between replicates: what the other rows cannot predict of it."""
        return float(1 / np.mean(1 / self.values))

    @property
    def expected_slopes(self) -> Floats:
        """The variances of such a contrast's slopes on the rows of `w`."""
        return self.values / len(self.values)


def whiten(y3: Floats, mean: Floats) -> Whitened:
    """Whiten the residual rows. The genes' variances are moderated towards a trend along `mean`."""
    pooled = moderate(_mean_squares(y3), len(y3))[0]
    for remaining in reversed(range(_ROUNDS)):
        level = y3 @ (1 / pooled) / (1 / pooled).sum()
        root = np.sqrt(pooled)
        scaled = y3 - level[:, None]
        scaled /= root
        values, vectors = np.linalg.eigh(scaled @ scaled.T / len(pooled))
        keep = values > 1e-10 * max(values[-1], 1e-10)  # duplicate samples leave directions without variance
        if not keep.any():
            raise InputError(
                "The replicates differ by no more than a constant, so the adaptive method has no noise to learn from. "
                "Check that the samples are not copies of each other."
            )
        values, vectors = values[keep] / values[keep].mean(), vectors[:, keep]
        w = (vectors / np.sqrt(values)).T @ scaled
        w *= root
        pooled, df = moderate(_mean_squares(w), len(w), None if remaining else mean)

    # What the regression leaves lies mostly along the weak directions. Their share of a gene's variance follows its
    # mean: counting noise fills them, while strongly expressed genes vary along the factors.
    weak = np.einsum("i,ij,ij->j", 1 / values / (1 / values).sum(), w, w)
    floor = 0.01 * pooled
    share = _trend(mean, (weak + floor) / (_mean_squares(w) + floor))[0]
    return Whitened(w, level, values, vectors, pooled, float(min(df[0], 1e4)), pooled * np.maximum(share, 0.1))


def _mean_squares(a: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, a) / len(a)
