"""`get.results` with a threshold, and with gene symbols."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc
from ruv_sc import get

from helpers import METHODS, assert_same, gives, small, table, three_levels

N_GENES = 20_000


def with_effect(size, method="ols"):
    """Normal data, 4 against 4, in which every gene but 500 controls truly differs by ±size."""
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 4)
    control = np.arange(N_GENES + 500) >= N_GENES
    truth = np.where(control, 0, size * rng.choice([-1, 1], len(control)))
    sd = 0.5 * np.sqrt(8 / rng.chisquare(8, len(control)))
    adata = ad.AnnData(np.outer(group, truth) + sd * rng.normal(size=(8, len(control))))
    adata.obs["group"], adata.var["control"] = group, control
    table(method, adata, q=1, transform="none")
    return adata


@pytest.mark.parametrize("method", ["ols", "ruv4"])
@pytest.mark.parametrize("threshold", [0.1, 0.5, 2])
def test_the_level_holds_when_the_true_effect_equals_the_threshold(threshold, method):
    found = get.results(with_effect(threshold, method), min_log_fc=threshold).query("~is_control")
    for level in (0.01, 0.05, 0.5):
        assert stats.binomtest(int((found["p_value"] < level).sum()), N_GENES, level).pvalue > 0.001


def test_smaller_effects_are_called_less_often_and_larger_ones_are_found():
    assert (get.results(with_effect(0.5), min_log_fc=1)["p_value"] < 0.05).mean() < 0.01
    assert (get.results(with_effect(3), min_log_fc=1)["adj_p_value"] < 0.05).mean() > 0.9


def test_each_test_is_adjusted_apart_and_nothing_else_changes():
    adata = three_levels()
    plain = table("ruv4", adata, "~ dose")
    found = get.results(adata, min_log_fc=0.3)
    tested = ["p_value", "adj_p_value"]
    pd.testing.assert_frame_equal(found.drop(columns=tested), plain.drop(columns=tested))
    for _, part in found.query("~is_control").groupby("contrast"):
        estimate = stats.t(part["df"], 0.3, part["se"])
        expected = estimate.sf(part["log_fc"].abs()) + estimate.cdf(-part["log_fc"].abs())
        np.testing.assert_allclose(part["p_value"], expected, rtol=1e-6)
        np.testing.assert_allclose(part["adj_p_value"], stats.false_discovery_control(expected), rtol=1e-6)
    assert found.query("is_control")["adj_p_value"].isna().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_threshold_is_the_usual_test(method):
    adata = small()
    adata.X[:, 0] = 0
    assert_same(table(method, adata), get.results(adata, min_log_fc=1e-9))


def test_with_a_posterior_s_own_tails_it_agrees_with_the_interval():
    adata = small()
    plain = table("ruvb", adata, likelihood="draws", moderate=False)
    best = plain["ci_low"].idxmax()
    found = get.results(adata, min_log_fc=plain["ci_low"][best])
    assert found["p_value"][best] == pytest.approx(0.025, abs=0.001)
    assert not (found["p_value"] < plain["p_value"]).any()


def test_dropping_genes_first_is_noticed_and_reordering_is_harmless():
    adata = small()
    plain = table("ruv4", adata)
    assert_same(get.results(adata[:, ::-1], min_log_fc=0.2)[::-1], get.results(adata, min_log_fc=0.2))
    with gives("threshold-after-subsetting"):
        get.results(adata[:, (plain["p_value"] < 0.05).to_numpy()], min_log_fc=0.2)


def test_symbols_stand_beside_the_names_in_every_test():
    adata = three_levels()
    adata.var["symbol"] = pd.Categorical([None, "NA", *(f"S{i // 2}" for i in range(adata.n_vars - 2))])
    table("ols", adata, "~ dose")
    found = get.results(adata, gene_symbols="symbol")
    assert list(found.columns[:3]) == ["variable", "symbol", "contrast"]
    assert list(found["symbol"]) == ["", *adata.var["symbol"][1:]] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_log_fc": -1}, "min_log_fc"),
        ({"min_log_fc": np.nan}, "min_log_fc"),
        ({"gene_symbols": "statu"}, "Did you mean 'status'"),
        ({"gene_symbols": "status"}, "of its own"),
    ],
)
def test_refusals(options, message):
    adata = small()
    adata.var["status"] = "known"
    table("ols", adata)
    with pytest.raises(ruv_sc.InputError, match=message):
        get.results(adata, **options)
