"""`tl.shrink(across="groups")`, `get.group_differences` and `pl.effects`, on counts with a known truth."""

import functools

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc

from cell_type_problems import simulated
from helpers import gives, quiet
from pseudobulk_data import kang


def fitted(adata, design="~ arm", method="ruv_adaptive", **options):
    with quiet():
        getattr(ruv_sc.tl, method)(
            adata, design, groupby="cell_type", key_added="de", **{"transform": "counts"} | options
        )
    return adata


@functools.cache
def _standard(kind):
    return fitted(simulated(kind, types=6, genes=1000))


def standard(kind="same"):
    return _standard(kind).copy()


def signs(adata, **options):
    """How many calls at an s-value of 0.05 are right, and how many wrong."""
    ruv_sc.tl.shrink(adata, **options)
    called = adata.varm["de_svalue"] < 0.05
    right = (called & (adata.varm["de_shrunk"] * adata.varm["truth"] > 0)).sum()
    return right, called.sum() - right


def test_sharing_finds_more_of_the_same_effects():
    alone, (right, wrong) = signs(standard())[0], signs(standard(), across="groups")
    assert right > 1.3 * alone
    # Each false gene is wrong in all six groups, so at 5% there are five of them, give or take two.
    assert wrong / 6 <= stats.poisson.isf(0.01, 0.05 * (right + wrong) / 6)


def test_an_effect_in_one_group_does_not_spread():
    """With nothing to share there are fewer calls than from shrinking each alone; the manual has the figures."""
    right, wrong = signs(standard("one"), across="groups")
    assert wrong < 0.15 * right


def test_differences_between_donors_pass_for_shared_effects_only_if_the_donors_are_not_known():
    adata = standard("null")
    adata.obs["row"] = adata.obs_names
    assert signs(adata, across="groups")[1] <= 6
    assert signs(adata, across="groups", sample="row")[1] > 100


CASES = {
    "shared donors": ({}, "~ arm", {}),
    "no shared donors": ({"disjoint": True}, "~ arm", {}),
    "between donors": ({"visits": 2}, "~ visit + arm + (1|donor)", {}),
    "within donors": ({"visits": 2, "share": 0}, "~ arm + visit + (1|donor)", {}),
    "least squares": ({}, "~ arm", {"method": "ols"}),
}


@pytest.mark.parametrize("case", CASES)
def test_equal_effects_differ_as_often_as_chance_has_it(case):
    data, design, options = CASES[case]
    adata = simulated(genes=1500, **data)
    lacking = (adata.obs["donor"] + adata.obs["cell_type"]).isin(["d0type 00", "d3type 01", "d4type 01"])
    adata = fitted(adata[~lacking].copy(), design, **options)
    for groups in (None, ["type 01", "type 02"]):
        assert 0.025 < (ruv_sc.get.group_differences(adata, groups=groups)["p_value"] < 0.05).mean() < 0.075
    if "within" not in case:
        right, wrong = signs(adata, across="groups")
        assert wrong < 0.09 * right


def test_two_groups_give_the_first_minus_the_second():
    adata = standard("separate")
    table = ruv_sc.get.group_differences(adata, groups=["type 02", "type 00"])
    coef, se, truth = adata.varm["de_coef"], adata.varm["de_se"], adata.varm["truth"]
    np.testing.assert_allclose(table["log_fc"], coef[:, 2] - coef[:, 0])
    assert np.median(table["se"] / np.hypot(se[:, 2], se[:, 0])) < 1  # the donors' part cancels
    error = table["log_fc"] - (truth[:, 2] - truth[:, 0])
    assert (error.abs() < stats.t.isf(0.025, table["df"]) * table["se"]).mean() == pytest.approx(0.95, abs=0.03)
    assert table["adj_p_value"].isna().equals(table["is_control"])


def test_a_gene_that_a_group_lacks_is_missing_there():
    adata = simulated()
    large = np.flatnonzero(np.abs(adata.varm["truth"][:, 0]) > 1)
    adata.X[np.ix_(adata.obs["cell_type"] == "type 00", np.r_[100:200, large])] = 0
    adata.X[(adata.obs["cell_type"] != "type 03").to_numpy(), 200:210] = 0
    ruv_sc.tl.shrink(fitted(adata), across="groups")
    np.testing.assert_array_equal(np.isnan(adata.varm["de_svalue"]), np.isnan(adata.varm["de_se"]))
    assert np.median(adata.varm["de_shrunk"][large, 1] / adata.varm["truth"][large, 1]) == pytest.approx(1, abs=0.15)
    table = ruv_sc.get.group_differences(adata)
    assert (table["df"][100:200] == 2).all()
    assert table["p_value"][200:210].isna().all()
    assert set(table["status"][200:210]) == {"estimated in fewer than two groups"}


def test_contrasts_that_some_groups_lack_and_groups_that_failed():
    adata = simulated(donors=12, types=4)
    adata.obs["arm"] = np.where(adata.obs["donor"].isin(["d0", "d2", "d4"]), "c", adata.obs["arm"])
    kind, arm = adata.obs["cell_type"], adata.obs["arm"]
    adata = fitted(adata[((kind == "type 01") | (arm != "c")) & ((kind != "type 02") | (arm == "a"))].copy())
    ruv_sc.tl.shrink(adata, across="groups")
    np.testing.assert_array_equal(np.isnan(adata.varm["de_shrunk"]), np.isnan(adata.varm["de_se"]))
    assert ruv_sc.get.group_differences(adata).groupby("contrast")["n_groups"].max().tolist() == [3, 1]
    with pytest.raises(ruv_sc.InputError, match="'type 02' has no estimates"):
        ruv_sc.get.group_differences(adata, groups=["type 01", "type 02"])
    with pytest.raises(ruv_sc.InputError, match="No gene has an estimate"):
        ruv_sc.get.group_differences(adata, contrast="c vs a")
    with pytest.raises(ruv_sc.InputError, match="several contrasts"):
        ruv_sc.pl.effects(adata)


def matched_by(adata, design="~ arm"):
    ruv_sc.tl.shrink(fitted(adata, design, "ols"), across="groups")
    return list(adata.uns["de"]["params"]["shrink_sample"])


def test_how_specimens_are_found():
    adata = simulated(visits=2, genes=100, donors=6)
    adata.obs["n_cells"] = np.arange(adata.n_obs)
    assert matched_by(adata.copy(), "~ donor + visit") == ["donor", "visit"]
    adata.obs = adata.obs.rename(columns={"donor": "who"})
    assert matched_by(adata.copy(), "~ who + visit") == ["who", "visit"]
    adata = adata[adata.obs["visit"] == "v0"].copy()
    adata.obs_names = adata.obs["cell_type"].astype(str) + "." + adata.obs.pop("who").astype(str)
    assert matched_by(adata.copy()) == ["<row names>"]
    adata.obs_names = [f"row{i}" for i in range(adata.n_obs)]
    with gives("specimens-unknown"):
        assert matched_by(adata) == []


def test_order_threads_and_saving_change_nothing(tmp_path):
    adata, rng = standard(), np.random.default_rng(0)
    ruv_sc.tl.shrink(adata, across="groups", n_jobs=1)
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "a.h5ad")
    other = ad.read_h5ad(tmp_path / "a.h5ad")[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    ruv_sc.tl.shrink(other, across="groups", n_jobs=2)
    np.testing.assert_allclose(other[:, adata.var_names].varm["de_shrunk"], adata.varm["de_shrunk"], atol=1e-3)
    ruv_sc.tl.shrink(other, likelihood="normal")
    assert "shrink_across" not in other.uns["de"]["params"]


def test_refusals_and_the_warning_about_the_scale():
    adata = standard()
    for options, message in [
        ({"groups": "type 00"}, "two or more"),
        ({"groups": ["type 00", "type 00"]}, "two or more"),
        ({"groups": ["type 00", "type 0"]}, "Did you mean"),
        ({"sample": "donr"}, "donor"),
    ]:
        with pytest.raises(ruv_sc.InputError, match=message):
            ruv_sc.get.group_differences(adata, **options)
    with pytest.raises(ruv_sc.InputError, match="across"):
        ruv_sc.tl.shrink(adata, across="cell_type")
    with pytest.raises(ruv_sc.InputError, match="fit"):
        ruv_sc.tl.shrink(adata[1:].copy(), across="groups")
    with gives("scale-makes-differences"):
        ruv_sc.get.group_differences(fitted(adata, method="ols", transform="log2"))
    with quiet():
        ruv_sc.tl.ols(adata, "~ cell_type + arm", key_added="de")
    for call in (ruv_sc.get.group_differences, ruv_sc.pl.effects, functools.partial(ruv_sc.tl.shrink, across="groups")):
        with pytest.raises(ruv_sc.InputError, match="not fitted with groupby"):
            call(adata)


def test_a_donor_whom_the_design_fits_exactly_leaves_the_others_linked():
    adata = simulated("null", genes=500)
    adata.obs["batch"] = np.where(adata.obs["donor"] == "d0", "alone", "rest")
    table = ruv_sc.get.group_differences(fitted(adata, "~ batch + arm", "ols"), groups=["type 00", "type 01"])
    assert (table["se"] < 0.95 * np.hypot(*adata.varm["de_se"].T[:2])).mean() > 0.5


def test_too_few_donors_to_tell_them_from_shared_effects():
    with pytest.raises(ruv_sc.InputError, match="pass for shared effects"):
        ruv_sc.tl.shrink(fitted(simulated(donors=3, genes=100), method="ols"), across="groups")
    with gives("few-df-to-share") as found:
        ruv_sc.tl.shrink(fitted(simulated(donors=4, genes=100), method="ols"), across="groups")
    assert found["few-df-to-share"].values["df"] == 2


def test_the_plot_shows_the_stored_effects():
    adata = standard()
    adata.var["symbol"] = [f"${name}^" for name in adata.var_names]
    dots, pairs = ruv_sc.pl.effects(
        adata, genes=["$g500^", "$g200^"], gene_symbols="symbol", group=["type 00", "type 03"]
    )
    dots.figure.canvas.draw()
    assert [label.get_text() for label in dots.get_yticklabels()] == [r"\$g500^", r"\$g200^"]
    np.testing.assert_allclose(dots.collections[0].get_array(), adata.varm["de_coef"][[500, 200]][:, [0, 3]].T.ravel())
    assert pairs.images[0].get_array()[0, 1] > 90
    assert "de_shrunk" not in adata.varm
    ruv_sc.tl.shrink(adata := standard("one"), across="groups")
    dots, pairs = ruv_sc.pl.effects(adata, genes=12)
    assert adata[:, [label.get_text() for label in dots.get_yticklabels()]].varm["truth"].any(axis=1).all()
    assert pairs.images[0].get_array().max() < 10


@pytest.mark.slow
def test_the_interferon_genes_are_shared():
    with quiet():
        bulk = kang()
        ruv_sc.pp.filter_expressed(bulk, "~ donor + condition", groupby="cell_type", min_count=3)
    ruv_sc.tl.shrink(fitted(bulk, "~ donor + condition", mask_var="expressed"), across="groups")
    table = ruv_sc.get.results(bulk).dropna(subset="s_value")
    own = table[table["variable"].isin(["ISG15", "IFI6", "MX1", "IFIT1", "IFIT3", "ISG20", "OAS1", "LY6E"])]
    assert pd.Series(own["group"]).nunique() >= 5
    assert ((own["log_fc_shrunk"] > 1) & (own["s_value"] < 0.01)).all()
