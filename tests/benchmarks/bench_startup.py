"""Importing and compiling, each in a new process."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from timing import Row


def timed(*steps, env=None):
    code = "import time\n" + "".join(
        f"t = time.perf_counter(); {step}; print(time.perf_counter() - t)\n" for step in steps
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env=env)
    return [float(line) for line in done.stdout.split()]


def run():
    runs = [timed("import anndata", "import ruv_sc", "ruv_sc.tl") for _ in range(5)]
    base, ours, tools = (median(times) for times in zip(*runs, strict=True))
    detail = f"{ours * 1e3:.0f} ms after {base * 1e3:.0f} ms; the first use of `tl` takes {tools * 1e3:.0f} ms more"
    yield Row("`import ruv_sc`: share of `import anndata`", ours / base, detail, at_most=0.2)
    with tempfile.TemporaryDirectory() as cache:
        steps = "import ruv_sc; adata = ruv_sc.datasets.simulated()", "ruv_sc.tl.ruvb(adata, 'group')"
        first, later = (timed(*steps, env=os.environ | {"NUMBA_CACHE_DIR": cache})[1] for _ in range(2))
    detail = f"{first:.1f} s; {later:.1f} s in a later process"
    yield Row("RUVB's first call ever: time / `import anndata`", first / base, detail, at_most=5, shown=True)
