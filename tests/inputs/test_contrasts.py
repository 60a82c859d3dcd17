"""Contrasts as expressions, interactions with empty cells, and the advice for terms that are too wide."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ruv_sc
from ruv_sc import InputError
from ruv_sc._design import model_matrix
from ruv_sc._design.contrast_expressions import parse_contrast

from helpers import assert_same, gives, run, table, three_levels


@pytest.mark.parametrize(
    ("text", "levels", "weights"),
    [
        ("(B + C)/2 - A", "A B C", [-1, 0.5, 0.5]),
        ("0.5*B+C*.5-A", "A B C", [-1, 0.5, 0.5]),
        ("-(A - B) − 1/2 × (C - A)", "A B C", [-0.5, 1, -0.5]),
        ("(6 + 12)/2 - 0", "0 2 6 12", [-1, 0, 0.5, 0.5]),
        ("2*`6` - 2 - 0", "0 2 6", [-1, -1, 2]),
        ("1 - -1", "-1 0 1", [-1, 0, 1]),
        ("12h - 1e3 - 2h + 2", "2 2h 12h 1e3", [1, -1, 1, -1]),
        ("CD4+/CD8- - CD4+", "CD4+ CD4+/CD8-", [-1, 1]),
        ("anti-PD1-PD1", "PD1 anti anti-PD1", [-1, 0, 1]),
        ("A-B - `A`", "A B A-B", [-1, 0, 1]),
    ],
)
def test_an_expression_gives_its_weights(text, levels, weights):
    assert_allclose(parse_contrast(text, levels.split(), "x"), weights)


@given(st.lists(st.text(st.characters(exclude_characters="`"), max_size=6), min_size=3, max_size=3, unique=True))
def test_any_level_can_be_written_in_backticks(levels):
    assert_allclose(parse_contrast("(`{1}` + `{2}`)/2 - `{0}`".format(*levels), levels, "x"), [-1, 0.5, 0.5])


@given(st.text("AB26+-*/()`. e", max_size=12))
def test_any_text_gives_weights_or_a_refusal(text):
    try:
        weights = parse_contrast(text, ["A", "B", "2", "6"], "x")
    except InputError:
        return
    assert np.isfinite(weights).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mid - lwo", "'lwo', which is not a level of 'dose'. Did you mean 'low'"),
        ("mid + low", "sum to 2"),
        ("mid * low", "no weighted sum"),
        ("mid - low + 1", "no weighted sum"),
        ("(mid - low)/0", "divides by zero"),
        ("(mid - low", "closing bracket"),
        ("mid - low)", "cannot be read from"),
        ("mid -", "lacks a level"),
        ("mid - mid", "are zero"),
        ("print(1) - low", "'print', which is not a level"),
        pytest.param("(" * 5000, "too many brackets", id="deep"),
    ],
)
def test_a_wrong_expression_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        table("ols", three_levels(), "~ dose", contrasts=text)


def test_a_product_of_two_numeric_levels_is_not_guessed():
    with pytest.raises(InputError, match="backticks"):
        parse_contrast("2*6 - 2 - 0", ["0", "2", "6"], "x")


def test_every_form_gives_the_same_tests():
    adata = three_levels()
    adata.obs["dose"] = adata.obs["dose"].map({"low": "no drug", "mid": "drug-1 (low)", "high": "drug-2"})
    mean, gap = "(drug-1 (low) + drug-2)/2 - no drug", "drug-2 - drug-1 (low)"
    weights = {"drug-1 (low)": 0.5, "drug-2": 0.5, "no drug": -1}
    expected = table("ols", adata, "~ dose", contrasts={"a": weights, "b": {"drug-2": 1, "drug-1 (low)": -1}})
    forms = {
        (mean, gap): [mean, gap],
        (mean, "drug-2 vs drug-1 (low)"): [mean, ("drug-2", "drug-1 (low)")],
        ("a", "b"): {"a": weights, "b": gap},
        (mean,): mean,
    }
    for names, contrasts in forms.items():
        found = table("ols", adata, "~ dose", contrasts=contrasts)
        assert tuple(found["contrast"].unique()) == names
        assert_same(found, expected[: len(found)])
    pair = table("ols", adata, "~ dose", contrasts=["drug-2", "drug-1 (low)"])
    assert_same(pair, expected[expected["contrast"] == "b"])


def time_course():
    """Both arms start from one sample of each donor."""
    cells = [(0, "start"), *((hours, arm) for hours in (6, 12, 24) for arm in ("control", "drug"))]
    obs = pd.DataFrame([(f"d{i}", *cell) for i in range(3) for cell in cells], columns=["donor", "hours", "arm"])
    adata = ad.AnnData(np.random.default_rng(0).normal(8, 1, (len(obs), 30)), obs=obs.rename(index=str))
    means = adata.to_df().groupby([adata.obs["arm"], adata.obs["hours"]]).mean()
    return adata, (means.loc["drug"] - means.loc["control"]).to_numpy()


@pytest.mark.parametrize("baseline", ["start", "control", "baseline"])
def test_arms_that_share_a_baseline_are_compared_at_each_later_time(baseline):
    adata, gaps = time_course()
    adata.obs["arm"] = adata.obs["arm"].replace("start", baseline)
    with gives("empty-cells"):
        found = run("ols", adata, "~ donor + C(hours) / arm", transform="none")
    assert list(found["contrast"].unique()) == [f"C(hours)[{h}]:arm[drug vs control]" for h in (6, 12, 24)]
    assert_allclose(found["log_fc"], gaps.ravel())
    assert (ruv_sc.get.joint_test(adata)["df_num"] == 3).all()
    assert len(ruv_sc.get.sample_checks(adata)) == adata.n_obs  # the stored design is restored

    turned = table("ols", adata, "~ donor + C(hours) / arm", transform="none", reference="drug")
    assert_allclose(turned["log_fc"], -gaps.ravel())
    weights = "C(hours)[24]:arm[drug vs control] - C(hours)[12]:arm[drug vs control]"
    change = table("ols", adata, "~ donor + C(hours) / arm", transform="none", contrasts=weights)
    assert_allclose(change["log_fc"], gaps[2] - gaps[1])


def test_their_interaction_compares_with_the_first_time_that_has_both_arms():
    adata, gaps = time_course()
    found = table("ols", adata, "~ donor + C(hours) * arm", transform="none")
    assert list(found["contrast"].unique()) == [f"C(hours)[{h} vs 6]:arm[drug vs control]" for h in (12, 24)]
    assert_allclose(found["log_fc"], (gaps[1:] - gaps[0]).ravel())


def test_a_time_course_in_numbers_is_offered_its_levels():
    adata, gaps = time_course()
    with pytest.raises(InputError, match="cannot be estimated") as caught:
        table("ols", adata, "~ donor + hours / arm", transform="none")
    offer = re.search("can be fitted with '(.*)'", str(caught.value))[1]
    assert_allclose(table("ols", adata, offer, transform="none")["log_fc"], gaps.ravel())


def screen(n_guides):
    obs = pd.DataFrame({"guide": np.repeat([f"g{i:04}" for i in range(n_guides)], 4)})
    obs = obs.assign(line=np.resize(list("xxyy"), len(obs)), name=obs.index.astype(str)).rename(index=str)
    return ad.AnnData(np.random.default_rng(0).poisson(50, (len(obs), 5)), obs=obs)


@pytest.mark.parametrize(
    ("n_guides", "design", "term"),
    [(250, "~ guide", None), (250, "~ guide + line", "guide"), (5100, "~ guide", None), (250, "~ guide / line", None)],
)
def test_the_advice_for_too_many_arms_can_be_followed(n_guides, design, term, monkeypatch):
    monkeypatch.setattr(model_matrix, "MOST_TESTED_COLUMNS", 200)  # the real limit takes long to reach
    adata = screen(n_guides)
    with pytest.raises(InputError, match="the limit is 200") as caught:
        table("ols", adata, design, term=term)
    assert ("term=" in str(caught.value)) == ("/" in design)
    most = int(re.search(r"up to (\d+) levels of 'guide'", str(caught.value))[1])
    n_levels = most + ("with the reference" in str(caught.value))
    assert table("ols", adata[: 4 * n_levels].copy(), design, term=term)["contrast"].nunique() == 200


def test_the_tested_column_is_never_to_be_dropped():
    with pytest.raises(InputError, match="Test a column whose levels have replicates"):
        table("ols", screen(3), "~ name")
