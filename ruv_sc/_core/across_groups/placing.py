"""Each group has a rotation of its own. These bases take its rotated rows to places that all groups know."""

import numpy as np

from ruv_sc._core.donors.strata import Stratum
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats


def on_specimens(rotation: Rotation, specimens: np.ndarray, count: int) -> Floats:
    """Places × rows of Y2 and Y3. The columns are orthonormal if no two samples have the same specimen."""
    own, codes, sizes = np.unique(specimens, return_inverse=True, return_counts=True)
    marks = (codes[:, None] == np.arange(len(own))) / np.sqrt(sizes)
    rotated = rotation.rotate(marks / rotation.root_weights[:, None])
    basis = np.zeros((count, len(rotated)))
    basis[own] = rotated.T
    return basis


def on_donors(stratum: Stratum, donors: np.ndarray, count: int) -> Floats:
    """The same for the stratum between donors: the orthonormal columns nearest to what its rows are in each donor."""
    own, first = np.unique(donors, return_index=True)
    left, _, right = np.linalg.svd(stratum.sample_factors(np.eye(len(stratum.data.y)))[first], full_matrices=False)
    basis = np.zeros((count, len(right)))
    basis[own] = left @ right
    return basis
