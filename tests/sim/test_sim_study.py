from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc
from ruv_sc import InputError, get, tl
from ruv_sc._core.linear import estimators
from ruv_sc._core.ruvb import chains
from ruv_sc._fitting import steps
from ruv_sc.sim import thin
from ruv_sc.sim._variants import PAPER

from helpers import METHODS, gives, quiet

SCORES = ["auc", "coverage", "width", "fdp", "power", "false_positive_rate", "rmse", "n_discoveries", "n_tested"]
SCENARIO = {"n_samples": 12, "n_controls": 30, "effect_share": 0.3}


@pytest.fixture(scope="module")
def adata():
    return ruv_sc.datasets.simulated(n_samples=20, n_genes=200, changed=0.0)


def study(adata, methods, **options):
    return ruv_sc.sim.study(adata, methods, **{"n_replicates": 2, "n_jobs": 1, **SCENARIO, **options})


def numbers(table):
    return table.drop(columns="seconds").reset_index(drop=True)


def by_hand(data, result, level=0.95, fdr=0.05):
    """The scores from their definitions."""
    rows = result.assign(truth=data.var["true_log_fc"].to_numpy()).query("not is_control")
    real, null, found = rows.query("truth != 0"), rows.query("truth == 0"), rows[rows["adj_p_value"] <= fdr]
    return [
        (1 + np.sign(np.subtract.outer(null["p_value"].to_numpy(), real["p_value"].to_numpy())).mean()) / 2,
        rows["truth"].between(rows["ci_low"], rows["ci_high"]).mean(),
        (rows["ci_high"] - rows["ci_low"]).mean(),
        (found["truth"] == 0).mean() if len(found) else 0,
        (found["truth"] != 0).sum() / len(real),
        (null["p_value"] < 1 - level).mean(),
        np.sqrt(((rows["log_fc"] - rows["truth"]) ** 2).mean()),
        len(found),
        len(rows),
    ]


def t_test(adata, design):
    y, in_b = np.log2(adata.X + 1), (adata.obs["group"] == "b").to_numpy()
    test = stats.ttest_ind(y[in_b], y[~in_b])
    low, high = test.confidence_interval()
    columns = {"log_fc": (low + high) / 2, "p_value": test.pvalue, "ci_low": low, "ci_high": high}
    return pd.DataFrame(columns, index=adata.var_names)


def test_every_variant_gives_the_numbers_of_its_public_function(adata):
    methods = PAPER | {name: getattr(tl, name) for name in METHODS}
    methods |= {
        "one factor": partial(tl.cate, n_factors=1),
        "bcv": partial(tl.cate, n_factors="bcv"),
        "cpm": partial(tl.cate, transform="log2cpm"),
        "ml": partial(tl.cate, factor_analysis="ml", n_factors=1),
        "no controls": partial(tl.ruv_adaptive, controls=None),
        "another seed": partial(tl.ruvb, rng=5),
        "another rho": partial(tl.ruvb, hyperparameters={"rho": 5}),
    }
    with quiet():
        table = study(adata, methods, n_replicates=1, level=0.9, fdr=0.2).set_index("method")
        for label, method in methods.items():
            data = thin(adata, **SCENARIO, rng=table["seed"].iloc[0])
            result = get.results(method(data, "~ group", level=0.9, n_jobs=1, copy=True))
            result["is_control"] = data.var["control"].to_numpy()
            expected = by_hand(data, result, 0.9, 0.2)
            np.testing.assert_allclose(table.loc[label, SCORES].astype(float), expected, rtol=1e-12, err_msg=label)


def test_the_paper_has_46_variants_that_share_10_fits(adata, monkeypatch):
    calls = Counter()

    def counted(name, function, *args, **options):
        calls[name] += 1
        return function(*args, **options)

    families = ["ols", "ruv2", "ruv3", "ruv4", "cate"]
    for module, name in [*((estimators, name) for name in families), (chains, "ruvb"), (steps, "choose_q")]:
        monkeypatch.setattr(module, name, partial(counted, name, getattr(module, name)))
    table = study(adata, "paper", n_replicates=1)
    sizes = Counter(label.split()[0] for label in table["method"])
    assert sizes == {"ols": 6, "ruv2": 6, "ruv3": 9, "ruv4": 6, "cate": 15, "ruvb": 4}
    assert calls == {"ols": 1, "ruv2": 1, "ruv3": 2, "ruv4": 1, "cate": 3, "ruvb": 1, "choose_q": 1}
    assert table["width"].nunique() == 46


def test_own_functions(adata):
    def vandal(adata, design):
        table = t_test(adata, design)
        adata.X[:] = 1
        return table

    same = {
        "vandal": vandal,
        "by position": lambda a, d: t_test(a, d).reset_index(drop=True),
        "by name": lambda a, d: t_test(a, d).sort_values("p_value"),
        "by column": lambda a, d: t_test(a, d).sort_values("p_value").reset_index(names="variable"),
        "stored": lambda a, d: tl.ols(a, d, moderate=False),
        "copied": lambda a, d: tl.ols(a, d, moderate=False, copy=True),
    }
    table = study(adata, [same, "ols plain"])
    for label in same:
        own, ours = (table.loc[table["method"] == name, SCORES] for name in (label, "ols plain"))
        np.testing.assert_allclose(own, ours, rtol=1e-9, err_msg=label)


def test_genes_left_out_rank_last_and_missing_intervals_have_no_coverage(adata):
    def only_nulls(adata, design):
        return t_test(adata, design).loc[adata.var["true_log_fc"] == 0, ["log_fc", "p_value"]]

    row = study(adata, only_nulls).iloc[0]
    assert (row["method"], row["auc"], row["power"], row["n_tested"]) == ("only_nulls", 0, 0, 110)
    assert np.isnan(row["coverage"])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda a, d: 1 / 0, "ZeroDivisionError"),
        (partial(tl.ruv4, n_factors=15), "largest allowed is 9"),
        (lambda a, d: np.zeros(a.n_vars), "must return a DataFrame"),
        (lambda a, d: t_test(a, d).reset_index(drop=True).iloc[1:], "cannot be matched"),
        (lambda a, d: t_test(a, d).assign(p_value=np.nan), "no p-value"),
        (lambda a, d: t_test(a, d).assign(p_value=3.0), "outside 0 to 1"),
        (lambda a, d: tl.ols(a, d, level=0.8), "level=0.8"),
    ],
)
def test_a_failed_fit_is_recorded_and_the_rest_go_on(adata, method, message):
    with pytest.warns(ruv_sc.RuvWarning, match=f"'bad': 2 of 2.*{message}"):
        table = study(adata, {"bad": method, "good": "ruv4"})
    assert list(table["status"]) == ["failed", "ok"] * 2
    assert list(table[SCORES].isna().sum(axis=1)) == [len(SCORES), 0] * 2


def test_a_shared_stage_warns_in_the_row_of_every_variant(adata):
    table = study(adata, ["ruv4", "cate", "ols"], n_controls=2, n_replicates=1)
    assert list(table["message"].str.contains("capped at 1")) == [True, True, False]


def test_a_scenario_keeps_its_data_sets_in_another_grid(adata):
    alone = study(adata, "ruv4")
    grid = study(adata, ["ols", "ruv4"], n_samples=[8, 12], effect_share=[0, 0.3], n_replicates=3)
    part = grid.query("method == 'ruv4' and n_samples == 12 and effect_share > 0 and replicate < 2")
    np.testing.assert_array_equal(part[SCORES], alone[SCORES])
    assert (len(grid), grid["seed"].nunique()) == (24, 12)
    assert grid["auc"].isna().equals(grid["effect_share"] == 0)
    assert not set(study(adata, "ols", rng=1)["seed"]) & set(alone["seed"])


def test_pairs_and_covariates_enter_the_design(adata):
    table = study(adata, "ols", paired=True, covariates="age", n_replicates=1)
    data = thin(adata, **SCENARIO, paired=True, rng=table["seed"].iloc[0])
    expected = by_hand(data, get.results(tl.ols(data, "~ age + pair + group", copy=True)))
    np.testing.assert_allclose(table[SCORES].iloc[0], expected)


def test_intervals_cover_when_there_is_no_unwanted_variation():
    adata = ruv_sc.datasets.simulated(n_samples=40, n_genes=500, n_factors=0, changed=0.0)
    table = study(adata, "ols plain", n_replicates=20)
    assert table["coverage"].mean() == pytest.approx(0.95, abs=0.01)


def test_default_sizes_are_those_that_the_data_allow(adata):
    assert list(study(adata, "ols", n_samples=None, n_replicates=1)["n_samples"]) == [6, 10, 20]
    with gives("few-assignments") as given:
        assert set(study(adata[:5], "ols", n_samples=None, n_replicates=11)["n_samples"]) == {5}
    assert given["few-assignments"].values["n_ways"] == 10


@pytest.fixture(scope="module")
def serial(adata):
    def local(adata, design):  # can be sent only by value
        import ruv_sc

        return ruv_sc.tl.ruv2(adata, design, n_factors=1)

    run = partial(study, adata, ["ruvb", partial(tl.cate, inflate=True), local], n_samples=[8, 12], n_replicates=3)
    table = numbers(run())
    assert (table["status"] == "ok").all()
    return run, table


def test_joblib_workers_give_the_serial_numbers(serial):
    run, expected = serial
    pd.testing.assert_frame_equal(numbers(run(n_jobs=2)), expected, check_exact=True)


def test_a_dask_cluster_gives_the_serial_numbers(serial):
    distributed = pytest.importorskip("distributed")
    run, expected = serial
    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(host="127.0.0.1", **settings) as cluster, distributed.Client(cluster) as client:
        table = run(client=client)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 6
    pd.testing.assert_frame_equal(numbers(table), expected, check_exact=True)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ("ruvB", {}, "Did you mean 'ruvb'"),
        ([], {}, "empty"),
        (["ols", "ols"], {}, "Two methods"),
        ({1: "ols"}, {}, "must be text"),
        (3, {}, "must be a name"),
        (lambda adata: None, {}, r"function\(adata, design\)"),
        (partial(tl.ruv4, inflate=True), {}, "ruv4 has no argument 'inflate'"),
        (partial(tl.ruv4, moderate="before"), {}, "only ruv3 and cate"),
        (partial(tl.ruv4, reference="b"), {}, "sets reference itself"),
        ("ols", {"n_samples": [8, 8]}, "the same"),
        ("ols", {"n_samples": [8, 80]}, "only 20 samples"),
        ("ols", {"n_controls": []}, "empty"),
        ("ols", {"covariates": "group"}, "own terms"),
        ("ols", {"covariates": ["agee"]}, "Did you mean 'age'"),
        ("ols", {"client": "cluster"}, "Client"),
        ("ols", {"n_replicates": 10**12}, "memory"),
    ],
)
def test_refusals(adata, methods, options, message):
    with pytest.raises(InputError, match=message):
        study(adata, methods, **options)
