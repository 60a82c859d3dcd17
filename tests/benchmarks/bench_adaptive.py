"""The adaptive method, as whole calls with their defaults: against RUVB, at cohort size, and with many arms."""

from functools import partial

import numpy as np
import pandas as pd

import ruv_sc

from timing import Row, cohort, seconds


def against_ruvb(n_samples, n_genes):
    adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes, n_controls=n_genes // 10)
    calls = [partial(method, adata, "~ group") for method in (ruv_sc.tl.ruv_adaptive, ruv_sc.tl.ruvb)]
    seconds(*calls, repeats=1)  # compiles the kernels
    adaptive, ruvb = seconds(*calls, repeats=9)
    what = f"Time of `ruv_adaptive` over `ruvb`, {n_samples} × {n_genes:,}"
    return Row(what, adaptive / ruvb, f"{adaptive * 1e3:.0f} ms and {ruvb * 1e3:.0f} ms", at_most=1)


def against_one_decomposition(n_samples):
    adata = cohort(n_samples)
    y = np.log2(adata.X + 1.0)
    fit, least = seconds(partial(ruv_sc.tl.ruv_adaptive, adata, "~ group"), lambda: np.linalg.eigh(y @ y.T), repeats=3)
    what = f"Time of `ruv_adaptive` over one eigendecomposition of the samples, {n_samples:,} × 15,000"
    return Row(what, fit / least, f"{fit:.1f} s", at_most=10, shown=n_samples == 2000)


def many_arms():
    adata = cohort(200)
    adata.obs["arm"] = pd.Categorical(np.arange(200) % 50)
    many, two = seconds(*(partial(ruv_sc.tl.ruv_adaptive, adata, design) for design in ("~ arm", "~ group")), repeats=3)
    return Row("Time of `ruv_adaptive` for 50 arms over 2, 200 × 15,000", many / two, f"{many:.1f} s", at_most=10)


def run():
    yield against_ruvb(20, 1_000)
    yield against_ruvb(40, 15_000)
    yield against_one_decomposition(1000)
    yield against_one_decomposition(2000)
    yield many_arms()
