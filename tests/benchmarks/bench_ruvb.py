"""RUVB against the paper's sampler and against RUV4, how its cost grows, and choosing the factors."""

import time
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import ruv_sc
from ruv_sc._core.ruvb import chains

import shared_data
from literal_sampler import literal_effects
from timing import Row, cohort, peak_bytes, seconds


def muscle():
    adata, rng = shared_data.top_genes(shared_data.bulk("gtex_muscle")), np.random.default_rng(0)
    adata = adata[rng.permutation(adata.n_obs)[:20]].copy()
    adata.obs["group"], adata.var["control"] = np.resize(["a", "b"], 20), rng.permutation(1000) < 10
    return adata


def islets():
    adata = shared_data.islets()[np.random.default_rng(0).permutation(77)[:40]].copy()
    adata.obs["group"] = adata.obs["sex"]
    return adata


def against_the_paper(adata, q, target):
    name, control = f"{adata.n_obs} × {adata.n_vars:,}", adata.var["control"].to_numpy()
    y, indicator = np.log2(adata.X + 1.0), adata.obs["group"] == adata.obs["group"].max()

    def fit(**options):
        ruv_sc.tl.ruvb(adata, "group", n_factors=q, **options)
        return ruv_sc.get.results(adata)

    fit()
    ours, choice = seconds(
        lambda: ruv_sc.tl.ruvb(adata, "group", n_factors=q), lambda: ruv_sc.tl.n_factors(adata, "group"), repeats=9
    )
    (theirs,) = seconds(lambda: literal_effects(y, indicator, control, q, np.random.default_rng(0)), repeats=1)
    detail = f"{ours * 1e3:.0f} ms against {theirs:.1f} s; {control.sum():,} controls, {q} factors"
    yield Row(
        f"RUVB, {name}: times faster than the paper's sampler", theirs / ours, detail, at_least=target, shown=True
    )
    long = fit(n_draws=2000, burn_in=1000, moderate=False, rng=100)
    error = max(np.sqrt((((fit(rng=seed)["log_fc"] - long["log_fc"]) / long["se"]) ** 2).mean()) for seed in range(5))
    detail = "root mean square against a run of 8,000 draws; the worst of 5 seeds"
    yield Row(f"RUVB, {name}: Monte Carlo error in posterior SDs", error, detail, at_most=0.04)
    yield Row(
        f"Choosing the factors, {name}: share of the RUVB fit", choice / ours, f"{choice * 1e3:.0f} ms", at_most=1
    )


def arithmetic_rate(adata, q=10):
    def sample(n_draws):
        return lambda: ruv_sc.tl.ruvb(adata, "group", n_factors=q, n_draws=n_draws, n_chains=1, n_jobs=1)

    square = np.random.default_rng(0).normal(size=(2, 1500, 1500))
    with threadpool_limits(1):
        short, long, product = seconds(sample(200), sample(1200), lambda: square[0] @ square[1])
    # Two products with the data and the factors' Gram matrix; random numbers are not counted.
    ours, blas = 1000 * 2 * adata.n_vars * q * (2 * (adata.n_obs - 2) + q) / (long - short), 2 * 1500**3 / product
    detail = f"{ours / 1e9:.0f} against {blas / 1e9:.0f} GFLOP/s, one core each"
    yield Row("RUVB's arithmetic rate: share of matrix multiplication's", ours / blas, detail)


def growth():
    sizes = {"": (40, 5000), "genes": (40, 50_000), "samples": (400, 5000)}
    data = [
        ruv_sc.datasets.simulated(n_samples=n, n_genes=p, n_controls=p // 10, n_factors=10) for n, p in sizes.values()
    ]
    calls = [lambda adata=adata: ruv_sc.tl.ruvb(adata, "group", n_factors=10, n_draws=64) for adata in data]
    times, peaks = seconds(*calls), [peak_bytes(call) for call in calls]
    for i, what in list(enumerate(sizes))[1:]:
        detail = f"from 40 × 5,000: {times[0] * 1e3:.0f} ms to {times[i] * 1e3:.0f} ms"
        yield Row(f"RUVB, ten times the {what}: time", times[i] / times[0], detail)
        yield Row(
            f"RUVB, ten times the {what}: memory",
            peaks[i] / peaks[0],
            f"{peaks[0] / 1e6:.0f} to {peaks[i] / 1e6:.0f} MB",
        )


def against_ruv4(n_samples, repeats):
    adata, size = cohort(n_samples), f"{n_samples:,} × 15,000"
    fits = [partial(method, adata, "group") for method in (ruv_sc.tl.ruvb, ruv_sc.tl.ruv4)]
    ruvb, ruv4 = seconds(*fits, repeats=repeats)
    detail = f"{ruvb:.1f} s against {ruv4:.1f} s, each with the automatic number of factors"
    yield Row(f"Time of `ruvb` over `ruv4`, {size}", ruvb / ruv4, detail, at_most=5, shown=n_samples == 2000)
    first = ruv_sc.get.results(adata, "ruvb")
    ruv_sc.tl.ruvb(adata, "group", n_factors=adata.obsm["X_ruvb"].shape[1], rng=1)
    gap = (first["log_fc"] - ruv_sc.get.results(adata, "ruvb")["log_fc"]) / first["se"]
    detail = f"from two seeds; the fit reports {np.sqrt(((first['mcse'] / first['se']) ** 2).mean()):.4f}"
    yield Row(f"RUVB, {size}: Monte Carlo error in posterior SDs", np.sqrt((gap**2).mean() / 2), detail, at_most=0.04)


def convergence_figures():
    """On a table such as the command usually gets: few samples, and every annotated gene."""
    adata, spent = ruv_sc.datasets.simulated(n_samples=12, n_genes=60_000, n_controls=1000), {}

    def clocked(name):
        function = getattr(chains, name)

        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent[name] = spent.get(name, 0) + time.perf_counter() - start
            return result

        return mock.patch.object(chains, name, call)

    with clocked("_run"), clocked("_moments"):
        seconds(partial(ruv_sc.tl.ruvb, adata, "group", n_jobs=1))
    what = "RUVB, 12 × 60,000: time of the convergence figures over the sampling's"
    yield Row(what, spent["_moments"] / spent["_run"], "on one core", at_most=0.25)


def cross_validation():
    adata = cohort(100)
    bcv, parallel = seconds(*(partial(ruv_sc.tl.n_factors, adata, "group", how) for how in ("bcv", "parallel")))
    detail = f"{bcv:.1f} s against {parallel:.2f} s"
    yield Row("Time of `bcv` over parallel analysis, 100 × 15,000", bcv / parallel, detail, at_most=20)


def run():
    yield from against_the_paper(muscle(), 3, 80)
    yield from against_the_paper(islets(), 10, 600)
    yield from arithmetic_rate(islets())
    yield from growth()
    yield from against_ruv4(400, repeats=3)
    yield from against_ruv4(2000, repeats=1)
    yield from convergence_figures()
    yield from cross_validation()
