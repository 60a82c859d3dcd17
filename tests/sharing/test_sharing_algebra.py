"""The mathematics of several groups, against dense linear algebra and known truths."""

import numpy as np
import pytest
from scipy import stats

from ruv_sc._core.across_groups.differences import among_all, between_two, in_common, similar_together
from ruv_sc._core.across_groups.errors import Factored, Noise, Observed, independent, pulled_in
from ruv_sc._core.across_groups.mash import shrink_together


def dense(cov):
    return cov.factors @ cov.factors.T + np.diag(cov.own)


@pytest.mark.parametrize(("noise_rank", "pattern_rank"), [(0, 0), (2, 0), (0, 1), (2, 3)])
def test_factored_normals_equal_dense_ones_without_the_missing_groups(noise_rank, pattern_rank):
    rng = np.random.default_rng(0)
    present = (rng.random((6, 20)) < 0.7) | (np.arange(6) == 0)[:, None]
    noise = Noise(rng.random((6, 20)) + 0.1, rng.random((6, 20)), rng.normal(size=(6, noise_rank)), present)
    pattern = Factored(rng.normal(size=(6, pattern_rank)), rng.random(6))
    value = rng.normal(size=(6, 20)) * present
    found = Observed(value, noise, pattern)
    mean, variance = found.effects()
    for j, seen in enumerate(present.T):
        u = dense(pattern)[np.ix_(seen, seen)]
        v = dense(Factored(noise.common[:, [j]] * noise.factors, noise.own[:, j]))[np.ix_(seen, seen)]
        expected = stats.multivariate_normal(cov=u + v).logpdf(value[seen, j]) + seen.sum() * np.log(2 * np.pi) / 2
        assert found.log_density[j] == pytest.approx(expected)
        gain = u @ np.linalg.inv(u + v)
        np.testing.assert_allclose(mean[seen, j], gain @ value[seen, j])
        np.testing.assert_allclose(variance[seen, j], np.diag(u - gain @ u))


@pytest.mark.parametrize("cohorts", [1, 2, 5])
def test_each_cohort_of_donors_gets_a_factor(cohorts):
    cov = np.kron(np.eye(cohorts), 0.8 + 0.2 * np.eye(3))
    near = Factored.near(cov)
    assert near.factors.shape[1] == cohorts
    np.testing.assert_allclose(dense(near), cov, atol=0.01)


@pytest.mark.parametrize("df", [4, 12, 100])
def test_t_errors_become_normal_ones_with_about_the_same_tail(df):
    t = np.linspace(0.1, 12, 2000)
    z, log_slope = pulled_in(t, np.ones(1), np.array(df))
    shortfall = stats.norm.isf(stats.t.sf(t, df)) - z
    assert shortfall.min() >= 0
    assert shortfall.max() < 0.368 / np.sqrt(df)
    np.testing.assert_allclose(np.exp(log_slope), np.gradient(z, t, edge_order=2), rtol=1e-3)


def test_independent_normal_errors_give_cochrans_q_and_welchs_test():
    rng = np.random.default_rng(1)
    coef, se = rng.normal(size=(4, 30)), rng.random((4, 30)) + 0.2
    coef[3, :10] = se[3, :10] = coef[1:, 0] = se[1:, 0] = np.nan
    found = among_all(independent(coef, se, np.where(np.isnan(se), np.nan, np.inf)))
    common = np.nansum(coef / se**2, axis=0) / np.nansum(1 / se**2, axis=0)
    q = np.nansum(((coef - common) / se) ** 2, axis=0)
    np.testing.assert_allclose(found.p_value[1:], stats.chi2.sf(q, np.isfinite(se).sum(axis=0) - 1)[1:], rtol=1e-5)
    assert np.isnan(found.p_value[0])

    two = between_two(independent(coef[:2], se[:2], np.array([[4.0], [8.0]]) * np.ones(30)))
    welch = stats.ttest_ind_from_stats(coef[0], se[0] * 5**0.5, 5, coef[1], se[1] * 3, 9, equal_var=False)
    np.testing.assert_allclose(two.p_value, welch.pvalue)


def test_a_lineage_is_learnt_and_leaves_the_other_groups_alone():
    rng = np.random.default_rng(2)
    truth = np.outer([1, 1, 1, 0, 0, 0], rng.normal(0, 3, 1500) * (rng.random(1500) < 0.3))
    coef = truth + rng.normal(size=truth.shape)
    fits = shrink_together(independent(coef, np.ones(coef.shape), np.full(coef.shape, np.inf)))
    mean, lfsr = np.array([fit.mean for fit in fits]), np.array([fit.lfsr for fit in fits])
    assert np.mean((mean - truth)[:3] ** 2) < 0.2  # the best that a group can do alone is 0.45
    assert (lfsr[3:] < 0.05).sum() < 0.02 * (lfsr[:3] < 0.05).sum()
    common = in_common(mean, lfsr)
    assert common[0, 1] > 0.9
    assert common[0, 3] < 0.05
    mixed = [0, 3, 1, 4, 2, 5]
    order = np.array(mixed)[similar_together(common[np.ix_(mixed, mixed)])]
    assert np.ptp(np.flatnonzero(order < 3)) == 2
