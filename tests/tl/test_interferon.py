"""From cells to the best-known interferon-stimulated genes, on real data."""

import anndata as ad
import numpy as np
import pytest

import ruv_sc

import shared_data

GENES = ["ISG15", "IFI6", "IFIT1", "IFIT3", "MX1", "ISG20"]
LARGE, TOO_SMALL = ["CD14 Mono", "CD4 Naive T"], "pDC"


@pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")
@pytest.mark.parametrize(
    ("method", "options"), [("ruv_adaptive", {}), ("ruv_adaptive", {"weights": "n_cells"}), ("ruv4", {}), ("ruvb", {})]
)
def test_interferon_genes_go_up_in_both_large_cell_types(method, options, monkeypatch):
    monkeypatch.setenv("RUV_SC_CACHE", str(shared_data.shared("data/downloads/Housekeeping_GenesHuman.csv").parent))
    cells = ad.read_h5ad(shared_data.shared("data/kang_8donors/kang_8donors.h5ad"))
    bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    ruv_sc.pp.flag_controls(bulk, "housekeeping")
    expressed = bulk[bulk.obs["cell_type"].isin(LARGE)].X.mean(axis=0) >= 2
    bulk = bulk[bulk.obs["cell_type"].isin([*LARGE, TOO_SMALL]), expressed].copy()
    getattr(ruv_sc.tl, method)(bulk, "~ donor + condition", groupby="cell_type", **options)

    table = ruv_sc.get.results(bulk)
    known = table[table["variable"].isin(GENES) & table["group"].isin(LARGE)]
    assert len(known) == 12
    assert ((known["log_fc"] > 1) & (known["adj_p_value"] < 0.05)).sum() >= 11
    small = table[table["group"] == TOO_SMALL]
    assert len(small) == bulk.n_vars
    assert np.isnan(small["log_fc"]).all()
    assert (small["status"] != "ok").all()
