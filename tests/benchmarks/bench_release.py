"""Times over those of earlier releases, which are taken from this repository's history."""

import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from bench_ruvb import islets, muscle

from timing import Row

ROOT = Path(__file__).resolve().parents[2]
RELEASES = {"0.1.0": "314a038", "0.2.0": "3350ba8"}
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


# Prints the least seconds of a method on a file.
OF_A_METHOD = """
import sys, timeit, warnings, anndata, ruv_sc
warnings.simplefilter("ignore")
adata, method = anndata.read_h5ad(sys.argv[1]), getattr(ruv_sc.tl, sys.argv[2])
print(min(timeit.repeat(lambda: method(adata, "group", n_factors=int(sys.argv[3])), number=1, repeat=12)))
"""


def in_turns(trees, script, *arguments, rounds=3):
    """For each tree, the median of each number that the script prints."""

    def once(tree):
        command, environment = [sys.executable, "-c", script, *map(str, arguments)], os.environ | {"PYTHONPATH": tree}
        done = subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True)
        return [float(line) for line in done.stdout.split()]

    found = [[once(str(tree)) for tree in trees] for _ in range(rounds)]
    return [[median(times) for times in zip(*own, strict=True)] for own in zip(*found, strict=True)]


def seconds(trees, n_samples, n_genes=15_000, design="~ group"):
    return in_turns(trees, SCRIPT, n_samples, n_genes, design)


@contextmanager
def release(version):
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "-o", f"{folder}/release.tar", RELEASES[version], "ruv_sc"]
        subprocess.run(command, cwd=ROOT, check=True)
        with tarfile.open(f"{folder}/release.tar") as archive:
            archive.extractall(folder, filter="data")
        yield folder


def run():
    with release("0.1.0") as folder:
        for adata, method, q, most in [
            (muscle(), "ruvb", 3, 1 / 1.8),
            (islets(), "ruvb", 10, 1 / 1.8),
            (islets(), "ruv4", 10, 1.2),
        ]:
            adata.write_h5ad(path := Path(folder, "data.h5ad"))
            (now,), (then,) = in_turns([ROOT, folder], OF_A_METHOD, path, method, q, rounds=5)
            what = f"Time of `{method}` over version 0.1.0's, {adata.n_obs} × {adata.n_vars:,}"
            yield Row(what, now / then, f"{now * 1e3:.0f} ms against {then * 1e3:.0f} ms", at_most=most, shown=True)

    with release("0.2.0") as folder:
        for n_samples in (10, 200):
            for call, now, then in zip(("first", "later"), *seconds([ROOT, folder], n_samples), strict=True):
                what = f"Time of `run` over version 0.2.0's, {n_samples:,} × 15,000, {call} call"
                yield Row(what, now / then, f"{now:.2f} s against {then:.2f} s", at_most=1.5)

    design = "~ group + (1|donor)"
    small, more_genes, more_samples = (
        seconds([ROOT], n, p, design)[0][1] for n, p in [(40, 8000), (40, 32_000), (160, 8000)]
    )
    yield Row("Time of `run` with donors: four times the genes", more_genes / small, at_most=4.4)
    yield Row("Time of `run` with donors: four times the samples", more_samples / small, at_most=4.4)
