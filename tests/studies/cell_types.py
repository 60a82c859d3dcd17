"""Borrowing, sharing and differences between cell types, on real pseudobulk. Writes its tables.

Donors are dealt into two arms at random, and effects are added by thinning. `python tests/studies/cell_types.py 10`
makes ten data sets of each kind; with a second argument, that file keeps the scores, and a later run goes on from it.
"""

import os
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import ruv_sc

from cell_type_problems import problem
from pseudobulk_data import kang
from studies.tables import ROOT, write_table

# The study, its donors, the share of samples that is left out, and the effects' SD. The heart has few counts.
SETTINGS = {
    "Blood, 6 donors": ("zhao_covid_pbmc", 6, 0, 1),
    "Blood, 10 donors": ("zhao_covid_pbmc", 10, 0, 1),
    "Blood, 16 donors": ("zhao_covid_pbmc", 16, 0, 1),
    "Blood, 10 donors, a fifth of the samples lost": ("zhao_covid_pbmc", 10, 0.2, 1),
    "Heart, 6 donors": ("kuppe_heart", 6, 0, 2),
    "Heart, 10 donors": ("kuppe_heart", 10, 0, 2),
}
KINDS = {
    "null": ("null", {}),
    "separate": ("separate", {}),
    "same": ("same", {}),
    "one": ("one", {"share": 0.3}),
    "large": ("same", {"sd": 2.5}),
}
GENES, FIRST_SEED = 2500, 100


def discoveries(adata):
    called, real = adata.varm["de_padj"] < 0.1, adata.varm["truth"] != 0
    fdr = (called & ~real).sum(axis=0) / np.maximum(called.sum(axis=0), 1)
    return {"true": (called & real).sum(), "fdr": fdr.sum(), "types": called.shape[1]}


def signs(adata, across):
    ruv_sc.tl.shrink(adata, across=across, n_jobs=1)
    called = (adata.varm["de_svalue"] < 0.05) & ~adata.var["control"].to_numpy()[:, None]
    right = called & (adata.varm["de_shrunk"] * adata.varm["truth"] > 0)
    found = {"right": right.sum(), "wrong": (called & ~right).sum(), "sex": called[adata.var["sex"]].sum()}
    return {f"{'shared' if across else 'alone'}_{name}": count for name, count in found.items()}


def differences(adata):
    size, types = np.abs(adata.varm["truth"][:, 0]), adata.uns["de"]["tests"]["group"]
    found = {}
    for name, groups in (("all", None), ("two", types[:2])):
        p = ruv_sc.get.group_differences(adata, groups=groups, n_jobs=1)["p_value"].to_numpy()
        for genes, own in {"none": size == 0, "some": size > 0, "large": size > 2}.items():
            found |= {f"{name}_{genes}_low": (p[own] < 0.05).sum(), f"{name}_{genes}": np.isfinite(p[own]).sum()}
    return found


def scores(setting, kind, seed):
    (name, donors, lacking, sd), (pattern, options) = SETTINGS[setting], KINDS[kind]
    adata = problem(name, donors, pattern, FIRST_SEED + seed, genes=GENES, lacking=lacking, **{"sd": sd} | options)
    for borrow in (False, True) if kind in ("null", "separate", "same") else (False,):
        shared = {"groupby": "cell_type", "mask_var": "expressed", "transform": "counts", "n_jobs": 1}
        ruv_sc.tl.ruv_adaptive(adata, "~ arm", borrow=borrow, key_added="de", **shared)
        row = {"setting": setting, "kind": kind, "seed": seed, "borrow": borrow} | discoveries(adata)
        if kind in ("null", "same", "one"):
            row |= signs(adata, "groups") | ({} if borrow else signs(adata, None))
        yield row | (differences(adata) if kind in ("same", "large") else {})


def collect(replicates, kept):
    rows = pd.read_csv(kept, na_values="", keep_default_na=False).to_dict("records") if kept and kept.exists() else []
    done = {(row["seed"], row["setting"], row["kind"]) for row in rows}
    for seed, setting, kind in product(range(replicates), SETTINGS, KINDS):
        if (seed, setting, kind) not in done:
            rows += scores(setting, kind, seed)
            if kept:
                pd.DataFrame(rows).to_csv(kept, index=False)
    table = pd.DataFrame(rows)
    return table[table["seed"] < replicates]


def write_tables(table, replicates):
    sums = table.groupby(["kind", "borrow", "setting"]).sum()

    def of(kind, borrow=False):
        return sums.loc[kind, borrow].loc[list(SETTINGS)].rename_axis("Data")

    def percent(part, whole):
        return (part / whole.clip(lower=1)).map("{:.1%}".format)

    def wrong(own, how):
        return percent(own[f"{how}_wrong"], own[f"{how}_wrong"] + own[f"{how}_right"])

    def both(alone, together):
        return alone.astype(str) + " / " + together.astype(str)

    def fdr(kind):
        return both(*((of(kind, b)["fdr"] / of(kind, b)["types"]).map("{:.3f}".format) for b in (False, True)))

    note = f"{replicates} data sets for each figure."
    gain = of("separate", True)["true"] / of("separate")["true"]
    columns = {"True discoveries, times": gain.map("{:.2f}".format), "FDR": fdr("separate")}
    write_table("borrowing", pd.DataFrame(columns | {"Null cell types with a call": fdr("null")}), note=note)

    same, one, null = of("same"), of("one"), of("null")
    columns = {
        "Same effects: right signs, times": (same["shared_right"] / same["alone_right"]).map("{:.2f}".format),
        "Wrong": both(wrong(same, "alone"), wrong(same, "shared")),
        "Wrong, after borrowing": wrong(of("same", True), "shared"),
        "One cell type: right signs, times": (one["shared_right"] / one["alone_right"]).map("{:.2f}".format),
        "Wrong there": both(wrong(one, "alone"), wrong(one, "shared")),
        "Null: calls": both(null["alone_wrong"].astype(int), null["shared_wrong"].astype(int)),
        "Of sex genes": both(null["alone_sex"].astype(int), null["shared_sex"].astype(int)),
    }
    write_table("sharing", pd.DataFrame(columns), note=note)

    def low(own, genes):
        return both(*(percent(own[f"{test}_{genes}_low"], own[f"{test}_{genes}"]) for test in ("all", "two")))

    columns = {
        "No effect": low(same, "none"),
        "No effect, after borrowing": low(of("same", True), "none"),
        "Equal effects": low(same, "some"),
        "Equal, over fourfold": low(of("large"), "large"),
    }
    write_table("differences", pd.DataFrame(columns), note=note)


def draw_interferon():
    bulk, design = kang(), "~ donor + condition"
    ruv_sc.pp.filter_expressed(bulk, design, groupby="cell_type", min_count=3)
    ruv_sc.tl.ruv_adaptive(bulk, design, groupby="cell_type", transform="counts", mask_var="expressed", borrow=True)
    ruv_sc.tl.shrink(bulk, across="groups")
    ruv_sc.pl.effects(bulk, genes=24)[0].figure.savefig(ROOT / "docs/figures/effects.png", dpi=90)


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    write_tables(collect(count, Path(sys.argv[2]) if sys.argv[2:] else None), count)
    draw_interferon()
