"""`run` on a screen of 1,000 arms in duplicate, against one of 100. Each has a process of its own."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import ruv_sc

from screen_data import screen
from timing import Row


def measure(n_arms):
    adata = screen(n_arms)
    truth, start = adata.varm.pop("truth") != 0, time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        out = ruv_sc.run(adata, "~ guide", sample=False, quiet=True)
    taken, peak = time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return taken, peak, np.nanmean(out.varm["de_pvalue"][:, ::2] < 0.05), (~truth[out.varm["de_padj"] < 0.05]).mean()


def run():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (few, *_), (many, peak, small_p, false) = pool.map(measure, (100, 1000))
    what = "A screen of 1,000 arms × 8,000 genes"
    yield Row(
        f"{what}: time over that of 100 arms", many / few, f"{many:.0f} s against {few:.0f} s", at_most=15, shown=True
    )
    yield Row(f"{what}: peak memory in GB", peak / 1e9, at_most=4, shown=True)
    yield Row(f"{what}: p < 0.05 for guides that target nothing", small_p, at_least=0.04, at_most=0.06, shown=True)
    yield Row(f"{what}: false share of all calls at FDR 0.05", false, at_most=0.06, shown=True)
