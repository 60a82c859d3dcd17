"""Factor analyses: functions (Y, q) -> (Z, α, σ²), the paper's Definition 1."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.linalg import column_squares, principal_axes, residual_squares, signs, too_few_directions
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint

Factors: TypeAlias = tuple[Floats, Floats, Floats]
FactorAnalysis: TypeAlias = Callable[[Floats, int], Factors]

_ML_STEPS = 2000


def _axes(y: Floats, q: int) -> tuple[Floats, Floats]:
    z, values = principal_axes(y, q)
    if len(values) < q:
        raise too_few_directions(q, "The genes given to the factor analysis")
    return z, values


def _oriented(z: Floats, y: Floats) -> tuple[Floats, Floats]:
    alpha = z.T @ y
    sign = signs(alpha)
    return z * sign, alpha * sign[:, None]


def svd(y: Floats, q: int) -> Factors:
    """Return the factors of the truncated singular value decomposition."""
    z, alpha = _oriented(_axes(y, q)[0], y)
    return z, alpha, residual_squares(y, column_squares(alpha)) / max(len(y) - q, 1)


def ml(y: Floats, q: int) -> Factors:
    """Return the factors of Gaussian quasi-maximum likelihood with a variance for each gene (Bai & Li 2012).

    Given the variances, the best loadings come from the SVD of the scaled data; the two are updated in turn.
    """
    n, total = len(y), column_squares(y) / len(y)
    # Where a gene can be fitted exactly the likelihood has no maximum, so variances are kept off zero.
    least = 1e-4 * floored(total)
    sigma2 = np.maximum(svd(y, q)[2], least)
    for _ in range(_ML_STEPS):
        checkpoint()
        z, values = _axes(y / np.sqrt(sigma2), q)
        kept = np.maximum(1 - n / values, 0)
        previous, sigma2 = sigma2, np.maximum(total - kept @ (z.T @ y) ** 2 / n, least)
        if np.abs(sigma2 / previous - 1).max() < 1e-7:
            break
    else:
        warn(notices.factor_analysis_unsettled(_ML_STEPS))
    return (*_oriented(z, y), sigma2)


def checked(function: FactorAnalysis) -> FactorAnalysis:
    """Return a user's factor analysis, which gets its own copy of the data and must answer in the right shapes."""

    def analyse(y: Floats, q: int) -> Factors:
        if q == 0:
            return svd(y, q)
        answer = function(y.copy(), q)
        wanted = [(len(y), q), (q, y.shape[1]), (y.shape[1],)]
        shapes = [np.shape(part) for part in answer] if isinstance(answer, tuple | list) else type(answer).__name__
        if shapes != wanted:
            raise InputError(f"factor_analysis must return (Z, alpha, sigma2) of shapes {wanted}, but gave {shapes}.")
        z, alpha, sigma2 = (np.asarray(part, dtype=np.float64) for part in answer)
        if not all(np.isfinite(part).all() for part in (z, alpha, sigma2)) or (sigma2 < 0).any():
            raise InputError("factor_analysis returned NaN, infinity or a negative sigma2. Check that function.")
        return z, alpha, sigma2

    return analyse
