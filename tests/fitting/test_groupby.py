"""One fit for each cell type, and cells as rows."""

import anndata as ad
import numpy as np
import pytest

import ruv_sc

from helpers import METHODS, assert_same, run, small, table


def cell_types(**sizes):
    parts = {name: small(n, rng=0) for name, n in sizes.items()}
    adata = ad.concat(parts, label="type", index_unique="-", merge="first")
    adata.obs["type"] = adata.obs["type"].astype(str)
    return adata


@pytest.mark.parametrize("method", METHODS)
def test_each_group_is_a_separate_fit(method):
    adata = cell_types(T=12, B=16)
    gene = np.flatnonzero(~adata.var["control"])[0]
    adata.X[(adata.obs["type"] == "B").to_numpy(), gene] = 0
    result = table(method, adata, "~ age + group", q=None, groupby="type")
    assert list(result["group"].unique()) == ["B", "T"]
    assert list(result["status"][gene::150]) == ["all counts are zero", "ok"]
    assert result.equals(table(method, adata, "~ age + group", q=None, groupby="type", n_jobs=1))
    for label in ("B", "T"):
        rows = (adata.obs["type"] == label).to_numpy()
        alone = adata[rows].copy()
        assert_same(ruv_sc.get.results(adata, group=label), table(method, alone, "~ age + group", q=None))
        if f"X_{method}" in adata.obsm:
            own, padding = np.split(adata.obsm[f"X_{method}"][rows], [alone.obsm[f"X_{method}"].shape[1]], axis=1)
            np.testing.assert_allclose(own, alone.obsm[f"X_{method}"], atol=1e-6)
            assert np.isnan(padding).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_small_group_gets_a_status_and_the_rest_go_on(method):
    adata = cell_types(T=12, rare=4, one_sided=8)[np.r_[:12, 12, 15, 16:20]].copy()
    with pytest.warns(ruv_sc.DesignWarning, match="(?s)2 of the 3 groups.*one_sided.*rare"):
        result = run(method, adata, groupby="type")
    status = result[~result["is_control"]].groupby("group")["status"].unique()
    assert list(status["T"]) == ["ok"]
    assert "no residual degrees of freedom" in status["rare"][0]
    assert "no test of 'group'" in status["one_sided"][0]
    assert result["log_fc"][result["group"] != "T"].isna().all()


def test_a_group_without_the_reference_level_keeps_the_contrasts_that_it_can_test():
    adata = cell_types(T=12, B=12)
    adata.obs["dose"] = list("xyz" * 4 + "yz" * 6)
    result = table("ruv4", adata, "dose", groupby="type", contrasts=[("y", "x"), ("z", "y")])
    assert set(ruv_sc.get.results(adata, group="B", contrast="y vs x")["status"]) == {
        "contrast cannot be estimated in this group"
    }
    alone = adata[12:].copy()
    assert_same(result[(result["group"] == "B") & (result["contrast"] == "z vs y")], table("ruv4", alone, "dose"))
    np.testing.assert_allclose(
        ruv_sc.get.joint_test(adata, group="B")["p_value"], ruv_sc.get.joint_test(alone)["p_value"]
    )


def test_no_group_that_can_be_fitted_is_refused():
    with pytest.raises(ruv_sc.InputError, match="No group of 'group' could be fitted"):
        run("ruv4", small(), groupby="group")


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("ruvinv", "ruv_adaptive")])
def test_cells_as_rows_work_with_a_warning(method):
    cells = ruv_sc.datasets.simulated_cells(n_genes=60)[:1500].copy()
    cells = cells[np.ravel(cells.X.sum(axis=1)) > 0].copy()
    with pytest.warns(ruv_sc.RuvWarning) as caught:
        result = run(method, cells, "~ cell_type + condition")
    assert any(w.category is ruv_sc.PseudoreplicationWarning and "pp.pseudobulk" in str(w.message) for w in caught)
    assert np.isfinite(result["se"][~result["is_control"]]).all()
