"""Whatever small problem comes: finite results or a status, or else `InputError` and unchanged data."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ruv_sc

from helpers import METHODS, NUMBERS, assert_same, quiet, small, snapshot, table, takes

pytestmark = pytest.mark.parametrize("method", METHODS)


def counts(rng, n, p, m, depth, levels):
    x = rng.poisson(depth * np.exp(rng.normal(size=p) + 0.5 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))))
    obs = pd.DataFrame({"group": np.resize(list("abc"[:levels]), n), "x": rng.normal(size=n)}, index=map(str, range(n)))
    return ad.AnnData(x, obs=obs, var=pd.DataFrame({"control": np.arange(p) < m}, index=map(str, range(p))))


@st.composite
def valid(draw):
    rng, levels = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(2, 3))
    n3 = draw(st.integers(1, 8))
    adata = counts(rng, n3 + levels + 1, draw(st.integers(90, 130)), draw(st.integers(20, 40)), 100, levels)
    return adata, draw(st.integers(0, min(n3 - 1, 3)))


def assert_finite_or_explained(result):
    ok = (result["status"] == "ok").to_numpy()
    numbers = result[NUMBERS].assign(adj_p_value=result["adj_p_value"].mask(ok & result["is_control"], 0))
    assert np.isfinite(numbers[ok]).all(axis=None)
    assert numbers[~ok].isna().all(axis=None)
    assert (result["se"][ok] > 0).all()
    assert result["p_value"][ok].between(0, 1).all()
    assert (result["ci_low"] < result["ci_high"])[ok].all()


@settings(max_examples=10)
@given(problem=valid(), kind=st.sampled_from([sparse.csr_array, sparse.csc_matrix, np.float32]))
def test_order_storage_and_reference_change_nothing(method, problem, kind):
    (adata, q), rng = problem, np.random.default_rng(0)
    if method == "ruv_star":  # with weak factors hard-impute does not settle, and warns of that
        q = min(q, 1)
    expected = table(method, adata, "~ x + group", q, contrasts=[("b", "a")])
    assert_finite_or_explained(expected)
    genes = rng.permutation(adata.n_vars)
    other = adata[rng.permutation(adata.n_obs), genes].copy()
    other.X = kind(other.X)
    other.obs["group"] = pd.Categorical(other.obs["group"], list("cba"))
    found, expected = table(method, other, "~ x + group", q, contrasts=[("b", "a")]), expected.iloc[genes]
    if method == "ruvb":  # the variance is noisy where the posterior has very heavy tails
        assert np.nanmedian(np.abs(found["log_fc"].to_numpy() - expected["log_fc"]) / expected["se"]) < 0.1
    else:
        assert_same(found, expected)


@settings(max_examples=40)
@given(data=st.data())
def test_degenerate_problems_end_in_a_result_or_an_input_error(method, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    n, p = data.draw(st.integers(2, 9)), data.draw(st.sampled_from([1, 2, 3, 6, 15, 80]))
    adata = counts(
        rng, n, p, data.draw(st.integers(0, p)), data.draw(st.sampled_from([0.3, 2, 1e6])), data.draw(st.integers(2, 3))
    )
    for damage in data.draw(
        st.sets(st.sampled_from(["samples", "genes", "exact", "all genes"]), max_size=2).map(sorted)
    ):
        if damage == "samples":
            adata.X[-1] = adata.X[(n - 1) % 2]
        elif damage == "genes":
            adata.X[:, : p // 2] = adata.X[:, :1]
        else:
            adata.X[:, : p if damage == "all genes" else 2] = 1 + (adata.obs["group"] == "a").to_numpy()[:, None]
    choices = {
        "n_factors": [None, "bcv", 0, 1, 2],
        "moderate": [True, False, "trend", "robust"],
        "calibrate": [None, None, "mad", "controls", "mle"],
        "factor_analysis": ["svd", "svd", "ml"],
        "transform": ["log2", "log2cpm", "counts", "counts"],
        "n_draws": [40],
    }
    options = {name: data.draw(st.sampled_from(values)) for name, values in choices.items() if takes(method, name)}
    if method == "ruvb" and data.draw(st.booleans()):
        options |= {"likelihood": "draws", "moderate": True, "calibrate": None}
    before = snapshot(adata)
    try:
        table(method, adata, data.draw(st.sampled_from(["group", "~ x + group", "x"])), **options)
    except ruv_sc.InputError:
        assert snapshot(adata) == before
    else:
        assert_finite_or_explained(ruv_sc.get.results(adata))
        with quiet():
            ruv_sc.tl.shrink(adata)
        result = ruv_sc.get.results(adata)
        assert result["s_value"].notna().equals(result["status"] == "ok")


def test_nonsense_in_any_argument_is_an_input_error(method):
    import inspect

    adata = small()
    before, function = snapshot(adata), getattr(ruv_sc.tl, method)
    for name in inspect.signature(function).parameters:
        for nonsense in (object(), -3.5, [[None]], {"": None}):
            with pytest.raises(ruv_sc.InputError):
                function(**{"adata": adata, "design": "group", name: nonsense})
    assert snapshot(adata) == before
