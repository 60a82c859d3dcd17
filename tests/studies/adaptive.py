"""How accurate is tl.ruv_adaptive? Writes its tables. Arguments name the parts to run."""

import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import ruv_sc

from shared_data import bulk, islets
from studies.tables import write_table

SEED, REPLICATES = 52_001, 20
GRID = {"n_samples": [6, 10, 20, 40], "n_controls": [10, 100], "effect_share": [0, 0.1, 0.5]}
CONFOUNDED = GRID | {"confounding": 0.8, "factor": 2, "effect_share": [0.1, 0.5], "n_controls": 10}
HARDER = {
    "One-sided effects": GRID | {"effects": "up", "effect_share": [0.1, 0.5], "n_controls": 10},
    "Confounded groups": CONFOUNDED,
    "Confounded, 100 controls": CONFOUNDED | {"n_controls": 100},
    "Confounded, the specific answer": CONFOUNDED | {"effect": "specific"},
    "Paired design": GRID | {"paired": True, "effect_share": [0.1, 0.5], "n_controls": 10},
    "All expressed genes": {"n_genes": None, "n_samples": [6, 20], "effect_share": [0.1, 0.5], "n_controls": 100},
}


def good_yeast():
    yeast = bulk("yeast48")
    return yeast[~yeast.obs["bad_replicate"]].copy()


def tissues():
    yeast = good_yeast()
    return [bulk("gtex_muscle"), yeast[yeast.obs["genotype"] == "WT"].copy(), bulk("fadista_islets")]


def study(sources, effect="total", **options):
    methods = {effect: partial(ruv_sc.tl.ruv_adaptive, effect=effect)}
    options |= {"n_replicates": REPLICATES, "fdr": 0.1, "n_jobs": 1}
    runs = [ruv_sc.sim.study(adata, methods, rng=SEED + i, **options) for i, adata in enumerate(sources)]
    table = pd.concat(runs, ignore_index=True)
    assert (table["status"] == "ok").all()
    return table


def summary(table):
    """Means in the units of the docs page; the false discovery rate comes with its standard error."""
    return {
        "Data sets": len(table),
        "AUC": f"{table['auc'].mean():.3f}".replace("nan", ""),
        "Coverage": f"{table['coverage'].mean():.3f}",
        "Under 0.90": f"{(table['coverage'] < 0.9).mean():.1%}",
        "Over 0.975": f"{(table['coverage'] > 0.975).mean():.1%}",
        "FDR": f"{table['fdp'].mean():.3f} ± {table['fdp'].sem():.3f}",
        "Power": f"{table['power'].mean():.2f}".replace("nan", ""),
    }


def paper():
    table = study(tissues(), **GRID)
    yield {"Scenarios": "All"} | summary(table)
    yield {"Scenarios": "All, the specific answer"} | summary(study(tissues(), "specific", **GRID))
    labels = {"effect_share": "{:.0%} of genes changed", "n_samples": "{} samples", "n_controls": "{} controls"}
    for column, label in labels.items():
        for value, part in table.groupby(column):
            yield {"Scenarios": label.format(value)} | summary(part)


def harder():
    sources = tissues()
    for name, options in HARDER.items():
        table = study(sources, **options)
        yield {"Scenarios": name} | summary(table)
        yield {"Scenarios": "… with 50% changed"} | summary(table[table["effect_share"] == 0.5])


def results(method, adata, design, **options):
    getattr(ruv_sc.tl, method)(adata, design, n_jobs=1, **options)
    return ruv_sc.get.results(adata, method)


def dense():
    """Mutant against wild type. The truth comes from the replicates that were not drawn."""
    yeast = good_yeast()
    yeast = yeast[:, np.median(yeast.X, axis=0) >= 50].copy()
    logs = np.log2(yeast.X + 1)
    logs -= np.median(logs, axis=1, keepdims=True)
    yeast.obs["mutant"] = yeast.obs["genotype"] != "WT"
    for n, m in product([3, 6, 12], [20, 200]):
        rng, scores = np.random.default_rng([SEED, n, m]), []
        for _ in range(REPLICATES):
            wild, mutant = (rng.permutation(np.flatnonzero(yeast.obs["mutant"] == value)) for value in (False, True))
            truth = logs[mutant[n:]].mean(axis=0) - logs[wild[n:]].mean(axis=0)
            control = np.isin(np.arange(len(truth)), rng.choice(np.abs(truth).argsort()[:400], m, replace=False))
            adata = yeast[np.r_[wild[:n], mutant[:n]]].copy()
            adata.var["control"], truth = control, truth[~control]
            ours, ruvb = (results(name, adata, "~ mutant")["log_fc"][~control] for name in ("ruv_adaptive", "ruvb"))
            errors = [np.sqrt(np.mean((estimate - truth) ** 2)) for estimate in (ours, ruvb)]
            scores.append([*errors, np.polyfit(truth, ours, 1)[0]])
        error, rival, slope = np.mean(scores, axis=0)
        figures = {"Error": error, "RUVB's error": rival, "Ratio": error / rival, "Slope on the truth": slope}
        yield {"Per group": n, "Controls": m} | {name: f"{value:.3f}" for name, value in figures.items()}


def shift():
    """Every gene but the controls falls by the same amount."""
    sources = [ruv_sc.sim.thin(adata, effect_share=0) for adata in tissues()]
    for size, m in product([0.25, 1], [10, 100]):
        rng, found = np.random.default_rng([SEED, int(4 * size), m]), []
        for source, _ in product(sources, range(REPLICATES)):
            options = {"effect_share": 1 - m / source.n_vars, "effects": lambda _, n, size=size: np.full(n, -size)}
            adata = ruv_sc.sim.thin(source, n_samples=6, n_controls=m, rng=rng, **options)
            found.append(results("ruv_adaptive", adata, "~ group").query("~is_control")["log_fc"].mean())
        yield {
            "True shift": -size,
            "Controls": m,
            "Mean estimate": f"{np.mean(found):.2f}",
            "SD": f"{np.std(found):.2f}",
        }


def sizes():
    for n_samples, n_genes, replicates in [(20, 300, 60), (500, 300, 60), (500, 15_000, 6), (2000, 15_000, 3)]:
        rng, scores = np.random.default_rng([SEED, n_samples, n_genes]), []
        for _ in range(replicates):
            options = {"n_samples": n_samples, "n_genes": n_genes, "n_controls": n_genes // 15, "n_factors": 10}
            adata = ruv_sc.datasets.simulated(**options, rng=rng)
            table = results(
                "ruv_adaptive", adata, "~ group", transform="counts", effect="specific" if n_genes < 1000 else "total"
            )
            tested = ~adata.var["control"].to_numpy()
            table, truth = table[tested], adata.var["true_log_fc"].to_numpy()[tested]
            called = (table["adj_p_value"] < 0.1).to_numpy()
            covered = (table["ci_low"] < truth) & (truth < table["ci_high"])
            fdp = (called & (truth == 0)).sum() / max(called.sum(), 1)
            scores.append({"coverage": covered.mean(), "fdp": fdp, "power": called[truth != 0].mean(), "auc": np.nan})
        figures = summary(pd.DataFrame(scores))
        yield {"Samples": n_samples, "Genes": n_genes} | {name: figures[name] for name in figures if name != "AUC"}


def sex():
    adata = islets()
    for method in ("ruv_adaptive", "ruvb", "ols"):
        table = results(method, adata, "~ sex")[~adata.var["control"].to_numpy()]
        known = adata.var["sex_gene"].to_numpy()[table.sort_values("p_value").index]
        yield {"Method": method} | {f"Top {k}": known[:k].sum() for k in (20, 50, 100)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    for part in (paper, harder, dense, shift, sizes, sex):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            write_table(f"adaptive {part.__name__}", list(part()))
