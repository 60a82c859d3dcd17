"""Data with the unwanted variation taken out, for looking at rather than testing. Each function changes `y`."""

import numpy as np

from ruv_sc._core.linalg import solve_gram
from ruv_sc._core.linear.estimators import loadings
from ruv_sc._core.linear.factor_analysis import svd
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats, Mask


def without_factors(y: Floats, z: Floats, rotation: Rotation) -> Floats:
    """Return `y` without the factors. Their loadings are fitted beside the design, so the effects stay in."""
    y -= z @ loadings(rotation.rotate(z)[rotation.k2 :], rotation.rotate(y)[rotation.k2 :])
    return y


def ruv1(y: Floats, control: Mask) -> Floats:
    """Return `y` after RUV1 (Gagnon-Bartsch et al. 2013), with a constant as the only gene covariate."""
    y -= y[:, control].mean(axis=1, keepdims=True)
    return y


def ruvg(y: Floats, control: Mask, q: int) -> Floats:
    """Return `y` after RUVg (Risso et al. 2014)."""
    z = svd(y[:, control] - y[:, control].mean(axis=0), q)[0]
    y -= z @ (z.T @ y)
    return y


def ruviii(y: Floats, control: Mask, q: int, replicates: np.ndarray) -> Floats:
    """Return `y` after RUV-III (Molania et al. 2019). Samples with one number in `replicates` are replicates."""
    sums = np.zeros((replicates.max() + 1, y.shape[1]))
    np.add.at(sums, replicates, y)
    alpha = svd(y - (sums / np.bincount(replicates)[:, None])[replicates], q)[1]
    at_controls = alpha[:, control]
    y -= y[:, control] @ solve_gram(at_controls @ at_controls.T, at_controls, "The controls").T @ alpha
    return y
