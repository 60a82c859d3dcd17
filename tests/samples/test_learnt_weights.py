"""`weights="auto"`, against samples whose noise is known."""

import anndata as ad
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import ruv_sc
from ruv_sc._core.samples.quality import learn_quality

from helpers import METHODS, quiet, table
from sample_problems import counts, two_groups


def learnt(y, groups):
    x = np.c_[np.ones(len(y)), groups]
    return learn_quality(y, x, np.ones(len(y)), groups, None), x


@pytest.mark.parametrize(("n", "n_genes"), [(20, 1000), (300, 1000), (300, 100)])
def test_a_sample_with_nine_times_the_variance_gets_about_a_seventh_of_the_weight(n, n_genes):
    y = np.random.default_rng(0).normal(size=(n, n_genes))
    y[0] *= 3
    weights = learnt(y, np.arange(n) % 2)[0].weights
    assert 1 / weights[0] == pytest.approx(0.25 + 0.75 * 9, rel=0.3)  # equation 3
    assert np.median(np.abs(np.log(weights[1:]))) < 0.15


def test_among_few_samples_the_weights_are_shrunk_further():
    y = np.random.default_rng(0).normal(size=(20, 1000))
    y[0] *= 3
    few, many = (1 / learnt(y[:n], np.arange(n) % 2)[0].weights[0] for n in (6, 20))
    assert np.sqrt(9) < few < many < 9


@pytest.mark.parametrize("n", [6, 12, 30])
def test_learning_weights_leaves_the_variance_right_when_genes_share_factors(n):
    """All samples are alike, so the true variance of the weighted estimate is known."""
    rng, groups, ratios = np.random.default_rng(0), np.arange(n) % 2, []
    for _ in range(200):
        loadings = rng.normal(size=(8, 300)) * 0.35
        y = rng.normal(size=(n, 8)) @ loadings + rng.normal(size=(n, 300))
        quality, x = learnt(y, groups)
        root = np.sqrt(quality.weights)[:, None]
        estimators = np.linalg.pinv(x * root) * root.T
        plain = np.mean((root * (y - x @ estimators @ y)) ** 2) * n / (n - 2) * (estimators[1] ** 2 @ root[:, 0] ** -2)
        true = (estimators[1] ** 2).sum() * (1 + (loadings**2).sum(axis=0).mean())
        ratios.append(plain * quality.optimism / true)
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_one_library_twice_gains_little_weight():
    y = np.random.default_rng(0).normal(size=(12, 1000))
    y[2] = y[0]
    assert learnt(y, np.arange(12) % 2)[0].weights[[0, 2]].max() < 1.2


@pytest.mark.parametrize("transform", ["counts", "log2", "log2cpm"])
def test_a_noisy_small_group_makes_no_calls(transform):
    adata = counts(two_groups(24, 6), cv=np.repeat([0.15, 0.3], [24, 6]), n_genes=3000)
    if transform == "log2":
        adata.X = np.rint(adata.X / adata.X.sum(axis=1, keepdims=True) * 1e6)
    plain, weighted = (table("ols", adata, transform=transform, weights=weights) for weights in (None, "auto"))
    assert (plain["p_value"] < 0.05).mean() > 0.12
    assert (weighted["p_value"] < 0.05).mean() < 0.08
    assert (weighted["adj_p_value"] < 0.05).sum() <= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("design", ["~ group", "~ group + (1|donor)"])
def test_every_method_learns_and_stores_them(method, design):
    groups = np.resize(["a", "b", "c"], 18)
    adata = counts(groups, cv=np.r_[0.8, np.full(17, 0.2)], n_genes=200, donor=(np.arange(18) // 3).astype(str))
    adata.var["control"] = np.arange(200) < 50
    plain, weighted = (table(method, adata, design, transform="counts", weights=own) for own in (None, "auto"))
    weights = ruv_sc.get.sample_checks(adata)["weight"]
    assert weights.iloc[0] < 0.3 < 0.6 < weights.iloc[3:].min()
    assert weighted["log_fc"].std() < plain["log_fc"].std() * (0.9 if method == "ols" else 1.1)


def test_the_order_of_samples_and_genes_does_not_matter():
    adata, rng = counts(two_groups(5, 5), cv=np.linspace(0.1, 0.5, 10), n_genes=3000), np.random.default_rng(0)
    mixed = adata[rng.permutation(10), rng.permutation(3000)].copy()
    for own in (adata, mixed):
        ruv_sc.tl.ols(own, "~ group", transform="counts", weights="auto")
    first, second = (ruv_sc.get.sample_checks(own).loc[adata.obs_names] for own in (adata, mixed))
    assert_frame_equal(first, second, rtol=1e-6)


def test_they_survive_saving_and_dropping_genes(tmp_path):
    adata = counts(two_groups(5, 5), cv=np.linspace(0.1, 0.5, 10))
    ruv_sc.tl.ols(adata, "~ group", transform="counts", weights="auto")
    adata[::-1, :300].copy().write_h5ad(tmp_path / "fit.h5ad")
    again = ruv_sc.get.sample_checks(ad.read_h5ad(tmp_path / "fit.h5ad"))["weight"]
    np.testing.assert_allclose(again[::-1], ruv_sc.get.sample_checks(adata)["weight"])


def test_a_column_called_auto_is_still_a_column():
    adata = counts(two_groups(4, 4), auto=np.arange(1.0, 9), given=np.arange(1.0, 9))
    assert_frame_equal(table("ols", adata, weights="auto"), table("ols", adata, weights="given"))
    np.testing.assert_allclose(ruv_sc.get.sample_checks(adata)["weight"], np.arange(1, 9) / 4.5)


@pytest.mark.parametrize("sizes", [(2, 1), (2, 2), (4, 1)])
def test_the_smallest_studies_keep_their_standard_errors(sizes):
    adata = counts(two_groups(*sizes))
    plain, weighted = (table("ols", adata, transform="counts", weights=own)["se"] for own in (None, "auto"))
    np.testing.assert_allclose(weighted, plain, rtol=0.25)


def test_run_learns_them_unless_told_otherwise():
    adata = counts(two_groups(5, 5), cv=np.r_[0.6, np.full(9, 0.2)], own=np.r_[4.0, np.ones(9)])
    with quiet():
        outs = [ruv_sc.run(adata, "~ group", quiet=True, **own) for own in ({}, {"weights": None}, {"weights": "own"})]
    learnt, none, own = (ruv_sc.get.sample_checks(out)["weight"].iloc[0] for out in outs)
    assert (learnt < 0.3, none, own) == (True, 1, 4)
