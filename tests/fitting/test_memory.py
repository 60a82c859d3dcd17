"""The memory that a fit asks for, against what it takes."""

import tracemalloc

import numpy as np
import pytest
from anndata import AnnData

import ruv_sc

from helpers import METHODS, table


def data(n, p, m):
    rng = np.random.default_rng(0)
    adata = AnnData(rng.poisson(100 * np.exp(0.2 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)))).astype(np.int32))
    adata.var["control"] = np.arange(p) < m
    adata.obs["group"], adata.obs["donor"] = np.resize(["a", "b"], n), (np.arange(n) // 2).astype(str)
    adata.obs["arm"], adata.obs["type"] = np.resize(list("abcde"), n), np.where(np.arange(n) < n // 2, "x", "y")
    return adata


FEW, WIDE, CONTROLS, TALL = (12, 20_000, 500), (200, 25_000, 1000), (200, 15_000, 13_000), (5000, 600, 100)
CASES = [
    *((method, FEW, {}) for method in METHODS),
    *((method, FEW, {"design": "~ arm"}) for method in ("cate", "ruvb", "ruv_adaptive")),
    *(
        (method, FEW, {"design": design, "transform": "counts"})
        for method in ("ols", "ruv_adaptive")
        for design in ("~ group", "~ arm")
    ),
    ("ruv4", FEW, {"groupby": "type", "n_jobs": 2}),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            *((method, WIDE, {}) for method in ("ruv3", "ruvinv", "ruvb", "ruvfun", "ruv_adaptive")),
            *((method, CONTROLS, {}) for method in ("ruv2", "ruv3", "cate", "ruvrinv", "ruv_adaptive")),
            *((method, TALL, {}) for method in ("ruvb", "ruvfun", "ruv_adaptive")),
            ("ruv4", WIDE, {"transform": "counts", "n_factors": None}),
            ("ruv4", WIDE, {"design": "~ group + (1|donor)"}),
            ("ruv4", (2000, 300, 100), {"design": "~ group + (1|donor)"}),
            ("ruv4", (1000, 100, 50), {"design": "~ donor + group"}),
            ("ruv4", (3000, 50, 20), {"n_factors": "bcv"}),
        ]
    ),
]


@pytest.mark.parametrize(("method", "shape", "options"), CASES, ids=str)
def test_a_fit_takes_no_more_than_it_asks_for_and_not_far_less(monkeypatch, method, shape, options):
    asked, adata = [], data(*shape)
    table(method, data(20, 100, 40), **options)  # imports are not the fit's
    monkeypatch.setattr("ruv_sc._methods.require_memory", lambda n_bytes, *_: asked.append(n_bytes))
    monkeypatch.setattr(ruv_sc.get, "results", lambda *_: None)
    tracemalloc.start()
    try:
        table(method, adata, **options)
        taken = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert asked[0] / 3 < taken <= asked[0]


def test_the_same_room_serves_one_method_and_not_another(monkeypatch):
    adata = data(*FEW)
    monkeypatch.setattr("ruv_sc._runtime.memory.available_memory", lambda: 30e6)
    table("ruv4", adata)
    with pytest.raises(ruv_sc.InputError, match=r"12 rows × 20,000 genes by ruvb needs about .* 0.03 GB are free"):
        table("ruvb", adata)


def test_groups_that_run_together_need_room_together(monkeypatch):
    adata = data(40, 10_000, 100)
    monkeypatch.setattr("ruv_sc._runtime.memory.available_memory", lambda: 20e6)
    table("ruv4", adata, groupby="type", n_jobs=1)
    with pytest.raises(ruv_sc.InputError, match=r"2 groups at a time.*Lower n_jobs"):
        table("ruv4", adata, groupby="type", n_jobs=2)
