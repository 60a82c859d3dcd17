"""Estimates whose errors are correlated between groups: each has a part of its own, and one from the specimens.

The errors of gene j in groups r and s have the covariance  own_jr [r = s] + common_jr common_js overlap_rs,  where
`overlap` is 1 for alike groups that have the same specimens, and 0 for groups that have none in common. The common
part is known less well than the other: common² = own × gain × (θ − 1), and the gene's θ has a posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruv_sc._core.stages import Floats, Mask

# Multiples of a gene's expected θ, on which its posterior is handed on. The far ones are the tail that keeps a chance
# difference between donors from passing for a shared effect.
MULTIPLES = 2.0 ** np.arange(-1, 6)
_VAST = 1e40  # a variance under which an estimate says nothing


@dataclass(frozen=True)
class Errors:
    coef: Floats
    own: Floats
    df: Floats  # of the errors, which are t distributed
    overlap: Floats  # R × R
    gain: Floats
    ratio: Floats  # p; the expected θ
    belief: Floats  # MULTIPLES × p; the posterior of θ / `ratio`

    @cached_property
    def present(self) -> Mask:
        return np.isfinite(self.own)

    @cached_property
    def variance(self) -> Floats:
        return self.own * (1 + self.gain * (self.ratio - 1))

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    def of(self, genes: np.ndarray | slice) -> "Errors":
        coef, own, df, gain, belief = (a[:, genes] for a in (self.coef, self.own, self.df, self.gain, self.belief))
        return Errors(coef, own, df, self.overlap, gain, self.ratio[genes], belief)

    def among(self, groups: Sequence[int | None]) -> "Errors":
        """These groups, in this order. None stands for a group without estimates."""
        rows, known = [r or 0 for r in groups], np.array([r is not None for r in groups])[:, None]
        coef, own, df = (np.where(known, a[rows], np.nan) for a in (self.coef, self.own, self.df))
        overlap = self.overlap[np.ix_(rows, rows)] * (known & known.T | np.eye(len(rows), dtype=bool))
        return replace(self, coef=coef, own=own, df=df, overlap=overlap, gain=known * self.gain[rows])

    def parts(self, multiple: float = 1) -> tuple[Floats, Floats]:
        """`own` and `common`, if θ is `multiple` times the expected. A missing estimate has a vast variance."""
        return self._own, np.sqrt(self._own * self.gain * np.maximum(multiple * self.ratio - 1, 0))

    @cached_property
    def _own(self) -> Floats:
        return np.where(self.present, self.own, _VAST)

    def covariance(self) -> Floats:
        """R × R × p."""
        own, common = self.parts()
        out = common[:, None] * common
        out *= self.overlap[:, :, None]
        np.einsum("rrj->rj", out)[:] += own
        return out


def independent(coef: Floats, se: Floats, df: Floats) -> Errors:
    belief = np.repeat((MULTIPLES == 1)[:, None], coef.shape[1], axis=1).astype(float)
    return Errors(coef, se**2, df, np.eye(len(coef)), np.zeros(coef.shape), np.ones(coef.shape[1]), belief)
