"""What reads a result, or fits on its own, with a random intercept."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._cli import main
from ruv_sc._inputs.problem import build_problem
from ruv_sc._results.fit_record import restore
from ruv_sc._results.storage import read

from donor_data import counts, sheet
from helpers import quiet, table

BETWEEN, WITHIN, BOTH = (f"~ {terms} + (1|donor)" for terms in ("visit + disease", "visit", "visit / disease"))


def study(n_genes=300):
    obs = sheet(14)
    return counts(obs[np.arange(len(obs)) % 7 > 0], n_genes)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("design", [BETWEEN, WITHIN, BOTH])
def test_a_control_that_responds_is_shown_in_its_own_tests(design):
    adata = study()
    responding = (adata.obs["visit"] == "v2") if design == WITHIN else (adata.obs["disease"] == "ill")
    adata.X[responding.to_numpy(), 0] *= 50
    table("ruv4", adata, design)
    counted = [ax.get_title().splitlines()[-1].split()[0] for ax in np.ravel(ruv_sc.pl.controls(adata, fdr=0.001))]
    assert counted == {BETWEEN: ["1"], WITHIN: ["0", "1"], BOTH: ["1", "1", "1"]}[design]


def test_the_factors_of_both_levels_are_removed_and_shown(tmp_path):
    adata = study()
    table("ruv4", adata, BOTH)
    z = adata.obsm["X_ruv4"]
    assert z.shape[1] == 4
    assert "after removing 4 factors" in ruv_sc.pl.rle(adata)[1].get_title()
    ruv_sc.pp.remove_unwanted(adata, "ruv4", key_added="clean")
    cells = pd.get_dummies(adata.obs[["visit", "disease"]].astype(str).sum(axis=1)).to_numpy(float)
    loadings = np.linalg.lstsq(np.c_[z, cells], adata.layers["clean"], rcond=None)[0][:4]
    np.testing.assert_allclose(loadings, 0, atol=1e-4)
    ruv_sc.report(adata, tmp_path / "report.html")
    assert "(1|donor)" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("design", [BETWEEN, WITHIN, BOTH])
def test_a_sweep_and_the_choice_of_factors_agree_with_the_fit(design):
    adata = study()
    adata.X[(adata.obs["disease"] == "ill").to_numpy(), -30:] *= 8
    adata.X[(adata.obs["visit"] == "v1").to_numpy(), -60:-30] *= 8
    with quiet():
        sweep = ruv_sc.tl.sweep_factors(adata, design, method="ruv4", n_factors=[1, 2])
        ruv_sc.tl.ruv4(adata, design)
    assert ruv_sc.tl.n_factors(adata, design) == adata.uns["ruv4"]["params"]["n_factors"]
    calls = [(table("ruv4", adata, design, q=q)["adj_p_value"] < 0.05).sum() for q in (1, 2)]
    assert list(sweep["n_significant"]) == calls
    assert min(calls) > 20


def test_the_command(tmp_path):
    adata = study()
    adata.write_h5ad(tmp_path / "in.h5ad")
    arguments = ["--design", BOTH, "--method", "ols", "--transform", "counts", "--out", str(tmp_path / "out.tsv")]
    assert not main(["fit", str(tmp_path / "in.h5ad"), *arguments])
    found = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    expected = table("ols", adata, BOTH, transform="counts")
    np.testing.assert_allclose(np.sort(found["p_value"]), np.sort(expected["p_value"]), rtol=1e-4)


@pytest.mark.parametrize("mean", [3, 300])
@pytest.mark.parametrize("design", [BETWEEN, WITHIN, BOTH])
def test_the_count_scale_gives_fold_changes_back_at_any_depth(design, mean):
    adata, random = study(2000), np.random.default_rng(0)
    treated = (adata.obs["visit"] != "v0") if design == WITHIN else (adata.obs["disease"] == "ill")
    truth = np.r_[np.zeros(1600), np.tile([1, -1], 200)]
    donors = random.normal(0, 0.4, (14, 2000))[pd.factorize(adata.obs["donor"])[0]]
    depth = random.lognormal(0, 0.5, (adata.n_obs, 1))
    means = mean * random.lognormal(0, 1, 2000)
    adata.X = random.poisson(means * depth * 2 ** (donors + np.outer(treated - 0.5, truth)))
    found = table("ols", adata, design, transform="counts")
    log_fc, p_values = (found[name].to_numpy().reshape(-1, 2000) for name in ("log_fc", "p_value"))
    untested = found["status"].to_numpy().reshape(-1, 2000) == "no counts bear on this contrast"
    np.testing.assert_array_equal(np.isnan(log_fc), untested)
    assert untested.mean() < 0.01
    assert (np.nan_to_num(log_fc) @ truth / (truth @ truth)).mean() == pytest.approx(1, abs=0.07)
    assert 0.03 < (p_values[:, truth == 0] < 0.05).mean() < 0.07


def test_a_split_library_weighs_its_genes_as_the_whole_one_does():
    whole, random = counts(sheet(10, 1), 1000), np.random.default_rng(0)
    whole.X = random.binomial(whole.X, 0.3)
    runs = counts(sheet(10, 4), 1000)
    runs.X = random.multinomial(whole.X, [0.25] * 4).transpose(0, 2, 1).reshape(40, -1)
    spreads = []
    for adata, design in ((runs, "~ disease + (1|donor)"), (whole, "~ disease")):
        table("ruv4", adata, design, transform="counts")
        inputs = replace(restore(adata, read(adata, "ruv4")), even=True)
        spreads.append(build_problem(inputs, inputs.groups[0], needs_controls=True).data.y3.std(axis=0))
    weak = whole.X.mean(axis=0) < 25
    assert np.median((spreads[0] / spreads[1])[weak]) == pytest.approx(1, abs=0.1)
