"""Sparse cells fitted directly, as rows."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import ruv_sc

from timing import Row, peak_bytes, seconds


def cells(n, p=2000):
    rng = np.random.default_rng(0)
    loadings, level = rng.normal(scale=0.25, size=(10, p)), rng.normal(-1.5, 1, p)
    x = sparse.csr_matrix(rng.poisson(np.exp(level + rng.normal(size=(n, 10)) @ loadings)).astype(np.float32))
    obs = pd.DataFrame({"group": np.resize(["a", "b"], n)}, np.arange(n).astype(str))
    return ad.AnnData(x, obs=obs, var=pd.DataFrame({"control": np.arange(p) < 200}, np.arange(p).astype(str)))


def run():
    data = [cells(20_000), cells(40_000)]
    for name in ("ruv4", "ruvb"):
        calls = [partial(getattr(ruv_sc.tl, name), adata, "group", n_factors=10) for adata in data]
        peak = peak_bytes(calls[0])
        what = f"`{name}`, 20,000 cells × 2,000 genes: memory over the dense float64 matrix"
        yield Row(what, peak / (8 * 20_000 * 2000), f"{peak / 1e6:.0f} MB", at_most=4, shown=name == "ruvb")
        small, large = seconds(*calls, repeats=3)
        yield Row(f"`{name}`, twice the cells: time", large / small, f"{small:.1f} s to {large:.1f} s", at_most=2.2)
    (choice,) = seconds(lambda: ruv_sc.tl.n_factors(data[0], "group"), repeats=1)
    yield Row("Choosing the factors, 20,000 cells: share of the RUVB fit", choice / small, f"{choice:.1f} s", at_most=1)
