"""Reading a large table, and `ruv-sc fit` as a whole process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ruv_sc

from timing import Row, peak_bytes, seconds

N_GENES = 60_000


def write_study(folder, n_samples, n_factors=3, fractional=False):
    """counts.tsv, samples.csv and controls.txt."""
    adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=N_GENES, n_controls=1000, n_factors=n_factors)
    counts = adata.to_df().T
    if fractional:
        counts = (counts * np.random.default_rng(0).uniform(0.9, 1.1, counts.shape)).round(3)
    counts.to_csv(folder / "counts.tsv", sep="\t")
    adata.obs.to_csv(folder / "samples.csv")
    (folder / "controls.txt").write_text("\n".join(adata.var_names[adata.var["control"]]))


def reading(folder, fractional):
    write_study(folder, n_samples := 400, n_factors=10, fractional=fractional)

    def read():
        return ruv_sc.io.read_counts(folder / "counts.tsv", folder / "samples.csv")

    ours, base = seconds(read, lambda: pd.read_csv(folder / "counts.tsv", sep="\t", index_col=0), repeats=3)
    what = f"`io.read_counts`, {N_GENES:,} genes × {n_samples} samples{', fractional' * fractional}"
    detail = f"{ours:.1f} s against {base:.1f} s"
    yield Row(f"{what}: time / `pandas.read_csv`", ours / base, detail, at_most=2, shown=not fractional)
    peak = peak_bytes(read)
    yield Row(f"{what}: memory / the matrix", peak / (8 * N_GENES * n_samples), f"{peak / 1e6:.0f} MB", at_most=3)


def command(folder):
    write_study(folder, n_samples := 12)

    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)

    flags = ["--samples", "samples.csv", "--design", "group", "--controls", "controls.txt", "--out", "out.tsv"]
    fit = python("-m", "ruv_sc", "fit", "counts.tsv", *flags)
    fit()  # the first call ever compiles the sampler
    ours, base = seconds(fit, python("-c", "import anndata"))
    what = f"`ruv-sc fit` (RUVB), {N_GENES:,} genes × {n_samples} samples, the whole process: time / `import anndata`"
    return Row(what, ours / base, f"{ours:.1f} s against {base:.1f} s", at_most=2, shown=True)


def run():
    with tempfile.TemporaryDirectory() as folder:
        for fractional in (False, True):
            yield from reading(Path(folder), fractional)
        yield command(Path(folder))
