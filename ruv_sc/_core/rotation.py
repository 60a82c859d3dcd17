"""The QR rotation, applied as Householder reflectors so that no n × n matrix is ever formed."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dgemm

from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.stages import Floats, Mask

_LEAST_WELL_COUNTED = 200  # genes; the most expressed always count, since a level must come from somewhere


@dataclass(frozen=True)
class Rotation:
    """Q = I − V T Vᵀ, from the QR decomposition of the design with its rows scaled by `root_weights`."""

    x: Floats  # n × k, as given: nuisance columns first, rows not scaled
    k2: int
    root_weights: Floats  # n
    r22: Floats
    v: Floats
    t: Floats

    @classmethod
    def of(cls, x: Floats, k2: int, weights: Floats | None = None) -> "Rotation":
        n, k = x.shape
        root = np.ones(n) if weights is None else np.sqrt(weights / weights.mean())
        packed, t, _ = linalg.lapack.dgeqrt(k, x * root[:, None])
        return cls(x, k2, root, np.triu(packed[k - k2 : k, k - k2 :]), np.tril(packed, -1) + np.eye(n, k), np.triu(t))

    @property
    def k1(self) -> int:
        return self.x.shape[1] - self.k2

    def rotate(self, a: Floats, *, overwrite: bool = False) -> Floats:
        """Return rows 2 and 3 of Qᵀ √w A, for A with one row per sample."""
        a = np.array(a, dtype=np.float64, order="C", copy=None if overwrite else True)
        if (self.root_weights != 1).any():
            a *= self.root_weights[:, None]
        return self._reflect(a, self.t.T)[self.k1 :]

    def unrotate(self, z: Floats) -> Floats:
        """Return Q [0; Z2; Z3] with the weights undone: one row per sample. Z3 alone stands for Z2 = 0."""
        a = np.zeros((len(self.x), z.shape[1]))
        a[len(a) - len(z) :] = z
        a = self._reflect(a, self.t)
        a /= self.root_weights[:, None]
        return a

    def _reflect(self, a: Floats, t: Floats) -> Floats:
        if a.size == 0:
            return a
        # In place: `a -= ...` would hold a second copy of the data.
        return dgemm(-1.0, (t @ (self.v.T @ a)).T, self.v.T, 1.0, a.T, overwrite_c=True).T


@dataclass(frozen=True)
class Rotated:
    """The data after the rotation: all that an estimator sees."""

    y: Floats  # Y2 above Y3
    control: Mask  # p
    mean: Floats  # p; each gene's mean before the rotation
    contrasts: Floats  # tests × k2; takes a column of Y2 to the reported effects, so it includes R22⁻¹
    rotation: Rotation
    borrowed: Borrowed | None = None  # from the other groups, if the fit borrows
    level_known: bool = False  # the user's size factors fix what all genes of a sample have in common
    slope_inflation: float = 1.0  # by which learnt weights enlarge a contrast's chance slopes on the residuals
    nearly_empty: Mask | None = None  # the rows before the rotation that have no counts in most genes
    least_mean: float = -np.inf  # under it, one side of some test is likely to have no counts

    @property
    def well_counted(self) -> Mask:
        """The genes that may show what a contrast's genes have in common.

        In the others, a side without counts always gives about the same estimate, which would pass for a common level.
        """
        rank = min(_LEAST_WELL_COUNTED, len(self.mean))
        return self.mean >= min(self.least_mean, np.partition(self.mean, -rank)[-rank])

    @property
    def y2(self) -> Floats:
        return self.y[: self.rotation.k2]

    @property
    def y3(self) -> Floats:
        return self.y[self.rotation.k2 :]


def rotate(y: Floats, rotation: Rotation, control: np.ndarray, contrasts: Floats) -> Rotated:
    """Return `y` rotated, and overwrite it. `contrasts` weigh the coefficients of the design's last k2 columns."""
    mean = y.mean(axis=0)
    onto_rows = linalg.solve_triangular(rotation.r22, contrasts.T, trans="T").T
    rounding = 1e-24 * np.einsum("ij,ij->j", y, y)
    y = rotation.rotate(y, overwrite=True)
    # Where the design explains a gene exactly, what is left is rounding error, which must not pass for a variance.
    for rows in (y[: rotation.k2], y[rotation.k2 :]):
        rows[:, np.einsum("ij,ij->j", rows, rows) <= rounding] = 0
    return Rotated(y, control, mean, onto_rows, rotation)
