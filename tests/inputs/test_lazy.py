"""What anndata's `read_lazy` gives is read as it is."""

import anndata as ad
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import sparse

import ruv_sc
from ruv_sc import get, pl, pp, sim, tl

from helpers import quiet, small

pytest.importorskip("xarray")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::anndata.ExperimentalFeatureWarning")]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    adata = small(24, 60, 20)
    adata.obs["type"], adata.obs["donor"] = ["B", "T"] * 12, [f"d{i // 2}" for i in range(24)]
    adata.var["symbol"] = adata.var_names.str.upper()
    with quiet():
        adata = pp.pseudobulk(adata, sample="donor", groupby="type", min_cells=1)
        adata.layers["counts"], adata.raw = sparse.csr_matrix(adata.X), adata
        pp.filter_expressed(adata, "group", groupby="type", min_count=500)
        tl.ruv4(adata, ["age", "group"], n_factors=1, groupby="type", mask_var="expressed")
    path = tmp_path_factory.mktemp("lazy") / "a.h5ad"
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)
    return path


def in_place(change, read):
    return lambda adata: (change(adata), read(adata))[1]


def titles(axes):
    return [ax.get_title() for ax in np.ravel(axes)]


def page(adata, path):
    ruv_sc.report(adata, path / "report.html")
    return len((path / "report.html").read_text(encoding="utf-8"))


CALLS = {
    "results": lambda a: get.results(a, gene_symbols="symbol"),
    "results of a view": lambda a: get.results(a[:, 5:20]),
    "joint_test": get.joint_test,
    "ranked": lambda a: get.rank_genes_groups(a)["names"].tolist(),
    "refit": in_place(lambda a: tl.ruv4(a, "group", groupby="type", mask_var="expressed", layer="counts"), get.results),
    "copy": lambda a: get.results(tl.ols(a, "~ group + (1|donor)", layer="raw", copy=True), "ols"),
    "fit of a view": lambda a: get.results(tl.ols(a[::2], "group", controls=["gene_01"], copy=True), "ols"),
    "shrink": in_place(lambda a: tl.shrink(a, likelihood="normal"), get.results),
    "n_factors": lambda a: tl.n_factors(a, "group"),
    "filter": lambda a: pp.filter_expressed(a, "group", min_count=500, subset=True, copy=True).var_names.tolist(),
    "subset": in_place(lambda a: pp.filter_expressed(a, "group", min_count=500, subset=True), get.results),
    "flag": in_place(lambda a: pp.flag_controls(a, ["GENE_07"], column="symbol"), lambda a: np.array(a.var["control"])),
    "remove": lambda a: pp.remove_unwanted(a, copy=True).layers["adjusted"],
    "ruvg": lambda a: pp.remove_unwanted(a, method="ruvg", n_factors=1, copy=True).layers["adjusted"],
    "thin": lambda a: sim.thin(a, within="type", n_controls=10).X,
    "replicate": lambda a: sim.replicate(a, "group", ["ols"], per_group=2, donor="donor", n_splits=1, n_jobs=1)[
        "rmse"
    ].tolist(),
    "run": lambda a: get.results(ruv_sc.run(a, "group", groupby="type", method="ols")),
    "volcano": lambda a: titles(pl.volcano(a, group="B", label="GENE_07", gene_symbols="symbol")),
    "plots": lambda a: [text for plot in (pl.controls, pl.factors, pl.rle) for text in titles(plot(a, group="B"))],
}


@pytest.mark.parametrize("call", CALLS)
def test_it_gives_what_the_loaded_file_gives(stored, call):
    with quiet():
        found, expected = (CALLS[call](read(stored)) for read in (ad.experimental.read_lazy, ad.read_h5ad))
    (assert_frame_equal if hasattr(found, "columns") else np.testing.assert_array_equal)(found, expected)


def test_the_report_is_as_full(stored, tmp_path):
    assert page(ad.experimental.read_lazy(stored), tmp_path) == page(ad.read_h5ad(stored), tmp_path)
