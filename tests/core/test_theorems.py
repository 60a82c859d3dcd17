"""The paper's theorems, on random problems."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import ruv_sc
from ruv_sc._core.linear import estimators
from ruv_sc._core.linear.factor_analysis import svd
from ruv_sc._core.rotation import Rotation, rotate

from helpers import assert_same, table

DESIGN = "~ x + group"


@st.composite
def problems(draw):
    """Log-scale data with factors, a nuisance covariate, a term of two or three levels, and a q to fit."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p, m, q = draw(st.integers(9, 20)), draw(st.integers(30, 60)), draw(st.integers(6, 20)), draw(st.integers(1, 3))
    obs = pd.DataFrame({"x": rng.normal(size=n), "group": np.resize(list("abc"[: draw(st.integers(2, 3))]), n)})
    obs["w"], obs.index = rng.uniform(0.3, 3, n), obs.index.astype(str)
    y = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + rng.normal(size=(n, p)) * rng.uniform(0.2, 1, p)
    var = pd.DataFrame({"control": rng.permutation(p) < m}, index=np.arange(p).astype(str))
    return ad.AnnData(y, obs=obs, var=var), q


def fit(method, adata, q, **options):
    result = table(method, adata, DESIGN, q, transform="none", **{"moderate": False} | options)
    return result[~result["is_control"]]


def pca(y, q):
    u, d, vt = np.linalg.svd(y, full_matrices=False)
    z, alpha = u[:, :q], d[:q, None] * vt[:q]
    return z, alpha, ((y - z @ alpha) ** 2).sum(axis=0) / (len(y) - q)


def gls(y2c, alpha, sigma2):
    return np.linalg.lstsq((alpha / np.sqrt(sigma2)).T, (y2c / np.sqrt(sigma2)).T)[0].T


def design_matrix(adata):
    return np.c_[np.ones(adata.n_obs), adata.obs["x"], pd.get_dummies(adata.obs["group"]).to_numpy()[:, 1:]]


@given(problems())
def test_ruv3_is_a_version_of_ruv4(problem):
    adata, q = problem
    control = adata.var["control"].to_numpy()

    def from_controls(y3, q):
        z = pca(y3[:, control], q)[0]
        return z, z.T @ y3, ((y3 - z @ z.T @ y3) ** 2).sum(axis=0) / (len(y3) - q)

    assert_same(fit("cate", adata, q, factor_analysis=from_controls), fit("ruv3", adata, q))


@given(problems())
def test_ruv3_is_a_version_of_ruv2(problem):
    adata, q = problem
    k2 = adata.obs["group"].nunique() - 1

    def from_residuals(y, q):
        z3, alpha, sigma2 = pca(y[k2:], q)
        return np.vstack([gls(y[:k2], alpha, sigma2), z3]), alpha, sigma2

    assert_same(fit("ruv2", adata, q, factor_analysis=from_residuals), fit("ruv3", adata, q))


@pytest.mark.parametrize("method", ["ruv2", "ruv3", "ruv4"])
@given(problem=problems())
def test_ruv_star_contains(method, problem):
    adata, q = problem

    def imputer(y):
        control, k2 = ~np.isnan(y[0]), np.isnan(y).any(axis=1).sum()
        if method == "ruv2":
            z2, z3 = np.split(pca(y[:, control], q)[0], [k2])
        else:
            z3, _, sigma2 = pca(y[k2:, control] if method == "ruv3" else y[k2:], q)
            z2 = gls(y[:k2, control], z3.T @ y[k2:, control], sigma2 if method == "ruv3" else 1.0)
        y[:k2] = z2 @ np.linalg.lstsq(z3, y[k2:])[0]
        return y

    assert_allclose(fit("ruv_star", adata, q, imputer=imputer)["log_fc"], fit(method, adata, q)["log_fc"], atol=1e-8)


@given(problems())
def test_ruvfun_with_least_squares_is_ruv4(problem):
    assert_allclose(fit("ruvfun", *problem)["log_fc"], fit("ruv4", *problem)["log_fc"], atol=1e-8)


@pytest.mark.parametrize("method", ["ruv2", "ruv3", "ruv4", "cate"])
class TestFactorMethods:
    @given(problem=problems())
    def test_basis_of_the_factors_does_not_matter(self, method, problem):
        def mixed(y, q):
            z, alpha, sigma2 = pca(y, q)
            mix = np.random.default_rng(0).normal(size=(q, q)) + 3 * np.eye(q)
            return z @ mix, np.linalg.solve(mix, alpha), sigma2

        assert_same(fit(method, *problem, factor_analysis=mixed), fit(method, *problem))

    @given(problem=problems())
    def test_basis_of_the_rotation_does_not_matter(self, method, problem):
        adata, q = problem
        x, k2 = design_matrix(adata), adata.obs["group"].nunique() - 1
        turn = stats.ortho_group.rvs(adata.n_obs, random_state=0)
        answers = []
        for u in (np.eye(adata.n_obs), turn):  # turning samples and design alike gives other Householder reflectors
            data = rotate(u @ adata.X, Rotation.of(u @ x, k2), adata.var["control"].to_numpy(), np.eye(k2))
            estimate = getattr(estimators, method)(data, q, svd)
            answers.append(np.vstack([data.contrasts @ estimate.effect, estimate.sigma2]))
        assert_allclose(*answers, atol=1e-8)

    @given(problem=problems())
    def test_no_factors_is_least_squares(self, method, problem):
        assert_same(fit(method, problem[0], 0, moderate=True), fit("ols", problem[0], 0, moderate=True))

    @given(problem=problems(), weighted=st.booleans())
    def test_stored_factors_reproduce_the_fit(self, method, problem, weighted):
        import statsmodels.api as sm

        adata, q = problem
        result = fit(method, adata, q, weights="w" if weighted else None)
        x, other = design_matrix(adata), np.flatnonzero(~adata.var["control"])
        full, weights = np.c_[x, adata.obsm[f"X_{method}"]], adata.obs["w"].to_numpy() if weighted else 1.0
        fits = [sm.WLS(adata.X[:, j], full, weights).fit() for j in other[:5]]
        for column, name in (("log_fc", "params"), ("se", "bse"), ("p_value", "pvalues")):
            ours = result[column].to_numpy().reshape(-1, len(other))[:, :5]
            assert_allclose(ours.T, [getattr(f, name)[2 : x.shape[1]] for f in fits], rtol=1e-6, atol=1e-10)
        joint = ruv_sc.get.joint_test(adata)["p_value"].to_numpy()[other[:5]]
        assert_allclose(joint, [f.f_test(np.eye(full.shape[1])[2 : x.shape[1]]).pvalue for f in fits], rtol=1e-6)
