"""The rotation of a design with donors as fixed effects, at a cost that does not grow with their number."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.donors.means import Donors, runs
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats


@dataclass(frozen=True)
class WithinRotation(Rotation):
    """One reflector for each donor turns its mean into its first row, which is dropped. V and T act on the other rows.

    With u = √(w₁ / W) for the donor's first sample y₁, its other samples become  √w (y − (ȳ + u y₁) / (1 + u)).
    """

    donors: Donors

    @classmethod
    def beside(cls, donors: Donors, x: Floats, k2: int) -> "WithinRotation":
        """`x` holds the columns that vary within donors."""
        rest = Rotation.of(_without_means(donors, x.copy()), k2)
        marks = donors.codes[:, None] == np.arange(len(donors.totals))
        return cls(np.c_[marks, x], k2, np.sqrt(donors.weights), rest.r22, rest.v, rest.t, donors)

    def rotate(self, a: Floats, *, overwrite: bool = False) -> Floats:
        a = np.array(a, dtype=np.float64, order="C", copy=None if overwrite else True)
        return self._reflect(_without_means(self.donors, a), self.t.T)[self.k1 - len(self.donors.totals) :]

    def unrotate(self, z: Floats) -> Floats:
        first, others, u = _layout(self.donors)
        rows = np.zeros((len(others), z.shape[1]))
        rows[len(rows) - len(z) :] = z
        a = np.zeros((len(self.x), z.shape[1]))
        a[others] = self._reflect(rows, self.t) / self.root_weights[others, None]
        means = self.donors.means(a)
        a -= (means / (1 + u))[self.donors.codes]
        a[first] = -means / u
        return a


def _layout(donors: Donors) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Each donor's first row, all other rows, and u as a column."""
    first = np.unique(donors.codes, return_index=True)[1]
    u = np.sqrt(donors.weights[first] / donors.totals)[:, None]
    return first, np.delete(np.arange(len(donors.codes)), first), u


def _without_means(donors: Donors, a: Floats) -> Floats:
    """The other rows, in the memory of `a`: each moves up, so none is overwritten before it is read."""
    first, others, u = _layout(donors)
    centres = donors.means(a)
    for run in runs(centres):
        centres[run] = (centres[run] + u[run] * a[first[run]]) / (1 + u[run])
    out = a[: len(others)]
    for run in runs(out):
        rows = others[run]
        out[run] = np.sqrt(donors.weights[rows, None]) * (a[rows] - centres[donors.codes[rows]])
    return out
