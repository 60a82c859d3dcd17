"""The scales of intensities: their numbers with values missing, and everything that reads a result."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse, special

import ruv_sc
from ruv_sc import InputError
from ruv_sc._core.intensities.detection import fit_curve

from helpers import METHODS, NUMBERS, gives, quiet, reference, run, table
from intensity_data import knocked_out, real, simulated

LOGS = {"transform": "log_intensities"}
ONE_GROUP, TOO_FEW = "observed in one group only", "too few values were observed"


def unnormalised(adata, design="~ group", method="ols", **options):
    adata.obs["one"] = 1.0
    return table(method, adata, design, size_factors="one", **LOGS, **options)


def test_complete_values_without_normalisation_give_limma_with_a_trend():
    adata, answer = reference("two_groups")
    adata.X = np.log2(adata.X + 1)
    found, expected = unnormalised(adata), answer("ols")
    np.testing.assert_allclose(found[["log_fc", "se"]], expected[["coef", "se_trend"]], rtol=1e-5, atol=1e-8)


def test_values_that_go_missing_blindly_leave_least_squares_on_the_others():
    adata = simulated(14, 300, effect=1)
    adata.obs["age"] = np.random.default_rng(1).normal(size=14)
    # The higher values go missing, which no detection curve explains, so the curve is flat.
    adata.X[(np.random.default_rng(2).random(adata.shape) < 0.25) & (adata.X.mean(axis=0) > 24)] = np.nan
    found = unnormalised(adata, "~ age + group", moderate=False)
    x = np.c_[np.ones(14), adata.obs["age"], adata.obs["group"] == "b"]
    for y, row in zip(adata.X.T, found.itertuples(), strict=True):
        seen = ~np.isnan(y)
        coef, [squares], *_ = np.linalg.lstsq(x[seen], y[seen])
        se = np.sqrt(squares / (seen.sum() - 3) * np.linalg.inv(x[seen].T @ x[seen])[2, 2])
        np.testing.assert_allclose([row.log_fc, row.se, row.df], [coef[2], se, seen.sum() - 3], rtol=1e-5, atol=1e-6)
    seen = ~np.isnan(adata.X)
    for name, rows in {"": slice(None), "level": slice(1, None, 2), "reference": slice(0, None, 2)}.items():
        np.testing.assert_array_equal(adata.varm[f"ols_observed{name}"][:, 0], seen[rows].sum(axis=0))


def test_the_curve_is_recovered():
    random = np.random.default_rng(0)
    y = random.normal(24, 2, 2000) + random.normal(0, 0.3, (20, 2000))
    intercepts = -0.8 * np.resize([22.0, 23.0], 20)
    y[random.random(y.shape) > special.ndtr(intercepts[:, None] + 0.8 * y)] = np.nan
    curve = fit_curve(y, np.ones(2000, bool), np.zeros(20))
    assert curve.slope == pytest.approx(0.8, rel=0.15)
    assert np.diff(-curve.intercepts.reshape(10, 2).mean(axis=0))[0] / curve.slope == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_lighter_group_makes_no_effects_and_hides_none(method):
    adata = knocked_out(simulated(16, 1500, effect=2, n_factors=2 * (method != "ols")), 0.3, lighter=1)
    found = table(method, adata, **LOGS, **({"n_draws": 200} if method == "ruvb" else {}))
    truth, incomplete = adata.var["truth"].to_numpy(), np.isnan(adata.X).any(axis=0)
    tested = (found["status"] == "ok").to_numpy() & ~adata.var["control"].to_numpy()
    null, changed = found[tested & incomplete & (truth == 0)], tested & incomplete & (truth != 0)
    assert 0.02 < (null["p_value"] < 0.05).mean() < 0.09  # about 600 features: 0.05 ± 3.5 standard errors
    assert abs(null["stat"].mean()) < 0.25
    assert np.median(found["log_fc"][changed] / truth[changed]) == pytest.approx(1, abs=0.1)


def test_the_curve_takes_out_the_bias_of_a_sharp_limit():
    adata = simulated(40, 1500, n_factors=0)
    adata.X[1::2] += (truth := np.resize([0.6, -0.6, 0, 0, 0], 1500))
    lost = knocked_out(adata, 0.3, width=0.02)
    found, share = table("ols", lost, **LOGS), np.isnan(lost.X).mean(axis=0)
    near = (truth != 0) & (share > 0.2) & (found["status"] == "ok")
    plain = np.nanmean(lost.X[1::2, near], axis=0) - np.nanmean(lost.X[::2, near], axis=0)
    assert np.mean(plain / truth[near]) < 0.8 < 0.88 < np.mean(found["log_fc"][near] / truth[near]) < 1.12


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruvb", "ruv_adaptive"])
@pytest.mark.parametrize("others_missing", [False, True])
def test_a_feature_of_one_group_has_a_bound(method, others_missing):
    adata = simulated(10)
    adata.X[:, -3:] += 28 - adata.X[:, -3:].mean(axis=0)
    adata = knocked_out(adata, 0.2) if others_missing else adata
    adata.X[::2, -1] = adata.X[1::2, -2] = adata.X[1:, -3] = np.nan
    once, down, up = (row for _, row in table(method, adata, **LOGS).iloc[-3:].iterrows())
    assert [once["status"], down["status"], up["status"]] == [TOO_FEW, ONE_GROUP, ONE_GROUP]
    assert np.isnan(once["p_value"])
    assert adata.varm[f"{method}_observed"][-3, 0] == 1
    assert (down["ci_low"], up["ci_high"]) == (-np.inf, np.inf)
    assert down["log_fc"] < down["ci_high"] < 0 < up["ci_low"] < up["log_fc"] < np.nanmax(adata.X) - np.nanmin(adata.X)
    assert max(up["p_value"], down["p_value"]) < 0.05


def test_bounds_hold_the_true_effect():
    adata = simulated(8, 3000, n_factors=0)
    adata.X[1::2] += (truth := np.random.default_rng(1).normal(0, 3, 3000) * (np.arange(3000) % 5 == 0))
    found = table("ols", knocked_out(adata, 0.3), **LOGS).assign(truth=truth).query("status == @ONE_GROUP")
    assert len(found) > 50
    assert found.eval("ci_low < truth < ci_high").mean() > 0.93


def test_an_unseen_reference_leaves_the_other_contrasts():
    adata = simulated(12)
    adata.obs["dose"] = np.resize(["a", "b", "c"], 12)
    adata.X[::3, -1] = np.nan
    found = unnormalised(adata, "~ dose", contrasts=[("b", "a"), ("c", "b")]).query("variable == 'f599'")
    assert found["status"].tolist() == [ONE_GROUP, "ok"]
    assert found["log_fc"].iloc[1] == pytest.approx(adata.X[2::3, -1].mean() - adata.X[1::3, -1].mean())
    assert np.isfinite(ruv_sc.get.joint_test(adata)["p_value"]).all()


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
def test_units_storage_and_order_do_not_matter(method):
    logs = knocked_out(simulated(effect=1), 0.25)
    expected = table(method, logs.copy(), **LOGS)
    raw = logs[::-1, ::-1].copy()
    raw.X = sparse.csr_matrix(np.nan_to_num(2**raw.X / 1000))
    found = table(method, raw, transform="intensities")[::-1]
    assert found["status"].tolist() == expected["status"].tolist()
    np.testing.assert_allclose(found["log_fc"], expected["log_fc"], atol=0.02 if method == "ruv_adaptive" else 1e-5)


def test_normalisation_by_all_features_by_controls_and_as_given():
    adata = simulated(n_factors=0)
    adata.X[1::2, 120:] += 1
    adata = knocked_out(adata, 0.2)
    assert table("ols", adata, **LOGS)["log_fc"][120:].median() == pytest.approx(0, abs=0.1)
    assert table("ruv4", adata, q=0, **LOGS)["log_fc"][120:].median() == pytest.approx(1, abs=0.1)
    adata.obs["loaded"] = adata.obsm["ruv4_size_factors"][:, 0]
    found = table("ruv_adaptive", adata, size_factors="loaded", controls=False, **LOGS)
    assert found["log_fc"][120:].median() == pytest.approx(1, abs=0.1)
    with gives("loadings-from-all-features"):
        run("ruv4", adata, q=0, controls=adata.var_names[~np.isnan(adata.X).any(axis=0)][:2], **LOGS)


@pytest.mark.parametrize("design", ["~ visit + group", "~ group + visit", "~ group * visit"])
@pytest.mark.parametrize("method", ["ols", "ruv_adaptive"])
def test_donors(method, design):
    adata, donor = simulated(24, 2000, n_factors=0), np.arange(24) // 4 * 2 + np.arange(24) % 2
    adata.obs["donor"], adata.obs["visit"] = donor.astype(str), np.resize(["early", "early", "late", "late"], 24)
    adata.X += np.random.default_rng(1).normal(0, 0.4, (12, 2000))[donor]
    adata = knocked_out(adata, 0.3, lighter=0.5)
    p_values = table(method, adata, f"{design} + (1|donor)", **LOGS)["p_value"][np.isnan(adata.X).any(axis=0)]
    assert 0.028 < (p_values.dropna() < 0.05).mean() < 0.072  # about 1,200 features: 0.05 ± 3.5 standard errors


def test_learnt_weights_find_the_noisy_sample_and_not_the_one_with_gaps():
    adata, random = simulated(n_factors=0), np.random.default_rng(1)
    adata.X[0] += random.normal(0, 1, adata.n_vars)
    adata.X[random.random(adata.shape) < np.r_[0.2, 0.7, [0.2] * 10][:, None]] = np.nan
    table("ruv_adaptive", adata, weights="auto", **LOGS)
    checks = ruv_sc.get.sample_checks(adata)
    assert checks["outlying"].tolist() == [True] + [False] * 11
    assert checks["weight"].iloc[0] < 0.3
    assert 0.6 < checks["weight"].iloc[1] < 1.5


def test_groups_borrowing_shrinking_and_saving(tmp_path):
    parts = [knocked_out(simulated(10, effect=2, rng=seed), 0.25) for seed in range(3)]
    adata = ad.concat(parts, label="tissue", index_unique="-", merge="same")
    adata.obs["donor"] = np.resize([f"d{i}" for i in range(10)], 30)
    table("ruv_adaptive", adata, groupby="tissue", borrow=True, weights="auto", **LOGS)
    adata.write_h5ad(tmp_path / "fitted.h5ad")
    adata = ad.read_h5ad(tmp_path / "fitted.h5ad")
    with quiet():
        for across in (None, "groups"):
            ruv_sc.tl.shrink(adata, across=across)
            found = ruv_sc.get.results(adata).assign(truth=np.tile(adata.var["truth"], 3))
            assert found["log_fc_shrunk"].notna().equals(found["p_value"].notna())
            called = found[found["s_value"] < 0.01]
            assert len(called) > 100
            assert (called["truth"] * called["log_fc_shrunk"] > 0).mean() > 0.93
        assert (ruv_sc.get.group_differences(adata)["adj_p_value"] < 0.05).mean() < 0.02
    adata.X[0, np.isnan(adata.X[0]).argmax()] = 20
    with pytest.raises(InputError, match="have changed"):
        ruv_sc.pp.remove_unwanted(adata)


@pytest.mark.parametrize("options", [{}, {"method": "ruvg", "n_factors": 2, **LOGS}])
def test_removal_keeps_missing_values_missing(options):
    adata = knocked_out(simulated(20), 0.2)
    table("ruv4", adata, **LOGS)
    ruv_sc.pp.remove_unwanted(adata, **options)
    adjusted, missing = adata.layers["adjusted"], np.isnan(adata.X)
    np.testing.assert_array_equal(np.isnan(adjusted), missing)
    incomplete = missing.any(axis=0) & (missing.mean(axis=0) < 0.4)
    assert np.median(np.nanstd(adjusted[:, incomplete], axis=0)) == pytest.approx(0.3, rel=0.15)  # the noise alone


@pytest.mark.parametrize("transform", ["intensities", "log_intensities"])
def test_the_filter_counts_observed_values(transform):
    adata = knocked_out(simulated(), 0.4)
    enough = (~np.isnan(adata.X)).sum(axis=0) >= 6
    with pytest.raises(InputError, match="give transform="):
        ruv_sc.pp.filter_expressed(adata, "~ group")
    adata.X = np.nan_to_num(2**adata.X) if transform == "intensities" else adata.X - 24
    ruv_sc.pp.filter_expressed(adata, "~ group", transform=transform)
    np.testing.assert_array_equal(adata.var["expressed"], enough)


def test_values_on_another_scale_are_told_the_transform():
    logs = knocked_out(simulated(), 0.2)
    raw = logs.copy()
    raw.X = np.nan_to_num(np.round(2**logs.X))
    with pytest.raises(InputError, match="transform='log_intensities'"):
        ruv_sc.tl.ols(logs, "~ group", transform="counts")
    with pytest.raises(InputError, match="transform='intensities'"):
        ruv_sc.tl.ols(raw, "~ group", **LOGS)
    with pytest.warns(ruv_sc.DataWarning, match="transform='intensities'"):
        ruv_sc.tl.ols(raw, "~ group", transform="counts", controls=False)
    with gives("logged-already"):
        ruv_sc.tl.ols(logs, "~ group", transform="intensities")
    raw.X[0, 0] = -1
    with pytest.raises(InputError, match="not negative"):
        ruv_sc.tl.ols(raw, "~ group", transform="intensities")
    logs.X[0] = np.nan
    with pytest.raises(InputError, match="All values are missing in 's0'"):
        ruv_sc.tl.ols(logs, "~ group", **LOGS)
    with pytest.raises(InputError, match="offsets= belongs to the count scale"):
        ruv_sc.tl.ols(logs, "~ group", offsets="length", **LOGS)


@pytest.mark.parametrize(("n", "p"), [(3, 40), (4, 2), (6, 2), (60, 8)])
def test_tiny_data(n, p):
    adata = simulated(n, p)
    adata.X[0, 0] = np.nan
    found = table("ols", adata, controls=False, **LOGS)
    assert np.isfinite(found.loc[found["status"] == "ok", NUMBERS]).all(axis=None)
    assert (found["status"] == "ok").any()


def test_few_features_are_a_poor_standard():
    with gives("loadings-from-few-features"):
        run("ols", simulated(p=10), controls=False, **LOGS)


def test_spiked_proteins():
    adata = real("ecoli_spikein_lfq")
    found = table("ruv_adaptive", adata, "~ condition", **LOGS).assign(ecoli=np.tile(adata.var["ecoli"], 4))
    # limma's true calls in tests/studies/intensities.py, among the proteins that were observed in the first level.
    for (_, own), percent, limma in zip(found.groupby("contrast"), [4.5, 6, 7.5, 9], [313, 372, 409, 429], strict=True):
        called = own.loc[own["adj_p_value"] < 0.05, "ecoli"]
        assert called.sum() >= limma
        assert called.mean() >= 0.93
        assert own.query("ecoli and status == 'ok'")["log_fc"].median() == pytest.approx(np.log2(percent / 3), rel=0.1)
