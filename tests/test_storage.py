import anndata as ad
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ruv_sc
from ruv_sc._results import storage

from helpers import DATA, METHODS, quiet, run, small, snapshot, table, three_levels

COLUMNS = "variable contrast log_fc p_value adj_p_value se stat df ci_low ci_high lfsr mean_expr is_control status"


def saved(adata, path):
    if path.suffix == ".h5ad":
        adata.write_h5ad(path)
        return ad.read_h5ad(path)
    adata.write_zarr(path)
    return ad.read_zarr(path)


@pytest.mark.parametrize("method", METHODS)
def test_layout(method):
    adata = three_levels()
    result, entry = table(method, adata, "~ age + dose"), adata.uns[method]
    assert list(result.columns) == COLUMNS.split() + ["mcse", "ess", "r_hat"] * (method == "ruvb")
    assert list(result["variable"]) == list(adata.var_names) * 2
    np.testing.assert_allclose(result["mean_expr"][:150], np.log2(adata.X + 1.0).mean(axis=0))
    for name, column in (("coef", "log_fc"), ("se", "se"), ("lfsr", "lfsr")):
        np.testing.assert_array_equal(adata.varm[f"{method}_{name}"].T.ravel(), result[column])
    assert entry["format"] == 1
    assert list(entry["tests"]["contrast"]) == ["low vs high", "mid vs high"]
    assert list(entry["tests"]["n_samples"]) == [15, 15]
    assert (entry["params"]["term"], entry["params"]["reference"]) == ("dose", "high")


@pytest.mark.filterwarnings("ignore:.*zarr", "ignore::UserWarning:zarr")
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_results_survive_subsetting_and_saving(name, tmp_path):
    adata = small(24)
    adata.obs["label"] = adata.obs["group"].map({"a": "CD4+/CD8-", "b": "é/$x$"})
    adata.obs["type"] = ["tiny/one"] + ["T/NK", "B"] * 11 + ["B"]
    table("ruvb", adata, ["age", "label"], groupby="type", keep_draws=True, rng=2**100, hyperparameters={"rho": 1})
    table("ruv4", adata, "label", q=0, contrasts={"a/b": {"CD4+/CD8-": 1, "é/$x$": -1}}, mask_var=np.arange(150) > 3)
    table("ruv_star", adata, "label", imputer=np.nan_to_num, controls=list(adata.var_names[:30]))
    ruv_sc.tl.shrink(adata, "ruvb")
    genes = np.random.default_rng(0).permutation(150)[:40]
    loaded = saved(adata[:, genes].copy(), tmp_path / name)
    for key in ("ruvb", "ruv4", "ruv_star"):
        for read in (ruv_sc.get.results, ruv_sc.get.joint_test):
            whole = read(adata, key)
            rows = (np.arange(0, len(whole), 150)[:, None] + genes).ravel()
            assert_frame_equal(read(loaded, key), whole.iloc[rows].reset_index(drop=True))
    with quiet():
        ruv_sc.pp.remove_unwanted(adata, "ruvb")
        ruv_sc.pp.remove_unwanted(loaded, "ruvb")
    np.testing.assert_allclose(loaded.layers["adjusted"], adata.layers["adjusted"][:, genes])
    with pytest.warns(ruv_sc.DataWarning, match="estimates for 146 genes"):
        ruv_sc.tl.shrink(loaded, "ruv4")
    assert "s_value" in ruv_sc.get.results(saved(loaded, tmp_path / f"again_{name}"), "ruv4")


def test_a_refit_leaves_nothing_of_the_old_one_and_spares_its_neighbours():
    adata, fresh = small(), small()
    adata.varm["k_mine"] = fresh.varm["k_mine"] = np.ones((150, 1))
    for data in (adata, fresh):
        run("ruv4", data, key_added="k_se")
    run("ruvb", adata, key_added="k", keep_draws=True)
    ruv_sc.tl.shrink(adata, "k")
    for data in (adata, fresh):
        run("ols", data, key_added="k")
    assert snapshot(adata) == snapshot(fresh)


@pytest.mark.parametrize("method", METHODS)
def test_copy(method):
    adata = small()
    before = snapshot(adata)
    result = run(method, adata, copy=True)
    assert snapshot(adata) == before
    assert result.equals(run(method, adata))


def test_a_failed_refit_keeps_the_old_result():
    adata = small()
    run("ruv_star", adata)
    before = snapshot(adata)

    def interrupt(y):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run("ruv_star", adata, imputer=interrupt)
    with pytest.raises(ruv_sc.DesignWarning):  # warnings are errors here
        run("ruv4", adata, q=9, key_added="ruv_star")
    assert snapshot(adata) == before


def test_an_interrupted_write_is_undone():
    class Interrupting(dict):
        def __setitem__(self, key, value):
            raise KeyboardInterrupt

    adata = small()
    run("ruv4", adata)
    before, result = snapshot(adata), storage.read(ruv_sc.tl.ruv2(small(), "group", copy=True), None)
    adata.uns = Interrupting(adata.uns)
    with pytest.raises(KeyboardInterrupt):
        storage.write(adata, "ruv4", result)
    assert snapshot(adata) == before


@pytest.mark.parametrize("key", ["pca", "umap", "a/b", "", 3])
def test_keys_that_would_do_harm_are_refused(key):
    adata = small()
    adata.uns["pca"], adata.obsm["X_umap"] = {"params": {}}, np.zeros((12, 2))
    with pytest.raises(ruv_sc.InputError, match="key_added"):
        run("ruv4", adata, key_added=key)


def test_reading_says_what_is_wrong():
    adata = small()
    with pytest.raises(ruv_sc.InputError, match="no result"):
        ruv_sc.get.results(adata)
    run("ols", adata)
    run("ruv4", adata)
    with pytest.raises(ruv_sc.InputError, match="'ols', 'ruv4'"):
        ruv_sc.get.results(adata)
    with pytest.raises(ruv_sc.InputError, match="Did you mean 'ruv4'"):
        ruv_sc.get.results(adata, "RUV4")
    with pytest.raises(ruv_sc.InputError, match="groupby"):
        ruv_sc.get.results(adata, "ols", group="B")
    del adata.varm["ols_se"]
    with pytest.raises(ruv_sc.InputError, match="ols_se"):
        ruv_sc.get.results(adata, "ols")
    adata.uns["ruv4"]["format"] = 2
    for use in (ruv_sc.get.results, ruv_sc.get.joint_test, ruv_sc.tl.shrink, ruv_sc.pp.remove_unwanted):
        with pytest.raises(ruv_sc.InputError, match="Upgrade"):
            use(adata, "ruv4")


def test_format_1_opens_whole():
    adata = ad.read_h5ad(DATA / "format1.h5ad")
    expected = pd.read_csv(DATA / "format1.tsv.gz", sep="\t")
    assert set(expected["key"]) == set(METHODS)
    for (key, reader), rows in expected.groupby(["key", "reader"]):
        found, rows = (
            getattr(ruv_sc.get, reader)(adata, key),
            rows.drop(columns=["key", "reader"]).dropna(axis=1, how="all"),
        )
        assert_frame_equal(found[rows.columns], rows.reset_index(drop=True), check_dtype=False, rtol=1e-9)
    with quiet():
        ruv_sc.pp.remove_unwanted(adata, "ruvb", key_added="again")
    np.testing.assert_allclose(adata.layers["again"], adata.layers["adjusted"])


def test_a_stored_run_opens_whole(tmp_path):
    adata = ad.read_h5ad(DATA / "format1_run.h5ad")
    expected = pd.read_csv(DATA / "format1_run.tsv.gz", sep="\t")
    for (key, reader), rows in expected.groupby(["key", "reader"]):
        rows = rows.drop(columns=["key", "reader"]).dropna(axis=1, how="all").reset_index(drop=True)
        found = getattr(ruv_sc.get, reader)(adata, key)
        assert_frame_equal(found, rows, check_dtype=False, check_like=True, rtol=1e-9)
    with quiet():
        ruv_sc.report(adata, tmp_path / "report.html")
        compared = ruv_sc.get.group_differences(adata)["p_value"].notna()
        ruv_sc.pp.remove_unwanted(adata, "de")
    np.testing.assert_array_equal(compared, np.isfinite(adata.varm["de_se"]).sum(axis=1) > 1)
    assert "could not be checked" not in (tmp_path / "report.html").read_text("utf-8")
