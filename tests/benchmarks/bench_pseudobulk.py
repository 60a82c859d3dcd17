"""An atlas summed from disk. RUV_SC_BENCH_CELLS sets its size; the default million cells take 8 GB of disk."""

import os
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import psutil
from scipy import sparse

import ruv_sc

from timing import Row, seconds

N_GENES, STORED = 20_000, 1_000
CHUNK = 2_000


def write_atlas(path, n_cells, n_samples=50):
    """Samples × 20 cell types in random order, the worst for the cache. Returns the total of each gene."""
    random = np.random.default_rng(0)
    sizes = {"sample": n_samples, "cell_type": 20}
    obs = pd.DataFrame(
        {name: pd.Categorical(random.integers(n, size=n_cells)) for name, n in sizes.items()},
        index=np.arange(n_cells).astype(str),
    )
    ad.AnnData(sparse.csr_matrix((n_cells, N_GENES), dtype=np.float32), obs=obs).write_h5ad(path)
    totals, step = np.zeros(N_GENES), N_GENES // STORED
    with h5py.File(path, "r+") as file:
        matrix = file["X"]
        for name in ("data", "indices", "indptr"):
            del matrix[name]
        matrix["indptr"] = np.arange(n_cells + 1) * STORED
        data = matrix.create_dataset("data", n_cells * STORED, np.float32)
        indices = matrix.create_dataset("indices", n_cells * STORED, np.int32)
        for start in range(0, n_cells, CHUNK):
            shape = (min(CHUNK, n_cells - start), STORED)
            genes = (np.arange(0, N_GENES, step, np.int32) + random.integers(step, size=shape, dtype=np.int32)).ravel()
            counts = random.integers(1, 6, genes.size, np.uint8)
            place = slice(start * STORED, start * STORED + genes.size)
            data[place], indices[place] = counts.astype(np.float32), genes
            totals += np.bincount(genes, counts, N_GENES)
    return totals


def aggregate(cells):
    return ruv_sc.pp.pseudobulk(cells, sample="sample", groupby="cell_type", min_cells=1).X


def read(cells):
    for start in range(0, cells.n_obs, CHUNK):
        cells.X[start : start + CHUNK]


def read_bare(cells):
    """The floor: the two large arrays alone, copied from the page cache if the file fits there."""
    for start in range(0, cells.n_obs * STORED, CHUNK * STORED):
        for name in ("data", "indices"):
            cells.file["X"][name][start : start + CHUNK * STORED]


def peak_of_a_fresh_process(path, job=aggregate):
    """The resident memory of everything, from the imports on; sampled, as a child inherits its parent's maximum."""
    process, done, sizes = psutil.Process(), threading.Event(), []

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    job(ad.read_h5ad(path, backed="r"))
    done.set()
    return max(sizes)


def on_a_cluster(path, obs):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": path.parent}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        h5py.File(path) as file,
    ):
        return aggregate(ad.AnnData(ad.experimental.read_elem_lazy(file["X"], chunks=(10_000, N_GENES)), obs=obs))


def run():
    n_cells = int(os.environ.get("RUV_SC_BENCH_CELLS", 1_000_000))
    size = f"{n_cells:,} cells × {N_GENES:,} genes"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "atlas.h5ad"
        totals = write_atlas(path, n_cells)
        cells = ad.read_h5ad(path, backed="r")
        sums = aggregate(cells)
        np.testing.assert_array_equal(sums.sum(axis=0), totals)
        summing, reading, bare = seconds(*(partial(job, cells) for job in (aggregate, read, read_bare)), repeats=3)
        detail = f"{size}: {summing:.1f} s against {reading:.1f} s"
        yield Row(
            "Pseudobulk from disk: time / time to read it with anndata",
            summing / reading,
            detail,
            at_most=1.5,
            shown=True,
        )
        yield Row("Pseudobulk from disk: time / time to copy its bare arrays with h5py", summing / bare, size)
        cells.file.close()
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            peak = pool.submit(peak_of_a_fresh_process, path).result()
        yield Row("Pseudobulk from disk: peak memory of the process in GB", peak / 1e9, size, at_most=2, shown=True)
        differing = int((on_a_cluster(path, cells.obs) != sums).sum())
        yield Row("Pseudobulk on a cluster of two processes: sums that differ", differing, size, at_most=0)
