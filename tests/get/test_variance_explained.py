"""Shares of variance, against the analysis of variance and against known truths."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ruv_sc
from ruv_sc import InputError
from ruv_sc.get import variance_explained

import shared_data
from helpers import gives, quiet


def study(n_genes=600, rng=0):
    """Twelve donors, half of them ill, with three samples each. Returns it with the variance of each true part."""
    random, donor = np.random.default_rng(rng), np.repeat(np.arange(12), 3)
    obs = pd.DataFrame({"donor": donor.astype(str), "ill": donor < 6, "sex": np.where(donor % 2, "f", "m")})
    obs = obs.assign(age=random.normal(50, 9, 36), plate=random.permutation(np.arange(36) % 24).astype(str))
    parts = {
        "donor": random.normal(0, 0.7, (12, n_genes))[donor],
        "ill": np.outer(obs["ill"], random.normal(0, 1, n_genes)),
        "sex": np.outer(donor % 2, 20.0 * (np.arange(n_genes) < 5)),
        "age": np.outer(obs["age"], random.normal(0, 0.04, n_genes)),
        "plate": np.zeros((36, n_genes)),
        "residual": random.normal(0, 1, (36, n_genes)),
    }
    truth = pd.DataFrame({name: part.var(axis=0, ddof=1) for name, part in parts.items()})
    return ad.AnnData(8 + sum(parts.values()), obs=obs.rename(index=str)), truth.div(truth.sum(axis=1), axis=0)


def test_few_genes_get_the_components_of_the_analysis_of_variance():
    adata = study(20)[0]
    by_donor = adata.to_df().groupby(adata.obs["donor"])
    within = by_donor.var().mean()
    between = (by_donor.mean().var() - within / 3) * 33 / 35  # as a part of the variance of these 36 samples
    shares = variance_explained(adata, "donor", transform="none")
    assert_allclose(shares["donor"], (between / (between + within)).clip(lower=0), atol=1e-10)


def test_shares_follow_the_truth_and_many_levels_gain_nothing():
    adata, truth = study()
    shares = variance_explained(adata, truth.columns[:-1], transform="none")
    assert list(shares.columns) == list(truth.columns)
    assert_allclose(shares.sum(axis=1), 1)
    assert (shares >= 0).all().all()
    assert_allclose(shares.mean(), truth.mean(), atol=0.04)
    assert shares["plate"].mean() < 0.02  # its plain R² is two thirds
    assert (shares["sex"][:5] > 0.9).all()
    assert shares["sex"][5:].mean() < 0.02
    assert np.corrcoef(shares["ill"], truth["ill"])[0, 1] > 0.6


@pytest.mark.parametrize(("n", "n_levels"), [(8, 2), (12, 4), (24, 2)])
def test_a_large_share_that_is_well_known_is_not_shrunk_away(n, n_levels):
    random, levels, truth = np.random.default_rng(0), np.arange(n) % n_levels, np.linspace(-1, 1, 1000).clip(0)
    effects = random.normal(size=(n_levels, 1000))[levels]
    effects = (effects - effects.mean(axis=0)) / effects.std(axis=0, ddof=1)
    y = effects * np.sqrt(truth) + random.normal(size=(n, 1000)) * np.sqrt(1 - truth)
    adata = ad.AnnData(y, pd.DataFrame({"group": levels.astype(str)}).rename(index=str))
    shares = variance_explained(adata, "group", transform="none")["group"]
    assert shares[truth > 0.8].mean() == pytest.approx(0.9, abs=0.05)


def counted():
    adata = study()[0]
    depth = np.where(adata.obs["sex"] == "f", 4, 1)[:, None]
    adata.X = np.random.default_rng(1).poisson(depth * 2 ** (3 + adata.X.clip(max=14) / 2))
    adata.X[:, -1] = 0
    return adata


def test_depth_explains_nothing_and_a_run_gives_the_same():
    adata, columns = counted(), ["sex", "ill", "donor"]
    plain = variance_explained(adata, columns)
    assert list(plain.index) == list(adata.var_names[:-1])
    assert plain["sex"][5:].mean() < 0.02
    with quiet():
        out = ruv_sc.run(adata, "~ ill + (1|donor)", quiet=True)
    assert_allclose(variance_explained(out, columns), plain, atol=0.01)


def test_groups_are_taken_together_or_alone():
    adata = counted()
    with quiet():
        ruv_sc.tl.ols(adata, "~ ill", transform="counts", groupby="sex")
    together = variance_explained(adata, ["sex", "ill"])
    assert_allclose(together, variance_explained(adata, ["sex", "ill"], transform="counts"), atol=1e-6)
    alone = variance_explained(adata[adata.obs["sex"] == "f"], "ill", transform="counts")
    assert_allclose(variance_explained(adata, "ill", group="f"), alone, atol=1e-6)


def test_a_group_that_could_not_be_fitted_adds_no_genes():
    adata = counted()
    adata.obs["site"] = np.where(adata.obs["donor"] == "0", "one donor", "others")
    with quiet():
        ruv_sc.tl.ols(adata, "~ ill", transform="counts", groupby="site", mask_var=np.arange(adata.n_vars) < 90)
    assert list(variance_explained(adata, "ill").index) == list(adata.var_names[:90])


def test_aliased_columns_share_equally():
    adata = study()[0]
    adata.obs = adata.obs.assign(ward=np.where(adata.obs["ill"], "a", "b"), born=2020 - adata.obs["age"])
    single = variance_explained(adata, ["ill", "age"], transform="none")
    with gives("aliased-columns"):
        shares = variance_explained(adata, ["ill", "ward", "age", "born"], transform="none")
    assert_allclose(shares[["ill", "age"]], shares[["ward", "born"]], atol=1e-6)
    assert_allclose(2 * shares[["ill", "age"]], single[["ill", "age"]], atol=1e-6)


def test_samples_without_a_label_are_left_out():
    adata = study()[0]
    expected = variance_explained(adata[2:], ["sex", "age"], transform="none")
    adata.obs.loc["0", "sex"], adata.obs.loc["1", "age"] = None, np.nan
    with gives("unlabelled-samples"):
        assert_allclose(variance_explained(adata, ["sex", "age"], transform="none"), expected)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [("name", "a level for each"), ("site", "the same in all"), ("blank", "No sample"), ("sx", "'sex'"), ([], "least")],
)
def test_columns_that_can_have_no_share_are_refused(columns, cause):
    adata = study(20)[0]
    adata.obs = adata.obs.assign(name=adata.obs_names, site="here", blank=np.nan)
    with pytest.raises(InputError, match=cause):
        variance_explained(adata, columns, transform="none")


def test_sex_explains_the_sex_genes_of_real_islets():
    adata = shared_data.islets()
    adata.obs["plate"] = np.random.default_rng(0).permutation(np.arange(adata.n_obs) // 2).astype(str)
    with quiet():
        shares = variance_explained(adata, ["sex", "plate"])
    assert shares.loc[["RPS4Y1", "DDX3Y", "KDM5D"], "sex"].min() > 0.8
    assert shares["sex"].median() < 0.02
    assert shares["plate"].mean() < 0.1  # its plain R² is a half


def test_features_with_missing_intensities_are_left_out():
    adata = study()[0]
    adata.X[0, :3] = np.nan
    with quiet():
        shares = variance_explained(adata, "ill", transform="log_intensities")
    assert list(shares.index) == list(adata.var_names[3:])
