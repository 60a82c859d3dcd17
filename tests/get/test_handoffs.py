"""Results in other packages' hands."""

import warnings

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import ruv_sc
from ruv_sc import InputError, get, tl

from helpers import quiet, small, table, three_levels

TYPES = ["CD4+/CD8-", "NK, resting", "B é"]


def deseq(adata, design):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyDESeq2's own, on its dispersion trend
        data = DeseqDataSet(counts=adata.to_df(), metadata=adata.obs, design=design, quiet=True, n_cpus=1)
        data.deseq2()
        stats = DeseqStats(data, contrast=["group", "b", "a"], quiet=True, n_cpus=1)
        stats.summary()
    return stats.results_df["log2FoldChange"]


def test_factors_bring_pydeseq2_nearer_to_the_truth():
    adata = ruv_sc.datasets.simulated(n_samples=30, n_genes=60, n_controls=30, confounding=0.6)
    tl.ruv4(adata, "~ group", n_factors=3)
    adata.obs[["W1", "W2", "W3"]] = adata.obsm["X_ruv4"]
    plain, adjusted = (deseq(adata, d) - adata.var["true_log_fc"] for d in ("~ group", "~ W1 + W2 + W3 + group"))
    assert (adjusted**2).mean() < (plain**2).mean() / 4


def test_pca_of_the_adjusted_layer_finds_the_condition():
    adata = ruv_sc.datasets.simulated(n_samples=30, n_genes=400, confounding=0.2)
    tl.ruv4(adata, "~ group", n_factors=3)
    ruv_sc.pp.remove_unwanted(adata)
    adata.layers["log"] = np.log2(adata.X + 1)
    follows = {}
    for layer in ("log", "adjusted"):
        sc.pp.pca(adata, n_comps=2, layer=layer)
        follows[layer] = abs(np.corrcoef(adata.obsm["X_pca"][:, 0], adata.obs["group"] == "b")[0, 1])
    assert follows["log"] < 0.7
    assert follows["adjusted"] > 0.95


def test_the_table_has_the_columns_of_pertpy():
    """These are the default column names of the plots in pertpy 1.4."""
    rows = table("ruv4", small())
    assert list(rows.columns[:5]) == ["variable", "contrast", "log_fc", "p_value", "adj_p_value"]
    assert list(rows.dtypes[2:5]) == [np.float64] * 3


def assert_scanpy_reads(adata, field, rows):
    theirs = sc.get.rank_genes_groups_df(adata, field).dropna()
    ours = rows.dropna(subset="adj_p_value").sort_values("stat", ascending=False)
    assert list(theirs["names"]) == list(ours["variable"])
    np.testing.assert_array_equal(
        theirs[["scores", "logfoldchanges", "pvals", "pvals_adj"]], ours[["stat", "log_fc", "p_value", "adj_p_value"]]
    )


@pytest.mark.parametrize("design", ["~ dose", "~ C(dose)"])
def test_levels_become_scanpys_groups(design):
    adata = three_levels()
    adata.obs["dose"] = adata.obs["dose"].astype("category").cat.rename_categories({"mid": "x vs y"})
    rows = table("ruv4", adata, design, reference="low")
    adata.uns["rank_genes_groups"] = get.rank_genes_groups(adata)
    for level in ("high", "x vs y"):
        assert_scanpy_reads(adata, level, rows[rows["contrast"] == f"{level} vs low"])
    assert [ax.get_title() for ax in sc.pl.rank_genes_groups(adata, show=False)] == ["high vs. low", "x vs y vs. low"]
    axes = sc.pl.rank_genes_groups_dotplot(adata, n_genes=2, dendrogram=False, show=False)
    assert axes["mainplot_ax"].get_xticklabels()[0].get_text() == adata.uns["rank_genes_groups"]["names"]["high"][0]
    assert len(get.results(adata)) == len(rows)  # scanpy's entry is not taken for a second result


def test_other_contrasts_keep_their_names():
    adata = small()
    rows = table("ruv4", adata, "~ group + age")
    adata.uns["rank_genes_groups"] = get.rank_genes_groups(adata)
    assert_scanpy_reads(adata, "age", rows)
    assert sc.pl.rank_genes_groups(adata, show=False)[0].get_title() == "age vs. no effect"


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_cell_types_survive_saving_and_reach_the_cells(suffix, tmp_path):
    cells = ruv_sc.datasets.simulated_cells(n_cells=2000, n_genes=120)
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories(TYPES)
    with quiet():
        bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
        ruv_sc.pp.filter_expressed(bulk, "~ donor + condition", groupby="cell_type")
    rows = table("ruv4", bulk, "~ donor + condition", groupby="cell_type", mask_var="expressed")
    cells.uns["rank_genes_groups"] = get.rank_genes_groups(bulk)
    assert np.isnan(cells.uns["rank_genes_groups"]["scores"][TYPES[2]]).any()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr|anndata")  # on the stability of record arrays in zarr
        getattr(cells, f"write_{suffix}")(tmp_path / f"cells.{suffix}")
        cells = getattr(ad, f"read_{suffix}")(tmp_path / f"cells.{suffix}")
    for label in TYPES:
        assert_scanpy_reads(cells, label, rows[rows["group"] == label])
    options = {"values_to_plot": "logfoldchanges", "dendrogram": False, "return_fig": True}
    plot = sc.pl.rank_genes_groups_dotplot(cells, n_genes=-2, **options)
    plot.make_figure()
    lowest = rows[(rows["group"] == TYPES[0]) & ~rows["is_control"]].nsmallest(1, "stat").iloc[0]
    assert np.ravel(plot.dot_color_df.loc[TYPES[0], lowest["variable"]])[0] == lowest["log_fc"]


def test_refusals():
    adata = ad.concat([three_levels(), three_levels(1)], label="type", index_unique="-", merge="first")
    table("ruv4", adata, "~ dose", groupby="type")
    with pytest.raises(InputError, match="Choose one of 'low vs high', 'mid vs high'"):
        get.rank_genes_groups(adata)
    with pytest.raises(InputError, match="None of these genes was tested"):
        get.rank_genes_groups(adata[:, adata.var["control"]], contrast="low vs high")
    adata.var_names = ["twin"] * 50 + list(adata.var_names[50:])
    with pytest.raises(InputError, match="var_names_make_unique"):
        get.rank_genes_groups(adata, contrast="low vs high")
