"""Choosing the number of factors."""

import numpy as np

from ruv_sc._core.linalg import column_squares, gram, leading_eigen, principal_axes
from ruv_sc._core.moderation import floored
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats
from ruv_sc._core.workers import checkpoint, in_threads

MOST_FACTORS = 100  # that either method will find
_BLOCK = 2**20  # values handled at a time


def parallel_analysis(data: Rotated, rng: np.random.Generator, n_jobs: int) -> int:
    """Buja & Eyuboglu (1992): count the leading shares of variance that beat nine in ten shuffles of each gene."""
    n3, p = data.y3.shape
    count = min(n3 - 1, p - 1, MOST_FACTORS)
    if count < 1:
        return 0
    rotation, n = data.rotation, len(data.rotation.x)
    # The shuffles' spectra differ ever less as the matrix grows, and each costs ever more.
    n_shuffles = int(np.clip(6e6 / (n * p), 1, 20))
    blocks = [slice(start, start + max(_BLOCK // n, 1)) for start in range(0, p, max(_BLOCK // n, 1))]
    design = np.linalg.qr(rotation.x * rotation.root_weights[:, None])[0].astype(np.float32)
    scale = np.sqrt(column_squares(data.y3).mean())

    def residuals(block: slice) -> np.ndarray:
        return (rotation.unrotate(data.y3[:, block]) * (rotation.root_weights[:, None] / scale)).T.astype(np.float32)

    kept = np.ascontiguousarray(residuals(slice(None))) if len(blocks) == 1 else None

    def shuffled_shares(stream: np.random.Generator) -> Floats:
        genes = np.empty((p, n), np.float32)
        for block in blocks:
            checkpoint()
            part = stream.permuted(residuals(block) if kept is None else kept, axis=1, out=genes[block])
            part -= (part @ design) @ design.T
        return _shares(genes, count)

    null = np.array(in_threads(shuffled_shares, rng.spawn(n_shuffles), n_jobs if len(blocks) == 1 else 1))
    shares = _shares(data.y3, count)
    beaten = (null >= shares * (1 - 1e-6)).mean(axis=0)
    leaves_noise = np.cumsum(shares) < 1 - 1e-9  # duplicated samples lower the rank
    return int(((np.maximum.accumulate(beaten) <= 0.1) & leaves_noise).sum())


def _shares(y: np.ndarray, count: int) -> Floats:
    matrix = gram(y)
    values = np.linalg.eigvalsh(matrix)[::-1][:count] if len(matrix) <= 3000 else leading_eigen(matrix, count)[0]
    return values / (np.trace(matrix) or 1.0)


def bi_cross_validation(data: Rotated, rng: np.random.Generator, n_jobs: int) -> int:
    """Owen & Wang (2016): the rank that best predicts a held-out block from the three blocks around it."""
    n3, p = data.y3.shape
    # Their rule for the share of the matrix to hold in, kept as square as the shape allows.
    aspect = ((np.sqrt(p / n3) + np.sqrt(n3 / p)) / 2) ** 2
    size = 2 / (np.sqrt(aspect) + np.sqrt(aspect + 3)) ** 2 * n3 * p
    short = min(round(np.sqrt(size)), min(n3, p) - 1)
    if short < 2:
        return 0
    long = min(max(round(size / short), short), max(n3, p) - 1)
    rows, columns = (short, long) if n3 <= p else (long, short)
    most = min(short - 1, long - 1, MOST_FACTORS)
    scale = np.sqrt(floored(column_squares(data.y3)))
    # Unscaled, a few noisy genes would decide the error.
    y = data.y3 / scale

    def errors(stream: np.random.Generator) -> Floats:
        i, j = stream.permutation(n3), stream.permutation(p)
        return _held_out_errors(y[i[:rows]][:, j], y[i[rows:]][:, j], columns, most)

    n_splits = int(np.clip(max(12, n3 / (n3 - rows) * 2), 1, max(2, 2e11 / (most * size * short))))
    return int(np.mean(in_threads(errors, rng.spawn(n_splits), n_jobs), axis=0).argmin())


def _held_out_errors(top: Floats, bottom: Floats, columns: int, most: int) -> Floats:
    inside, errors = top[:, :columns], np.full(most + 1, np.inf)
    errors[0] = (bottom[:, columns:] ** 2).mean()
    for q in range(1, most + 1):
        checkpoint()
        variances = floored(column_squares(inside))
        for _ in range(3):  # early-stopping alternation between factors and variances
            z = principal_axes(inside / np.sqrt(variances), q)[0]
            alpha = z.T @ inside
            variances = floored(column_squares(inside - z @ alpha))
        root = np.sqrt(variances)
        held_out = np.linalg.lstsq((alpha / root).T, (bottom[:, :columns] / root).T)[0].T
        errors[q] = ((bottom[:, columns:] - held_out @ (z.T @ top[:, columns:])) ** 2).mean()
    return errors
