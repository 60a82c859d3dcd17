"""Rows that are no independent samples get a warning, whose advice ends it. Sound designs get none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import ruv_sc

from donor_data import counts, sheet
from helpers import METHODS, run, with_counts
from shared_data import bulk


def said(adata, design, method="ols", category=ruv_sc.PseudoreplicationWarning, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(method, adata, design, **options)
    return " ".join(str(warning.message) for warning in caught if warning.category is category)


def named(adata, name):
    adata.obs = adata.obs.rename(columns={"donor": name})
    return adata


def cells(obs, n_cells=10):
    """Each row's counts, dealt evenly to some cells."""
    rows = counts(obs, 100)
    x = np.random.default_rng(0).multinomial(rows.X, np.full(n_cells, 1 / n_cells))
    with warnings.catch_warnings(action="ignore"):  # of repeated names
        adata = with_counts(rows[np.repeat(np.arange(len(obs)), n_cells)], x.transpose(0, 2, 1).reshape(-1, 100))
    adata.obs_names = [f"c{i}" for i in range(adata.n_obs)]
    return adata


@pytest.mark.parametrize("method", METHODS)
def test_forgotten_donors(method):
    adata = counts(sheet(), 100)
    assert "'~ visit + disease + (1|donor)'" in said(adata, "~ visit + disease", method)
    assert not said(adata, "~ visit + disease + (1|donor)", method)


@pytest.mark.parametrize("name", ["line", "cell line", "Patient ID"])
def test_donors_under_any_name_show_by_their_likeness(name):
    adata = named(counts(sheet(), 500), name)
    message = said(adata, "~ disease")
    assert "far more alike" in message
    assert not said(adata, re.search(r"Use the design '(.*)'", message)[1])


def test_donors_show_by_what_was_summed():
    summed = ruv_sc.pp.pseudobulk(named(cells(sheet()), "line"), sample=["line", "visit"])
    assert "'~ visit + disease + (1|line)'" in said(summed, "~ visit + disease")


def test_another_random_term_does_not_hide_the_donors():
    adata = counts(sheet(), 100)
    adata.obs["batch"] = np.tile(["a", "b", "c"], 8)
    assert "'~ batch + disease + (1|donor)'" in said(adata, "~ disease + (1|batch)")


def test_each_group_is_judged_by_its_own_rows():
    adata = counts(sheet(), 100)
    assert not said(adata, "~ disease", groupby="visit")
    adata.obs["tissue"] = np.tile(["a", "a", "b"], 8)
    message = said(adata, "~ disease", groupby="tissue")
    assert "'a'" in message
    assert "'b'" not in message


@pytest.mark.slow
def test_labels_that_mean_nothing_seldom_get_a_warning():
    adata, random = counts(sheet(24, 1), 500), np.random.default_rng(0)
    alarms = 0
    for size in [2, 3, 4, 6] * 15:
        adata.obs["label"] = np.r_[random.permutation(12), 12 + random.permutation(12)] // size
        alarms += bool(said(adata, "~ disease"))
    assert alarms <= 2  # of 60, at a rate of under one in a hundred


@pytest.mark.parametrize("design", ["~ visit", "~ donor + visit", "~ disease * visit + (1|donor)"])
def test_terms_within_donors_get_no_warning(design):
    assert not said(counts(sheet(), 500), design)


def test_real_donors_show_under_a_name_that_says_nothing():
    adata = named(bulk("tb_dendritic")[:, ::5].copy(), "code")
    assert "(1|code)" in said(adata, "~ treatment + status")


def test_forgotten_groupby():
    adata = cells(sheet())
    adata.obs = adata.obs.rename(columns={"visit": "cell_type"})
    summed = ruv_sc.pp.pseudobulk(adata, sample="donor", groupby="cell_type")
    assert "groupby='cell_type'" in said(summed, "~ disease")
    assert "(1|donor)" in said(summed, "~ cell_type + disease")
    assert not said(summed, "~ disease", groupby="cell_type")
    assert not said(summed[summed.obs["cell_type"] == "v0"].copy(), "~ disease")


class TestTechnicalReplicates:
    def runs(self):
        adata = cells(sheet(8, 2), 2)
        adata.obs["lane"] = np.tile(["L1", "L2"], 16)
        return adata

    def test_between_donors_they_need_nothing_more(self):
        assert not said(self.runs(), "~ visit + disease + (1|donor)")

    def test_within_donors_they_are_to_be_summed(self):
        assert "pp.pseudobulk(sample=['donor', 'visit'], min_cells=1)" in said(self.runs(), "~ visit + (1|donor)")
        summed = ruv_sc.pp.pseudobulk(self.runs(), sample=["donor", "visit"], min_cells=1)
        assert not said(summed, "~ visit + (1|donor)")

    def test_a_lane_in_the_design_does_not_hide_them(self):
        samples = counts(sheet(8, 2), 500)
        first = np.random.default_rng(0).binomial(samples.X, 0.5)
        runs = counts(pd.concat([samples.obs] * 2, ignore_index=True).rename(index=str), 500)
        runs.X, runs.obs["lane"] = np.vstack([first, samples.X - first]), np.repeat(["L1", "L2"], 16)
        assert "technical replicates" in said(runs, "~ lane + visit + (1|donor)")

    def test_regions_are_no_replicates(self):
        adata = counts(sheet(8, 4), 500)
        adata.obs["visit"], adata.obs["region"] = np.tile(list("aabb"), 8), np.tile(list("xyxy"), 8)
        assert not said(adata, "~ region + visit + (1|donor)")


@pytest.mark.parametrize(("name", "first"), [("patient", 101), ("code", 1), ("code", 0)])
def test_numbered_donors_are_no_line(name, first):
    adata = counts(sheet(15, 2), 100)
    adata.obs[name] = first + pd.factorize(adata.obs.pop("donor"))[0]
    message = said(adata, f"~ {name} + visit", category=ruv_sc.DesignWarning)
    assert f"(1|{name})" in message
    assert f"C({name})" in message


def test_ages_are_a_line():
    adata = counts(sheet(15, 2), 100)
    adata.obs["age"] = np.repeat(np.arange(30, 60, 2), 2)
    assert not said(adata, "~ age + visit + (1|donor)", category=ruv_sc.DesignWarning)


def test_a_missing_label_does_not_hide_the_donors():
    adata = counts(sheet(), 100)
    adata.obs.loc["s0", "donor"] = None
    message = said(adata, "~ disease")
    assert "Fill in 'donor' where it is missing, and use the design '~ disease + (1|donor)'" in message


@pytest.mark.parametrize("design", ["~ disease", "~ mouse + disease", "~ disease + (1|mouse)"])
def test_labels_that_start_again_in_each_group(design):
    adata = counts(sheet(), 500)
    right = run("ols", adata, "~ disease + (1|donor)")
    adata.obs["mouse"] = [f"m{code % 4}" for code in pd.factorize(adata.obs.pop("donor"))[0]]
    message = said(adata, design)
    assert "pp.pseudobulk(sample=['mouse', 'disease']" in message
    offer = re.search(r"'(~.*?)'", message)[1]
    np.testing.assert_allclose(run("ols", adata, offer)["p_value"], right["p_value"])


@pytest.mark.parametrize("design", ["~ visit", "~ donor + visit"])
def test_samples_that_share_only_their_donor_are_no_replicates(design):
    adata = counts(sheet(8, 4), 500)
    adata.obs["visit"] = np.tile(list("aabb"), 8)
    assert not said(adata, design)
