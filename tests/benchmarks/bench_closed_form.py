"""The closed-form methods against one singular value decomposition of the same data."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import ruv_sc

from timing import Row, seconds


def run():
    data = [
        ruv_sc.datasets.simulated(n_samples=40, n_genes=p, n_controls=p // 10, n_factors=10) for p in (15_000, 150_000)
    ]

    def decompose():
        np.linalg.svd(np.log2(data[0].X + 1), full_matrices=False)

    for name in ("ruv2", "ruv3", "ruv4", "cate"):
        calls = [partial(getattr(ruv_sc.tl, name), adata, "~ group", n_factors=10) for adata in data]
        # BLAS's threads sometimes slow the SVD down, which must not count in our favour.
        ours, threaded = seconds(calls[0], decompose, repeats=15)
        with threadpool_limits(1):
            svd = min(threaded, *seconds(decompose, repeats=15))
        detail = f"{ours * 1e3:.0f} ms against {svd * 1e3:.0f} ms; 10 factors"
        yield Row(f"`{name}`, 40 × 15,000: share of one SVD", ours / svd, detail, at_most=2, shown=name == "ruv4")
        small, large = seconds(*calls, repeats=7)
        yield Row(f"`{name}`, ten times the genes: time", large / small, f"{large * 1e3:.0f} ms", at_most=12)
