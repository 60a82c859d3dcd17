"""Donors' means, the deviations from them, and the variance and the rotation of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ruv_sc._core.linalg import ALIASED, column_squares, span, without
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats

_MOST_RATIO = 1e6  # γ, where a donor's samples are copies of each other
_UNKNOWN_RATIO = 1.0  # γ, where the design leaves nothing to tell it from: donors and samples vary alike
_RATIO_GENES = 2000  # enough for a median
_RUN = 2**15  # values


@dataclass(frozen=True)
class Donors:
    codes: np.ndarray  # n; each sample's donor, from 0 up without gaps
    weights: Floats  # n; w, with mean 1

    @classmethod
    def of(cls, labels: np.ndarray, weights: Floats | None = None) -> "Donors":
        codes = np.unique(labels, return_inverse=True)[1]
        return cls(codes, np.ones(len(codes)) if weights is None else weights / weights.mean())

    @cached_property
    def totals(self) -> Floats:
        """The sum W of each donor's weights."""
        return np.bincount(self.codes, self.weights)

    @cached_property
    def _averager(self) -> sparse.csr_array:
        return sparse.csr_array((self.weights / self.totals[self.codes], (self.codes, np.arange(len(self.codes)))))

    def means(self, a: Floats) -> Floats:
        """Return equation 1: each donor's weighted mean, which has variance τ² + σ² / W."""
        return self._averager @ a

    def deviations(self, a: Floats) -> Floats:
        """Return equation 1: √w times the distance from the donor's mean, which has variance σ² and is free of u."""
        out = self.means(a)[self.codes]
        np.subtract(a, out, out=out)
        out *= np.sqrt(self.weights)[:, None]
        return out


def _runs(a: Floats) -> list[slice]:
    """Return runs of rows that stay in the cache."""
    step = max(_RUN // max(a.shape[1], 1), 1)
    return [slice(start, start + step) for start in range(0, len(a), step)]


def residual_df(donors: Donors, x: Floats) -> tuple[int, int]:
    """Return the residual degrees of freedom between donors and within them, for a design of full rank."""
    within = len(x) - len(donors.totals) - span(donors.deviations(x)).shape[1]
    return len(x) - x.shape[1] - within, within


def within_squares(donors: Donors, x: Floats, y: Floats) -> Floats:
    """Return each gene's residual sum of squares with donors as fixed effects."""
    means, squares = donors.means(y), np.zeros(y.shape[1])
    for run in _runs(y):
        squares += donors.weights[run] @ np.square(y[run] - means[donors.codes[run]])
    # The basis is orthogonal to the donors, so `y` need not be centred within them first.
    explained = column_squares((span(donors.deviations(x)).T * np.sqrt(donors.weights)) @ y)
    return np.maximum(squares - explained, 0)


def typical_ratio(donors: Donors, x: Floats, y: Floats, within: Floats) -> float:
    """Return γ of equation 2, by Henderson's moments at the median gene. `within` holds the `within_squares`."""
    df_between, df_within = residual_df(donors, x)
    if not df_between or not df_within:
        return _UNKNOWN_RATIO
    root = np.sqrt(donors.weights)[:, None]
    design = np.linalg.qr(root * x)[0]
    # Chosen by their variance, so that the order of the genes does not matter.
    genes = np.sort(np.argsort(within)[:: -(-len(within) // _RATIO_GENES)])
    between = np.maximum(column_squares(without(design, root * y.take(genes, axis=1))) - within[genes], 0)
    with np.errstate(all="ignore"):
        f = (between / df_between) / (within[genes] / df_within)
    if np.isnan(f).all():
        return _UNKNOWN_RATIO
    # The mean square between donors has the expectation σ² + size · τ².
    explained = column_squares(donors.totals[:, None] * donors.means(design / root)).sum()
    size = (donors.totals.sum() - explained) / df_between
    ratio = (np.nanmedian(f) / special.fdtri(df_between, df_within, 0.5) - 1) / size
    return float(np.clip(ratio, 0, _MOST_RATIO))


@dataclass(frozen=True)
class DonorRows:
    """Equation 3: one row for each donor, free of the nuisance effects that can be told within donors.

    A row is the donor's mean, less what those effects put into it. The error of their estimates is shared between
    donors, so the rows are whitened, by the symmetric root, which leaves each row closest to its own donor. At the
    typical gene they are then independent, with variance σ².
    """

    donors: Donors
    root_precision: Floats  # donors; 1 / √(γ + 1 / W)
    inside: Floats  # n × r; an orthonormal basis of the nuisance columns' deviations
    carried: Floats  # donors × r; what each of those puts into the means
    axes: Floats  # donors × r; where the estimates' error lies
    stretch: Floats  # r; by how much it widens the rows along each axis
    remaining: Floats  # n × columns; the combinations of nuisance columns that are constant within donors

    @classmethod
    def of(cls, donors: Donors, nuisance: Floats, ratio: float) -> "DonorRows":
        vectors, lengths, combinations = np.linalg.svd(donors.deviations(nuisance), full_matrices=False)
        varies = lengths > ALIASED
        carried = donors.means(nuisance) @ combinations[varies].T / lengths[varies]
        root_precision = 1 / np.sqrt(ratio + 1 / donors.totals)
        axes, errors, _ = np.linalg.svd(root_precision[:, None] * carried, full_matrices=False)
        remaining = nuisance @ combinations[~varies].T
        return cls(donors, root_precision, vectors[:, varies], carried, axes, np.hypot(1, errors), remaining)

    def rows(self, a: Floats) -> Floats:
        """Return the donors' rows, from one row for each sample."""
        # `inside` is orthogonal to the donors, so `a` need not be centred within them first.
        estimates = (self.inside.T * np.sqrt(self.donors.weights)) @ a
        means = self.donors.means(a)
        means -= self.carried @ estimates
        means *= self.root_precision[:, None]
        return self._stretched(means, -1)

    def samples(self, rows: Floats) -> Floats:
        """Return the values, constant within donors, that have these rows."""
        return (self._stretched(rows, 1) / self.root_precision[:, None])[self.donors.codes]

    def donor_variance(self, directions: Floats) -> Floats:
        """Return λ, the multiple of τ² in the variance of each direction among the rows (columns of length one)."""
        return column_squares(self.root_precision[:, None] * self._stretched(directions, -1))

    def total_donor_variance(self) -> float:
        """Return the sum of λ over all rows."""
        return float(self.root_precision**2 @ (1 - self.axes**2 @ (1 - self.stretch**-2.0)))

    def _stretched(self, a: Floats, power: float) -> Floats:
        return a + (self.axes * (self.stretch ** float(power) - 1)) @ (self.axes.T @ a)


@dataclass(frozen=True)
class WithinRotation(Rotation):
    """The rotation of a design with donors as fixed effects, at a cost that does not grow with their number.

    One reflector for each donor turns its mean into its first row, which is dropped. V and T act on the other rows.
    With u = √(w₁ / W) for the donor's first sample y₁, its other samples become  √w (y − (ȳ + u y₁) / (1 + u)).
    """

    donors: Donors

    @classmethod
    def beside(cls, donors: Donors, x: Floats, k2: int) -> "WithinRotation":
        """Return the rotation of the donors and of `x`, which holds the columns that vary within them."""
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
    """Return each donor's first row, all other rows, and u as a column."""
    first = np.unique(donors.codes, return_index=True)[1]
    u = np.sqrt(donors.weights[first] / donors.totals)[:, None]
    return first, np.delete(np.arange(len(donors.codes)), first), u


def _without_means(donors: Donors, a: Floats) -> Floats:
    """Return the other rows, in the memory of `a`: each moves up, so none is overwritten before it is read."""
    first, others, u = _layout(donors)
    centres = donors.means(a)
    for run in _runs(centres):
        centres[run] = (centres[run] + u[run] * a[first[run]]) / (1 + u[run])
    out = a[: len(others)]
    for run in _runs(out):
        rows = others[run]
        out[run] = np.sqrt(donors.weights[rows, None]) * (a[rows] - centres[donors.codes[rows]])
    return out
