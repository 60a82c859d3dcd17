"""The two answers of `run`, and the help in judging a broad difference."""

import re
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ruv_sc

import shared_data
from helpers import quiet, table


def cohort(n=40, p=1500, shift=2.0, seed=0):
    """Patients differ from each other along the programme that their disease raises. `level` is each one's."""
    rng, sick = np.random.default_rng(seed), np.arange(n) % 2
    level, programme = shift * sick + rng.normal(size=n), rng.normal(0, 0.4, p) * (rng.random(p) < 0.5)
    log2 = rng.normal(7, 1, p) + np.outer(level, programme) + rng.normal(0, 0.25, (n, p))
    obs = pd.DataFrame({"status": np.array(["healthy", "sick"])[sick], "age": rng.normal(50, 9, n)}).rename(index=str)
    return ad.AnnData(rng.poisson(2**log2), obs=obs), level, programme


def run(adata, design="~ status", **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ruv_sc.RuvWarning)
        out = ruv_sc.run(adata, design, quiet=True, **options)
    return out, " ".join(str(warning.message) for warning in said)


def n_calls(out, key="de"):
    return int((ruv_sc.get.results(out, key)["adj_p_value"] < 0.05).sum())


def test_a_disease_is_found_with_a_note_and_no_warning(capsys, tmp_path):
    adata, _, programme = cohort()
    out = ruv_sc.run(adata, "~ status")
    assert "more broadly than chance explains" in capsys.readouterr().out
    assert n_calls(out) > 0.7 * np.count_nonzero(programme) > 20 * n_calls(out, "specific")
    ruv_sc.report(out, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    leading = re.search(r"It is led by ([\d, ]+)\.", page)[1].split(", ")
    assert np.abs(programme[np.array(leading, int)]).min() > np.quantile(np.abs(programme), 0.8)
    assert "No column of the sample table points to one" in page


@pytest.mark.parametrize("min_log_fc", [0, 0.5])
def test_the_table_carries_the_specific_answer(min_log_fc):
    out = run(cohort()[0])[0][:, ::-1].copy()
    total, specific = (ruv_sc.get.results(out, key, ranked=False, min_log_fc=min_log_fc) for key in ("de", "specific"))
    np.testing.assert_array_equal(total["specific_log_fc"], specific["log_fc"])
    np.testing.assert_array_equal(total["specific_adj_p_value"], specific["adj_p_value"])
    table("ols", out, "~ age", key_added="specific")
    assert "specific_log_fc" not in ruv_sc.get.results(out, "de")


@pytest.mark.parametrize("method", ["ruv_adaptive", "ols"])
@pytest.mark.parametrize("design", ["~ condition + (1|donor)", "~ donor + condition"])
def test_the_stored_specific_answer_is_that_of_its_own_fit(design, method):
    cells = ruv_sc.datasets.simulated_cells(n_genes=200)
    options = {"groupby": "cell_type", "borrow": False} if method != "ols" else {"groupby": "cell_type"}
    out = run(cells, design, sample=["donor", "condition"], method=method, **options)[0]
    options |= {"transform": "counts", "mask_var": "expressed", "effect": "specific", "key_added": "alone"}
    options["weights"] = "auto"
    alone = table("ruv_adaptive", out, design, **options)
    assert_frame_equal(ruv_sc.get.results(out, "specific", ranked=False), alone)
    assert list(out.uns["specific"]["diagnostics"].get("warnings", ())) == list(
        out.uns["alone"]["diagnostics"].get("warnings", ())
    )


@pytest.mark.parametrize("design", ["~ status", "~ status + (1|donor)"])
@pytest.mark.parametrize("kind", ["numbers", "labels"])
def test_a_column_that_follows_the_difference_is_named_with_the_calls_that_remain(kind, design):
    adata, level, _ = cohort(n=60)
    adata.obs["donor"] = (np.arange(60) // 4 * 2 + np.arange(60) % 2).astype(str)
    adata.obs["quality"] = level if kind == "numbers" else pd.qcut(level, 5, list("abcde")).astype(str)
    if "donor" not in design:
        del adata.obs["donor"]
    out, said = run(adata, design)
    with quiet():
        beside = ruv_sc.run(adata, design.replace("~", "~ quality +"), quiet=True)
    assert "'quality' differs between the groups" in said
    assert "'age'" not in said
    assert f"{n_calls(beside):,} calls remain of {n_calls(out):,}" in said
    assert n_calls(beside) < n_calls(out) / 2


def test_a_column_must_both_differ_and_follow():
    adata, level, _ = cohort()
    sick, rng = np.arange(40) % 2, np.random.default_rng(1)
    adata.obs["differs"], adata.obs["follows"] = 3 * sick + rng.normal(size=40), level - 2 * sick
    adata.obs["follows"] -= adata.obs.groupby("status")["follows"].transform("mean")
    adata.obs["the other way"] = adata.obs["follows"] - 3 * sick
    adata.obs["odd"] = [None, [1], {"a": 1}, np.nan] * 10
    assert run(adata)[1] == ""


def test_batches_inside_the_groups_cannot_join_the_design():
    adata, level, _ = cohort()
    adata.obs["run"] = adata.obs["status"] + (level > 2 * (np.arange(40) % 2)).astype(str)
    assert re.search("'run' differs.*cannot join the design.*effect='specific'", run(adata)[1])


def test_controls_that_move_like_other_genes_have_it_removed_and_quiet_ones_do_not():
    adata, _, programme = cohort()
    assert n_calls(run(adata, controls=np.arange(1500) < 200)[0]) < 5
    housekeeping = np.abs(programme) + np.random.default_rng(1).normal(0, 0.3, 1500) < -0.1
    assert n_calls(run(adata, controls=housekeeping)[0]) > 500


def test_the_default_removes_the_demo_s_confounding():
    adata = ruv_sc.datasets.simulated()
    out, said = run(adata, "~ group")
    found = ruv_sc.get.results(out, "de").query("adj_p_value < 0.05")
    assert (adata.var["true_log_fc"][found["variable"]] == 0).mean() < 0.1
    assert said == ""


def test_one_swapped_pair_does_not_erase_a_treatment():
    adata = cohort(shift=8)[0]
    right = n_calls(run(adata)[0])
    adata.obs.iloc[[0, 1], 0] = ["sick", "healthy"]
    assert n_calls(run(adata)[0]) > 0.85 * right


@pytest.mark.parametrize("key", ["de", "specific"])
@pytest.mark.parametrize("design", ["~ drug", "~ drug + (1|donor)"])
def test_given_size_factors_fix_the_level(design, key):
    rng, treated = np.random.default_rng(0), np.arange(12) % 2
    obs = pd.DataFrame({"drug": treated, "depth": rng.lognormal(0, 0.2, 12), "donor": np.arange(12) // 2})
    mean = np.outer(obs["depth"] * 0.5**treated, rng.lognormal(5, 1, 600))
    adata = ad.AnnData(rng.poisson(mean * rng.gamma(25, 1 / 25, mean.shape)), obs=obs.rename(index=str))
    found = ruv_sc.get.results(run(adata, design, size_factors="depth")[0], key)
    assert found["log_fc"].median() == pytest.approx(-1, abs=0.05)
    assert ((found["ci_low"] < -1) & (found["ci_high"] > -1)).mean() == pytest.approx(0.95, abs=0.035)


def test_size_factors_that_are_off_widen_the_intervals():
    adata, shares = cohort(n=12, p=300, shift=0)[0], []
    for seed in range(30):
        adata.obs["depth"] = np.random.default_rng(seed).lognormal(0, 0.5, 12)
        found = table("ruv_adaptive", adata, "~ status", transform="counts", size_factors="depth")
        shares.append((found["p_value"] < 0.05).mean())
    assert np.mean(shares) < 0.12


def test_effect_is_refused_with_another_method():
    with pytest.raises(ruv_sc.InputError, match="effect= applies only"):
        ruv_sc.run(cohort()[0], "~ status", method="ols", effect="specific")


def test_london_is_found_and_ruvb_says_that_it_loses_it():
    adata = shared_data.bulk("tb_london")
    out, _ = run(adata, controls=adata.var_names.isin(shared_data.gene_list("hrt_atlas_human")))
    assert n_calls(out) > 3500  # edgeR calls 5,429, of which the controls take a sixth
    assert re.search(
        "removed most of the effect.*tl.ruv_adaptive", " ".join(out.uns["ruvb"]["diagnostics"]["warnings"])
    )


def test_a_few_controls_that_move_along_have_it_removed_or_named():
    outcomes = set()
    for seed in range(12):
        adata = cohort(p=400, seed=seed)[0]
        out, said = run(adata, controls=np.arange(400) < 20)
        outcomes.add("removed" if n_calls(out) < 5 else "named" if "pass trust_controls=True" in said else "silent")
    assert outcomes == {"removed", "named"}
