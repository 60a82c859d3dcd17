"""calibrate="empirical", on estimates whose true noise is known and through the methods."""

import numpy as np
import pytest
from scipy import stats

import ruv_sc
from ruv_sc._core.inference.empirical import with_fitted_noise
from ruv_sc._core.rotation import Rotation, rotate
from ruv_sc._core.stages import Effects

from helpers import METHODS, gives, quiet, table, takes

P, DF = 4000, 12


def calibrated(scale, effect=0.0, common=0.0, expected=1.0, p=P):
    """Stated errors that are off by √scale. Gives the factor that was found, and the coverage."""
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(12), np.arange(12) % 2]
    data = rotate(rng.normal(5, 1, (12, p)), Rotation.of(x, 1), np.zeros(p, bool), np.eye(1))
    se = rng.uniform(0.1, 0.3, (1, p))
    coef = effect + common + np.sqrt(scale) * se * rng.standard_t(DF, (1, p))
    given = Effects(coef, se, np.full((1, p), DF), (coef[0] / se[0]) ** 2, np.full(p, DF))
    found = with_fitted_noise(data, given, np.ones(p, bool), expected)
    np.testing.assert_array_equal(found.coef, coef)
    np.testing.assert_allclose(found.f_stat, (coef[0] / found.se[0]) ** 2)
    return found.diagnostics["calibration"][0], np.mean(np.abs(coef - effect) < stats.t.isf(0.025, DF) * found.se)


def effects(share, sd):
    return np.random.default_rng(1).normal(0, sd, P) * (np.arange(P) < share * P)


@pytest.mark.parametrize("share", [0, 0.1, 0.4])
@pytest.mark.parametrize("scale", [0.4, 1, 1.6])
def test_the_noise_scale_is_found_beside_real_effects(scale, share):
    factor, coverage = calibrated(scale, effects(share, 1.5))
    assert factor == pytest.approx(np.sqrt(scale), rel=0.08)
    assert coverage == pytest.approx(0.95, abs=0.02)


def test_an_error_common_to_all_genes_counts_as_noise_and_a_large_shift_does_not():
    assert calibrated(1, common=0.2)[1] > 0.94
    assert calibrated(1, effect=-1.0)[0] == pytest.approx(1, rel=0.08)


def test_a_shift_that_counts_as_noise_and_leaves_no_calls_is_named():
    with gives("common-shift"):
        calibrated(1, effect=0.35)


@pytest.mark.parametrize("expected", [0.5, 1])
def test_strong_effects_on_all_genes_are_not_taken_for_noise(expected):
    with gives("dense-effects"):
        assert calibrated(expected, effects(1, 3), expected=expected)[0] == pytest.approx(np.sqrt(expected))


def test_too_few_genes_are_refused():
    with pytest.raises(ruv_sc.InputError, match="at least 50, and there are 49"):
        calibrated(1, p=49)


@pytest.mark.parametrize("method", [name for name in METHODS if takes(name, "calibrate") and name != "ols"])
def test_every_method_holds_its_level(method):
    adata = ruv_sc.datasets.simulated(n_samples=16, n_genes=800, confounding=0.3)
    with quiet():
        found = table(method, adata, "~ group", transform="counts", calibrate="empirical")
    null = (adata.var["true_log_fc"].to_numpy() == 0) & ~adata.var["control"].to_numpy()
    assert (found["p_value"].to_numpy()[null] < 0.05).mean() == pytest.approx(0.05, abs=0.025)
