"""Samples that were made wrong on purpose are named, and no others."""

import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._core.samples.suspects import _Positions

from helpers import gives, quiet, small
from sample_problems import counts, two_groups

FLAGS = ["outlying", "resembles", "duplicate_of", "sex_mismatch"]


def checked(adata, design="~ group", **options):
    with quiet():
        ruv_sc.tl.ols(adata, design, **{"transform": "counts"} | options)
    return ruv_sc.get.sample_checks(adata)


def warned(adata, design="~ group", also=(), **options):
    with gives("suspect-samples", *also) as found:
        out = ruv_sc.run(adata, design, quiet=True, **options)
    return out, found["suspect-samples"].values


@pytest.mark.parametrize("changed", [0, 0.02, 0.3])
@pytest.mark.parametrize("sizes", [(3, 3), (6, 6), (30, 4)])
def test_sound_samples_are_not_flagged(sizes, changed):
    adata = counts(two_groups(*sizes), cv=np.repeat([0.2, 0.3], sizes), changed=changed)
    checks = ruv_sc.get.sample_checks(ruv_sc.run(adata, "~ group", quiet=True))
    assert checks.index.equals(adata.obs_names)
    assert (checks["status"] == "ok").all()
    assert not checks["outlying"].any()
    assert checks[FLAGS[1:]].isna().all(axis=None)
    assert checks["influence"].sum() == pytest.approx(1)


@pytest.mark.parametrize("design", ["~ group", "~ donor + group", "~ group + (1|donor)"])
@pytest.mark.parametrize("other", [4, 6])
def test_a_swapped_pair_is_named_with_the_calls_without_it(design, other):
    adata = counts(two_groups(4, 4), changed=0.3, donor=np.resize(list("wxyz"), 8))
    adata.X[[0, other]] = adata.X[[other, 0]]
    out, values = warned(adata, design, method="ols")
    assert {own[0]: own[2] for own in values["samples"] if own[1] == "resembles"} == {"s0": "b", f"s{other}": "a"}
    assert ruv_sc.get.sample_checks(out)["resembles"].dropna().to_dict() == {"s0": "b", f"s{other}": "a"}
    assert values["calls_before"] == (ruv_sc.get.results(out, "de")["adj_p_value"] < 0.05).sum()
    rest = out[~out.obs_names.isin([own[0] for own in values["samples"]])].copy()
    with quiet():
        ruv_sc.tl.ols(rest, design, transform="counts", weights="auto", mask_var="expressed", key_added="rest")
    assert values["calls_after"] == (ruv_sc.get.results(rest, "rest")["adj_p_value"] < 0.05).sum()
    assert out.obs["group"].tolist() == adata.obs["group"].tolist()


def test_a_factor_that_mostly_follows_another_is_not_taken_to_be_swapped():
    adata = counts(two_groups(8, 8), changed=0.3, sex=list("ffffffmmmmmmmmff"))
    assert checked(adata, "~ sex + group")["resembles"].isna().all()
    assert checked(adata, "~ group + sex")["resembles"].isna().all()


def test_a_swap_within_a_pair_shows_although_donors_differ_far_more():
    adata = counts(two_groups(6, 6), cv=0.1, changed=0.05, donor=np.resize(list("uvwxyz"), 12))
    adata.X = np.rint(adata.X * np.tile(2 ** np.random.default_rng(1).normal(0, 2, (6, 1000)), (2, 1)))
    adata.X[[0, 6]] = adata.X[[6, 0]]
    assert checked(adata, "~ donor + group")["resembles"].dropna().to_dict() == {"s0": "b", "s6": "a"}


def test_a_wrong_level_of_another_factor_or_among_several():
    adata = counts(np.repeat(list("abcd"), 4), changed=0.3, drug=np.resize(["no", "yes"], 16))
    adata.X[1] = counts(np.repeat(list("abcd"), 4), changed=0.3).layers["means"][9].round() + np.arange(1000) % 7
    assert checked(adata, "~ group + drug")["resembles"].dropna().to_dict() == {"s1": "c"}


def test_positions_are_those_of_a_fit_without_the_sample():
    rng, levels = np.random.default_rng(0), np.arange(12) % 3
    nuisance, weights = rng.normal(size=(12, 1)), rng.uniform(0.5, 2, 12)
    y = rng.normal(size=(12, 1)) + levels[:, None]  # one gene, so that its scale cancels
    x, root = np.c_[np.eye(3)[levels], nuisance], np.sqrt(weights)[:, None]
    coef = np.linalg.lstsq((x * root)[1:], (y * root)[1:])[0][:, 0]
    expected = (y[0, 0] - x[0] @ coef) / (coef[1:3] - coef[0])
    np.testing.assert_allclose(_Positions.of(y, levels, nuisance, weights, 3).position[0], [np.nan, *expected])


@pytest.mark.parametrize("depth", [1, 0.2])
def test_one_library_sequenced_twice(depth):
    adata = counts(two_groups(5, 5))
    adata.X[3] = np.random.default_rng(1).poisson(adata.layers["means"][1] * depth)
    out, values = warned(adata)
    assert values["samples"] == [("s3", "duplicate", "s1")]
    assert ruv_sc.get.sample_checks(out)["duplicate_of"].dropna().to_dict() == {"s1": "s3", "s3": "s1"}


@pytest.mark.parametrize("options", [{"cv": 0.001}, {"depth": np.resize([1, 0.02], 10)}])
def test_samples_that_show_only_counting_noise_are_no_duplicates(options):
    assert checked(counts(two_groups(5, 5), **options))["duplicate_of"].isna().all()


def test_a_noisy_sample_is_outlying_and_a_shallow_one_is_not():
    adata = counts(two_groups(5, 5), cv=np.r_[0.8, np.full(9, 0.2)], depth=np.r_[np.ones(9), 0.05])
    out, values = warned(adata)
    assert values["samples"] == [("s0", "outlying", "")]
    assert ruv_sc.get.sample_checks(out)["outlying"].tolist() == [True] + [False] * 9


def test_one_extreme_value_carries_the_slope():
    marker = np.r_[np.linspace(1, 5, 11), 120]
    adata = counts(["a"] * 12, marker=marker)
    assert warned(adata, "~ marker")[1]["samples"] == [("s11", "carries", "")]
    squares = (marker - marker.mean()) ** 2
    np.testing.assert_allclose(checked(adata, "~ marker", transform="log2")["influence"], squares / squares.sum())


def test_what_cannot_be_judged_is_listed_so(tmp_path):
    adata = counts(["a"] * 5 + ["b"] * 5 + ["c"])
    checks = checked(adata)
    assert checks["outlying"].isna().tolist() == checks["status"].str.startswith("not judged").tolist()
    assert checks.index[checks["outlying"].isna()].tolist() == ["s10"]
    ruv_sc.report(adata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "No sample lies far" not in page
    assert "could not be checked against the others" in page
    assert checked(counts(two_groups(2, 2)))["outlying"].isna().all()


def test_each_group_is_judged_alone():
    adata = counts(np.resize(["a", "b"], 21), cv=np.r_[0.9, np.full(20, 0.2)], type=np.repeat(list("BTx"), [10, 10, 1]))
    checks = checked(adata, groupby="type")
    assert checks["outlying"].tolist() == [True] + [False] * 19 + [pd.NA]
    assert checks["influence"].groupby(adata.obs["type"]).sum().tolist() == pytest.approx([1, 1, 0])


@pytest.mark.parametrize(
    "names", [("XIST", "RPS4Y1"), ("Xist", "Ddx3y"), ("ENSG00000229807.9", "ENSG00000129824.4"), ("other", "KDM5D")]
)
def test_a_sex_that_the_genes_contradict(names):
    adata = counts(two_groups(5, 5), depth=5, Sex=np.resize(["F", "male"], 10))
    adata.var_names = [*names, *adata.var_names[2:]]
    adata.X[:, :2] = np.resize([[300, 1], [0, 200]], (10, 2))
    adata.obs.loc[["s0", "s3", "s4"], "Sex"] = ["M", "female", "unknown"]
    expected = [True, False, False, True, pd.NA] + [False] * 5
    assert checked(adata, mask_var=np.arange(1000) > 1)["sex_mismatch"].tolist() == expected
    assert warned(adata)[1]["samples"] == [("s0", "sex", ""), ("s3", "sex", "")]


def test_a_column_of_sexes_that_is_wrong_throughout_leaves_nothing_to_refit():
    adata = counts(two_groups(5, 5), depth=5, sex=np.resize(["male", "female"], 10))
    adata.var_names = ["XIST", "RPS4Y1", *adata.var_names[2:]]
    adata.X[:, :2] = np.resize([[300, 1], [0, 200]], (10, 2))
    values = warned(adata)[1]
    assert values["samples"] == [(name, "sex", "") for name in adata.obs_names]
    assert values["calls_after"] is None


def test_cells_of_a_factorial_design_and_its_own_donors_are_not_taken_for_donors():
    cell, stage = np.repeat(["basal", "luminal"], 6), np.resize(np.repeat(list("xyz"), 2), 12)
    adata = counts(np.char.add(cell, stage), changed=1, cell=cell, stage=stage)
    ruv_sc.tl.ols(adata, "~ stage + cell", transform="counts")
    adata = counts(two_groups(8, 8), donor=(np.arange(16) // 2).astype(str), visit=np.resize(["early", "late"], 16))
    ruv_sc.tl.ols(adata, "~ group * visit + (1|donor)", term="group", transform="counts")
    assert not len(adata.uns["ols"]["diagnostics"].get("warnings", ()))


def test_many_levels_that_do_not_differ():
    adata = small(600, 300)
    adata.obs["group"] = (np.arange(600) % 40).astype(str)
    assert checked(adata, transform="log2")["resembles"].isna().all()


def test_days_that_donors_share_are_not_taken_for_other_donors():
    adata = counts(np.arange(16) // 2, changed=1, donor=[f"d{i}" for i in range(16)])
    adata.obs["days"], adata.obs["group"] = adata.obs["group"], two_groups(8, 8)
    with gives("shared-donors"):
        ruv_sc.tl.ols(adata, "~ group", transform="counts")
    ruv_sc.tl.ols(adata, "~ group + (1|donor)", transform="counts")
