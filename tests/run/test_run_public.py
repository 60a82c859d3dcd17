"""`ruv_sc.run` with nothing set, on real studies whose answers are known."""

import warnings

import anndata as ad
import pytest

import ruv_sc

import shared_data

pytestmark = pytest.mark.slow


@pytest.fixture
def table(capsys):
    def table(adata, design, **options):
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            out = ruv_sc.run(adata, design, **options)
        shown = [warnings.formatwarning(w.message, w.category, w.filename, w.lineno) for w in given]
        assert len("".join([*capsys.readouterr(), *shown]).splitlines()) <= 12
        return ruv_sc.get.results(out, "de")

    return table


def test_interferon_in_kangs_cells(table):
    cells = ad.read_h5ad(shared_data.shared("data/kang_8donors/kang_8donors.h5ad"))
    found = table(cells, "~ condition + (1|donor)", sample=["donor", "condition"], groupby="cell_type")
    genes, types = ["ISG15", "IFI6", "IFIT1", "IFIT3", "MX1", "ISG20"], ["CD14 Mono", "CD4 Naive T"]
    known = found[found["variable"].isin(genes) & found["group"].isin(types)]
    assert ((known["log_fc"] > 1) & (known["adj_p_value"] < 0.05)).sum() >= 11


# The last figure is that of edgepython, a port of edgeR 4, on the same genes.
@pytest.mark.parametrize(
    ("name", "design", "edger"),
    [
        ("tb_dendritic", "~ treatment", 8538),
        ("tb_dendritic", "~ treatment + (1|donor)", 9500),
        ("yeast48", "~ genotype", 4641),
    ],
)
def test_strong_effects_are_found_as_by_edger(table, name, design, edger):
    assert (table(shared_data.bulk(name), design)["adj_p_value"] < 0.05).sum() >= 0.9 * edger


def test_sex_genes_in_the_islets(table):
    top = table(shared_data.bulk("fadista_islets"), "~ sex")["variable"][:50]
    assert top.isin(shared_data.gene_list("sex_genes_human")).sum() >= 30
