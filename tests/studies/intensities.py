"""Intensities with missing values: `python tests/studies/intensities.py [spiked] [null] [trend] [replicates]`.

With a number of replicates it prints its tables; otherwise it writes them into the manual.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ruv_sc

from intensity_data import knocked_out, real, two_groups
from studies.tables import markdown, write_table

METHODS = {"ols": "Least squares", "ruv_adaptive": "Adaptive"}
LOSSES = {
    "10%": {"share": 0.1},
    "40%": {"share": 0.4},
    "25%, one group half as much": {"share": 0.25, "lighter": 1},
    "The same, a sharp limit": {"share": 0.25, "lighter": 1, "width": 0.02},
}
REPLICATES, FEATURES = 40, 1200


def limma(adata, column, how):
    """Fold changes, p-values and adjusted ones, each features × the levels after the first."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "values.tsv"), adata.X.T)
        Path(folder, "levels.txt").write_text("\n".join(adata.obs[column]) + "\n")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, how], check=True)
        return np.split(pd.read_csv(Path(folder, "limma.tsv"), sep=" ").to_numpy(), 3, axis=1)


def ours(method, adata, column, **options):
    getattr(ruv_sc.tl, method)(adata, column, transform="log_intensities", **options)
    return [adata.varm[f"{method}_{name}"] for name in ("coef", "pvalue", "padj")]


def spiked(_):
    """E. coli proteins rise from level to level, and human ones are constant."""
    adata = real("ecoli_spikein_lfq")
    ecoli, truth = adata.var["ecoli"].to_numpy(), np.log2(np.unique(adata.obs["percent"])[1:] / 3)
    observed = ~np.isnan(adata.X[(adata.obs["condition"] == "a").to_numpy()]).all(axis=0)
    answers = {"limma, median-normalised": limma(adata, "condition", "median")}
    answers |= {label: ours(method, adata, "condition") for method, label in METHODS.items()}
    for label, (coef, _, adjusted) in answers.items():
        called = adjusted < 0.05
        figures = {
            "E. coli proteins called": (called[ecoli].sum(axis=0), "d"),
            "With the right sign": ((called & (coef > 0))[ecoli].sum(axis=0), "d"),
            "Human share of calls": (called[~ecoli].sum(axis=0) / called.sum(axis=0), ".0%"),
            "log2 fold change over the truth": (np.nanmedian(coef[ecoli & observed], axis=0) / truth, ".2f"),
        }
        yield {"Method": label} | {
            name: ", ".join(format(x, form) for x in own) for name, (own, form) in figures.items()
        }


def null(replicates):
    """Random halves of real samples. The same features, before they lost any values, are the yardstick."""
    proteins, arrays = real("ecoli_spikein_lfq"), real("tgfb_arrays")
    human = proteins.X[:, ~proteins.var["ecoli"].to_numpy() & ~np.isnan(proteins.X).any(axis=0)]
    untreated = arrays.X[(arrays.obs["treatment"] == "Ctrl").to_numpy()]
    for name, y, n in [
        ("Human proteins", human, 6),
        ("Human proteins", human, 20),
        ("Arrays of ten studies", untreated, 20),
    ]:
        found = {(loss, method): [] for loss in LOSSES for method in METHODS}
        for seed in range(replicates):
            random = np.random.default_rng(seed)
            whole = two_groups(y[random.permutation(len(y))[:n]][:, random.permutation(y.shape[1])[:FEATURES]])
            before = {method: ours(method, whole, "group")[1][:, 0] for method in METHODS}
            for loss, options in LOSSES.items():
                adata = knocked_out(whole, **options, rng=seed)
                for method in METHODS:
                    after = ours(method, adata, "group")[1][:, 0]
                    own = pd.DataFrame(
                        {"gaps": np.isnan(adata.X).any(axis=0), "before": before[method], "after": after}
                    )
                    found[loss, method].append(own.dropna())
        for loss in LOSSES:
            row = {"Data": f"{name}, {n // 2} + {n // 2}", "Missing": loss}
            for method, label in METHODS.items():
                shares = pd.concat(found[loss, method]).groupby("gaps").agg(lambda p: 100 * (p < 0.05).mean())
                for kind, (_, own) in zip(("complete", "incomplete"), shares.iterrows(), strict=True):
                    row[f"{label}: {kind}"] = f"{own['after']:.1f} ({own['before']:.1f})"
            yield row


def trend(_):
    """Complete values, not normalised, against limma with a trend."""
    for name, column in [
        ("tgfb_arrays", "treatment"),
        ("ecoli_spikein_lfq", "condition"),
        ("metabolomics_uv", "group"),
    ]:
        adata = real(name)
        adata = adata[:, ~np.isnan(adata.X).any(axis=0)].copy()
        adata.obs["one"] = 1.0
        own, theirs = ours("ols", adata, column, size_factors="one", controls=False), limma(adata, column, "trend")
        gaps = np.abs(own[0] - theirs[0]).max(), np.abs(np.log((own[1] + 1e-300) / (theirs[1] + 1e-300))).max()
        yield {"Data": name, "Largest gap in log2 fold change": f"{gaps[0]:.0e}", "In log p": f"{gaps[1]:.0e}"}


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for part in [part for part in (spiked, null, trend) if part.__name__ in sys.argv] or (spiked, null, trend):
        with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
            table = pd.DataFrame(part(*numbers or [REPLICATES]))
        print(markdown(table)) if numbers else write_table(f"intensities_{part.__name__}", table)
