import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import InputError, pl, tl

from helpers import WITH_Q, quiet, small, snapshot, table, three_levels


@pytest.mark.parametrize("method", WITH_Q)
def test_rows_are_those_of_separate_fits(method):
    adata = three_levels()
    adata.X[np.ix_(adata.obs["dose"] == "low", np.flatnonzero(~adata.var["control"])[:20])] *= 4
    options = {"transform": "log2cpm", "reference": "mid", "rng": 3}
    before = snapshot(adata)
    with quiet():
        sweep = tl.sweep_factors(adata, "~ group + dose", method=method, n_factors=[2, 0], fdr=0.1, **options)
    assert snapshot(adata) == before
    first, second = (table(method, adata, "~ group + dose", q, **options).query("~is_control") for q in (0, 2))
    found = [rows["adj_p_value"] < 0.1 for rows in (first, second)]
    assert sweep["n_factors"].tolist() == [0, 2]
    assert sweep["n_significant"].tolist() == [hits.sum() for hits in found]
    last = sweep.iloc[1]
    assert last["n_shared"] == (found[0] & found[1] & (first["log_fc"] * second["log_fc"] > 0)).sum() > 0
    assert last["correlation"] == pytest.approx(first["log_fc"].corr(second["log_fc"]))
    assert last["median_se"] == pytest.approx(second["se"].median())
    assert last["null_share"] == pytest.approx(min(2 * (second["p_value"] > 0.5).mean(), 1))


def test_results_settle_at_the_true_number_and_the_plot_shows_it(tmp_path):
    adata = ruv_sc.datasets.simulated(n_samples=30, n_factors=3)
    sweep = tl.sweep_factors(adata, "~ group", method="ruv4")
    assert sweep["n_factors"].tolist() == list(range(11))
    assert sweep.query("is_default")["n_factors"].tolist() == [tl.n_factors(adata, "~ group")]
    assert sweep["correlation"][1:4].max() < 0.99 < sweep["correlation"][4:].min()
    sweep.to_csv(tmp_path / "sweep.csv")
    ax = pl.factor_sweep(pd.read_csv(tmp_path / "sweep.csv"))
    assert [bar.get_height() for bar in ax.patches] == [*sweep["n_significant"], *sweep["n_shared"].fillna(0)]


def test_groups_that_are_too_small_get_a_status():
    adata = ad.concat([small(), small(6, rng=1), small(rng=2)[:2]], index_unique="-", merge="first")
    adata.obs["type"] = np.repeat(["CD4+/CD8-", r"_$\few$", "two"], [12, 6, 2])
    with quiet():
        alone = tl.sweep_factors(adata[:12], "~ group", method="cate", n_factors=[1, 5])
    with pytest.warns(ruv_sc.RuvWarning) as caught:
        sweep = tl.sweep_factors(adata, "~ group", method="cate", n_factors=[1, 5], groupby="type")
    assert "3 of the 6 fits" in str(caught[-1].message)
    assert (sweep["status"] == "ok").tolist() == [True, True, True, False, False, False]
    assert "largest allowed is 3" in sweep["status"][3]
    pd.testing.assert_frame_equal(sweep[:2].drop(columns="group"), alone, check_dtype=False)
    axes = pl.factor_sweep(sweep)
    axes[0].figure.draw_without_rendering()
    assert [ax.has_data() for ax in axes] == [True, True, False]
    assert pl.factor_sweep(sweep, group="CD4+/CD8-").get_title() == "cate, CD4+/CD8-"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "Use one of 'ruv2'"),
        ({"n_factors": range(12)}, "largest allowed is 9"),
        ({"n_factors": range(10**12)}, "from 1 to 200"),
        ({"n_factors": []}, "from 1 to 200"),
        ({"n_factors": [1.5]}, "whole number"),
        ({"calibrate": "controls"}, "ruvb does not"),
        ({"factor_analysis": "ml"}, "has no factor_analysis"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        tl.sweep_factors(small(), "~ group", **options)
