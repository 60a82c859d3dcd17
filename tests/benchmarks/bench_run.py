"""The whole analysis: from the shell on first use, and on an atlas. RUV_SC_BENCH_CELLS sets the atlas's size."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bench_pseudobulk import N_GENES, peak_of_a_fresh_process, write_atlas

import ruv_sc

from timing import Row, seconds


def first_use(folder):
    adata = ruv_sc.datasets.simulated(n_samples=12, n_genes=60_000, n_controls=1000)
    adata.to_df().T.to_csv(folder / "counts.tsv", sep="\t")
    adata.obs.to_csv(folder / "samples.csv")

    def python(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)

    command = ["run", "counts.tsv", "--samples", "samples.csv", "--design", "group", "--out", "out"]
    ours, base = seconds(lambda: python("-m", "ruv_sc", *command), lambda: python("-c", "import anndata"))
    what = "`ruv-sc run` on first use, 60,000 genes × 12 samples, with its report: time / `import anndata`"
    return Row(what, ours / base, f"{ours:.1f} s against {base:.1f} s", at_most=3, shown=True)


def analyse(cells):
    cells.obs["group"] = cells.obs["sample"].cat.codes % 2
    out = ruv_sc.run(cells, "~ group", sample="sample", groupby="cell_type", min_count=1, quiet=True)
    assert len(ruv_sc.get.results(out, "de")) > 0.9 * 20 * N_GENES
    with tempfile.TemporaryDirectory() as folder:
        ruv_sc.report(out, Path(folder, "report.html"))


def atlas(folder):
    n_cells = int(os.environ.get("RUV_SC_BENCH_CELLS", 1_000_000))
    write_atlas(folder / "atlas.h5ad", n_cells, n_samples=200)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        peak = pool.submit(peak_of_a_fresh_process, folder / "atlas.h5ad", analyse).result()
    size = f"{n_cells:,} cells on disk × {N_GENES:,} genes, 200 donors, 20 cell types"
    return Row("`run` and `report` on an atlas: peak memory in GB", peak / 1e9, size, at_most=3, shown=True)


def run():
    with tempfile.TemporaryDirectory() as folder:
        yield first_use(Path(folder))
        yield atlas(Path(folder))
