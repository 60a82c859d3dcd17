"""Values that are no counts get a warning, whatever the size of the table and whichever samples have them."""

import anndata as ad
import numpy as np
import pytest

from ruv_sc import DataWarning, InputError, pp, run, tl

from helpers import gives


def counts(n, p):
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.lognormal(3, 1.5, p) * rng.uniform(0.5, 2, (n, 1))).astype(float)
    return ad.AnnData(x, obs={"group": np.resize(["a", "b"], n)})


def tpm(x):
    rates = x / np.linspace(0.5, 5, x.shape[1])
    return (1e6 * rates / rates.sum(axis=1, keepdims=True)).round(3)


def fit(adata):
    tl.ols(adata, "group", mask_var=np.arange(adata.n_vars) < 200)


@pytest.mark.parametrize("use", [fit, lambda adata: pp.filter_expressed(adata, "group", min_count=1)])
@pytest.mark.parametrize("shape", [(6, 300), (6, 60_000), (150, 300)])
@pytest.mark.parametrize(
    ("change", "rows", "look"),
    [
        (tpm, slice(None), "values look normalised"),
        (tpm, slice(-1, None), r"values of '\d+' look normalised"),
        (lambda x: 1e4 * x / x.sum(axis=1, keepdims=True), slice(None), "values look normalised"),
        (np.log1p, slice(None), "values look logged"),
        (np.log1p, slice(-2, None), r"values of '\d+', '\d+' look logged"),
    ],
)
def test_processed_samples_are_found(use, shape, change, rows, look):
    adata = counts(*shape)
    adata.X[rows] = change(adata.X[rows])
    with pytest.warns(DataWarning, match=look):
        use(adata)


@pytest.mark.parametrize("decimals", [2, 3])
def test_the_fractional_counts_of_rsem_and_salmon_pass(decimals):
    adata = counts(6, 2000)
    adata.X = (adata.X * np.random.default_rng(1).uniform(0.9, 1.1, adata.shape)).round(decimals)
    fit(adata)
    assert list(adata.uns["ols"]["diagnostics"]["warnings"]) == []


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_cells", [7, 100, 1234])
def test_pseudobulk_by_mean_gets_a_warning(n_cells, dtype):
    adata, sizes = counts(6, 2000), n_cells + np.arange(6)[:, None] * (n_cells != 100)
    adata.X = (np.random.default_rng(1).poisson(adata.X * sizes / 100) / sizes).astype(dtype)
    with gives("not-counts") as found:
        fit(adata)
    assert found["not-counts"].values["look"] == "means"


def test_counts_in_raw_are_offered_and_used_on_request():
    adata = counts(6, 300)
    fitted = tl.ols(adata[:, :100:-1].copy(), "group", copy=True)
    adata.raw = adata.copy()
    adata = adata[:, :100:-1].copy()
    adata.X = np.log1p(adata.X)
    with pytest.warns(DataWarning, match="use layer='raw'"):
        tl.ols(adata, "group")
    tl.ols(adata, "group", layer="raw")
    np.testing.assert_allclose(adata.varm["ols_coef"], fitted.varm["ols_coef"])


@pytest.mark.parametrize(("decimals", "dtype"), [(2, np.float64), (15, np.float64), (15, np.float32)])
def test_counts_over_size_factors_get_a_warning(decimals, dtype):
    adata = counts(6, 2000)
    adata.X = (adata.X / np.geomspace(0.7, 1.4, 6)[:, None]).round(decimals).astype(dtype)
    with gives("not-counts") as found:
        fit(adata)
    assert found["not-counts"].values["look"] == "rescaled"


def test_run_names_the_sample_that_holds_no_counts():
    adata = counts(6, 300)
    adata.obs_names, adata.X[4] = list("ABCDEF"), np.log1p(adata.X[4])
    with pytest.raises(InputError, match="values of 'E' look logged"):
        run(adata, "group")


@pytest.mark.parametrize("level", ["unknown", "Not Collected", "missing: control sample", "--", "#REF!"])
def test_an_archives_word_for_no_value_gets_a_warning(level):
    adata = counts(6, 300)
    adata.obs["group"] = ["a", "b", "a", "b", level, level]
    with gives("missing-as-level") as found:
        fit(adata)
    assert found["missing-as-level"].values["samples"] == ["4", "5"]
