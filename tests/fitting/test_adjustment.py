"""The record of what a fit removed, and the warning when that may be a real effect."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc

import shared_data
from helpers import METHODS, quiet, run, small, table, three_levels

LOST = "The adjustment removed most of the effect"


def treatment(controls_respond, n=12, p=600, seed=0):
    """Log values with a depth, and a pathway in which replicates differ and that the groups differ in far more."""
    rng, treated, control = np.random.default_rng(seed), np.arange(n) % 2, np.arange(p) < 200
    pathway = np.outer(rng.normal(size=n) + 5 * treated, rng.normal(0, 0.3, p))
    own = np.outer(treated, rng.normal(0, 0.5, p) * (controls_respond | ~control))
    y = rng.uniform(4, 9, p) + rng.normal(size=(n, 1)) + pathway + own + rng.normal(0, 0.1, (n, p))
    obs = pd.DataFrame({"group": np.array(["a", "b"])[treated]}).rename(index=str)
    return ad.AnnData(y, obs=obs, var=pd.DataFrame({"control": control}).rename(index=str))


def record(adata, key):
    found = adata.uns[key]["diagnostics"]
    return found, " ".join(found.get("warnings", []))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_records_its_calls_and_the_slope_on_least_squares(method):
    adata = three_levels()
    after, before = table(method, adata, "~ dose + group"), table("ols", adata, "~ dose + group", key_added="plain")
    found, tested = record(adata, method)[0], ~after["is_control"]
    assert found["calls_after"] == [(after["adj_p_value"] <= 0.05).sum()]
    slope = np.polyfit(before["log_fc"][tested], after["log_fc"][tested], 1)[0]
    assert found["effect_removed"] == pytest.approx([1 - slope])


def test_the_calls_before_are_those_of_least_squares_without_the_depth():
    adata = treatment(False)
    table("ruv4", adata, transform="none")
    level = adata.X.mean(axis=1)
    in_b = (adata.obs["group"] == "b").to_numpy()
    centred = adata.copy()
    centred.X = adata.X - (level - level.mean())[:, None]
    centred.X[in_b] -= np.median(centred.X[in_b].mean(axis=0) - centred.X[~in_b].mean(axis=0))
    expected = (table("ols", centred, transform="none", moderate="trend")["adj_p_value"] <= 0.05).sum()
    assert record(adata, "ruv4")[0]["calls_before"] == pytest.approx([expected], abs=1)
    assert (table("ols", adata, transform="none")["adj_p_value"] <= 0.05).sum() < 0.8 * expected


def test_the_same_removal_warns_only_if_the_controls_respond():
    sound, responding = treatment(False), treatment(True)
    run("ruv4", sound, transform="none")
    found = record(sound, "ruv4")[0]
    assert found["effect_removed"] > 0.8
    assert found["overcorrected"] == [0]
    table("ruv4", responding, transform="none")
    found, said = record(responding, "ruv4")
    assert found["overcorrected"] == [1]
    assert f"{LOST} of 'b vs a': {found['calls_before'][0]:.0f} genes were called before" in said
    assert "tl.ruv_adaptive" in said


def test_the_adaptive_method_keeps_the_effect_unless_it_must_trust_the_controls():
    adata = treatment(True)
    table("ruv_adaptive", adata, transform="none")
    assert record(adata, "ruv_adaptive")[0]["overcorrected"] == [0]
    table("ruv_adaptive", adata, transform="none", trust_controls=True)
    assert "leave trust_controls out" in record(adata, "ruv_adaptive")[1]


def test_each_group_and_contrast_has_its_own_record():
    adata = ad.concat({"x": treatment(False), "y": treatment(True)}, label="part", index_unique="-", merge="same")
    adata.obs["group"] = np.where(np.isin(np.arange(24), [0, 2, 4]), "c", adata.obs["group"])
    table("ruv4", adata, transform="none", groupby="part")
    np.testing.assert_array_equal(record(adata, "ruv4")[0]["overcorrected"], [0, 0, 1, np.nan])


def test_without_controls_there_is_no_excess():
    adata = small()
    table("ruv_adaptive", adata, controls=None)
    assert np.isnan(record(adata, "ruv_adaptive")[0]["controls_excess"]).all()


def test_the_demo_is_quiet_though_most_is_removed():
    adata = ruv_sc.datasets.simulated()
    ruv_sc.tl.ruvb(adata, "~ group")
    assert record(adata, "ruvb")[0]["effect_removed"] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log2", "counts"])
@pytest.mark.parametrize(
    ("name", "rows", "design"),
    [("tb_dendritic", "number < 6", "~ treatment"), ("tb_dendritic", "number < 40", "~ treatment"),
     ("rade_tcells", "hours == 24", "~ condition")],
)  # fmt: skip
def test_ruvb_warns_on_strong_real_treatments(name, rows, design, transform, monkeypatch):
    monkeypatch.setenv("RUV_SC_CACHE", str(shared_data.shared("data/downloads")))
    adata = shared_data.bulk(name)
    adata = adata[adata.obs.assign(number=range(adata.n_obs)).eval(rows).to_numpy()]
    adata = adata[:, adata.X.mean(axis=0) >= 20].copy()
    with quiet():
        ruv_sc.pp.flag_controls(adata, "housekeeping")
        ruv_sc.tl.ruvb(adata, design, transform=transform, n_draws=64, n_chains=2)
    assert LOST in record(adata, "ruvb")[1]


def test_sound_controls_have_an_excess_of_one_on_average():
    found = []
    for seed in range(20):
        adata = treatment(False, seed=seed)
        table("ruv4", adata, q=1, transform="none")  # the depth is taken out apart from the factors
        found.append(record(adata, "ruv4")[0]["controls_excess"])
    assert np.mean(found) == pytest.approx(1, abs=0.15)
