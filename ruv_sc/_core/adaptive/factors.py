"""The leading factors of the unwanted variation, for plots and for other tools. The fit itself uses all of it."""

import numpy as np

from ruv_sc._core.adaptive.whitening import Whitened
from ruv_sc._core.linalg import signs
from ruv_sc._core.stages import Floats


def leading_factors(white: Whitened, unwanted: Floats) -> Floats:
    """Z2 above Z3, given the slopes and the level of each row of Y2."""
    rows = np.c_[white.directions.vectors * np.sqrt(white.directions.values), white.level]
    basis = np.vstack([white.w, np.ones(len(white.s2))]) / np.sqrt(white.pooled)
    gram = basis @ basis.T
    span, within = np.linalg.qr(rows)
    values, vectors = np.linalg.eigh(within @ gram @ within.T)
    values, vectors = values[::-1][: len(white.w)], span @ vectors[:, ::-1]
    # Gavish & Donoho's (2014) threshold for a wide matrix is √2 times the median singular value.
    rest = np.full(white.directions.rest_count, white.directions.rest_value * len(white.s2))
    q = max(1, int((values > 2 * np.median(np.r_[values, rest])).sum()))
    loadings = vectors[:, :q].T @ rows
    return np.vstack([unwanted @ gram @ loadings.T / values[:q], vectors[:, :q]]) * signs(loadings @ basis)
