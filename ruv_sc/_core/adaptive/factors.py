"""The leading factors of the unwanted variation, for plots and for other tools. The fit itself uses all of it."""

import numpy as np

from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.linalg import signs
from ruv_sc._core.stages import Floats


def leading_factors(white: Whitened, unwanted: Floats) -> Floats:
    """Z2 above Z3, given the slopes and the level of each row of Y2."""
    rows = np.c_[white.vectors * np.sqrt(white.values), white.level]
    basis = np.vstack([white.w, np.ones(len(white.s2))]) / np.sqrt(white.pooled)
    gram = basis @ basis.T
    values, vectors = np.linalg.eigh(rows @ gram @ rows.T)
    values, vectors = values[::-1][: len(white.w)], vectors[:, ::-1]
    # Gavish & Donoho's (2014) threshold for a wide matrix is √2 times the median singular value.
    q = max(1, int((values > 2 * np.median(values)).sum()))
    loadings = vectors[:, :q].T @ rows
    return np.vstack([unwanted @ gram @ loadings.T / values[:q], vectors[:, :q]]) * signs(loadings @ basis)
