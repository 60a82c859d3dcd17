"""`run` and the command on values that are no counts, and on panels."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import InputError
from ruv_sc._cli import main

from helpers import gives, quiet


def logs(n_features=600, n=8, rng=0):
    """The first tenth of the features rises by 2 in group b, and one factor moves them all."""
    random, group = np.random.default_rng(rng), np.arange(n) % 2
    y = random.normal(24, 2, n_features) + random.normal(0, 0.3, (n, n_features))
    y += np.outer(random.normal(size=n), random.normal(0, 0.2, n_features))
    y[group == 1, : n_features // 10] += 2
    obs = pd.DataFrame({"group": np.array(["a", "b"])[group]}, index=[f"s{i}" for i in range(n)])
    return ad.AnnData(y, obs, pd.DataFrame(index=[f"P{j}" for j in range(n_features)]))


def run(adata, **options):
    with quiet():
        return ruv_sc.run(adata, "~ group", quiet=True, **options)


KINDS = {
    "whole numbers with zeros": lambda y: np.round(2**y) * (y > 22),
    "large and complete": lambda y: np.round(2**y),
    "gaps": lambda y: np.where(y > 22, 2**y, np.nan),
    "an array before its logarithm": lambda y: 2 ** (y - y.min() + 3),
    "logarithms": lambda y: y,
    "logarithms with gaps": lambda y: np.where(y > 22, y, np.nan),
    "log ratios": lambda y: y - y.mean(axis=0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_refusal_names_the_transform_and_following_it_finds_the_effect(kind):
    adata = logs(5000)
    adata.X = KINDS[kind](adata.X)
    with pytest.raises(InputError) as refusal:
        run(adata)
    transform = re.search(r"transform='(\w+)'", str(refusal.value))[1]
    found = ruv_sc.get.results(run(adata, transform=transform)).query("adj_p_value < 0.05 and status == 'ok'")
    true = found["variable"].isin(adata.var_names[:500])
    assert true.sum() > 350
    assert true.mean() > 0.9
    assert found["log_fc"][true].median() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("transform", ["counts", "intensities", "log_intensities"])
@pytest.mark.parametrize("scaled", [False, True])
def test_normalised_cells_are_refused_whatever_the_transform(transform, scaled):
    random = np.random.default_rng(0)
    y = random.poisson(0.15, (300, 400))
    y = np.log1p(y / y.sum(axis=1, keepdims=True) * 1e3)
    obs = pd.DataFrame({"group": np.resize(["a", "b"], 300)}).rename(index=str)
    with pytest.raises(InputError, match=r"single cells|No raw counts") as refusal:
        run(ad.AnnData((y - y.mean(axis=0)) / y.std(axis=0) if scaled else y, obs), transform=transform)
    assert "pass transform=" not in str(refusal.value)


def test_intensities_are_not_summed():
    adata = logs()
    adata.obs["specimen"] = list("ababcdcd")
    with pytest.raises(InputError, match=r"\(1\|specimen\)"):
        run(adata, transform="log_intensities", sample="specimen")


def test_the_table_counts_what_was_observed_and_lists_every_bound():
    adata = logs()
    adata.X[adata.X < 22.5] = np.nan
    adata.X[::2, 100], adata.X[1::2, 100] = np.nan, [30, 30.2, 29.9, 30.1]
    out = run(adata, transform="log_intensities")
    table, seen = ruv_sc.get.results(out).set_index("variable"), adata.to_df().notna().groupby(adata.obs["group"]).sum()
    np.testing.assert_array_equal(table["n_observed_level"], seen.loc["b", table.index])
    np.testing.assert_array_equal(table["n_observed_reference"], seen.loc["a", table.index])
    np.testing.assert_array_equal(table["n_observed"], seen.sum()[table.index])
    one_sided = seen.columns[(seen.max() == 4) & (seen.min() == 0)]
    assert (table.loc[one_sided, "status"] == "observed in one group only").all()
    assert (table.loc["P100", "ci_low"] > 2, table.loc["P100", "ci_high"]) == (True, np.inf)


@pytest.mark.parametrize(("n_features", "controls", "method"), [(30, False, "ols"), (30, True, "ruvb")])
def test_a_small_panel_gets_another_method_and_a_warning(n_features, controls, method):
    adata = logs(n_features, n=24)
    adata.var["control"] = controls & (np.arange(n_features) >= 20)
    with gives("small-panel", *["loadings-from-few-features"] * (not controls)):
        out = ruv_sc.run(adata, "~ group", transform="log_intensities", quiet=True)
    table = ruv_sc.get.results(out)
    assert out.uns["de"]["params"]["method"] == method
    assert set(table["variable"][:3]) == {"P0", "P1", "P2"}
    assert table["adj_p_value"].notna().sum() == (20 if controls else 30)


def test_the_command_takes_a_table_with_gaps(tmp_path):
    adata = logs()
    adata.X[adata.X < 22.5] = np.nan
    adata.to_df().T.to_csv(tmp_path / "values.csv", na_rep="NA")
    adata.obs.to_csv(tmp_path / "samples.csv")
    files = [str(tmp_path / "values.csv"), "--samples", str(tmp_path / "samples.csv"), "--out", str(tmp_path / "out")]
    assert main(["run", *files, "--design", "group", "--transform", "log_intensities", "--xlsx", "-q"]) == 0
    table = pd.read_csv(tmp_path / "out" / "results.tsv", sep="\t")
    np.testing.assert_allclose(
        table["log_fc"], ruv_sc.get.results(run(adata, transform="log_intensities"))["log_fc"], 1e-4
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert re.search(r"of \d+ features differ", page)


def test_fit_filters_intensities_by_what_was_observed(tmp_path):
    adata = logs()
    adata.X -= 24  # log ratios, none of which reaches the least count
    adata.X[2:, :7] = np.nan
    adata.write_h5ad(tmp_path / "values.h5ad")
    options = ["--design", "group", "--method", "ols", "--transform", "log_intensities", "--filter-expressed", "-q"]
    assert main(["fit", str(tmp_path / "values.h5ad"), *options, "--out", str(tmp_path / "out.tsv")]) == 0
    tested = pd.read_csv(tmp_path / "out.tsv", sep="\t")["status"] == "ok"
    assert tested.tolist() == [False] * 7 + [True] * 593


def test_zeros_among_logarithms_are_refused_until_they_are_missing():
    adata = logs()
    adata.X[adata.X < 22] = 0
    with pytest.raises(InputError, match="Replace them by NaN"):
        run(adata, transform="log_intensities")
    adata.X[adata.X == 0] = np.nan
    assert ruv_sc.get.results(run(adata, transform="log_intensities"))["se"].median() < 0.3
    run(ad.AnnData(np.round(logs().X - 24, 1), adata.obs), transform="log_intensities")  # log ratios may be 0


def test_a_panel_without_controls_has_no_specific_answer():
    with quiet(), pytest.raises(InputError, match="cannot show any"):
        run(logs(30), transform="log_intensities", effect="specific")
