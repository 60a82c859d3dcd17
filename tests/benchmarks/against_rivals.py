"""Seconds against size, beside R's own packages: `PYTHONPATH=tests python tests/benchmarks/against_rivals.py`."""

import warnings

import numpy as np
from run_all import machine

import ruv_sc

from studies import r_packages
from studies.tables import write_table
from timing import seconds

SAMPLES, N_GENES = (10, 40, 200), 15_000


def row(n_samples):
    adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=N_GENES, n_controls=N_GENES // 15, n_factors=10)
    ours = {
        "`run`": lambda: ruv_sc.get.results(ruv_sc.run(adata, "~ group", controls=False, n_jobs=1, quiet=True)),
        "`tl.ruvb`": lambda: ruv_sc.get.results(ruv_sc.tl.ruvb(adata, "~ group", n_jobs=1, copy=True)),
    }
    times = dict(zip(ours, seconds(*ours.values(), repeats=3), strict=True))  # the median leaves out compiling
    design = np.c_[np.ones(n_samples), adata.obs["group"] == "b"]
    for tool in ("edger", "voom", "voom_weights", "deseq2"):
        times[r_packages.NAMES[tool]] = r_packages.seconds(tool, adata.X, design)
    return {"Samples": n_samples} | {name: f"{taken:.{1 if taken < 10 else 0}f}" for name, taken in times.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    write_table(
        "speed", map(row, SAMPLES), note=f"Simulated counts of {N_GENES:,} genes, with ten factors. {machine()}"
    )
