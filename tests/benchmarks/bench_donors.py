"""A fit with `(1|donor)` against the same fit without it."""

import warnings
from functools import partial
from itertools import product

import numpy as np

import ruv_sc

from timing import Row, seconds

# Three visits of each donor, of which one in seven is missing. The terms lie between donors, within them and in both.
DESIGNS = ["~ visit + group", "~ group + visit", "~ visit / group"]
CASES = [("ols", 48, 15_000), ("ols", 900, 15_000), ("ruvb", 48, 15_000), ("ruv_adaptive", 48, 15_000)]


def run():
    for (method, n_samples, n_genes), design in product(CASES, DESIGNS):
        adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes, n_controls=n_genes // 10)
        adata.obs["donor"], adata.obs["visit"] = (part.astype(str) for part in np.divmod(np.arange(n_samples), 3))
        adata = adata[np.arange(n_samples) % 7 > 0].copy()
        plain = adata.copy()
        del plain.obs["donor"]  # so that it spends no time on warning of them
        fit = getattr(ruv_sc.tl, method)
        calls = partial(fit, adata, f"{design} + (1|donor)"), partial(fit, plain, design)
        with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
            seconds(*calls, repeats=1)  # compiles the kernels
            random, without = seconds(*calls, repeats=3)
        yield Row(
            f"Time of {method} with a random intercept over that without, {design}, {adata.n_obs} × {n_genes:,}",
            random / without,
            f"{random * 1e3:.0f} ms and {without * 1e3:.0f} ms",
            at_most=2,
            shown=method == "ruv_adaptive" and design == DESIGNS[0],
        )
