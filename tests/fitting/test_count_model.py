"""The count model's tests, intervals and statuses, against known truths and exact likelihoods."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ruv_sc
from ruv_sc._core.count_scale.likelihood import Likelihood, pooled
from ruv_sc._core.count_scale.regression import LinearModel, LogScores, NegativeBinomial

from helpers import METHODS, quiet, table

fit = partial(table, transform="counts")
UNINFORMED = "no counts bear on this contrast"


def counts(obs, log_fc=0.0, means=100.0, depth=1.0, p=1000, dispersion=0.05, rng=0):
    """Negative binomial counts, whose first 60 genes are flagged as controls."""
    rng, obs = np.random.default_rng(rng), pd.DataFrame(obs).rename(index=str)
    obs["depth"] = depth
    mu = obs["depth"].to_numpy()[:, None] * means * 2.0**log_fc * np.ones(p)
    own = dispersion * rng.lognormal(0, 0.4, p)
    var = pd.DataFrame({"control": np.arange(p) < 60}).rename(index=str)
    return ad.AnnData(rng.poisson(mu * rng.gamma(1 / own, own, mu.shape)), obs=obs, var=var)


def factorial(n=4):
    return {"genotype": np.repeat([0, 1], 2 * n), "drug": np.tile(np.repeat([0, 1], n), 2)}


def test_least_squares_solves_the_likelihood_equations():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    levels, size, given = np.arange(24) % 6, rng.lognormal(0, 1, (24, 1)), rng.uniform(0.5, 2, (24, 1))
    x = np.c_[np.eye(6)[levels], rng.normal(size=(24, 2))]
    y = rng.poisson(size * np.exp(x @ rng.normal(1, 0.7, (8, 20)))) + 0.1
    mu = NegativeBinomial(0.2, given).fit(y, size, LinearModel.of(x / np.linalg.norm(x, axis=0), levels))
    family = sm.families.NegativeBinomial(alpha=0.2)
    for own, found in zip(y.T, mu.T, strict=True):
        expected = sm.GLM(own, x, family, exposure=size[:, 0], var_weights=given[:, 0]).fit().mu
        np.testing.assert_allclose(found, expected, rtol=3e-3)


def test_log_scores_give_least_squares_on_the_logarithm_of_large_counts():
    rng = np.random.default_rng(0)
    x, y = np.c_[np.ones(12), rng.normal(size=(12, 2))], rng.lognormal(14, 1, (12, 5))
    mu = LogScores(0.1, np.ones((12, 1))).fit(y, np.ones((12, 1)), LinearModel.of(x / 4, np.zeros(12, int)))
    np.testing.assert_allclose(np.log(mu), x @ np.linalg.lstsq(x, np.log(y))[0], atol=1e-3)


@pytest.mark.parametrize("cells", [[200, 30], [0.1, 50], [0.1, 4, 20, 300], [24, 380, 1.5, 30]])
@pytest.mark.parametrize("fall", [-3, -0.5, 0.01, 2, 6])
def test_the_likelihood_is_the_profile_of_a_constrained_fit(cells, fall):
    signs, levels = np.array([1, -1, -1, 1])[: len(cells)], np.repeat(np.arange(len(cells)), 3)
    mu, noise = np.array(cells, float)[levels, None], NegativeBinomial(0.1, np.ones((len(levels), 1)))

    def deviance(free):
        change = np.r_[-fall - signs[1:] @ free, free]
        return noise.deviances(mu, mu * np.exp(change)[levels, None]).sum()

    exact = optimize.minimize(deviance, np.zeros(len(cells) - 1), method="Nelder-Mead", tol=1e-12).fun
    estimator = signs[levels, None] / 3
    likelihood = Likelihood(*pooled(estimator, estimator / noise.precision(mu), mu, noise))
    root = abs(fall) / likelihood.secant_se(np.array([fall]))
    assert root == pytest.approx(np.sqrt(exact), rel=1e-3 if len(cells) == 2 else 0.05)
    assert likelihood.reach(root, np.sign(fall)) == pytest.approx(abs(fall), rel=1e-3)


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruvb", "ruv_adaptive"])
@pytest.mark.parametrize("weak", [1.5, 0.1])
def test_equal_responses_are_no_interaction(method, weak):
    obs, responds = factorial(), np.arange(1000) >= 800
    log_fc = np.outer(np.log2(weak / 24) * obs["genotype"] + 4 * obs["drug"], responds)
    found = fit(method, counts(obs, log_fc, 24.0), "~ genotype * drug", q=1)[responds]
    assert (found["adj_p_value"] < 0.05).sum() <= 2
    assert (found["p_value"] < 0.05).mean() < 0.09
    assert weak < 1 or abs(found["log_fc"].median()) < 0.25


def test_an_interaction_needs_counts_on_one_side_at_least():
    adata = counts(factorial())
    cell = np.repeat(np.arange(4), 4)
    for gene, empty in enumerate([[0, 1], [0, 2], [0, 1, 2], [0, 3], [0]], start=100):
        adata.X[np.isin(cell, empty), gene] = 0
    found = fit("ols", adata, "~ genotype * drug").iloc[100:105]
    assert list(found["status"]) == [UNINFORMED] * 3 + ["ok"] * 2
    assert (found["p_value"].iloc[3:] < 1e-4).all()


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
def test_one_read_is_no_discovery(method):
    obs = {"condition": ["a"] * 7 + ["b"] * 8 + ["c"]}
    means = np.random.default_rng(0).lognormal(0, 3, 4000)
    adata = counts(obs, means=means, depth=np.r_[np.ones(15), 1 / 30], p=4000)
    adata.var["control"] = means > 200
    found = fit(method, adata, "~ condition", q=1, contrasts=[("c", "a")])
    assert (found["adj_p_value"] < 0.05).sum() == 0
    single = (adata.X[-1] == 1) & (found["status"] == "ok")
    assert found["se"][single].min() > 0.5  # a count of 1 is not known to within 40%


def test_donors_without_counts_say_nothing_and_cost_nothing():
    obs = {"donor": np.repeat(list("abcdef"), 3), "dose": list("xyz") * 6}
    adata = counts(obs, np.outer(np.tile([0, 2, 0], 6), np.arange(1000) == 100))
    adata.X[9:, 100], adata.X[np.tile([True, True, False], 6), 101] = 0, 0
    found = fit("ols", adata, "~ donor + dose", contrasts=[("y", "x")])
    assert found["log_fc"].iloc[100] == pytest.approx(2, abs=0.7)
    assert found["p_value"].iloc[100] < 1e-4
    assert found["status"].iloc[101] == UNINFORMED


DESIGNS = {
    "factorial": "~ a * b",
    "paired": "~ pair + b",
    "continuous": "~ a + x",
    "unbalanced": "~ x + few",
    "donors": "~ a + b + (1|pair)",
}


@settings(max_examples=30)
@given(
    design=st.sampled_from(list(DESIGNS)),
    method=st.sampled_from(["ols", "ruv_adaptive"]),
    n=st.sampled_from([12, 16, 24]),
    depth_range=st.sampled_from([1, 10, 100]),
    by_design=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_tests_hold_their_level(design, method, n, depth_range, by_design, seed):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    obs = pd.DataFrame({"a": rows // 2 % 2, "b": rows % 2, "pair": (rows // 2).astype(str), "few": rows < 3})
    obs["x"] = rng.normal(size=n)
    nuisance = {"factorial": obs[["a", "b"]], "paired": pd.get_dummies(obs["pair"]), "unbalanced": obs[["x"]] / 2}
    nuisance = np.asarray(nuisance.get(design, obs[["a"]]), float)
    log_fc = nuisance @ (rng.normal(0, 2.5, (nuisance.shape[1], 2000)) * (rng.random(2000) < 0.3))
    tested = obs[{"continuous": "x", "unbalanced": "few"}.get(design, "b")].astype(float)
    shallowness = (tested - tested.min()) / np.ptp(tested) if by_design else rng.random(n)
    adata = counts(obs, log_fc, rng.lognormal(5, 1.5, 2000), depth_range ** -np.asarray(shallowness), 2000, rng=rng)
    p_values = fit(method, adata, DESIGNS[design], controls=None)["p_value"].dropna()
    assert 0.02 < (p_values < 0.05).mean() < 0.075  # 0.05 is off by 0.005 by chance
    assert (p_values < 0.001).sum() <= 10  # 2 are expected


@pytest.mark.parametrize("method", METHODS)
def test_fold_changes_add_up(method):
    rng, level = np.random.default_rng(0), np.arange(15) % 3
    log_fc = rng.normal(0, 2, (3, 300))[level] * (np.arange(300) >= 200)
    adata = counts({"dose": np.array(list("abc"))[level]}, log_fc, 20.0, rng.lognormal(0, 1, 15), p=300)
    fit(method, adata, "~ dose", q=1, contrasts=[("b", "a"), ("c", "b"), ("c", "a")])
    first, second, both = adata.varm[f"{method}_coef"][60:].T
    np.testing.assert_allclose(first + second, both, atol=1e-9, equal_nan=True)
    assert np.isfinite(both).mean() > 0.95


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
def test_the_interval_the_p_value_and_the_threshold_test_agree(method):
    rng, group = np.random.default_rng(0), np.arange(6) % 2
    adata = counts({"group": group}, np.outer(group, rng.normal(0, 3, 1000) * (np.arange(1000) >= 800)), 15.0)
    usual = fit(method, adata, q=1)
    np.testing.assert_array_equal(usual["ci_low"] * usual["ci_high"] > 0, usual["p_value"] < 0.05)
    np.testing.assert_allclose(ruv_sc.get.results(adata, min_log_fc=1e-9)["p_value"], usual["p_value"], rtol=1e-6)
    for gene in usual.nsmallest(3, "p_value").itertuples():
        inner, outer = sorted([abs(gene.ci_low), abs(gene.ci_high)])
        ends = [ruv_sc.get.results(adata, min_log_fc=end)["p_value"][gene.Index] for end in (inner, outer)]
        assert ends == pytest.approx([0.025, 0.975], abs=2e-4)


def test_the_threshold_test_holds_its_level_at_the_threshold():
    rng, group = np.random.default_rng(0), np.arange(8) % 2
    adata = counts({"group": group}, np.outer(group, rng.choice([-2, 2], 4000)), 12.0, p=4000)
    fit("ols", adata, size_factors="depth")
    assert (ruv_sc.get.results(adata, min_log_fc=2)["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("method", ["ols", "ruv_adaptive"])
def test_a_call_that_rests_on_one_count_is_flagged(method, tmp_path):
    group = np.arange(8) % 2
    adata = counts({"group": group}, np.outer(group, 2 * (np.arange(1000) >= 900)), dispersion=0.01)
    adata.X[1, 100:120] *= 40
    adata.X[1, 900:910] *= 3  # these differ without it too
    found = fit(method, adata)
    assert found["one_outlier"].dtype == bool
    significant = found["p_value"] < 0.04
    assert significant[100:120].sum() > 10 or method != "ols"
    assert found["one_outlier"][100:120][significant].all()
    assert not found["one_outlier"][900:].any()
    assert found["one_outlier"].drop(range(100, 120)).mean() < 0.003
    ruv_sc.report(adata, tmp_path / "report.html")
    named = "One outlying count makes most of the effect" in (tmp_path / "report.html").read_text("utf-8")
    assert named == (found["one_outlier"] & (found["adj_p_value"] < 0.05)).any()


def test_comparisons_of_groups_follow_the_user_s_weights():
    rng, rows = np.random.default_rng(0), np.arange(24)
    obs = {"type": rows // 12, "group": rows % 2, "donor": rows.astype(str), "weight": np.where(rows % 12 < 6, 1, 1e-6)}
    log_fc = np.outer(obs["group"], rng.choice([-3, 3], 1500))
    adata = counts(obs, log_fc, np.where(obs["type"], 4.0, 60.0)[:, None], p=1500)
    adata.X[rows % 12 >= 6] = rng.poisson(20, (12, 1500))
    options = {"groupby": "type", "size_factors": "depth", "controls": None}
    weighted, dropped = adata.copy(), adata[rows % 12 < 6].copy()
    fit("ols", weighted, weights="weight", **options)
    fit("ols", dropped, **options)
    with quiet():
        one, other = (ruv_sc.get.group_differences(data) for data in (weighted, dropped))
    assert stats.pearsonr(one["stat"], other["stat"])[0] > 0.97
    assert (other["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.02)


def test_large_confounding_is_removed_from_many_samples_without_a_trace():
    rng, group = np.random.default_rng(0), np.arange(600) % 2
    hidden = np.outer(rng.normal(size=600) + 3 * group, rng.normal(0, 0.6, 1000))
    adata = counts({"group": group}, hidden, rng.lognormal(5, 1, 1000))
    assert (fit("ruv_adaptive", adata, effect="specific")["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.025)


@settings(max_examples=60)
@given(
    design=st.sampled_from(["~ three", "~ a * three", "~ three + x", "~ pair + a", "~ a * three + (1|pair)"]),
    method=st.sampled_from(["ols", "ruv4", "ruv_adaptive"]),
    mean=st.sampled_from([0.05, 2.0, 1e3, 1e11]),
    flaw=st.sampled_from(["none", "one count", "fractions", "one huge count", "steep"]),
    seed=st.integers(0, 100),
)
def test_extreme_counts_give_a_whole_answer_or_a_status(design, method, mean, flaw, seed):
    rng, rows = np.random.default_rng(seed), np.arange(12)
    obs = {
        "a": rows % 2,
        "three": np.array(list("xyz"))[rows // 4],
        "pair": (rows // 2).astype(str),
        "x": rng.normal(size=12),
    }
    adata = counts(
        obs, means=np.r_[np.full(100, 50), np.full(100, mean)], depth=rng.lognormal(0, 1.5, 12), p=200, rng=rng
    )
    x = adata.X = adata.X.astype(float)
    if flaw == "one count":
        x[:, -12:] = np.eye(12) * mean
    elif flaw == "fractions":
        x[:, 100:] *= 1e-3
    elif flaw == "one huge count":
        x[rows, rows - 12] = 1e13
    elif flaw == "steep":
        x[:, -20:] = np.rint(np.exp(np.outer(obs["x"], np.linspace(-9, 9, 20))))
    found = fit(method, adata, design, q=1)
    ok = found[found["status"] == "ok"]
    assert np.isfinite(ok[["log_fc", "se", "p_value", "ci_low", "ci_high"]]).all(axis=None)
    assert ((ok["ci_low"] < ok["log_fc"]) & (ok["log_fc"] < ok["ci_high"])).all()
    clear = (ok["p_value"] - 0.05).abs() > 1e-4
    np.testing.assert_array_equal((ok["ci_low"] * ok["ci_high"] > 0)[clear], (ok["p_value"] < 0.05)[clear])
    assert set(found["status"]) <= {"ok", "all counts are zero", "constant", UNINFORMED}


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
@pytest.mark.parametrize("depths", [[1, 1, 1], [1, 0.1, 0.01]])
def test_the_joint_test_holds_its_level(method, depths):
    level, means = np.arange(15) % 3, np.random.default_rng(0).lognormal(4, 1.5, 4000)
    adata = counts({"dose": np.array(list("abc"))[level]}, means=means, depth=np.array(depths)[level], p=4000)
    fit(method, adata, "~ dose", q=0, size_factors=None if method == "ruv_adaptive" else "depth")
    p_values = ruv_sc.get.joint_test(adata)["p_value"].dropna()
    assert 0.02 < (p_values < 0.05).mean() < 0.07
    assert (p_values < 0.001).sum() <= 12  # 4 are expected
