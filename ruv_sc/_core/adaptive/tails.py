"""Step 2: tails that are as heavy as those of shuffled designs (equation 3)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats

_NEAR = 0.32  # the two-sided area beyond one standard deviation, which fixes the scale
_FAR = np.array([1e-3, 2e-4])  # where discoveries are made when they are many, and when they are few
_STATISTICS = 150_000  # enough for 30 beyond the farthest area
_LEAST_SHUFFLES, _MOST_SHUFFLES = 20, 400  # for an outlying sample to fall on both sides; beyond it, they repeat
_LARGEST = 0.01  # the share of statistics that can lie in a far tail, whatever their gene's degrees of freedom
_FOR_THE_SCALE = 10_000  # statistics that give the near quantile to 1%
_LEAST_DF = 2.5  # a t needs more than 2 to have a variance
_EXCESSES = np.r_[0, np.geomspace(1 / 200, 1 / _LEAST_DF, 12)]  # tried in turn
# Shuffles see only the directions in which replicates differ. A real contrast has others too, the more the fewer rows
# there are, so its excess is at least this over their number.
_UNSEEN = 0.05


@dataclass(frozen=True)
class Tails:
    df: Floats  # p
    typical: float  # the degrees of freedom of a gene picked at random


def draw_scores(data: Rotated, rng: np.random.Generator) -> Floats:
    """Return standard normal scores, samples × shuffles."""
    count = int(np.clip(_STATISTICS // data.y.shape[1], _LEAST_SHUFFLES, _MOST_SHUFFLES))
    return rng.standard_normal((len(data.rotation.x), count))


def contrast_weights(data: Rotated, direction: Floats) -> Floats:
    """Return the contrast `direction @ y2`, as weights over the samples scaled by √w."""
    rows = np.zeros((len(data.y), 1))
    rows[: len(direction), 0] = direction
    return data.rotation.root_weights * data.rotation.unrotate(rows)[:, 0]


def shuffle(data: Rotated, white: Whitened, direction: Floats, scores: Floats) -> Floats:
    """Return shuffled copies of the contrast's `contrast_weights`, as columns.

    Each copy deals the weights out by the ranks of random scores from which the nuisance terms have been removed. That
    is a free permutation without nuisance terms, and a swap within pairs in a paired design.
    """
    rotation, root = data.rotation, data.rotation.root_weights[:, None]

    # The data, not the caller, fix the contrast's sign and which sample gets which score. A multiple of the contrast
    # breaks the ties between copies of a sample; it is irrational, so that it makes no new ones.
    profile = data.y @ (1 / np.sqrt(white.s2))
    weights = contrast_weights(data, direction if direction @ profile[: rotation.k2] >= 0 else -direction)
    key = (root * rotation.unrotate(profile[:, None]))[:, 0] + np.linalg.norm(profile) / np.e * weights
    scores = root * rotation.unrotate(rotation.rotate(scores[_ranks(key)]))
    # What is dealt out is the design. Each sample keeps its own precision, so a shallow one counts as little as ever.
    return root * np.sort(weights / root[:, 0])[_ranks(scores)]


def match_tails(data: Rotated, white: Whitened, shuffles: Floats) -> Tails:
    """Return the tails: each gene's 1/df, plus the excess that gives the shuffles their nominal far areas."""
    rows = data.rotation.rotate(shuffles / data.rotation.root_weights[:, None])[data.rotation.k2 :]
    weighted = white.directions.inverse_times(rows)
    variance = np.einsum("is,is->s", rows, weighted)
    usable = variance > 1e-9  # some shuffles give the design back, which leaves rounding error
    excess = 0.0
    if usable.any():
        u2 = ((weighted[:, usable] / np.sqrt(variance[usable])).T @ white.residuals.centred) ** 2
        excess = _excess(u2, white.directions.whitened(rows[:, usable]), white)
    inverse_df = _inverse_df(white.df, max(excess, _UNSEEN / white.directions.rank))
    return Tails(1 / inverse_df, float(1 / inverse_df.mean()))


def _excess(u2: Floats, rows: Floats, white: Whitened) -> float:
    """Return the excess from the shuffles' whitened estimates, squared (shuffles × p), and rows (n3 × shuffles)."""
    rough = u2 / (np.maximum(white.squares - u2, 0) + white.prior.scales.min(axis=0))
    largest = np.argpartition(rough.ravel(), cut := int((1 - _LARGEST) * u2.size))[cut:]
    far_t, far_df = _statistics(u2, rows, largest, white)
    whole_shuffles = np.arange(max(_FOR_THE_SCALE // u2.shape[1], 1) * u2.shape[1]) % u2.size
    near_t, near_df = _statistics(u2, rows, whole_shuffles, white)

    def overshoot(excess: float) -> float:
        """Return the log of how far the shuffles' far quantiles lie beyond the t's, once their near ones agree."""
        scale = np.quantile(near_t / _quantile(_inverse_df(near_df, excess), _NEAR), 1 - _NEAR)
        ratios = [np.sort(far_t / _quantile(_inverse_df(far_df, excess), a))[-int(np.ceil(a * u2.size))] for a in _FAR]
        return float(np.log(max(*ratios, 1e-150) / max(scale, 1e-150)))

    before = (0.0, 0.0)
    for excess in _EXCESSES:
        if (gap := overshoot(excess)) <= 0:
            return float(np.interp(0, [gap, before[1]], [excess, before[0]]))
        before = (excess, gap)
    return float(_EXCESSES[-1])


def _statistics(u2: Floats, rows: Floats, chosen: np.ndarray, white: Whitened) -> tuple[Floats, Floats]:
    """Return |t| and its df. A shuffle's own direction leaves the variance, as the contrast is not in it."""
    genes, own = chosen % u2.shape[1], u2.ravel()[chosen]
    prior = white.prior_without(genes, rows, chosen // u2.shape[1])
    pooled, df = prior.posterior(np.maximum(white.squares[genes] - own, 0), white.directions.rank - 1)
    return np.sqrt(own / pooled * (white.pooled / white.s2)[genes]), df


def _inverse_df(df: Floats, excess: float) -> Floats:
    return np.minimum(1 / df + excess, 1 / _LEAST_DF)


def _quantile(inverse_df: Floats, area: float) -> Floats:
    """Return the quantile of |t|. Its logarithm is nearly linear in 1/df, so a short table will do."""
    table = np.linspace(1e-6, 1 / _LEAST_DF, 16)
    return np.exp(np.interp(inverse_df, table, np.log(-special.stdtrit(1 / table, area / 2))))


def _ranks(a: Floats) -> np.ndarray:
    return a.argsort(axis=0).argsort(axis=0)
