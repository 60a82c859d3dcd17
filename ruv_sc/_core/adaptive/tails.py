"""Step 2: the t distribution whose far tail matches the statistics of shuffled designs."""

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats

_AREAS = np.array([0.32, 0.001])  # two-sided: one standard deviation, and where discoveries are made
_STATISTICS = 60_000  # enough for 60 beyond the far quantile
_LEAST_DF = 2.5


def density(z2: Floats, df: float) -> Floats:
    """The t density at the root of `z2`, up to a factor that depends on `df` alone."""
    out = np.log1p(z2 / df)
    out *= -(df + 1) / 2
    return np.exp(np.maximum(out, -300, out=out), out=out)


def draw_scores(data: Rotated, rng: np.random.Generator) -> Floats:
    """Standard normal scores, samples × shuffles."""
    count = int(np.clip(_STATISTICS // data.y.shape[1], 40, 400))
    return rng.standard_normal((len(data.rotation.x), count))


def shuffle(data: Rotated, white: Whitened, direction: Floats, scores: Floats) -> Floats:
    """Shuffled copies of the contrast `direction @ y2`, as columns of weights over the samples scaled by √w.

    Each copy deals the contrast's own weights out by the ranks of random scores from which the nuisance terms have
    been removed. That is a free permutation without nuisance terms, and a swap within pairs in a paired design.
    """
    rotation, k2 = data.rotation, data.rotation.k2
    root = rotation.root_weights[:, None]

    # The data, not the caller, fix the contrast's sign and which sample gets which score.
    profile = data.y @ (1 / np.sqrt(white.s2))
    own = np.zeros(len(profile))
    own[:k2] = direction if direction @ profile[:k2] >= 0 else -direction
    weights, key = (root * rotation.unrotate(np.c_[own, profile + np.linalg.norm(profile) * own / np.e])).T
    scores = root * rotation.unrotate(rotation.rotate(scores[_ranks(key)]))
    return np.sort(weights)[_ranks(scores)]


def tail_df(data: Rotated, white: Whitened, shuffles: Floats) -> float:
    """The degrees of freedom that give the shuffles' ratio of a far quantile to a near one."""
    most = float(np.clip(white.df, _LEAST_DF + 0.1, 500))
    rows = white.vectors.T @ data.rotation.rotate(shuffles / data.rotation.root_weights[:, None])[data.rotation.k2 :]
    rows = rows[:, (rows**2).sum(axis=0) > 1e-9].T / np.sqrt(white.values)  # some shuffles give the design back
    if not len(rows):
        return most
    u2 = (rows / np.linalg.norm(rows, axis=1, keepdims=True) @ white.w) ** 2
    # A shuffle's own direction is taken out of the variance, as the real contrast is not in it either.
    total = white.pooled * white.df
    u2 /= np.maximum(total - u2, 1e-9 * total)
    u2 *= white.pooled / white.s2
    beyond = u2.ravel()
    quantiles = []
    for count in np.ceil(_AREAS * u2.size).astype(int):
        beyond.partition(-count)
        beyond = beyond[-count:]
        quantiles.append(beyond[0])
    near, far = quantiles
    if near <= 1e-12 * far:
        return _LEAST_DF
    candidates = np.geomspace(most, _LEAST_DF, 16)
    ratios = special.stdtrit(candidates, _AREAS[1] / 2) / special.stdtrit(candidates, _AREAS[0] / 2)
    return float(1 / np.interp(np.log(far / near) / 2, np.log(ratios), 1 / candidates))


def _ranks(a: Floats) -> np.ndarray:
    return a.argsort(axis=0).argsort(axis=0)
