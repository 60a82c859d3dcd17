"""The adaptive method against RUVB, as whole calls with their defaults."""

import warnings
from functools import partial

import ruv_sc

from timing import Row, seconds

SIZES = [(20, 1_000), (40, 15_000)]


def run():
    for n_samples, n_genes in SIZES:
        adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes, n_controls=n_genes // 10)
        calls = [partial(method, adata, "~ group") for method in (ruv_sc.tl.ruv_adaptive, ruv_sc.tl.ruvb)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ruv_sc.RuvWarning)
            seconds(*calls, repeats=1)  # compiles the kernels
            adaptive, ruvb = seconds(*calls, repeats=9)
        yield Row(
            f"Time of ruv_adaptive over ruvb, {n_samples} × {n_genes:,}",
            adaptive / ruvb,
            f"{adaptive * 1e3:.0f} ms and {ruvb * 1e3:.0f} ms",
            at_most=1,
        )
