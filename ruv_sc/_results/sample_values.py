"""The samples' values for looking at, and their principal components and correlations. NaN is a missing value."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.linalg import principal_axes, signs
from ruv_sc._core.stages import Floats
from ruv_sc._results.fit_record import before_and_after
from ruv_sc._results.storage import Result

PCA_GENES = 2000


def sample_values(adata: AnnData, result: Result, *, adjusted: bool) -> Floats:
    """Return samples × all genes on the log scale. Only adjusted values need a method that stores factors."""
    if not adjusted and result.factors is None:
        result = replace(result, factors=np.empty((adata.n_obs, 0)))
    before, after = before_and_after(adata, result, partial=True)
    return after if adjusted else before


def centred(y: Floats) -> Floats:
    """Return each value's difference from the mean of its gene's measured values."""
    return y - np.nansum(y, axis=0) / np.maximum((~np.isnan(y)).sum(axis=0), 1)


def components(y: Floats) -> dict[str, Floats]:
    """Return the first two principal components of the most variable genes, as `scanpy.pp.pca` gives them.

    A missing value moves its sample in no direction. scanpy itself takes as long to import as the fit takes, and fails
    to where Numba has no folder for its cache, as in a read-only container.
    """
    y = np.nan_to_num(centred(y), copy=False)
    y = y[:, np.argsort(-y.var(axis=0), kind="stable")[:PCA_GENES]]
    axes, squares = principal_axes(y, 2)
    scores, shares = np.zeros((2, len(y))), np.zeros(2)
    scores[: len(squares)] = (axes * np.sqrt(squares) * signs(axes.T @ y)).T
    shares[: len(squares)] = squares / (y**2).sum()
    return {"x": scores[0], "y": scores[1], "shares": shares}


def correlations(y: Floats) -> Floats:
    """Return Pearson's correlation of each pair of samples, over the genes that were measured in both."""
    if np.isnan(y).any() or y.shape[1] < 2:
        return pd.DataFrame(y.T).corr().to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant sample has none
        return np.atleast_2d(np.corrcoef(y))  # far quicker
