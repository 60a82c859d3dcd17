"""The figures of docs/diagnostics.md and the README, and how often `pl.controls` marks a sound control."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ruv_sc
from ruv_sc import pl, tl

import shared_data
from studies.tables import write_table

DOCS = Path(__file__).resolve().parents[2] / "docs"
N_SETS = 100


def overview():
    adata, figure = ruv_sc.datasets.simulated(), Figure((13, 10.5), layout="constrained")
    tl.ols(adata, "~ group")
    tl.ruvb(adata, "~ group")
    axes = [part.subplots() for part in figure.subfigures(3, 3).ravel()]
    pl.pvalue_histogram(adata, ["ols", "ruvb"], ax=axes[:2])
    pl.volcano(adata, "ruvb", label=4, ax=axes[2])
    pl.controls(adata, "ruvb", ax=axes[3])
    pl.factor_sweep(tl.sweep_factors(adata, "~ group", n_factors=range(8)), ax=axes[4])
    pl.convergence(adata, "ruvb", ax=axes[5])
    pl.factors(adata, "ruvb", ax=axes[6])
    pl.rle(adata, "ruvb", ax=axes[7:])
    figure.savefig(DOCS / "figures" / "diagnostics.png", dpi=80)


def readme():
    adata = ruv_sc.datasets.simulated()
    tl.ols(adata, "~ age + group")
    tl.ruvb(adata, "~ age + group")
    pl.pvalue_histogram(adata, ["ols", "ruvb"])[0].figure.savefig(DOCS / "figures" / "readme.png", dpi=90)


def spike_ins():
    adata = shared_data.bulk("seqc")
    adata = adata[adata.obs["group"].isin(["A", "B"]), adata.X.mean(axis=0) >= 5].copy()
    ruv_sc.pp.flag_controls(adata, "ercc")
    tl.ruv4(adata, "~ group")
    pl.controls(adata).figure.savefig(DOCS / "figures" / "controls_seqc.png", dpi=100)


def false_marks():
    muscle = shared_data.top_genes(shared_data.bulk("gtex_muscle"))

    def split(n, seed):
        rng = np.random.default_rng(seed)
        adata = muscle[rng.choice(muscle.n_obs, n, replace=False)].copy()
        adata.obs["group"], adata.var["control"] = np.arange(n) % 2, rng.permutation(adata.n_vars) < 100
        return adata

    cases = {f"GTEx muscle, {n} samples split at random": lambda seed, n=n: split(n, seed) for n in (6, 20, 40)}
    for rho in (0.5, 0.9):
        name = f"Simulated, 20 samples, confounding {rho}"
        cases[name] = lambda seed, rho=rho: ruv_sc.datasets.simulated(confounding=rho, rng=seed)
    rows = []
    for name, make in cases.items():
        ax, marked = Figure().subplots(), []
        for seed in range(N_SETS):
            adata = tl.ruv4(make(seed), "~ group", n_jobs=1, copy=True)
            marked.append(int(re.search(r"(\d+) of 100", pl.controls(adata, ax=ax).get_title())[1]))
        rows.append((name, f"{np.mean(np.array(marked) > 0):.0%}", f"{np.mean(marked):.1f}"))
    table = pd.DataFrame(rows, columns=["Data", "Data sets with a mark", "Controls marked, of 100"])
    write_table("controls_false_marks", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    overview()
    readme()
    spike_ins()
    false_marks()
