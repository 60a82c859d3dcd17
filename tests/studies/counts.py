"""The count scale on real pseudobulk, beside R's edgeR, voom and DESeq2. Writes its tables.

It prints each target that it misses, and then exits with 1. Scores are saved in the folder that is the first argument,
and are not computed twice: delete its subfolder `ours` when the package has changed. The part `causarray` takes an hour
and needs `pip install ".[rivals]"`, so it runs only when it is named.
"""

import argparse
import json
import re
import sys
import warnings
from functools import partial
from itertools import islice, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats

import ruv_sc
from ruv_sc._methods import METHODS

from shared_data import bulk
from studies.count_problems import DONORS, SOURCES, b_cells, score, stream, two_groups
from studies.r_packages import NAMES
from studies.rivals import CAUSARRAY, in_r
from studies.tables import write_table

SEED, REPLICATES = 13_001, 20
NULL_REPLICATES = 42  # with 12 scenarios, over 500 data sets
DESEQ2_SETS, CAUSARRAY_SETS = 60, 141  # they are slow
PAPER_REPLICATES = 10  # of 24 scenarios
ADAPTIVE, RUVB = "`ruv_adaptive`", '`ruvb`, `calibrate="empirical"`'


def ours(method, problem, **options):
    adata = ad.AnnData(problem.counts, obs=problem.obs.astype(str))
    adata.var["control"] = problem.control
    getattr(ruv_sc.tl, method)(adata, problem.design, **{"transform": "counts", "n_jobs": 1} | options)
    table = ruv_sc.get.results(adata)
    return table["log_fc"], table["p_value"], table["ci_low"], table["ci_high"]


BEST = {ADAPTIVE: partial(ours, "ruv_adaptive"), RUVB: partial(ours, "ruvb", calibrate="empirical")}
EVERY = {f"`{name}`": partial(ours, name) for name in METHODS if name != "ruvb"} | BEST
ON_LOG2 = {'`ruv_adaptive`, `transform="log2"`': partial(ours, "ruv_adaptive", transform="log2")}


def donors(setting, replicates=REPLICATES, **options):
    for replicate, source, n in product(range(replicates), SOURCES, DONORS):
        name = f"{SEED} {setting} {source} {n} {replicate}"
        yield name, two_groups(SOURCES[source], n, stream(name), **options)


def interferon(design):
    for replicate in range(REPLICATES):
        name = f"{SEED} {design} {replicate}"
        yield name, b_cells(design, stream(name))


def scores(problems, methods, folder):
    """A row for each method and data set."""
    rows = []
    for name, problem in problems:
        for label, method in methods.items():
            path = folder / ("" if label in CAUSARRAY else "ours") / re.sub(r'[`"]', "", f"{label} {name}.json")
            if not path.exists():
                path.write_text(json.dumps(score(problem, *method(problem))))
            rows.append({"method": label, "data": name} | json.loads(path.read_text()))
    return pd.DataFrame(rows).set_index(["method", "data"])


def scores_in_r(problems, tools):
    names, problems = zip(*problems, strict=True)
    rows = [
        {"method": NAMES[tool], "data": name} | score(problem, *answer)
        for tool in tools
        for name, problem, answer in zip(names, problems, in_r(tool, problems), strict=True)
    ]
    return pd.DataFrame(rows).set_index(["method", "data"])


def _with_error(values):
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def means(table):
    return table.groupby("method", sort=False).mean().assign(n=table.groupby("method").size())


def shown(table, columns):
    """`columns` has a heading and a format for each figure."""
    text = {heading: table[name].map(f"{{:{form}}}".format) for name, (heading, form) in columns.items()}
    return pd.DataFrame(text).rename_axis("Method")


def rivals(folder):
    slow = scores_in_r(islice(donors("sparse"), DESEQ2_SETS), ["deseq2"])
    theirs = pd.concat([scores_in_r(donors("sparse"), ["edger", "voom_weights"]), slow])
    table = pd.concat([scores(donors("sparse"), BEST | ON_LOG2, folder), theirs])
    mean, auc = means(table), table["auc"].unstack("method")
    behind = auc.rsub(auc[ADAPTIVE], axis=0)
    mean["behind"] = behind.drop(columns=ADAPTIVE).apply(_with_error).reindex(mean.index, fill_value="")
    mean["fdr_text"] = table["fdr"].unstack("method").apply(_with_error)
    columns = {
        "n": ("Data sets", "d"),
        "auc": ("AUC", ".3f"),
        "behind": ("Behind the first row", "s"),
        "power": ("Power", ".3f"),
        "fdr_text": ("FDR", "s"),
        "miscalibrated": ("Miscalibrated", ".0%"),
        "weak_slope": ("Slope, weak genes", ".2f"),
    }
    note = "Means, with standard errors after ±. Differences in AUC are taken on the same data sets."
    write_table("counts rivals", shown(mean, columns), note=note)
    yield "a higher AUC than every rival", (behind[theirs.index.unique("method")].mean() > 0).all()
    for label, power, fdr in [(ADAPTIVE, 0.2, 0.1), (RUVB, 0.18, 0.11)]:
        yield f"{label}: power at least {power}", mean.loc[label, "power"] >= power
        yield f"{label}: FDR at most {fdr}", mean.loc[label, "fdr"] <= fdr
    yield f"{RUVB}: at most 10% miscalibrated", mean.loc[RUVB, "miscalibrated"] <= 0.1


def causarray(folder):
    mean = means(scores(islice(donors("sparse"), CAUSARRAY_SETS), CAUSARRAY, folder))
    columns = {"n": ("Data sets", "d"), "auc": ("AUC", ".3f"), "power": ("Power", ".3f"), "fdr": ("FDR", ".3f")}
    write_table("counts causarray", shown(mean, columns | {"miscalibrated": ("Miscalibrated", ".0%")}))
    return ()


def slopes(folder):
    settings = {
        "Two groups": scores(donors("sparse"), EVERY, folder),
        "Pairs": scores(interferon("~ donor + group"), EVERY, folder),
        "Beside a strong covariate": scores(interferon("~ condition + group"), EVERY, folder),
        "Pairs and that covariate": scores(interferon("~ donor + condition + group"), EVERY, folder),
        "Large effects, `ruv_adaptive`": scores(donors("large", sd=2.5), {ADAPTIVE: EVERY[ADAPTIVE]}, folder),
    }
    rows = []
    for name, table in settings.items():
        mean = means(table)
        print(name, mean[["slope", "weak_slope"]].round(3), sep="\n")
        ranges = {
            heading: " to ".join(dict.fromkeys(f"{end:.2f}" for end in (mean[column].min(), mean[column].max())))
            for heading, column in [("Slope", "slope"), ("Slope, weak genes", "weak_slope")]
        }
        covered = mean.loc[ADAPTIVE, "true_covered"]
        rows.append({"Design": name, **ranges, "True effects that `ruv_adaptive` covers": f"{covered:.3f}"})
        yield f"{name}: slopes within 0.05 of 1", ((mean[["slope", "weak_slope"]] - 1).abs() <= 0.05).all(axis=None)
    yield "large effects: at least 0.93 covered", covered >= 0.93
    write_table("counts slopes", rows, note=f"The range over all {len(EVERY)} methods.")


def no_effects(folder):
    plain = scores(donors("null", NULL_REPLICATES, share=0), {ADAPTIVE: EVERY[ADAPTIVE]}, folder)
    deeper = scores(donors("deeper", share=0, depth_confounding=0.9), {ADAPTIVE: EVERY[ADAPTIVE]}, folder)
    # Every call is false, so a data set's FDR says whether it has one.
    columns = {
        "n": ("Data sets", "d"),
        "fdr": ("With a call", ".1%"),
        "null_p05_weak": ("p < 0.05, weak genes", ".1%"),
        "null_p05_strong": ("p < 0.05, strong genes", ".1%"),
    }
    tables = {"At random": shown(means(plain), columns), "By depth": shown(means(deeper), columns)}
    write_table("counts no effects", pd.concat(tables, names=["Groups"]))
    own = plain.loc[ADAPTIVE]
    excess = stats.binomtest(int(own["fdr"].sum()), len(own), 0.1, alternative="greater")
    yield "calls in no more than 10% of null data sets", excess.pvalue > 0.05
    yield "3.5% to 6.5% under 0.05", own[["null_p05_weak", "null_p05_strong"]].mean().between(0.035, 0.065).all()
    yield "at most 6.5% under 0.05 by depth", deeper.loc[ADAPTIVE, "null_p05"].mean() <= 0.065


def paper(folder):
    """The simulation of Gerard & Stephens (2017) on GTEx muscle."""
    methods = {
        "`ruvb`": "ruvb",
        RUVB: partial(ruv_sc.tl.ruvb, calibrate="empirical"),
        f'{RUVB}, `transform="counts"`': partial(ruv_sc.tl.ruvb, calibrate="empirical", transform="counts"),
    }
    grid = {"n_samples": [6, 10, 20, 40], "n_controls": [10, 100], "effect_share": [0, 0.1, 0.5]}
    if not (path := folder / "ours" / "paper.csv").exists():
        options = {"n_replicates": PAPER_REPLICATES, "rng": SEED, "n_jobs": 1}
        ruv_sc.sim.study(bulk("gtex_muscle"), methods, **options, **grid).to_csv(path)
    table = pd.read_csv(path)
    assert (table["status"] == "ok").all()
    table["miscalibrated"] = ~table["coverage"].between(0.9, 0.975)
    print(table.pivot_table("miscalibrated", ["effect_share", "n_controls"], "method").round(2))
    mean = table.groupby("method", sort=False)[["auc", "miscalibrated"]].mean()
    columns = {"auc": ("AUC", ".3f"), "miscalibrated": ("Miscalibrated", ".0%")}
    write_table("counts paper", shown(mean, columns), note=f"Means over {len(table) // len(methods)} data sets.")
    for label in list(methods)[1:]:
        yield f"{label}: at most 15% miscalibrated in the paper's simulation", mean.loc[label, "miscalibrated"] <= 0.15


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help="any of rivals, slopes, no_effects and paper (default: all)")
    arguments = parser.parse_args()
    parts = {part.__name__: part for part in (rivals, slopes, no_effects, paper)}
    (arguments.folder / "ours").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    with np.errstate(all="ignore"):
        targets = [
            target
            for name in arguments.parts or parts
            for target in (parts | {"causarray": causarray})[name](arguments.folder)
        ]
    missed = [name for name, met in targets if not met]
    print(*(f"Missed: {name}" for name in missed), sep="\n")
    sys.exit(bool(missed))
