"""What the method takes from other groups: a better guess at each gene's variance, and more profiles to regress on."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.inference.moderation import spline_trend
from ruv_sc._core.stages import Floats

_RIDGE = 1.0  # pulls the slopes towards borrowing nothing, by about as much as ten genes would
_GENES_PER_PROFILE = 50  # so that their slopes cost at most 2% of a gene's variance
# In SDs of a profile. A few genes far out on one are a pathway, which the treatment may well move too.
_MOST_LOADING = 2.0
_CLEAR, _ALIGNED = 3.0, 2.5  # the t of a clear effect; the z beyond which such effects follow what was removed
_NEW = 0.1  # a profile must have this share of the strongest one's variance outside the group's own profiles


@dataclass(frozen=True)
class Guide:
    """log(a gene's variance here) rises with its `Borrowed.noise`, by slopes that are fitted to the group's residuals.

    There is one slope for quiet genes and one for noisy ones. Both change with the rank of the expression, since
    counting noise is not shared.
    """

    loan: Borrowed
    rank: Floats  # p; from 0 to 1
    slopes: Floats

    @classmethod
    def fit(cls, loan: Borrowed, squares: Floats, mean: Floats) -> "Guide":
        rank = np.searchsorted(np.sort(mean), mean) / len(mean)
        both = np.c_[_terms(loan.noise(), rank).T, np.log(squares)]
        both -= both.mean(axis=0)
        both -= spline_trend(mean, both)[0]
        x, y = both[:, :-1], both[:, -1]
        slopes = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ y)
        return cls(loan, rank, np.maximum(slopes, 0))

    def factor(self, genes: np.ndarray | slice = slice(None), without: Floats | None = None) -> Floats:
        """On the prior's scale. The arguments are those of `Borrowed.noise`."""
        return np.exp(self.slopes @ _terms(self.loan.noise(genes, without), self.rank[genes]))


def _terms(noise: Floats, rank: Floats) -> Floats:
    quiet, noisy = np.minimum(noise, 0), np.maximum(noise, 0)
    return np.array([quiet * (1 - rank), quiet * rank, noisy * (1 - rank), noisy * rank])


def new_profiles(loan: Borrowed, w: Floats, pooled: Floats) -> Floats:
    """What the loan's profiles add to the group's own `w` and to a level, scaled and uncorrelated as those are."""
    sd = np.sqrt(pooled)
    known = np.vstack([w, np.ones(len(sd))]) / sd
    limit = _MOST_LOADING * np.sqrt((loan.profiles**2).mean(axis=1, keepdims=True))
    lent = np.clip(loan.profiles, -limit, limit)
    new = lent - np.linalg.lstsq(known @ known.T, known @ lent.T)[0].T @ known
    values, vectors = np.linalg.eigh(new @ new.T / len(sd))
    kept = np.flatnonzero(values > _NEW * values[-1] + 1e-8)[::-1][: len(sd) // _GENES_PER_PROFILE]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ new * sd


def follows_the_effects(removed: Floats, effect: Floats, variance: Floats) -> bool:
    """Did the borrowed profiles take away what the clearest effects still show? Then they are the treatment's pathway.

    Donors differ in how strongly they respond, so the other groups' residuals can hold the response itself.
    """
    clear = effect**2 > _CLEAR**2 * variance
    along = (np.sign(effect) * removed / np.sqrt(variance))[clear]
    return bool(along.sum() > _ALIGNED * np.sqrt(along @ along))
