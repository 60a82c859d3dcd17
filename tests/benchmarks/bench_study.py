"""A default study of five methods on two cores, and what sharing fits saves among the paper's 46 variants."""

import time

import ruv_sc
from ruv_sc.sim._variants import PAPER

from shared_data import bulk
from timing import Row, seconds


def run(n_replicates=100):
    adata = bulk("gtex_muscle")
    ruv_sc.sim.study(adata, ["paper", "ruv_adaptive"], n_samples=6, n_replicates=1, n_jobs=1)  # compiles the kernels

    start = time.perf_counter()
    table = ruv_sc.sim.study(adata, n_replicates=n_replicates, n_jobs=2)
    taken = time.perf_counter() - start
    assert (table["status"] == "ok").all()
    detail = f"{len(table):,} fits"
    yield Row("A default study on two workers, start-up included: seconds", taken, detail, shown=True)
    # Each row's seconds is what that fit would have taken alone, so the ideal is under a half.
    yield Row("That study / the sum of its fits' times", taken / table["seconds"].sum(), at_most=0.8)

    data = ruv_sc.sim.thin(adata, n_samples=20)
    shared, apart = seconds(
        lambda: ruv_sc.sim.study(adata, "paper", n_samples=20, n_replicates=3, n_jobs=1),
        lambda: [method(data, "~ group", n_jobs=1, copy=True) for method in PAPER.values()],
        repeats=3,
    )
    yield Row("46 variants on one data set: separate calls / a study", apart / (shared / 3), at_least=2)
