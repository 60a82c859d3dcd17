import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ruv_sc
from ruv_sc import InputError
from ruv_sc._data import matrix as blocks
from ruv_sc.pp import filter_expressed

from helpers import gives


def staircase(n, **obs):
    """Gene j has 10 counts in the first j samples; a last gene makes all depths equal."""
    steps = 10 * (np.arange(n)[:, None] < np.arange(n + 1))
    table = pd.DataFrame(obs, index=[f"s{i}" for i in range(n)])
    return ad.AnnData(np.column_stack([steps, 1000 - steps.sum(axis=1)]), obs=table)


@pytest.mark.parametrize(
    ("obs", "options", "needed"),
    [
        ({"g": list("aaabbbbb")}, {}, 3),
        ({"g": list("bbbbbaaa")}, {}, 3),
        ({"g": list("aaabbbbb")}, {"min_samples": 6}, 6),
        ({"donor": list("wxyzwxyz"), "g": list("aaaabbbb")}, {}, 4),
        ({"donor": list("wxyzwxyz"), "g": list("aaaabbbb")}, {"term": "donor"}, 2),
        ({"g": list("ab" * 20)}, {}, 17),
        ({"dose": np.arange(20) * 1e9}, {}, 6),  # the largest leverage is 1/20 + 9.5²/665 = 1/5.4
    ],
)
def test_the_design_sets_the_number_of_samples(obs, options, needed):
    adata = staircase(len(next(iter(obs.values()))), **obs)
    filter_expressed(adata, list(obs), **options)
    assert adata.var["expressed"].tolist() == [j >= needed for j in range(adata.n_vars)]


def test_counts_are_scaled_to_the_median_depth():
    adata = staircase(8, g=list("aaabbbbb"))
    adata.X[0] //= 10
    adata.X[1, -1] *= 10
    filter_expressed(adata, "~ g")
    assert adata.var["expressed"].to_numpy().argmax() == 4  # the shallow sample counts, the deep one does not


@pytest.fixture
def bulk():
    cells = ruv_sc.datasets.simulated_cells(n_cells=600, n_genes=120, n_controls=40)
    return ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type", min_cells=1)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, lambda x: da.from_array(x, chunks=(30, 70))])
def test_each_group_is_filtered_as_if_alone(bulk, form, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1000)
    bulk.layers["counts"] = form(bulk.X)
    filter_expressed(bulk, "~ condition", groupby="cell_type", layer="counts")
    for label, flags in zip(bulk.uns["expressed"]["groups"], bulk.varm["expressed"].T, strict=True):
        alone = filter_expressed(bulk[bulk.obs["cell_type"] == label], "~ condition", copy=True)
        assert flags.tolist() == alone.var["expressed"].tolist()
        assert 0 < flags.sum() < bulk.var["expressed"].sum()
        assert "expressed" not in alone.varm
        assert "expressed" not in alone.uns
    assert bulk.var["expressed"].tolist() == bulk.varm["expressed"].any(axis=1).tolist()


@pytest.mark.parametrize("subset", [False, True])
def test_a_fit_uses_each_groups_genes_after_saving(bulk, subset, tmp_path):
    filter_expressed(bulk, "~ condition", groupby="cell_type", subset=subset)
    assert bulk.var["expressed"].all() == subset
    bulk.write_h5ad(tmp_path / "bulk.h5ad")
    bulk = ad.read_h5ad(tmp_path / "bulk.h5ad")
    ruv_sc.tl.ols(bulk, "~ condition", controls=None, groupby="cell_type", mask_var="expressed", transform="counts")
    np.testing.assert_array_equal(np.isfinite(bulk.varm["ols_coef"]), bulk.varm["expressed"])


def test_a_group_without_genes_is_named(bulk):
    bulk.X[bulk.obs["cell_type"] == "B"] = 0
    with gives("no-gene-passes") as given:
        filter_expressed(bulk, "~ condition", groupby="cell_type")
    assert given["no-gene-passes"].values == {"groups": ["B"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_count": 1e6}, "No gene reaches"),
        ({"min_count": -1}, "min_count must"),
        ({"min_samples": 500}, "min_samples must"),
        ({"groupby": "celltype"}, "Did you mean 'cell_type'"),
        ({"key_added": "pseudobulk"}, "something else"),
        ({"layer": "scaled"}, "never negative"),
    ],
)
def test_refusals_change_nothing(bulk, options, message):
    bulk.layers["scaled"] = bulk.X - 1
    with pytest.raises(InputError, match=message):
        filter_expressed(bulk, "~ condition", **options)
    assert (list(bulk.var), list(bulk.uns), list(bulk.varm)) == (["control"], ["pseudobulk"], [])
