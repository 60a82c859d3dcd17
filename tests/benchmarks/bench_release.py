"""The time of `run` over that of an earlier release, which is taken from this repository's history."""

import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from timing import Row

ROOT, RELEASE = Path(__file__).resolve().parents[2], "3350ba8"
# Prints the seconds of the first call, with the imports that it brings, and of the second.
SCRIPT = """
import sys, time, warnings, ruv_sc
warnings.simplefilter("ignore")
adata = ruv_sc.datasets.simulated(n_samples=int(sys.argv[1]), n_genes=int(sys.argv[2]), n_factors=5)
adata.obs["donor"] = [str(row % (adata.n_obs // 2)) for row in range(adata.n_obs)]
for _ in range(2):
    start = time.perf_counter()
    ruv_sc.run(adata, sys.argv[3], controls=False, quiet=True)
    print(time.perf_counter() - start)
"""


def seconds(trees, n_samples, n_genes=15_000, design="~ group"):
    """For each tree, the median times of a first and a later call. The trees take turns."""

    def once(tree):
        command = [sys.executable, "-c", SCRIPT, str(n_samples), str(n_genes), design]
        done = subprocess.run(
            command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, check=True, capture_output=True
        )
        return [float(line) for line in done.stdout.split()]

    rounds = [[once(tree) for tree in trees] for _ in range(3)]
    return [[median(times) for times in zip(*own, strict=True)] for own in zip(*rounds, strict=True)]


def run():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "-o", f"{folder}/release.tar", RELEASE, "ruv_sc"], cwd=ROOT, check=True)
        with tarfile.open(f"{folder}/release.tar") as archive:
            archive.extractall(folder, filter="data")
        for n_samples in (10, 40, 200, 1000):
            for call, now, then in zip(("first", "later"), *seconds([ROOT, folder], n_samples), strict=True):
                what = f"Time of `run` over commit {RELEASE}'s, {n_samples:,} × 15,000, {call} call"
                yield Row(what, now / then, f"{now:.2f} s against {then:.2f} s", at_most=1.5)

    design = "~ group + (1|donor)"
    small, more_genes, more_samples = (
        seconds([ROOT], n, p, design)[0][1] for n, p in [(40, 8000), (40, 32_000), (160, 8000)]
    )
    yield Row("Time of `run` with donors: four times the genes", more_genes / small, at_most=4.4)
    yield Row("Time of `run` with donors: four times the samples", more_samples / small, at_most=4.4)
