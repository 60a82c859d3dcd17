"""sim.replicate: its splits, its truth against SciPy's tests, and its scores for answers of known quality."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc
from ruv_sc import InputError

from helpers import gives, quiet, snapshot, table

replicate = partial(ruv_sc.sim.replicate, per_group=3, n_splits=2, n_jobs=1)
GENES = 300


def experiment(donors=16, hidden=0.0, donor_sd=0.2, repeats=1):
    """Every donor is in both conditions. Half of the genes change."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"donor": np.repeat(np.arange(donors), 2 * repeats).astype(str)})
    obs = obs.assign(arm=np.resize(["off", "on"], len(obs)), z=rng.normal(size=len(obs))).rename(index="s{}".format)
    obs["z"] -= obs.groupby("arm")["z"].transform("mean")  # so that it varies within the conditions alone
    effect = rng.normal(size=GENES) * (np.arange(GENES) % 2)
    logs = rng.uniform(7, 10, GENES) + np.outer(obs["arm"] == "on", effect) + rng.normal(0, 0.15, (len(obs), GENES))
    logs += np.repeat(rng.normal(0, donor_sd, (donors, GENES)), 2 * repeats, axis=0) + rng.normal(0, 0.5, (len(obs), 1))
    logs += np.outer(obs["z"], rng.normal(0, hidden, GENES))
    var = pd.DataFrame({"effect": effect, "control": (effect == 0) & (np.arange(GENES) < 120)}).rename(
        index="g{}".format
    )
    return ad.AnnData(rng.poisson(2**logs), obs=obs, var=var)


def centred(adata):
    y = np.log2(adata.X + 0.5)
    return y - np.median(y - y.mean(axis=0), axis=1)[:, None]


def rest(adata, names):
    return adata[~adata.obs["donor"].isin(adata.obs.loc[list(names), "donor"])]


@pytest.mark.parametrize("design", ["~ arm", "~ donor + arm"])
def test_the_scores_follow_from_a_fit_of_the_named_samples_and_a_t_test_of_the_others(design):
    adata = experiment()
    before, scored = snapshot(adata), ~adata.var["control"].to_numpy()
    found = replicate(adata, design, ["baseline"], donor="donor", level=0.8, fdr=0.2)
    assert snapshot(adata) == before
    for row in found.itertuples():
        own, others = adata[list(row.samples)].copy(), rest(adata, row.samples)
        assert own.obs["arm"].value_counts().tolist() == [3, 3]
        assert own.obs["donor"].nunique() == (3 if "donor" in design else 6)
        own.X = centred(own)
        fit = table("ols", own, design, transform="none", moderate="trend", level=0.8)[scored]
        on, off = (centred(others)[(others.obs["arm"] == arm).to_numpy()][:, scored] for arm in ("on", "off"))
        test = stats.ttest_rel(on, off) if "donor" in design else stats.ttest_ind(on, off, equal_var=False)
        true, called = on.mean(axis=0) - off.mean(axis=0), fit["adj_p_value"] <= 0.2
        error = fit["log_fc"] - true
        error -= error.median()
        allowed = np.hypot(fit["ci_high"] - fit["log_fc"], stats.norm.ppf(0.9) * true / test.statistic)
        expected = {
            "called": called.mean(),
            "wrong_sign": (fit["log_fc"] * true < 0)[called].mean(),
            "rmse": np.sqrt((error**2).mean()),
            "slope": np.polyfit(true, fit["log_fc"], 1)[0],
            "coverage": (error.abs() < allowed).mean(),
        }
        assert {name: getattr(row, name) for name in expected} == pytest.approx(expected)
        assert expected["wrong_sign"] > 0


def oracle(factor, shift=0.0):
    def answer(data, design):
        effect = data.var["effect"]
        return pd.DataFrame({"log_fc": factor * effect + shift, "p_value": np.where(effect.abs() > 0.5, 0, 1)})

    return answer


def test_answers_of_known_quality():
    methods = {"right": oracle(1), "half": oracle(0.5), "flipped": oracle(-1), "shifted": oracle(1, 0.3)}
    means = replicate(experiment(), "arm", methods, donor="donor").groupby("method", observed=True).mean(True)
    assert means["slope"].tolist() == pytest.approx([1, 0.5, -1, 1], abs=0.02)
    assert means["wrong_sign"].tolist() == [0, 0, 1, 0]
    assert means["rmse"]["shifted"] == pytest.approx(means["rmse"]["right"])
    assert means["rmse"]["right"] < 0.1 < 0.3 < means["rmse"]["half"]
    assert means["coverage"].isna().all()


def test_confounded_splits_have_the_correlation_and_a_truth_free_of_it():
    adata = experiment(donors=20, hidden=0.6)
    methods = {"baseline": "baseline", "ruv4": partial(ruv_sc.tl.ruv4, n_factors=2), "right": oracle(1)}
    found = replicate(adata, "~ arm", methods, per_group=8, confounding=0.7, n_splits=4)
    for names in found["samples"].unique():
        own = adata.obs.loc[list(names)]
        assert abs(np.corrcoef(own["z"], own["arm"] == "on")[0, 1]) == pytest.approx(0.7, abs=0.12)
    error = found.groupby("method", observed=True)["rmse"].mean()
    assert error["right"] < 0.2
    assert error["ruv4"] < 0.5 * error["baseline"]


def test_a_random_donor_term_draws_whole_donors():
    adata = experiment(repeats=2)
    adata.obs["sick"] = adata.obs["donor"].astype(int) % 2 == 0
    for design, donors in (("~ arm + (1|donor)", 3), ("~ arm + sick + (1|donor)", 6)):
        found = replicate(adata, design, "baseline")
        assert (found["coverage"] > 0.9).all()
        for names in found["samples"]:
            assert adata.obs.loc[list(names), "donor"].value_counts().tolist() == [4] * donors


def test_covariates_are_adjusted_for_in_the_truth():
    adata = experiment()
    adata.obs["z"] += 2 * (adata.obs["arm"] == "on")
    adata.X = np.round(adata.X * 2 ** np.outer(adata.obs["z"], np.random.default_rng(1).normal(0, 0.3, GENES)))
    errors = [replicate(adata, design, [oracle(1)])["rmse"].mean() for design in ("~ z + arm", "~ arm")]
    assert errors[0] < 0.2 < 0.4 < errors[1]


def test_a_donor_with_several_samples_is_drawn_once():
    adata = experiment(donors=10, repeats=3)
    for names in replicate(adata, "~ arm", [oracle(1)], donor="donor", n_splits=10)["samples"]:
        assert adata.obs.loc[list(names), "donor"].is_unique


def test_contrast_chooses_two_levels_and_their_order():
    adata = experiment()
    adata.obs.loc[adata.obs["donor"].isin(["0", "1"]), "arm"] = "other"
    found = replicate(adata, "~ C(arm)", {"ols": "baseline", "right": oracle(-1)}, contrast=("off", "on"), n_splits=5)
    assert (found["slope"] > 0.9).all()
    assert "other" not in set(adata.obs.loc[list(found["samples"].sum()), "arm"])


def test_splits_depend_on_the_seed_alone():
    adata = experiment()
    alone = replicate(adata, "~ arm", "baseline", per_group=4).drop(columns=["seconds", "method"])
    among = replicate(adata, "~ arm", ["ols", "baseline"], per_group=[3, 4], n_splits=3)
    among = among.query("method == 'baseline' and per_group == 4 and split < 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, among[alone.columns])
    assert set(replicate(adata, "~ arm", "baseline", per_group=4, rng=1)["samples"]).isdisjoint(alone["samples"])


@pytest.mark.slow
def test_workers_give_the_same_numbers():
    one, two = (replicate(experiment(), "~ arm", ["baseline", "ruv4"], n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.drop(columns="seconds"), two.drop(columns="seconds"))


def test_without_controls_a_method_that_needs_them_fails_alone():
    with gives("study-fits-failed") as given:
        found = replicate(experiment(), "~ arm", ["baseline", "ruv4"], controls=None)
    assert given["study-fits-failed"].values["failures"][0][:2] == ("ruv4", 2)
    assert found["status"].tolist() == ["ok", "failed"] * 2
    assert found["n_tested"][0] == GENES


def test_doubtful_splits_warn():
    with gives("repeated-splits") as given:
        replicate(experiment(donors=4), "~ donor + arm", [oracle(1)], donor="donor", per_group=2, n_splits=40)
    assert given["repeated-splits"].values == {"per_group": 2, "n_distinct": 6, "n_splits": 40}
    with gives("confounding-missed") as given:
        replicate(experiment(hidden=0.6), "~ arm", [oracle(1)], per_group=12, confounding=1, n_splits=1)
    assert given["confounding-missed"].values["confounding"] == 1


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("~ arm", {"per_group": 1}, "per_group must be"),
        ("~ arm", {"per_group": [3, 3]}, "listed twice"),
        ("~ arm", {"per_group": 8, "donor": "donor"}, "16 and 16 donors"),
        ("~ arm", {"donor": "doner"}, "Did you mean 'donor'"),
        ("~ donor + arm", {}, "like a column of donors"),
        ("~ arm + z", {}, "'z' has 32"),
        ("~ z * arm", {}, "not one column"),
        ("~ arm", {"contrast": ("on", "of")}, "Did you mean 'off'"),
        ("~ arm", {"contrast": "on"}, "two different levels"),
        ("~ arm", {"controls": np.ones(GENES, bool)}, "none is left"),
        ("~ arm", {"min_count": 1e9}, "min_count"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises(InputError, match=message):
        replicate(experiment(), design, "baseline", **options)


def test_the_plot_shows_each_methods_mean_score():
    with quiet():
        found = replicate(experiment(), "~ arm", {"$a$": "baseline", "b": "ruv4"}, per_group=[3, 4], controls=None)
    axes = ruv_sc.pl.replication(found).reshape(2, 5)
    for size, row in zip((3, 4), axes, strict=True):
        assert row[0].get_title() == f"{size} per group"
        assert [text.get_text() for text in row[0].texts] == ["2 failed"]
        for ax, score in zip(row, ("called", "wrong_sign", "rmse", "slope", "coverage"), strict=True):
            (point,) = (line for line in ax.lines if line.get_marker() == "o")
            assert point.get_xdata()[0] == pytest.approx(found.query(f"per_group == {size}")[score].mean())
    axes[0, 0].figure.canvas.draw()
    assert len(ruv_sc.pl.coverage(found)) == 2
    assert len(ruv_sc.pl.replication(found.assign(coverage=np.nan))) == 8
    with pytest.raises(InputError, match="replicate returns"):
        ruv_sc.pl.replication(found.drop(columns="slope"))
