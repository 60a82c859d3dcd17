"""Do the values look like counts? Every sample is judged, by figures that add up over blocks of genes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.matrix import row_runs
from ruv_sc._notices import inputs as notices

LARGEST_LOGARITHM = 100  # no measurement has a larger one
_DETECTION_GAP = 100  # counts that reach down to 0 pass through all small numbers on the way
_ENOUGH_VALUES = 20  # above 0 in a sample; fewer may lack small ones by chance
_SOME_ZEROS = 0.01  # of the values; fewer may be a slip
_LARGEST_TYPICAL_COUNT = 1e5  # of a typical gene
_TRANSCRIPTOME = 5000  # genes; among so many, some always have a count under 1
_LARGEST_LOG = 32  # 2³² is more reads than any gene gets
_EQUAL_SUMS = 1e-3  # of the mean; the depths of real libraries differ by far more
_MILLION = 1e-4  # how near a sum of rounded TPM or CPM comes to a million
_FLOAT32 = 1e-6  # the relative error of a value that was stored in single precision, with room to spare
_MOST_CELLS = 10**6  # that a mean is taken over
_MOST_SORTED = 4000  # genes; among so many, some sums differ by one
_N_GAPS = 24  # between a sample's smallest values; by chance, so many never fall on one grid
_OFF_GRID = 0.05  # of a step; room for values that were rounded to two decimals


class Appearance:
    """Each array has one figure for each sample."""

    def __init__(self, n: int) -> None:
        self.total, self.largest = np.zeros(n), np.zeros(n)
        self.n_nonzero, self.n_fractional, self.n_averaged = np.zeros(n), np.zeros(n), np.zeros(n)
        self.n_values, self.smallest = np.zeros(n), np.full(n, np.inf)  # the latter of those above 0
        self.n_missing = np.zeros(n)  # that the caller has replaced by 0
        self.step = np.full(n, np.nan)  # of which the values are whole multiples

    def add(self, rows: slice, block: Any) -> None:
        """Take in some genes of these samples, dense or sparse."""
        block = block.tocsr() if sparse.issparse(block) else block
        for run in row_runs(*block.shape):
            y = block[run].toarray() if sparse.issparse(block) else block[run]
            own = slice(rows.start + run.start, rows.start + run.stop)
            self.total[own] += y.sum(axis=1, dtype=np.float64)
            self.largest[own] = np.maximum(self.largest[own], y.max(axis=1))
            self.n_values[own] += y.shape[1]
            self.smallest[own] = np.minimum(self.smallest[own], np.where(y > 0, y, np.inf).min(axis=1))
            self.n_nonzero[own] += np.count_nonzero(y, axis=1)
            if y.dtype.kind == "f" and (fractional := y != np.floor(y)).any():
                n_fractional = fractional.sum(axis=1)
                self.n_fractional[own] += n_fractional
                self.n_averaged[own] += n_fractional * _are_means(y.astype(np.float64))
                self.step[own] = np.fmin(self.step[own], _steps(y))

    @property
    def fractional(self) -> Mask:
        """The samples whose values, zeros aside, are mostly fractions. That alone proves nothing: salmon's may be."""
        return self.n_fractional > self.n_nonzero / 2

    @property
    def logged(self) -> Mask:
        # Judged together, since a shallow sample of fractional counts has no large value either.
        largest, smallest = self.largest[self.fractional].max(initial=0), self.smallest[self.fractional].min(initial=2)
        never_small = smallest > 1 and self.n_nonzero.max() >= _ENOUGH_VALUES
        is_small = largest < (LARGEST_LOGARITHM if never_small else _LARGEST_LOG)  # intensities' go further
        return self.fractional & ~self.averaged & is_small

    @property
    def averaged(self) -> Mask:
        means = self.fractional & (self.n_averaged > self.n_fractional / 2)
        return means & (means.sum() >= self.fractional.sum() / 2)

    @property
    def rescaled(self) -> Mask:
        """Counts over a size factor, as DESeq2 and edgeR export them: most samples have a step, each its own."""
        found = self.fractional & np.isfinite(self.step)
        own = found.mean() > 0.5 and np.ptp(self.step[found]) > _OFF_GRID * self.step[found].min()
        return self.fractional & own

    @property
    def intensities(self) -> Mask:
        """An instrument's signals: they are never small, and jump to 0, are huge, or are thousands of fractions."""
        some = self.n_nonzero > 0
        large = (self.n_nonzero >= _ENOUGH_VALUES) & (self.smallest > _DETECTION_GAP)
        if large.sum() > some.sum() / 2:
            jump = self.n_nonzero[large].sum() < (1 - _SOME_ZEROS) * self.n_values[large].sum()
            if jump or np.median(self.total[large] / self.n_nonzero[large]) > _LARGEST_TYPICAL_COUNT:
                return large
        unbroken = self.fractional & (self.n_nonzero == self.n_values) & (self.smallest >= 1)
        return unbroken & unbroken.all() & (self.n_values >= _TRANSCRIPTOME) & (self.largest > LARGEST_LOGARITHM)

    @property
    def zeros_apart(self) -> Mask:
        """Logarithms with a 0 for what was not detected: nothing lies between it and the other values."""
        has_zeros = self.n_nonzero + self.n_missing < self.n_values
        return has_zeros & (self.n_nonzero >= _ENOUGH_VALUES) & (self.smallest.min() > np.log2(_DETECTION_GAP))

    def normalised(self, totals: Floats) -> Mask:
        sums = totals[self.fractional]
        enough = len(sums) > 2 or len(sums) == len(totals) == 2
        equal = enough and bool(sums.std() < _EQUAL_SUMS * sums.mean())
        return self.fractional & (equal | (np.abs(totals / 1e6 - 1) < _MILLION))

    def suspicion(self, names: pd.Index, totals: Floats | None = None) -> tuple[str, float, list[str], int] | None:
        """Return the arguments of `notices.unlike_counts`, or None for counts. `totals` are over all genes."""
        equal = self.normalised(self.total) | self.normalised(self.total if totals is None else totals)
        looks = {"equal sums": equal, "intensities": self.intensities, "means": self.averaged}
        looks |= {"rescaled": self.rescaled, "logged": self.logged}
        for look, samples in looks.items():
            if samples.any():
                named = [] if samples.mean() > 0.9 else names[samples][:5].tolist()
                return look, float(self.largest[self.fractional].max(initial=0)), named, int(samples.sum())
        return None

    def doubt(self, names: pd.Index) -> str | None:
        """Return a sentence that says why these are probably no counts, or None."""
        return None if (found := self.suspicion(names)) is None else notices.unlike_counts(*found)


def cannot_be_counts(y: Floats) -> bool:
    """Return whether these values, some of them NaN, are evidently intensities or their logarithms."""
    seen = y[~np.isnan(y)]
    if not len(nonzero := seen[seen != 0]):
        return False
    # Estimated counts are fractions too, but reach from 0 to thousands.
    like_estimates = seen.min() == 0 and seen.max() >= _LARGEST_LOG
    if np.mean(nonzero % 1 != 0) > 0.5 and not like_estimates:
        return True
    return bool(nonzero.min() > _DETECTION_GAP and np.median(nonzero) > _LARGEST_TYPICAL_COUNT)


def transform_for(y: Floats) -> str:
    """Return the transform for these values, if they are intensities: logarithms are small."""
    return "intensities" if np.nanmax(y, initial=0) > LARGEST_LOGARITHM else "log_intensities"


def _are_means(y: Floats) -> Mask:
    """Return whether each row is whole numbers over one number of cells.

    One over that number is then its smallest fractional part or, once rare genes are filtered out, its smallest step.
    """
    parts, rounding = y - np.floor(y), _FLOAT32 * np.abs(y)
    smallest = np.where(parts > rounding, parts + rounding, np.inf).argmin(axis=1)
    some = y[:, :: -(-y.shape[1] // _MOST_SORTED)]
    steps = np.diff(np.sort(np.where(some < 1, some, 0), axis=1), axis=1)  # larger values are rounded too coarsely
    step = np.minimum(parts[np.arange(len(y)), smallest], steps.min(axis=1, initial=1, where=steps > 10 * _FLOAT32))
    n_cells = np.rint(1 / np.maximum(step, 1 / _MOST_CELLS))
    sums = y * n_cells[:, None]
    whole = (np.abs(sums - np.rint(sums)) <= rounding * n_cells[:, None]).all(axis=1)
    # RSEM and salmon round to two and three decimals, but few of their counts are below 1.
    decimals = np.isin(n_cells, 10 ** np.arange(2, 7)) & (((y > 0) & (y < 1)).sum(axis=1) < (y > 0).sum(axis=1) / 2)
    return whole & ~decimals & (n_cells > 2) & (n_cells < _MOST_CELLS)


def _steps(y: np.ndarray) -> Floats:
    """Return the step of the grid of each row's smallest values. It is NaN for none, for rounding and for halves."""
    steps = np.full(len(y), np.nan)
    for i, row in enumerate(y[:, :: -(-y.shape[1] // _MOST_SORTED)]):
        gaps = np.diff(np.unique(row[row > 0])[: _N_GAPS + 1].astype(np.float64))
        if len(gaps) == _N_GAPS and np.abs(gaps / gaps.min() - (whole := np.rint(gaps / gaps.min()))).max() < _OFF_GRID:
            steps[i] = gaps.sum() / whole.sum()
    plain = np.isclose(steps[:, None], [1, 0.5, *0.1 ** np.arange(1, 7)], rtol=0.01).any(axis=1)
    return np.where(plain | (steps < 1 / _MOST_CELLS), np.nan, steps)
