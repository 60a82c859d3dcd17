"""tl.ruv_adaptive with the rest of the package, and on real data."""

import numpy as np
import pytest

import ruv_sc

from helpers import quiet, table
from shared_data import islets


def test_without_controls_it_says_what_it_assumes_and_still_covers():
    adata = ruv_sc.datasets.simulated()
    with pytest.warns(ruv_sc.RuvWarning) as said:
        ruv_sc.tl.ruv_adaptive(adata, "~ group", controls=None, effect="specific")
    assert "no-controls" in [warning.message.notice.code for warning in said]
    result, truth = ruv_sc.get.results(adata), adata.var["true_log_fc"].to_numpy()
    assert 0.9 < ((result["ci_low"] < truth) & (truth < result["ci_high"])).mean() < 0.975
    assert "controls_outlying" not in adata.uns["ruv_adaptive"]["diagnostics"]


def test_the_adjusted_layer_loses_the_confounding_and_keeps_the_effects():
    adata = ruv_sc.datasets.simulated()
    with quiet():
        ruv_sc.tl.ruv_adaptive(adata, "~ group")
        ruv_sc.pp.remove_unwanted(adata, "ruv_adaptive")
    b = (adata.obs["group"] == "b").to_numpy()

    def error(y):
        return np.sqrt(np.mean((y[b].mean(axis=0) - y[~b].mean(axis=0) - adata.var["true_log_fc"].to_numpy()) ** 2))

    assert error(adata.layers["adjusted"]) < 0.6 * error(np.log2(adata.X + 1))


def test_it_finds_more_sex_genes_than_least_squares():
    adata = islets()
    sex_gene, tested = adata.var["sex_gene"].to_numpy(), ~adata.var["control"].to_numpy()
    found = {
        method: sex_gene[table(method, adata, "~ sex")[tested].nsmallest(50, "p_value").index].sum()
        for method in ("ols", "ruv_adaptive")
    }
    assert found["ruv_adaptive"] >= found["ols"] + 5
