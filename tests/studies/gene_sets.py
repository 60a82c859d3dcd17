"""Are the tests of gene sets calibrated, and do they agree with limma's fry? Writes its tables.

Arguments name the parts to run.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import ruv_sc

import shared_data
from studies import cohort_problems, count_problems
from studies.tables import write_table

SEEDS = range(3000, 3008)  # none was used in development
COHORTS = [(name, n) for name in cohort_problems.TESTED for n in (3, 6, 10)]
PSEUDOBULK = [(name, n) for name in count_problems.SOURCES for n in (3, 6)]
FDR = 0.05


def hallmark():
    lines = shared_data.shared("data/gene_lists/hallmark.gmt").read_text("utf-8").splitlines()
    return {name: genes for name, _, *genes in (line.split("\t") for line in lines)}


def null_split(name, n, seed):
    """Patients of one kind, or one cell type's donors, dealt into two groups of `n`."""
    if name in cohort_problems.TESTED:
        return cohort_problems.one_kind(name, n, seed).adata()
    real, rng = count_problems.one_cell_type(*count_problems.SOURCES[name]), count_problems.stream(name, n, seed)
    real = real[rng.choice(len(real), min(2 * n, len(real)), replace=False)]
    group = np.arange(len(real)) % 2
    counts = pd.DataFrame(real, columns=count_problems.gene_names(name)).rename(index=str)
    return ad.AnnData(cohort_problems.expressed(counts, group), obs=pd.DataFrame({"group": group}, counts.index))


def of_run(adata, sets):
    out = ruv_sc.run(adata, "~ group", min_count=1e-9, n_jobs=1, quiet=True)
    return {"Total": ruv_sc.get.gene_sets(out, sets, "de"), "Specific": ruv_sc.get.gene_sets(out, sets, "specific")}


def of_other_fits(adata, sets):
    """The last two rest on housekeeping genes."""
    ruv_sc.tl.ols(adata, "~ group", transform="counts")
    adata.var["control"] = adata.var_names.isin(shared_data.gene_list("hrt_atlas_human"))
    ruv_sc.tl.ruv_adaptive(adata, "~ group", transform="counts", n_jobs=1)
    ruv_sc.tl.ruv4(adata, "~ group", transform="counts", n_jobs=1)
    keys = {"Least squares": "ols", "Adaptive, with controls": "ruv_adaptive", "RUV4": "ruv4"}
    return {name: ruv_sc.get.gene_sets(adata, sets, key) for name, key in keys.items()}


def _null(answers, name, n, seed):
    with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
        tables = answers(null_split(name, n, seed), hallmark())
    about = {"Data": "Cohorts" if name in cohort_problems.TESTED else "Pseudobulk", "name": name, "n": n}
    return [
        about | {"fit": fit, "any": (table["adj_p_value"] < FDR).any(), "under": (table["p_value"] < 0.05).mean()}
        for fit, table in tables.items()
    ]


def null(table, answers, seeds):
    cases = [(answers, *case, seed) for case in COHORTS + PSEUDOBULK for seed in seeds]
    scores = pd.DataFrame([row for rows in Parallel(-1)(delayed(_null)(*case) for case in cases) for row in rows])
    means = scores.groupby(["fit", "Data"], sort=False)[["any", "under"]].mean().unstack().map("{:.1%}".format)
    words = {"any": "splits with a call", "under": "p-values under 0.05"}
    means.columns = [f"{data}: {words[figure]}" for figure, data in means.columns]
    note = f"{len(COHORTS) * len(seeds)} splits of cohorts and {len(PSEUDOBULK) * len(seeds)} of pseudobulk."
    write_table(table, means.rename_axis("Fit"), note=note)


def fry(problem, sets):
    """limma's signed p-values, as normal scores."""
    places = [1 + np.flatnonzero(problem.counts.columns.isin(genes)) for genes in sets.values()]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "counts.f64").write_bytes(problem.counts.to_numpy(float).T.tobytes())
        Path(folder, "sets.txt").write_text("".join(" ".join(map(str, own)) + "\n" for own in places))
        np.savetxt(Path(folder, "design.tsv"), problem.matrix)
        subprocess.run(["Rscript", Path(__file__).with_name("fry.R"), folder], check=True)
        table = pd.read_csv(Path(folder, "fry.tsv"), sep="\t")
    return pd.Series(np.where(table["Direction"] == "Up", 1, -1) * stats.norm.isf(table["PValue"] / 2), list(sets))


def _scores(table):
    return pd.Series((np.sign(table["stat"]) * stats.norm.isf(table["p_value"] / 2)).to_numpy(), table["set"])


def agreement():
    sets, rows = hallmark(), []
    for name in cohort_problems.TESTED:
        counts, obs = cohort_problems.cohort(name)
        problem = cohort_problems.Problem(cohort_problems.expressed(counts, obs["group"].to_numpy()), obs, None)
        adata, theirs = problem.adata(), fry(problem, sets)
        with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
            ruv_sc.tl.ols(adata, problem.design, transform="counts")
            out = ruv_sc.run(problem.adata(), problem.design, min_count=1e-9, quiet=True)
        plain, ours = (_scores(ruv_sc.get.gene_sets(own, sets)) for own in (adata, out))
        row = {"Cohort": f"`{name}`", "Least squares": theirs.corr(plain), "`run`": theirs.corr(ours)}
        for label, scores in (("fry", theirs), ("`run`", ours)):
            ranks = scores.abs().rank(ascending=False).filter(like="INTERFERON").sort_values()
            row[f"Ranks of the interferon responses: {label}"] = ", ".join(map("{:.0f}".format, ranks))
        rows.append(row)
    write_table("gene-sets-fry", rows)


if __name__ == "__main__":
    PARTS = {
        "null": lambda: null("gene-sets-null", of_run, SEEDS),
        "others": lambda: null("gene-sets-others", of_other_fits, SEEDS[:5]),
        "agreement": agreement,
    }
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
