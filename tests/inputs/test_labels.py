"""A label says what was estimated, and a reference that sorting chose by accident is pointed out."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from ruv_sc import get, pp

from helpers import gives, run, small

TIMES = ["2h", "6h", "12h", "24h"]


@pytest.mark.parametrize(
    ("contrasts", "name"),
    [(None, "drug vs ctl"), ([("drug", "ctl")], "drug vs ctl"), ({"mine": {"drug": 1, "ctl": -1}}, "mine")],
)
def test_an_effect_at_a_baseline_says_so(contrasts, name):
    obs = {"genotype": np.repeat(["ko", "wt"], 8), "condition": np.resize(["ctl", "drug"], 16)}
    effect = 2.0 * ((obs["genotype"] == "wt") & (obs["condition"] == "drug"))
    adata = ad.AnnData(np.random.default_rng(0).normal(8, 0.1, (16, 50)) + effect[:, None], obs=obs)
    rows = run("ols", adata, "~ genotype * condition", term="condition", contrasts=contrasts, transform="none")
    assert set(rows["contrast"]) == {f"{name} at genotype = ko"}
    assert abs(rows["log_fc"].mean()) < 0.1
    assert set(get.joint_test(adata)["term"]) == {"condition at genotype = ko"}
    assert get.results(adata, contrast=name).equals(rows)


def course(values):
    adata = small(24)
    adata.obs["time"] = values
    return adata


@pytest.mark.parametrize(
    ("levels", "dtype", "design", "options", "first", "natural"),
    [
        (TIMES, object, "~ time", {}, "12h", "2h"),
        (TIMES, "category", "~ group + C(time)", {}, "12h", "2h"),
        (["day3", "day10"], object, "~ group * time", {}, "day10", "day3"),
        (["day3", "day10"], object, "~ group * time", {"reference": "b"}, "day10", "day3"),
        (["day3", "day10"], object, "~ group:time", {}, "day10", "day3"),
        (["5", "10"], object, "~ time * group", {"term": "group", "contrasts": [("b", "a")]}, "10", "5"),
        (["0.25 uM", "0.5 uM"], object, "~ time", {}, "0.25 uM", "0.5 uM"),
    ],
)
def test_a_reference_by_accident_is_kept_and_named(levels, dtype, design, options, first, natural):
    adata = course(pd.Series(np.resize(levels, 24), dtype=dtype).array)
    with gives("reference-sorted-as-text") as found:
        assert first in run("ols", adata, design, **options)["contrast"][0]
    assert [found["reference-sorted-as-text"].values[name] for name in ("column", "first", "natural")] == [
        "time",
        first,
        natural,
    ]


@pytest.mark.parametrize(
    ("values", "design", "options"),
    [
        (np.resize(TIMES, 24), "~ time", {"reference": "12h"}),
        (np.resize(TIMES, 24), "~ time", {"contrasts": [("6h", "2h")]}),
        (np.resize(TIMES, 24), "~ group * time", {"reference": "6h"}),
        (np.resize(TIMES, 24), "~ time + group", {}),
        (np.resize([2, 6, 12], 24), "~ C(time)", {}),
        (pd.Categorical(np.resize(TIMES, 24), TIMES), "~ time", {}),
        (pd.Categorical(np.resize(TIMES, 24), ordered=True), "~ time", {}),
        (pd.Categorical(np.resize(["0.25 uM", "0.5 uM"], 24)), "~ time", {}),
    ],
)
def test_a_reference_that_was_chosen_or_does_not_matter_gets_no_warning(values, design, options):
    pp.filter_expressed(adata := course(values), design)
    assert (run("ols", adata, design, **options)["status"] == "ok").all()
