"""A refused design comes with a formula that these samples can be fitted with, and that keeps the donors."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ruv_sc

from donor_data import counts, sheet
from helpers import assert_same, quiet, small, table


def study():
    obs = sheet()
    donor = np.repeat(np.arange(8), 3)
    return counts(
        obs.assign(
            day=np.tile([0.0, 1.5, 7.0], 8),
            age=np.array([31.5, 45, 52, 38, 61, 29, 44, 57])[donor],
            batch=np.random.default_rng(0).choice(list("abc"), 24),
            site=np.array(list("wwxxyyzz"))[donor],
            run=obs["disease"].map({"healthy": "first", "ill": "second"}),
            sample=obs.index,
        ),
        60,
    )


def refusal(adata, design, **options):
    with pytest.raises(ruv_sc.InputError) as caught, quiet():
        ruv_sc.tl.ols(adata, design, **options)
    return str(caught.value)


def offered(message):
    return re.search(r"can be fitted with '(~[^']*)'", message)[1]


@pytest.mark.parametrize(
    ("design", "offer"),
    [
        ("~ disease + (1|run)", "~ disease + (1|donor)"),
        ("~ donor + disease", "~ disease + (1|donor)"),
        ("~ donor + visit + disease", "~ visit + disease + (1|donor)"),
        ("~ donor + age", "~ age + (1|donor)"),
        ("~ disease + donor", "~ disease + (1|donor)"),
        ("~ donor + disease + (1|donor)", "~ disease + (1|donor)"),
        ("~ donor + disease:visit", "~ disease*visit + (1|donor)"),
        ("~ donor + visit + disease:visit", "~ disease*visit + (1|donor)"),
        ("~ donor * visit", "~ donor + visit"),
        ("~ disease + (day|donor)", "~ day + disease + (1|donor)"),
        ("~ disease * day + (1 + day|donor)", "~ disease*day + (1|donor)"),
        ("~ disease + (1|batch) + (1|donor)", "~ batch + disease + (1|donor)"),
        ("~ disease + (1|donor/sample)", "~ disease + (1|donor)"),
        ("~ disease + (1|site/donor)", "~ disease + (1|site:donor)"),
        ("~ run + batch + disease", "~ batch + disease + (1|donor)"),
        ("~ sample + visit", "~ visit + (1|donor)"),
        ("~ poly(age, 6) + disease + (1|donor)", "~ disease + (1|donor)"),
    ],
)
def test_the_offer_is_the_nearest_formula_and_fits_without_a_warning(design, offer):
    adata = study()
    assert offered(refusal(adata, design)) == offer
    ruv_sc.tl.ols(adata, offer)


@pytest.mark.parametrize(
    ("design", "lost"),
    [("~ run + disease + (1|donor)", "run"), ("~ disease + (1|donor) + (1|run)", "run"), ("~ donor + disease", None)],
)
def test_the_offer_says_what_it_leaves_out(design, lost):
    assert re.findall(r"does not adjust for '(\w+)'", refusal(study(), design)) == ([lost] if lost else [])


@pytest.mark.parametrize("name", ["line", "cell line"])
def test_donors_under_any_name_stay(name):
    adata = study()
    adata.obs = adata.obs.rename(columns={"donor": name})
    offer = offered(refusal(adata, [name, "visit", "disease"]))
    assert_same(table("ols", adata, offer), table("ols", study(), "~ visit + disease + (1|donor)"))


def test_a_second_name_for_the_donors_does_not_get_in_the_way():
    adata = study()
    adata.obs["patient_id"] = "P" + adata.obs["donor"].astype(str)
    assert offered(refusal(adata, "~ donor + disease")) == "~ disease + (1|donor)"


def test_two_donors_get_no_offer_that_counts_their_samples():
    adata = study()
    adata = adata[adata.obs["donor"].isin(["D00", "D07"])].copy()
    for design in ("~ donor + disease", "~ disease + (1|donor)"):
        assert "can be fitted with" not in refusal(adata, design)


TERMS = ["donor", "visit", "disease", "age", "batch", "site", "run", "sample", "disease:visit", "donor:visit"]
RANDOM = ["(1|donor)", "(1|batch)", "(day|donor)", "(1|site)"]


@pytest.mark.slow
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    st.sampled_from(["visit", "disease", "age", "disease:visit"]),
    st.lists(st.sampled_from(RANDOM), max_size=2, unique=True),
)
def test_any_refusal_leads_to_a_fit_with_the_donors(others, tested, random):
    adata, design = study(), "~ " + " + ".join([*(term for term in others if term != tested), tested, *random])
    try:
        table("ols", adata, design)
    except ruv_sc.InputError as error:
        offer = offered(str(error))
        assert "donor" in offer or "donor" not in design
        with warnings.catch_warnings(action="ignore", category=ruv_sc.DesignWarning):
            warnings.simplefilter("ignore", ruv_sc.PseudoreplicationWarning)
            ruv_sc.tl.ols(adata, offer)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("~ (1|donor)", "never the tested one"),
        ("~ disease + (1|donr)", "Did you mean 'donor'"),
        ("~ disease + (1|poly(age, 2))", "cannot name donors"),
        ("~ disease + (1|disease)", "no residual degrees of freedom"),
    ],
)
def test_random_terms_that_cannot_be_meant(design, message):
    assert message in refusal(study(), design)


def test_a_very_long_formula_gets_an_offer_that_fits():
    adata, rng = small(20), np.random.default_rng(0)
    for name in "abcdef":
        adata.obs[name] = rng.permutation(np.resize(["no", "yes"], 20))
    offer = offered(refusal(adata, "~ a * b * c * d * e * f + group"))
    assert set("abcdef") <= set(offer.split())
    assert set(table("ols", adata, offer)["contrast"]) == {"b vs a"}
