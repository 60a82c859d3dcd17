"""What the count scale adds to a fit, against one singular value decomposition of the data."""

from functools import partial

import numpy as np

import ruv_sc
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import read_inputs
from ruv_sc._runtime.workers import one_blas_thread

from timing import Row, seconds

SIZES = [(6, 15_000), (12, 15_000), (40, 15_000), (200, 20_000)]


def stage(adata, transform):
    inputs = read_inputs(adata, "~ group", Options(transform=transform), needs_controls=False)
    return partial(inputs.scale.scaled, inputs, inputs.groups[0], inputs.basis)


def run():
    for n_samples, n_genes in SIZES:
        adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes)
        svd = partial(np.linalg.svd, np.log2(adata.X + 1.0), full_matrices=False)
        with one_blas_thread:
            counts, log2, decomposition = seconds(stage(adata, "counts"), stage(adata, "log2"), svd, repeats=9)
        yield Row(
            f"Time that the count scale adds, over one SVD, {n_samples} × {n_genes:,}",
            (counts - log2) / decomposition,
            f"{(counts - log2) * 1e3:.0f} ms and {decomposition * 1e3:.0f} ms",
            at_most=3,
            shown=n_samples == 40,
        )
