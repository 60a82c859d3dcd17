"""Choosing the number of factors."""

import math
from functools import partial

import numpy as np

from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.linalg import column_squares, compress_rows, gram, leading_eigen, principal_axes, unit_columns
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.workers import checkpoint, in_threads, progress

MOST_FACTORS = 100  # that either method will find

_LEVEL = 0.1  # the share of the shuffles that may beat a factor
_MOST_SHUFFLES = 20  # as in sva
_ENOUGH_SHUFFLES = 9  # noise beats all of nine one time in ten
_VALUES_SHUFFLED = 6e6  # at first, in all: the spectra differ ever less as the matrix grows, and each costs ever more
_CLEAR = 4  # SDs of a shuffle's share; a further shuffle would exceed so far a lead under 1 time in 200
_TRACY_WIDOM_SD = 1.27
_TIE = 1e-6  # the rounding of single precision
_NOTHING_LEFT = 1e-9  # of the variance
_BLOCK = 2**20  # values handled at a time
_LARGEST_FULL_SPECTRUM = 3000  # beyond so many rows it is quicker to find the leading eigenvalues alone

_FEW_ROWS = 40  # up to here cross-validation can afford to hold out single rows, and to try every rank
_FOLDS = 12  # with more rows, at least one in so many is held out
_TIMES_HELD_OUT, _LEAST_SPLITS = 2, 12  # each row, on average
_WORK = 2e11  # multiplications, for which a large matrix gets fewer splits; each then holds out more values
_PATIENCE = 10  # ranks past the best so far, after which the search ends
_ALTERNATIONS = 3  # Owen and Wang stop so early, because the likelihood has no maximum


def parallel_analysis(data: Rotated, rng: np.random.Generator, n_jobs: int) -> int:
    """Return how many leading shares of variance beat nine in ten shuffles of each gene (Buja & Eyuboglu 1992).

    A large matrix gets few shuffles at first, and more for as long as they might still take a factor away.
    """
    n3, p = data.y3.shape
    count = min(n3 - 1, p - 1, MOST_FACTORS)
    if count < 1:
        return 0
    shuffler, n = _Shuffler(data, count), len(data.rotation.x)
    n_first = int(np.clip(_VALUES_SHUFFLED / (n * p), 1, _MOST_SHUFFLES))
    streams = rng.spawn(max(n_first, _ENOUGH_SHUFFLES))
    with progress(len(streams), "Parallel analysis") as done:
        shares = _shares(data.y3, count)
        leaves_noise = np.cumsum(shares) < 1 - _NOTHING_LEFT  # duplicated samples lower the rank
        shuffles = in_threads(shuffler.shuffle, streams[:n_first], n_jobs if len(shuffler.blocks) == 1 else 1)
        done(n_first)
        while True:
            null, relative_sd = np.array([own for own, _ in shuffles]), max(sd for _, sd in shuffles)
            beaten = (null >= shares * (1 - _TIE)).mean(axis=0)
            found = (np.maximum.accumulate(beaten) <= _LEVEL) & leaves_noise
            clear = shares > null.max(axis=0) * (1 + _CLEAR * relative_sd)
            if clear[found].all() or len(shuffles) == len(streams):
                return int(found.sum())
            shuffles.append(shuffler.shuffle(streams[len(shuffles)]))
            done(1)


class _Shuffler:
    def __init__(self, data: Rotated, count: int) -> None:
        rotation, p = data.rotation, data.y3.shape[1]
        width = max(_BLOCK // len(rotation.x), 1)
        self.data, self.count, self.blocks = data, count, [slice(first, first + width) for first in range(0, p, width)]
        self.design = np.linalg.qr(rotation.x * rotation.root_weights[:, None])[0].astype(np.float32)
        self.scale = np.sqrt(column_squares(data.y3).mean())
        self.kept = np.ascontiguousarray(self._residuals(slice(None))) if len(self.blocks) == 1 else None

    def _residuals(self, block: slice) -> np.ndarray:
        """Return the residuals as genes × samples, in single precision."""
        rotation = self.data.rotation
        residuals = rotation.unrotate(self.data.y3[:, block])
        return (residuals * (rotation.root_weights[:, None] / self.scale)).T.astype(np.float32)

    def shuffle(self, stream: np.random.Generator) -> tuple[Floats, float]:
        """Return the leading shares of one shuffle, and the SD of such a share over its size."""
        n = len(self.design)
        genes, sample_squares = np.empty((self.data.y3.shape[1], n), np.float32), np.zeros(n)
        for block in self.blocks:
            checkpoint()
            part = stream.permuted(self._residuals(block) if self.kept is None else self.kept, axis=1, out=genes[block])
            sample_squares += np.square(part).sum(axis=0)
            part -= (part @ self.design) @ self.design.T
        # With p equal normal genes, the largest eigenvalue has the relative SD 1.27 (1/√n + 1/√p)^⅓ / (√n + √p), and
        # the others less (Johnstone 2001). Real genes count as the p that would spread the samples' squares as much.
        root_p = math.sqrt(2) / max(sample_squares.std() / sample_squares.mean(), _TIE)
        relative_sd = _TRACY_WIDOM_SD * (1 / math.sqrt(n) + 1 / root_p) ** (1 / 3) / (math.sqrt(n) + root_p)
        return _shares(genes, self.count), relative_sd


def _shares(y: np.ndarray, count: int) -> Floats:
    matrix = gram(y)
    small = len(matrix) <= _LARGEST_FULL_SPECTRUM
    values = np.linalg.eigvalsh(matrix)[::-1][:count] if small else leading_eigen(matrix, count)[0]
    return values / (np.trace(matrix) or 1.0)


def bi_cross_validation(data: Rotated, rng: np.random.Generator, n_jobs: int) -> int:
    """Return the rank that best predicts a held-out block from the three blocks around it (Owen & Wang 2016)."""
    n3, p = data.y3.shape
    # Their rule for the share of the matrix to hold in, kept as square as the shape allows.
    aspect = ((np.sqrt(p / n3) + np.sqrt(n3 / p)) / 2) ** 2
    size = 2 / (np.sqrt(aspect) + np.sqrt(aspect + 3)) ** 2 * n3 * p
    least_held_out = math.ceil(n3 / _FOLDS) if _FEW_ROWS < n3 <= p else 1
    short = min(round(np.sqrt(size)), min(n3, p) - least_held_out)
    if short < 2:
        return 0
    long = min(max(round(size / short), short), max(n3, p) - 1)
    rows, columns = (short, long) if n3 <= p else (long, short)
    most = min(short - 1, long - 1, MOST_FACTORS)
    wanted, affordable = max(_LEAST_SPLITS, n3 / (n3 - rows) * _TIMES_HELD_OUT), max(2, _WORK / (most * size * short))
    # Unscaled, a few noisy genes would decide the error.
    y = unit_columns(data.y3)
    narrow = compress_rows(y.T)[0].T if n3 < p else y
    patience, errors = _PATIENCE if n3 > _FEW_ROWS else most, []
    threads = n_jobs if _FEW_ROWS < n3 < p else 1  # small splits gain nothing, and each tall one copies the matrix
    with progress(None, "Bi-cross-validation, ranks tried") as done:
        streams = rng.spawn(int(min(wanted, affordable)))
        splits = in_threads(lambda stream: _Split(y, narrow, (rows, columns), most, stream), streams, n_jobs)
        for q in range(most + 1):
            errors.append(sum(in_threads(partial(_Split.error, q=q), splits, threads)))
            done(1)
            if q - np.argmin(errors) >= patience:
                break
    return int(np.argmin(errors))


class _Split:
    """Y's rows and columns in a random order, as [[A, B], [C, D]]. A is held in, and D is to be predicted.

    With A ≈ Z α, the rows of C give their own factors Z', and B gives its own effects Zᵀ B. So D ≈ Z' Zᵀ B. `narrow`
    has the same products of rows as Y, in no more columns than rows.
    """

    def __init__(self, y: Floats, narrow: Floats, shape: tuple[int, int], most: int, rng: np.random.Generator) -> None:
        checkpoint()
        self.top, self.bottom = np.split(rng.permutation(len(y)), [shape[0]])
        self.y, self.narrow, self.left = y, narrow, rng.permutation(y.shape[1])[: shape[1]]
        self.a = y[np.ix_(self.top, self.left)]
        self.first_axes = principal_axes(unit_columns(self.a), most)[0]

    def error(self, q: int) -> float:
        """Return the sum of squares of D − Z' Zᵀ B, with q factors."""
        checkpoint()
        a, c, z = self.a, self.y[np.ix_(self.bottom, self.left)], self.first_axes[:, :q]
        for step in range(1, _ALTERNATIONS + 1):  # between the factors and the genes' variances
            alpha = z.T @ a
            sd = np.sqrt(floored(column_squares(a - z @ alpha)))
            if step < _ALTERNATIONS:
                z = principal_axes(a / sd, q)[0]
        held_out_z = np.linalg.lstsq((alpha / sd).T, (c / sd).T)[0].T
        # The error in whole rows, less that in C: B and D are by far the largest blocks, and are never formed.
        whole_rows = self.narrow[self.bottom] - held_out_z @ (z.T @ self.narrow[self.top])
        return float((whole_rows**2).sum() - ((c - held_out_z @ alpha) ** 2).sum())
