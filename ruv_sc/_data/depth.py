"""What the count scale divides the counts by: size factors, and the user's offsets."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc._core.count_scale.size_factors import size_factors
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data import counts
from ruv_sc._data.counts import Counts
from ruv_sc._data.matrix import row_runs
from ruv_sc._errors import ControlWarning, InputError, Notice, warn

_LEAST_COUNTS = 20  # of the controls in each sample; with fewer, their counting noise would be much of every gene's


@dataclass(frozen=True)
class Depth:
    given: Floats | None = None  # each sample's size factor, up to a common one; NaN where it is to be estimated
    offsets: Counts | None = None  # samples × chosen genes
    anchors: Mask | None = None  # chosen genes; the controls, if the fit rests on them

    def of(self, y: Floats, rows: np.ndarray, genes: Mask) -> tuple[Floats, Floats | None]:
        """These samples' size factors and offsets, each with mean 1. `genes` of `y` may inform them."""
        offsets = None if self.offsets is None else _relative(self.offsets.dense(rows))
        if self.given is not None and not np.isnan(given := self.given[rows]).any():
            return given / given.mean(), offsets
        if self.anchors is not None:
            anchors = genes & self.anchors
            if anchors.sum() >= LEAST_CONTROLS and (y @ anchors).min() >= _LEAST_COUNTS:
                genes = anchors
            elif anchors.any():
                warn(
                    f"The size factors come from all genes, since the controls are fewer than {LEAST_CONTROLS} or have "
                    f"under {_LEAST_COUNTS} counts in some sample. A change that all genes share will not show.",
                    ControlWarning,
                    "Flag more controls, or give size_factors=.",
                    notice=Notice("size-factors-from-all-genes"),
                )
        return size_factors(y, genes, offsets), offsets


def _relative(offsets: Floats) -> Floats:
    """Over each gene's mean. One that is unknown, as the length of a gene without reads may be, is that mean."""
    known = offsets > 0
    offsets[~known] = 0
    offsets *= known.sum(axis=0) / np.maximum(offsets.sum(axis=0), 1e-300)
    offsets[~known] = 1
    return offsets


def read_offsets(adata: AnnData, name: str, values: Counts, genes: Mask) -> Counts:
    try:
        offsets = counts.read(adata, name, genes)
    except InputError as error:
        raise error.prefixed("For offsets:") from None
    for rows in row_runs(*values.shape):
        own = offsets.dense(rows)
        unknown = ((own == 0) | np.isnan(own)) & (values.dense(rows) == 0)
        if (bad := ~(((own > 1e-100) & (own < 1e100)) | unknown)).any():
            i, j = np.argwhere(bad)[0]
            raise InputError(
                f"offsets={name!r} must be positive and finite wherever there are counts, but is {own[i, j]:g} for "
                f"gene {adata.var_names[genes][j]!r} in sample {adata.obs_names[rows][i]!r}.",
                "Give factors such as transcript lengths, not their logarithms.",
            )
    return offsets
