"""One fit for each cell type, and cells as rows."""

import anndata as ad
import numpy as np
import pytest

import ruv_sc

from helpers import METHODS, assert_same, quiet, run, small, table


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


@pytest.mark.parametrize(
    ("design", "term"),
    [("~ bs(age, df=4) + group", None), ("~ group + cr(age, df=3)", None), ("~ scale(age)", None),
     ("~ center(age) * group", "group"), ("~ group + poly(age, 2)", None)],
)  # fmt: skip
def test_each_groups_design_comes_from_its_own_rows(design, term):
    adata = cell_types(T=14, B=14)
    adata.obs["age"] = adata.obs["age"] * np.repeat([1, 2], 14)
    table("ols", adata, design, term=term, groupby="type")
    assert_same(ruv_sc.get.results(adata, group="B"), table("ols", adata[14:].copy(), design, term=term))


def test_a_group_with_too_few_values_for_a_curve_gets_a_status():
    adata = cell_types(T=14, B=14)
    adata.obs["age"] = np.r_[np.arange(14.0), np.resize([1.5, 2.5], 14)]
    status = table("ols", adata, "~ bs(age, df=4) + group", groupby="type").groupby("group")["status"].first()
    assert status["T"] == "ok"
    assert "needs more than 4 different values" in status["B"]


def with_empty_rows():
    """As decoupler leaves them: all zero, without labels or weights. One cell type has nothing else."""
    adata = cell_types(T=12, B=13, none=4)[:27].copy()
    adata.obs["group"], adata.obs["size"] = adata.obs["group"].astype(object), np.linspace(1, 2, 27)
    adata.X[24:] = 0
    adata.obs.loc[adata.obs_names[24:], ["group", "age", "size"]] = [np.nan, np.nan, 0]
    return adata


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ruv4", {"weights": "size"}),
        ("ruv2", {"transform": "log2cpm"}),
        ("ruv4", {"transform": "counts", "size_factors": "size"}),
        ("ruv_adaptive", {"transform": "counts"}),
    ],
)
def test_empty_rows_are_as_if_absent(method, options):
    found = []
    for adata in (with_empty_rows(), with_empty_rows()[:24].copy()):
        with quiet():
            ruv_sc.pp.filter_expressed(adata, "~ age + group", groupby="type", min_count=300)
        rows = table(method, adata, "~ age + group", groupby="type", mask_var="expressed", **options)
        said = " ".join(adata.uns[method]["diagnostics"].get("warnings", ()))
        assert all(name in said for name in adata.obs_names[24:])
        adata.obs_names = [f"renamed {i}" for i in range(adata.n_obs)]
        ruv_sc.pp.remove_unwanted(adata)
        found.append((rows, adata.layers["adjusted"][:24]))
    assert_same(found[0][0], found[1][0])
    np.testing.assert_allclose(found[0][1], found[1][1])


def test_empty_rows_stop_neither_sweeps_nor_empirical_controls_nor_run():
    def answers(adata):
        with quiet():
            ruv_sc.pp.flag_controls(adata, "empirical", design="group", groupby="type")
            swept = ruv_sc.tl.sweep_factors(adata, "group", method="ruv4", n_factors=[1], groupby="type")
            out = ruv_sc.run(adata, "group", groupby="type", method="ols")
        return np.r_[adata.var["control"], swept["median_se"], ruv_sc.get.results(out)["log_fc"]]

    np.testing.assert_allclose(answers(with_empty_rows()), answers(with_empty_rows()[:24].copy()))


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
