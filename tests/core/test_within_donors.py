"""The short rotation within donors against the long way."""

import numpy as np
import pytest

from ruv_sc._core.donors.means import Donors, WithinRotation
from ruv_sc._core.rotation import Rotation


@pytest.mark.parametrize("n_genes", [3, 20_000])
def test_the_rotation_is_that_with_a_column_for_each_donor(n_genes):
    random = np.random.default_rng(0)
    donors = Donors.of(random.permutation(np.repeat(np.arange(6), [1, 2, 5, 1, 3, 4])), random.lognormal(size=16))
    y = random.normal(size=(16, n_genes))
    short = WithinRotation.beside(donors, random.normal(size=(16, 3)), 2)
    long = Rotation.of(short.x, 2, donors.weights)
    ours, theirs = short.rotate(y.copy(), overwrite=True), long.rotate(y)
    np.testing.assert_allclose(np.linalg.solve(short.r22, ours[:2]), np.linalg.solve(long.r22, theirs[:2]), atol=1e-12)
    np.testing.assert_allclose((ours[2:] ** 2).sum(axis=0), (theirs[2:] ** 2).sum(axis=0))
    for rows in (slice(None), slice(2, None)):
        np.testing.assert_allclose(short.unrotate(ours[rows]), long.unrotate(theirs[rows]), atol=1e-12)
