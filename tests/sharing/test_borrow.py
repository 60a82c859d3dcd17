"""`tl.ruv_adaptive(borrow=True)`."""

import numpy as np
import pytest

import ruv_sc

from cell_type_problems import simulated
from helpers import quiet


def fit(adata, design="~ arm", **options):
    options = {"groupby": "cell_type", "transform": "counts", "borrow": True} | options
    with quiet():
        return ruv_sc.tl.ruv_adaptive(adata, design, key_added="de", copy=True, **options)


@pytest.mark.parametrize(
    ("data", "design"),
    [({}, "~ arm"), ({"disjoint": True}, "~ arm"), ({"visits": 2}, "~ visit + arm + (1|donor)")],
    ids=["shared donors", "no shared donors", "between donors"],
)
def test_more_discoveries_with_honest_p_values(data, design):
    adata = simulated("separate", types=5, donors=6, genes=1000, **data)[1:].copy()
    real = adata.varm["truth"] != 0
    alone, together = (fit(adata, design, borrow=borrow).varm for borrow in (False, True))
    assert (together["de_padj"][real] < 0.1).sum() > (alone["de_padj"][real] < 0.1).sum()
    assert 0.03 < (together["de_pvalue"][~real] < 0.05).mean() < 0.065
    assert (together["de_padj"][~real] < 0.1).sum() < 0.15 * (together["de_padj"] < 0.1).sum()


def logged(**options):
    adata = simulated("null", donors=6, **options)
    adata.X = np.log2(adata.X + 1.0)
    return adata, (adata.obs["cell_type"] == "type 00").to_numpy(), (adata.obs["arm"] == "b").to_numpy()


def test_effects_in_other_groups_change_nothing():
    adata, own, treated = logged()
    before = fit(adata, transform="none").varm
    adata.X += np.outer(~own * (treated - 0.5), np.random.default_rng(0).normal(0, 2, adata.n_vars))
    after = fit(adata, transform="none").varm
    for name in ("de_coef", "de_se", "de_df"):
        np.testing.assert_allclose(after[name][:, 0], before[name][:, 0], rtol=1e-6, atol=1e-8)


def test_a_factor_that_only_other_groups_replicates_show_is_removed():
    adata, own, treated = logged()
    rng = np.random.default_rng(1)
    loadings = rng.normal(0, 0.5, adata.n_vars)
    adata.X += np.outer(np.where(own, 0.7 * treated, rng.normal(size=adata.n_obs)), loadings)
    alone, together = (
        fit(adata, transform="none", borrow=b, effect="specific").varm["de_coef"][:, 0] for b in (False, True)
    )
    assert np.polyfit(loadings, alone, 1)[0] > 0.6
    assert np.polyfit(loadings, together, 1)[0] < 0.3


def test_a_response_that_varies_between_donors_elsewhere_is_kept():
    adata, own, treated = logged()
    rng = np.random.default_rng(1)
    response = rng.exponential(1.5, adata.n_vars) * (rng.random(adata.n_vars) < 0.25) * ~adata.var["control"].to_numpy()
    adata.X += np.outer(treated * np.where(own, 1, rng.normal(1, 0.5, adata.n_obs)), response)
    assert np.polyfit(response, fit(adata, transform="none").varm["de_coef"][:, 0], 1)[0] > 0.95


def test_tests_between_and_within_donors_and_a_failed_group():
    adata = simulated("null", types=3, donors=6, visits=2, genes=1500)
    adata = adata[(adata.obs["cell_type"] != "type 01") | (adata.obs["arm"] == "a")].copy()
    one, two = (fit(adata, "~ arm * visit + (1|donor)", term="arm", n_jobs=n).varm["de_pvalue"] for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert np.isnan(one[:, 1]).all()
    assert 0.02 < (one[:, [0, 2]] < 0.05).mean() < 0.08


def test_without_a_second_group():
    adata = simulated(types=1, genes=200)
    with pytest.raises(ruv_sc.InputError, match="needs groupby"):
        fit(adata, groupby=None)
    lone = fit(adata)
    assert any("no second group" in text for text in lone.uns["de"]["diagnostics"]["warnings"])
    np.testing.assert_array_equal(lone.varm["de_se"], fit(adata, borrow=False).varm["de_se"])
