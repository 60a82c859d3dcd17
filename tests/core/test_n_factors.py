import numpy as np
import pytest

import ruv_sc
from ruv_sc._core.linear import n_factors
from ruv_sc._core.rotation import Rotation, rotate


def rotated(y):
    x = np.column_stack([np.ones(len(y)), np.arange(len(y)) % 2])
    return rotate(y, Rotation.of(x, 1), np.zeros(y.shape[1], bool), np.eye(1))


@pytest.fixture
def shuffles(monkeypatch):
    """Every matrix counts as large, and gets one shuffle at first. The list grows with each shuffle."""
    made, shuffle = [], n_factors._Shuffler.shuffle
    monkeypatch.setattr(n_factors, "_VALUES_SHUFFLED", 1)
    monkeypatch.setattr(n_factors._Shuffler, "shuffle", lambda *args: (made.append(1), shuffle(*args))[1])
    return made


NOISE = {
    "unequal genes": lambda rng: rng.normal(size=(30, 300)) * rng.lognormal(0, 0.5, 300),
    "heavy tails": lambda rng: rng.standard_t(2.5, size=(30, 300)),
    "sparse": lambda rng: rng.poisson(0.1, size=(30, 300)).astype(float),
    "more samples than genes": lambda rng: rng.normal(size=(200, 20)),
}


@pytest.mark.parametrize("noise", NOISE.values(), ids=NOISE)
def test_parallel_analysis_finds_a_factor_in_noise_one_time_in_ten(shuffles, noise):
    rng = np.random.default_rng(0)
    found = [n_factors.parallel_analysis(rotated(noise(rng)), rng, 1) for _ in range(150)]
    assert np.count_nonzero(found) <= 27  # a tenth of 150, and 3.3 standard deviations; one shuffle would give 75


def test_clear_factors_need_no_further_shuffle(shuffles):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 2000)) + rng.normal(size=(60, 2000))
    assert n_factors.parallel_analysis(rotated(y), rng, 1) == 3
    assert len(shuffles) == 1


@pytest.mark.parametrize(("n", "p", "q"), [(70, 1500, 0), (70, 1500, 14), (400, 50, 4)])
def test_cross_validation_stops_early_at_the_true_rank(n, p, q):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, q)) @ rng.normal(size=(q, p)) + rng.normal(size=(n, p)) * rng.lognormal(0, 0.3, p)
    assert n_factors.bi_cross_validation(rotated(y), rng, 2) == q


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_the_error_of_a_split_is_that_of_its_held_out_block(shape):
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape)
    split = n_factors._Split(y, np.linalg.qr(y.T)[1].T, (8, 9), 5, rng)
    right = np.setdiff1d(np.arange(shape[1]), split.left)
    (a, b), (c, d) = ([y[np.ix_(i, j)] for j in (split.left, right)] for i in (split.top, split.bottom))
    sd = np.linalg.norm(a, axis=0)
    for _ in range(3):
        z = np.linalg.svd(a / sd)[0][:, :2]
        sd = np.linalg.norm(a - z @ z.T @ a, axis=0)
    predicted = (c / sd) @ np.linalg.pinv(z @ z.T @ a / sd, rcond=1e-10) @ b  # Owen and Wang's formula
    assert split.error(2) == pytest.approx(((d - predicted) ** 2).sum())
    assert split.error(0) == pytest.approx((d**2).sum())


@pytest.mark.parametrize(("method", "label"), [("parallel", "Parallel analysis"), ("bcv", "Bi-cross-validation")])
def test_progress_is_shown(bars, method, label):
    ruv_sc.tl.n_factors(ruv_sc.datasets.simulated(n_samples=10, n_genes=100), "group", method)
    assert label in bars()
