"""The manual's figures, and how often `pl.controls` marks a sound control."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

import ruv_sc
from ruv_sc import pl, tl
from ruv_sc.pl._style import BLUE, RED
from ruv_sc.sim._truth import centred

import shared_data
from studies.tables import write_table

DOCS = Path(__file__).resolve().parents[2] / "docs"
N_SETS = 100
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each picture that follows a block of code in the page is what that block draws."""
    names = {}
    for code, picture in _EXAMPLE.findall((DOCS / page).read_text("utf-8")):
        exec(code, names)
        if picture:
            pyplot.savefig(DOCS / picture, dpi=90)
        pyplot.close("all")


def idea():
    """The picture of docs/controls.md: one hidden factor, as the controls show it, and two genes against it."""
    adata = ruv_sc.datasets.simulated(n_samples=24, n_factors=2, confounding=0.7)  # the first is the depth
    tl.ruv2(adata, "~ group", transform="counts", n_factors=1)
    factor, in_b = adata.obsm["X_ruv2"][:, 0], (adata.obs["group"] == "b").to_numpy()
    factor = factor * np.sign(factor[in_b].mean() - factor.mean())
    y = centred(adata.X)
    y -= y.mean(axis=0)
    slope, effect = np.linalg.lstsq(np.c_[factor, in_b, np.ones(len(y))], y)[0][:2]
    gap, truth, control = y[in_b].mean(axis=0) - y[~in_b].mean(axis=0), adata.var["true_log_fc"], adata.var["control"]
    clear = adata.X.mean(axis=0) > 200

    figure = Figure((10.5, 3.4), layout="constrained")
    heat, false, hidden = figure.subplots(1, 3)
    order, shown = np.argsort(factor), np.flatnonzero(control & clear)
    heat.imshow(y[np.ix_(order, shown[np.argsort(slope[shown])])].T, cmap="PuOr_r", vmin=-1, vmax=1, aspect="auto")
    heat.scatter(range(len(y)), np.full(len(y), -2), c=np.where(in_b[order], RED, BLUE), s=22, clip_on=False)
    heat.set(xticks=[], yticks=[], xlabel="samples, in the order of the factor", ylabel="control genes")
    heat.set_title("1. The controls reveal a hidden factor", fontsize="medium")
    heat.set_frame_on(False)
    false_hit = np.where(clear & (truth == 0) & ~control, gap, -np.inf).argmax()
    hidden_hit = np.where(clear & (truth.abs() > 0.5), np.abs(gap), np.inf).argmin()
    for ax, gene, title in ((false, false_hit, "2. A false difference"), (hidden, hidden_hit, "3. A hidden effect")):
        for rows, color, label in ((~in_b, BLUE, "untreated"), (in_b, RED, "treated")):
            ax.scatter(factor[rows], y[rows, gene], color=color, s=22, label=label)
            ax.axline((factor[rows].mean(), y[rows, gene].mean()), slope=slope[gene], color=color, linewidth=1)
        gaps = f"means differ by {abs(gap[gene]):.1f}, lines by {abs(effect[gene]):.1f}"
        ax.set_title(f"{title}\n{gaps}", fontsize="medium")
        ax.set(xlabel="hidden factor", ylabel="log2 expression of one gene")
        ax.spines[["top", "right"]].set_visible(False)
    false.legend(frameon=False)
    figure.savefig(DOCS / "figures" / "idea.png", dpi=90)


def two_answers():
    """The picture of docs/results.md: patients lie further along a factor in which all samples vary."""
    rng, ill = np.random.default_rng(0), np.arange(30) >= 15
    factor = rng.normal(2 * ill, 0.7)
    figure = Figure((8.6, 3.3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for ax, beyond, title in zip(panels, (0, 1.2), ("Follows the factor", "Differs beyond it"), strict=True):
        y = 0.5 * factor + beyond * ill + rng.normal(0, 0.15, len(ill))
        slope, specific = np.linalg.lstsq(np.c_[factor, ill, np.ones(len(y))], y)[0][:2]
        for rows, color, label in ((~ill, BLUE, "controls"), (ill, RED, "patients")):
            ax.scatter(factor[rows], y[rows], color=color, s=22, label=label)
            ax.axline((factor[rows].mean(), y[rows].mean()), slope=slope, color=color, linewidth=1)
        total = y[ill].mean() - y[~ill].mean()
        gaps = f"total, between the means: {total:.1f}\nspecific, between the lines: {abs(specific):.1f}"
        ax.text(0.03, 0.97, gaps, transform=ax.transAxes, va="top")
        ax.set(title=title, xlabel="hidden factor, such as inflammation", ylim=(-1.2, 4))
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("log2 expression of one gene")
    panels[0].legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "figures" / "answers.png", dpi=90)


def spike_ins():
    adata = shared_data.bulk("seqc")
    adata = adata[adata.obs["group"].isin(["A", "B"]), adata.X.mean(axis=0) >= 5].copy()
    ruv_sc.pp.flag_controls(adata, "ercc")
    tl.ruv4(adata, "~ group", transform="counts")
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
            adata = tl.ruv4(make(seed), "~ group", transform="counts", n_jobs=1, copy=True)
            marked.append(int(re.search(r"(\d+) of 100", pl.controls(adata, ax=ax).get_title())[1]))
        rows.append((name, f"{np.mean(np.array(marked) > 0):.0%}", f"{np.mean(marked):.1f}"))
    table = pd.DataFrame(rows, columns=["Data", "Data sets with a mark", "Controls marked, of 100"])
    write_table("controls_false_marks", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    examples("controls.md")
    examples("plots.md")
    idea()
    two_answers()
    spike_ins()
    false_marks()
