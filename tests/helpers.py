"""Small things that many tests need."""

import inspect
import warnings
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import RuvWarning

from shared_data import read_folder, shared

DATA = Path(__file__).parent / "data"
METHODS = ["ols", "ruv2", "ruv3", "ruv4", "cate", "ruvinv", "ruvrinv", "ruvb", "ruv_star", "ruvfun", "ruv_adaptive"]
NUMBERS = ["log_fc", "se", "p_value", "adj_p_value", "lfsr", "ci_low", "ci_high"]


def takes(method, argument):
    return argument in inspect.signature(getattr(ruv_sc.tl, method)).parameters


WITH_Q = [method for method in METHODS if takes(method, "n_factors")]
NEED_CONTROLS = [method for method in METHODS if method not in ("ols", "ruv_adaptive")]


@contextmanager
def quiet():
    """Only the package's own warnings are ignored; any other still fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ruv_sc.RuvWarning)
        yield


def run(method, adata, design="~ group", q=2, **options):
    """Fit with q factors where the method has any, and return the table."""
    if takes(method, "n_factors"):
        options.setdefault("n_factors", q)
    changed = getattr(ruv_sc.tl, method)(adata, design, **options)
    return ruv_sc.get.results(adata if changed is None else changed, options.get("key_added", method))


def table(*args, **options):
    """`run`, for tests that are not about warnings."""
    with quiet():
        return run(*args, **options)


def assert_same(a, b, method=None):
    """Equal results; for RUVB, given as `method`, within the Monte Carlo errors that both report."""
    assert list(a["status"]) == list(b["status"])
    if method != "ruvb":
        np.testing.assert_allclose(a[NUMBERS].to_numpy(), b[NUMBERS].to_numpy(), rtol=1e-5, atol=1e-6)
        return
    gap = (a["log_fc"].to_numpy() - b["log_fc"].to_numpy()) / np.hypot(a["mcse"].to_numpy(), b["mcse"].to_numpy())
    assert np.sqrt(np.nanmean(gap**2)) < 3
    np.testing.assert_allclose(a["se"], b["se"], rtol=0.1)


def reference(case):
    """A reference case with its controls flagged, and a reader of R's answers."""
    folder = DATA / case if (DATA / case).exists() else shared(f"reference/{case}")
    adata = read_folder(folder)
    adata.var["control"] = adata.var_names.isin((folder / "controls.txt").read_text().split())
    return adata, lambda name: pd.read_csv(next(folder.glob(f"{name}.tsv*")), sep="\t")


def small(n_samples=12, n_genes=150, n_controls=30, rng=0):
    return ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes, n_controls=n_controls, n_factors=2, rng=rng)


def three_levels(rng=0):
    adata = small(15, rng=rng)
    adata.obs["dose"] = np.resize(["low", "mid", "high"], 15)
    return adata


def with_counts(adata, x):
    return ad.AnnData(x, obs=adata.obs.copy(), var=adata.var.copy())


def snapshot(adata):
    """Enough of an AnnData to tell whether anything in it changed."""
    x = adata.X.toarray() if hasattr(adata.X, "toarray") else np.asarray(adata.X)
    arrays = {(slot, k): np.asarray(v).tobytes() for slot in ("varm", "obsm") for k, v in getattr(adata, slot).items()}
    return x.tobytes(), adata.obs.to_csv(), adata.var.to_csv(), arrays, repr(dict(adata.uns)), list(adata.layers)


def public_modules():
    return {name: getattr(ruv_sc, name) for name in ruv_sc.__all__ if inspect.ismodule(getattr(ruv_sc, name))}


def public_functions():
    top = {name: getattr(ruv_sc, name) for name in ruv_sc.__all__ if inspect.isfunction(getattr(ruv_sc, name))}
    return top | {
        f"{name}.{f}": getattr(module, f) for name, module in public_modules().items() for f in module.__all__
    }


@contextmanager
def gives(*codes):
    """Expect warnings with exactly these codes. Yields a dict that afterwards holds each code's last notice."""
    found = {}
    with pytest.warns(RuvWarning) as caught:
        yield found
    for warning in (record.message for record in caught):
        assert isinstance(warning, RuvWarning), warning
        found |= {part.notice.code: part.notice for part in warning.parts or [warning]}
    assert set(found) == set(codes)
