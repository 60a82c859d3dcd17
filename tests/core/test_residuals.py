"""The summary of a group's residuals, against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from ruv_sc._core.residuals import Residuals, squares_without_row_means


def rows(n3, p):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((n3, p)) * rng.uniform(0.5, 2, p)
    return noise + rng.normal(0, 3, (n3, 1)) + rng.standard_normal((n3, 2)) @ rng.standard_normal((2, p))


@pytest.mark.parametrize(("n3", "p"), [(8, 200), (90, 60)])
def test_the_directions_are_the_singular_vectors_of_the_scaled_rows_without_their_levels(n3, p):
    y3 = rows(n3, p)
    found = Residuals.of(y3)
    level = np.average(y3, axis=1, weights=found.precision)
    left, singular, _ = linalg.svd((y3 - level[:, None]) * np.sqrt(found.precision))
    assert_allclose(found.level, level)
    assert_allclose(found.eigenvalues, singular**2 / p, atol=1e-10)
    assert_allclose(np.abs(found.directions(5).T @ left[:, :5]), np.eye(5), atol=1e-8)


def test_whitening_is_by_the_symmetric_root():
    found = Residuals.of(rows(8, 200))
    root = linalg.sqrtm(found.centred * found.precision @ found.centred.T / 200)
    assert_allclose(root @ found.whitened(), found.centred, atol=1e-10)


def test_the_squares_without_row_means_are_those_of_the_centred_rows():
    y3 = rows(8, 200)
    assert_allclose(squares_without_row_means(y3), ((y3 - y3.mean(axis=1, keepdims=True)) ** 2).sum(axis=0))
