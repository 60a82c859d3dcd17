"""transform="counts", against known truths and a negative binomial regression."""

import warnings
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ruv_sc
from ruv_sc._cli import main

from helpers import METHODS, NEED_CONTROLS, assert_same, gives, quiet, run, table

N_CONTROLS = 60
fit = partial(table, transform="counts")


def experiment(n=12, p=600, levels=2, means=(3, 300), effect_sd=1.0, depth=None, shift=0.0, rng=0):
    """Negative binomial counts at depths that differ tenfold. The last third of the genes respond to each level."""
    rng, level, control = np.random.default_rng(rng), np.arange(n) % levels, np.arange(p) < N_CONTROLS
    effects = rng.normal(0, effect_sd, (levels, p)) * (np.arange(p) >= 2 * p // 3)
    effects[1] += shift * ~control
    mean = np.where(control, 100, np.exp(rng.uniform(*np.log(means), p)))
    depth = 10 ** rng.uniform(-0.5, 0.5, n) if depth is None else depth
    mu = depth[:, None] * mean * 2 ** effects[level]
    obs = pd.DataFrame({"group": np.array(list("abcdefgh"))[level], "depth": depth}, index=[f"s{i}" for i in range(n)])
    var = pd.DataFrame({"control": control, "mean": mean}, index=[f"g{j}" for j in range(p)])
    adata = ad.AnnData(rng.poisson(mu * rng.gamma(20, 1 / 20, (n, p))), obs=obs, var=var)
    adata.varm["truth"] = (effects[1:] - effects[0]).T
    return adata


def slope(estimate, truth):
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    return np.nansum(estimate * truth) / (truth @ truth)


def twice_as_deep(**options):
    return experiment(depth=np.resize([1, 2], 12) * np.linspace(0.95, 1.05, 12), effect_sd=0, **options)


@pytest.mark.parametrize("method", METHODS)
def test_weak_genes_keep_their_fold_changes(method):
    adata = experiment(p=900, means=(2, 8))
    assert slope(fit(method, adata, q=1)["log_fc"], adata.varm["truth"][:, 0]) == pytest.approx(1, abs=0.06)


def test_estimates_are_close_to_those_of_a_negative_binomial_regression():
    import statsmodels.api as sm

    adata = experiment(n=30, effect_sd=1.5, means=(5, 300))
    adata.obs["age"] = np.random.default_rng(1).normal(size=30)
    found = fit("ols", adata, "~ age + group", size_factors="depth")["log_fc"].to_numpy()[-40:]
    x, family = (
        np.c_[np.ones(30), adata.obs["age"], adata.obs["group"] == "b"],
        sm.families.NegativeBinomial(alpha=0.25),
    )
    fits = [sm.GLM(y, x, family, exposure=adata.obs["depth"].to_numpy()).fit() for y in adata.X.T[-40:]]
    expected, se = np.array([(own.params[-1], own.bse[-1]) for own in fits]).T / np.log(2)
    assert np.abs((found - expected) / se).max() < 0.5
    assert slope(found, expected) == pytest.approx(1, abs=0.02)


def test_every_contrast_of_many_levels_is_right():
    adata = experiment(n=32, p=900, levels=8, effect_sd=2, means=(10, 100))
    fit("ols", adata)
    for estimate, truth in zip(adata.varm["ols_coef"].T, adata.varm["truth"].T, strict=True):
        assert slope(estimate, truth) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("design", ["~ donor + dose", "~ dose + (1|donor)"])
def test_a_numeric_term_within_donors(design):
    rng, adata = np.random.default_rng(2), experiment(n=18, p=900, effect_sd=0, means=(10, 40))
    adata.obs = adata.obs.assign(donor=[f"d{i // 3}" for i in range(18)], dose=np.resize([0.0, 5, 10], 18))
    truth = rng.normal(0, 0.1, 900) * (np.arange(900) >= 600)
    log_rate = np.outer(adata.obs["dose"], truth) + np.repeat(rng.normal(0, 0.7, (6, 900)), 3, axis=0)
    adata.X = rng.binomial(adata.X, 2 ** (log_rate - log_rate.max(axis=0)))
    assert slope(fit("ols", adata, design)["log_fc"], truth) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_a_deeper_group_gives_no_hits(method):
    result = fit(method, twice_as_deep(), q=1)
    assert abs(result["log_fc"].median()) < 0.1  # four standard errors of the controls' mean; depth would give 1
    assert (result["adj_p_value"] < 0.05).sum() <= 3


def test_genes_that_are_on_in_a_third_level_have_no_test_between_the_other_two():
    adata = experiment(levels=3, depth=np.resize([1.0, 3, 2], 12), means=(200, 300))
    adata.X[(adata.obs["group"] != "c").to_numpy(), 100:120] = 0
    result = fit("ols", adata, contrasts=[("b", "a")]).iloc[100:120]
    assert set(result["status"]) == {"no counts bear on this contrast"}
    assert result[["log_fc", "p_value"]].isna().all(axis=None)
    joint = ruv_sc.get.joint_test(adata).iloc[100:120]
    assert (joint["p_value"] < 1e-6).all()
    assert set(joint["status"]) == {"ok"}


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruvb", "ruv_adaptive"])
def test_a_gene_that_is_zero_in_one_group(method):
    adata = experiment(depth=np.ones(12))
    adata.X[:, 100:103] = 0
    adata.X[1::2, 100], adata.X[1::2, 101], adata.X[1, 102] = [900, 1000, 1100] * 2, [8, 10, 12] * 2, 1
    strong, weak, single = (row for _, row in fit(method, adata, q=1).iloc[100:103].iterrows())
    assert 15 > strong["log_fc"] > weak["log_fc"] > 4
    assert max(strong["p_value"], weak["p_value"]) < 1e-4
    assert single["p_value"] > 0.1


def test_intervals_cover_very_large_effects_and_agree_with_the_p_values():
    adata = experiment(n=8, p=3000, effect_sd=3, means=(10, 100))
    result, truth = fit("ols", adata, size_factors="depth"), adata.varm["truth"][:, 0]
    low, high = result["ci_low"].to_numpy(), result["ci_high"].to_numpy()
    assert ((low < truth) & (truth < high))[np.abs(truth) > 4].mean() > 0.9
    np.testing.assert_array_equal(low * high > 0, result["p_value"] < 0.05)


def test_size_factors_ignore_zeros_and_a_change_of_composition():
    adata = experiment(means=(0.3, 30), effect_sd=0)
    adata.X[1::2, -30:] = 50 * adata.X[1::2, -30:] + 500
    fit("ols", adata)
    depth = adata.obs["depth"].to_numpy()
    np.testing.assert_allclose(adata.obsm["ols_size_factors"][:, 0], depth / depth.mean(), rtol=0.08)


@pytest.mark.parametrize("method", [*NEED_CONTROLS, "ruv_adaptive"])
def test_a_shift_against_spike_ins_is_recovered(method):
    adata, rng = experiment(effect_sd=0, shift=-1), np.random.default_rng(1)
    adata.X = np.rint(adata.X * 2 ** np.outer(rng.normal(size=12), rng.normal(0, 0.3, 600)))  # the factor to be found
    log_fc = fit(method, adata, q=1)["log_fc"].to_numpy()[N_CONTROLS:]
    weak = adata.var["mean"].to_numpy()[N_CONTROLS:] < 10
    assert [log_fc[weak].mean(), log_fc[~weak].mean()] == pytest.approx([-1, -1], abs=0.15)


def test_too_few_controls_for_size_factors_are_reported():
    with gives("size-factors-from-all-genes"):
        run("ruv4", experiment(), q=1, controls=["g0", "g1", "g2"], transform="counts")


def test_given_size_factors_decide_the_level():
    adata = experiment(effect_sd=0, shift=-1)
    assert fit("ols", adata, size_factors="depth")["log_fc"][N_CONTROLS:].median() == pytest.approx(-1, abs=0.08)


def with_lengths():
    """Some genes are half as long in group b, and so have half the reads."""
    adata = experiment(effect_sd=0, means=(50, 300))
    length = np.full(adata.shape, 2000.0)
    length[1::2, -100:] = 1000
    adata.X = np.random.default_rng(3).binomial(adata.X, length / 2000)
    adata.layers["length"] = length
    return adata


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_offsets_take_out_a_change_of_length(kind):
    adata = with_lengths()
    adata.X[0, 70], adata.layers["length"][0, 70] = 0, 0  # as RSEM reports a gene without reads
    adata.layers["length"] = kind(adata.layers["length"])
    assert fit("ruv4", adata)["log_fc"].iloc[-100:].mean() < -0.8
    assert fit("ruv4", adata, offsets="length")["log_fc"].iloc[-100:].mean() == pytest.approx(0, abs=0.08)
    ruv_sc.pp.remove_unwanted(adata)
    ruv_sc.pp.remove_unwanted(adata, method="ruv1", transform="counts", offsets="length", key_added="ruv1")
    for layer in (adata.layers["adjusted"], adata.layers["ruv1"]):
        assert (layer[1::2, -100:] - layer[::2, -100:]).mean() == pytest.approx(0, abs=0.08)


def test_offsets_reach_the_studies_and_the_command(tmp_path):
    adata, methods = with_lengths(), {"own": partial(ruv_sc.tl.ols, transform="counts", offsets="length")}
    with quiet():
        study = ruv_sc.sim.study(adata, methods, n_samples=6, n_controls=20, n_replicates=1, n_jobs=1)
        splits = ruv_sc.sim.replicate(adata, "~ group", methods, per_group=3, n_splits=1, n_jobs=1)
    assert {*study["status"], *splits["status"]} == {"ok"}
    adata.write_h5ad(tmp_path / "in.h5ad")
    options = ["--design=group", "--method=ols", "--transform=counts", "--offsets=length", "--size-factors=depth"]
    main(["fit", str(tmp_path / "in.h5ad"), *options, "--out", str(tmp_path / "out.tsv")])
    expected = fit("ols", adata, offsets="length", size_factors="depth")["log_fc"]
    found = pd.read_csv(tmp_path / "out.tsv", sep="\t", index_col=0)["log_fc"][adata.var_names]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log2", "size_factors": "depth"}, "count scale"),
        ({"size_factors": "signed"}, "positive"),
        ({"size_factors": np.ones(12)}, "column of .obs"),
        ({"offsets": "lenght"}, "no layer"),
        ({"offsets": "logged"}, "not their logarithms"),
    ],
)
def test_bad_size_factors_and_offsets_are_refused(options, message):
    adata = with_lengths()
    adata.obs["signed"], adata.layers["logged"] = np.log(adata.obs["depth"]), np.log(adata.layers["length"] / 1500)
    with pytest.raises(ruv_sc.InputError, match=message):
        fit("ols", adata, **options)


@pytest.mark.parametrize("method", ["ruv4", "ruv_adaptive"])
def test_a_group_is_fitted_as_if_it_stood_alone_in_any_order(method):
    adata = experiment(n=16)
    adata.X, adata.obs["tissue"] = adata.X * 0.93, np.repeat(["x", "y"], 8)
    grouped = fit(method, adata, groupby="tissue").query("group == 'y'")
    assert_same(grouped, fit(method, adata[:7:-1, ::-1].copy()).iloc[::-1])


@pytest.mark.parametrize("moderate", [True, "robust"])
def test_faint_genes_hardly_change_the_others(moderate):
    adata = experiment(means=(10, 300))
    faint = experiment(p=2000, means=(0.02, 0.5), effect_sd=0, depth=adata.obs["depth"].to_numpy(), rng=1)
    whole = ad.concat([adata, faint[:, N_CONTROLS:]], axis=1, merge="first", index_unique="-")
    alone, together = (fit("ols", data, moderate=moderate, size_factors="depth") for data in (adata, whole))
    assert np.median(np.abs(np.log(together["se"].to_numpy()[:600] / alone["se"]))) < 0.05
    assert (fit("ruv4", whole, moderate=moderate)["p_value"].iloc[600:] < 0.001).mean() < 0.005


def test_the_adjusted_layer_is_of_normalised_counts_and_outlives_a_subset():
    adata = experiment()
    fit("ruv4", adata, q=1, mask_var=np.arange(600) < 400)
    subset = adata[::-1, 200:].copy()
    for data in (adata, subset):
        ruv_sc.pp.remove_unwanted(data)
    # The sample weights follow the typical gene of those that are left.
    np.testing.assert_allclose(subset.layers["adjusted"], adata.layers["adjusted"][::-1, 200:], atol=0.03)
    expected = np.log2(adata.X / adata.obsm["ruv4_size_factors"] + 1)
    np.testing.assert_allclose(adata.layers["adjusted"].mean(axis=0), expected.mean(axis=0), atol=0.15)
    fit("ruv4", adata, transform="log2")
    assert "ruv4_size_factors" not in adata.obsm


def test_a_prior_sees_the_effects_as_they_are_reported():
    adata, seen = experiment(p=150, means=(2, 5), effect_sd=2), []

    def flat(effects):
        seen.append(effects[:, 0])
        return 0.0

    result = fit("ruvb", adata, q=1, prior=flat, n_draws=100)
    np.testing.assert_allclose(np.mean(seen, axis=0), result["log_fc"].iloc[N_CONTROLS:], atol=1e-8)


def about_depth(method, adata, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run(method, adata, q=0, **options)
    return [str(warning.message) for warning in said if "Sequencing depth differs" in str(warning.message)]


@pytest.mark.parametrize("method", ["ols", "ruv3", "ruv4", "cate", "ruvb"])
def test_the_default_scale_warns_of_depth_that_it_leaves_in(method):
    [said] = about_depth(method, twice_as_deep())
    assert 'transform="counts"' in said


def test_no_warning_where_depth_is_removed_or_the_shift_is_real():
    assert not about_depth("ruv_adaptive", twice_as_deep(means=(30, 300)))
    assert not about_depth("ruv4", twice_as_deep(), transform="log2cpm")
    assert not about_depth("ruv4", experiment(depth=np.ones(12), effect_sd=0, shift=-1))


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
@pytest.mark.parametrize("depth", [[1, 0.01], [1, 0.05, 1, 1, 1, 1]], ids=["a hundredth", "two shallow samples"])
def test_a_far_shallower_group_makes_no_false_calls(method, depth):
    depth = np.resize(depth, 12)
    adata = experiment(p=1000, means=(10, 1000), effect_sd=0, depth=depth)
    adata.obs["group"] = np.where(depth < 1, "b", "a")
    adata.X[depth < 1, -10:] = adata.X[depth == 1, -10:].mean(axis=0) * depth.min() * 30
    found = fit(method, adata, q=1)
    null, changed = found[N_CONTROLS:-10], found[-10:]
    assert (null["p_value"] < 0.05).mean() < 0.08
    assert (null["p_value"] < 0.001).mean() < 0.005
    assert (changed["adj_p_value"] < 0.1).sum() >= 9
    np.testing.assert_allclose(ruv_sc.get.joint_test(adata)["p_value"], found["p_value"], rtol=0.3, atol=1e-3)


@pytest.mark.parametrize("others", ["a", "abc"])
@pytest.mark.parametrize("n_shallow", [1, 2])
def test_a_level_without_counts_in_most_genes_shifts_no_fold_change(others, n_shallow):
    random, depth = np.random.default_rng(0), np.r_[np.ones(12), np.full(n_shallow, 0.01 / n_shallow)]
    means = random.lognormal(np.log(30), 1.5, 3000)
    adata = ad.AnnData(random.poisson(np.outer(depth, means) * random.gamma(25, 1 / 25, (len(depth), 3000))))
    adata.obs["group"] = [*np.resize(list(others), 12), *"z" * n_shallow]
    assert (adata.X[12:].sum(axis=0) == 0).mean() > 0.5
    with quiet():
        ruv_sc.tl.ruv_adaptive(adata, "~ group", transform="counts")
    found = ruv_sc.get.results(adata, contrast="z vs a")
    assert abs(found["log_fc"][means > 500].median()) < 0.3
    assert (found["adj_p_value"] < 0.05).sum() == (ruv_sc.get.joint_test(adata)["adj_p_value"] < 0.05).sum() == 0


@pytest.mark.parametrize("design", ["~ group", "~ group + (1|pair)", "~ group + (1|donor)"])
def test_nearly_empty_samples_do_not_lead_the_adaptive_method_astray(design):
    adata = experiment(n=16, p=1500, means=(0.3, 30), effect_sd=0, depth=np.r_[[0.005] * 4, [1] * 12])
    adata.obs["pair"] = [f"p{i // 2}" for i in range(16)]
    adata.obs["donor"] = [f"d{i // 4}{i % 2}" for i in range(16)]
    changed = np.argsort(adata.var["mean"].to_numpy())[-N_CONTROLS - 10 : -N_CONTROLS]
    adata.X[1::2, changed] *= 8
    found = fit("ruv_adaptive", adata, design)
    null = found.drop(index=found.index[changed])
    assert (null["adj_p_value"] < 0.1).sum() <= 4
    assert null["log_fc"].abs().max() < 10
    assert (found["adj_p_value"].iloc[changed] < 0.1).all()


def test_too_many_nearly_empty_samples_are_named():
    adata = experiment(p=1500, means=(0.3, 30), effect_sd=0, depth=np.r_[[0.005] * 8, [1] * 4])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run("ruv_adaptive", adata, transform="counts")
    assert any("8 of the 12 replicates have no counts in most genes" in str(each.message) for each in caught)
    adata = experiment(p=1500, means=(0.3, 30), effect_sd=0, depth=np.full(12, 0.005))
    with pytest.raises(ruv_sc.InputError, match="nothing to learn from"):
        fit("ruv_adaptive", adata)
