"""Time against size, beside edgeR 4 and PyDESeq2: `python tests/benchmarks/against_rivals.py`.

It writes the table and the figure of docs/performance.md, in under eight minutes. It needs `pip install edgepython`.
"""

import argparse
import contextlib
import importlib
import io
import os
import signal
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
from matplotlib.figure import Figure
from run_all import machine
from threadpoolctl import threadpool_limits

import ruv_sc

from timing import seconds

HERE = Path(__file__).resolve().parent
SAMPLES, N_GENES = (10, 40, 200, 1000), 15_000
BUDGET = 450  # seconds; a call that is still running then is shown as taking longer than it had
QUICK = 3  # seconds; a call that takes less is timed three more times, for the median
LOOKS = {
    "ruv_sc.run": ("#0072B2", "o"),
    "tl.ruvb": ("#56B4E9", "s"),
    "edgeR 4": ("#009E73", "^"),
    "PyDESeq2": ("#D55E00", "D"),
}


class OutOfTimeError(BaseException):
    """Not an `Exception`, which a tool might catch."""


def calls(n_samples, n_genes):
    """Each tool from counts in memory to its table of results."""
    rivals = importlib.import_module("studies.rivals").RIVALS
    adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=n_genes, n_controls=n_genes // 15, n_factors=10)
    problem = SimpleNamespace(counts=adata.X, obs=pd.DataFrame({"group": (adata.obs["group"] == "b").astype(int)}))
    return {
        "ruv_sc.run": lambda: ruv_sc.get.results(ruv_sc.run(adata, "~ group", controls=False, n_jobs=1), "de"),
        "tl.ruvb": lambda: ruv_sc.get.results(ruv_sc.tl.ruvb(adata, "~ group", n_jobs=1, copy=True)),
        "edgeR 4": lambda: rivals["edgeR 4"](problem),
        "PyDESeq2": lambda: rivals["PyDESeq2"](problem),
    }


def timed(call, deadline):
    """The seconds that the call took, and whether it ended."""

    def give_up(*_):
        raise OutOfTimeError

    start = time.perf_counter()
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, deadline - start)
    try:
        call()
    except OutOfTimeError:
        return time.perf_counter() - start, False
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    taken = time.perf_counter() - start
    return (seconds(call, repeats=3)[0] if taken < QUICK else taken), True


def measure(sizes, n_genes, budget):
    deadline, rows = time.perf_counter() + budget, []
    for call in calls(10, 300).values():  # imports and compiling are not timed
        call()
    by_size = {n: calls(n, n_genes) for n in sizes}
    with threadpool_limits(1):
        for tool in LOOKS:  # the slowest last, so that only its largest size can run out of time
            for n in sizes:
                if time.perf_counter() < deadline:
                    rows.append((tool, n, *timed(by_size[n][tool], deadline)))
                    print(*rows[-1], file=sys.__stderr__, flush=True)
    return pd.DataFrame(rows, columns=["tool", "Samples", "seconds", "ended"])


def table(times):
    shown = [
        f"{'' if ended else '> '}{taken:.{1 if taken < 10 else 0}f}"
        for taken, ended in zip(times["seconds"], times["ended"], strict=True)
    ]
    wide = times.assign(shown=shown).pivot(index="Samples", columns="tool", values="shown")
    return wide.reindex(columns=list(LOOKS)).rename(columns=lambda tool: f"`{tool}`" if "." in tool else tool)


def figure(times, n_genes):
    page = Figure(figsize=(6, 3.6), layout="constrained")
    ax = page.subplots()
    for tool, own in times[times["ended"]].groupby("tool", sort=False):
        color, marker = LOOKS[tool]
        ax.loglog(own["Samples"], own["seconds"], color=color, marker=marker, label=tool)
    sizes = sorted(set(times["Samples"]))
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="y", which="minor", labelleft=False)
    ax.set(xlabel=f"Samples, each of {n_genes:,} genes", ylabel="Seconds on one core")
    ax.grid(axis="y", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    page.legend(loc="outside right center", frameon=False, reverse=True)
    return page


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=SAMPLES)
    parser.add_argument("--genes", type=int, default=N_GENES)
    parser.add_argument("--budget", type=float, default=BUDGET, help="seconds")
    parser.add_argument("--root", type=Path, default=HERE.parents[1], help="the folder that holds docs/")
    arguments = parser.parse_args()
    sys.path.insert(0, str(HERE.parent))
    os.environ["TQDM_DISABLE"] = "1"
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        times = measure(arguments.samples, arguments.genes, arguments.budget)
    tools = " and ".join(f"{name} {version(name)}" for name in ("edgepython", "pydeseq2"))
    picture = "![Seconds against the number of samples, a line for each tool](figures/speed.png)"
    note = f"{picture}\n\nEach sample has {arguments.genes:,} genes. {machine()} The other tools were {tools}."
    importlib.import_module("studies.tables").write_table("speed", table(times), note=note, root=arguments.root)
    figure(times, arguments.genes).savefig(arguments.root / "docs/figures/speed.png", dpi=130)


if __name__ == "__main__":
    main()
