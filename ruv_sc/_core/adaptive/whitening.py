"""Step 1: the samples' covariance and the genes' scales, each estimated given the other."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.moderation import moderate
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError

_ROUNDS = 5


@dataclass(frozen=True)
class Whitened:
    """Y3, centred across genes, is `vectors * sqrt(values) @ w`. Column j of `w` has variance `s2[j]`."""

    w: Floats  # rank × p
    s2: Floats  # p
    df: float  # of s2, its prior's included
    values: Floats  # rank; descending
    vectors: Floats  # n3 × rank


def whiten(y3: Floats, mean: Floats) -> Whitened:
    s2 = moderate(np.einsum("ij,ij->j", y3, y3) / len(y3), len(y3), mean)[0]
    for _ in range(_ROUNDS):
        centred = y3 - (y3 @ (1 / s2) / (1 / s2).sum())[:, None]
        scaled = centred / np.sqrt(s2)
        values, vectors = np.linalg.eigh(scaled @ scaled.T / len(s2))
        keep = np.flatnonzero(values > 1e-10 * max(values[-1], 1e-10))[::-1]
        if not len(keep):
            raise InputError("The replicates do not differ, so there is no noise to measure. Check the samples.")
        values, vectors = values[keep] / values[keep].mean(), vectors[:, keep]
        w = (vectors / np.sqrt(values)).T @ centred
        s2, df = moderate(np.einsum("ij,ij->j", w, w) / len(w), len(w), mean)
    return Whitened(w, s2, float(min(df[0], 1e4)), values, vectors)
