"""What the benchmarks share. Each `bench_*.py` has a `run()` that yields rows; `run_all.py` collects them."""

import time
import tracemalloc
from dataclasses import dataclass
from statistics import median

import ruv_sc


@dataclass(frozen=True)
class Row:
    what: str
    value: float  # a ratio of two measurements from the same run, wherever there is a target
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    shown: bool = False  # in the manual, which has only what a user would ask


def cohort(n_samples):
    return ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=15_000, n_controls=1_000, n_factors=10)


def seconds(*calls, repeats=5):
    """The median time of each call. They take turns, so that a slow spell of the machine hits all alike."""
    times = [[] for _ in calls]
    for _ in range(repeats):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            record.append(time.perf_counter() - start)
    return [median(record) for record in times]


def peak_bytes(call):
    """The most memory that Python and NumPy hold during the call, beyond what they held before."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
