"""Do the findings hold in other patients? Writes its tables. Arguments name the parts to run."""

import sys
import warnings
from dataclasses import replace
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import false_discovery_control

import ruv_sc

import shared_data
from studies import cohort_problems as problems
from studies import r_packages
from studies.tables import write_table

SEEDS = range(1000, 1006)  # none was used in development
ONE_KIND = {
    "tb_london": (3, 6, 12),
    "tb_southafrica": (3, 6, 12),
    "nafld_govaere": (3, 6, 12, 30),
    "hidradenitis": (3, 6, 10),
}


def both_answers(adata, design, **options):
    """The tables of `run`, in the order of the genes. They are all expressed, so it filters none."""
    with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
        out = ruv_sc.run(adata, design, min_count=1e-9, n_jobs=1, quiet=True, **options)
    return [ruv_sc.get.results(out, key, ranked=False) for key in ("de", "specific")]


def each(work, cases):
    return pd.DataFrame([row for rows in Parallel(-1)(delayed(work)(*case) for case in cases) for row in rows])


def _replication(study, n, seed):
    problem, rows = problems.replication(study, n, seed), []

    def add(method, log_fc, p_value, among=True):
        rows.append({"study": study, "n": n, "method": method} | problems.score(problem, log_fc, p_value, among))

    for method, table in zip(
        ("`run`", 'effect="specific"'), both_answers(problem.adata(), problem.design), strict=True
    ):
        add(method, table["log_fc"], table["p_value"])
    adata = problem.adata()
    adata.var["control"] = adata.var_names.isin(shared_data.gene_list("hrt_atlas_human"))
    with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
        ruv_sc.tl.ruv_adaptive(adata, problem.design, transform="counts", n_jobs=1)
    table, tested = ruv_sc.get.results(adata), ~adata.var["control"].to_numpy()
    add("housekeeping", table["log_fc"], table["p_value"], tested)
    for tool, name in r_packages.NAMES.items():
        [answer] = r_packages.answers(tool, [(problem.counts, problem.matrix)])
        add(name, *answer[:2])
        if tool == "edger":
            add("edgeR, other genes", *answer[:2], tested)
    return rows


def replication():
    scores = each(
        _replication, [(study, n, seed) for study, ns in problems.SIZES.items() for n in ns for seed in SEEDS]
    )
    means = scores.groupby(["method", "study", "n"], sort=False).mean()
    ours, edger = means.loc["`run`"], means.loc["edgeR"]
    by_size = pd.DataFrame(
        {
            "Confirmed, edgeR": edger["confirmed"].map("{:.1%}".format),
            "Confirmed, `run`": ours["confirmed"].map("{:.1%}".format),
            "Ranking, edgeR": edger["ranking"].map("{:.2f}".format),
            "Ranking, `run`": ours["ranking"].map("{:.2f}".format),
        }
    )
    write_table("cohorts by size", by_size.rename_axis(["Study", "In a group"]))

    single, pooled = (
        scores[(scores["study"] == "Pooled") == own].groupby("method", sort=False) for own in (False, True)
    )
    single, pooled = single.mean(numeric_only=True), pooled.mean(numeric_only=True)
    table = pd.DataFrame(
        {
            "Confirmed": single["confirmed"].map("{:.1%}".format),
            "Calls contradicted": (single["contradicted"] / single["called"]).map("{:.2%}".format),
            "Ranking": single["ranking"].map("{:.2f}".format),
            "Confirmed, pooled": pooled["confirmed"].map("{:.1%}".format),
        }
    ).drop(["housekeeping", "edgeR, other genes"])
    share = single.loc["housekeeping", "confirmed"] / single.loc["edgeR, other genes", "confirmed"]
    note = f"With housekeeping genes as controls, `run` confirms {share:.2f} times as many of the other genes as edgeR."
    write_table("cohorts rivals", table.rename_axis("Method"), note=note)
    write_table("readme cohorts", table.drop(['effect="specific"', "voom"]).rename_axis("Method"))


def _one_kind(name, n, seed, share):
    problem, rows = problems.one_kind(name, n, seed, share), []
    for answer, table in zip(("Total", "Specific"), both_answers(problem.adata(), problem.design), strict=True):
        called, true = (table["adj_p_value"] < 0.1).to_numpy(), problem.truth != 0
        figures = {"fdp": (called & ~true).sum() / max(called.sum(), 1), "p05": (table["p_value"][~true] < 0.05).mean()}
        rows.append({"answer": answer, "n": n, "power": called[true].mean() if share else np.nan} | figures)
    return rows


def nothing_invented():
    cases = [(name, n) for name, sizes in ONE_KIND.items() for n in sizes]
    null = each(_one_kind, [(*case, seed, 0) for case, seed in product(cases, range(1000, 1024))])
    sparse = each(_one_kind, [(*case, seed, 0.1) for case, seed in product(cases, range(2000, 2012))])
    rows = []
    for answer, (label, least, most) in product(
        ("Total", "Specific"), [("All", 3, 30), ("3", 3, 3), ("6 to 30", 6, 30)]
    ):
        without, thinned = (
            part[(part["answer"] == answer) & part["n"].between(least, most)] for part in (null, sparse)
        )
        rows.append(
            {
                "Answer": answer,
                "In a group": label,
                "Sets without effects": len(without),
                "With a call": f"{without['fdp'].mean():.1%}",
                "p < 0.05": f"{without['p05'].mean():.1%}",
                "FDR, sparse effects": f"{thinned['fdp'].mean():.3f} ± {thinned['fdp'].sem():.3f}",
                "Power": f"{thinned['power'].mean():.3f}",
            }
        )
    write_table("cohorts one kind", rows)


def _rivals_on_one_kind(name, n, seed):
    problem = problems.one_kind(name, n, seed)
    problem = replace(problem, counts=problem.counts.iloc[:, ::5])  # R takes long
    p_values = {"`run`": both_answers(problem.adata(), problem.design)[0]["p_value"]}
    for tool in ("edger", "voom_weights", "deseq2"):
        p_values[r_packages.NAMES[tool]] = r_packages.answers(tool, [(problem.counts, problem.matrix)])[0][1]
    for method, own in p_values.items():
        own = np.nan_to_num(own, nan=1)
        yield {
            "Method": method,
            "With a call": (false_discovery_control(own) < 0.1).any(),
            "p < 0.05": np.mean(own < 0.05),
        }


def rivals_invent():
    cases = [(name, n, seed) for name, sizes in ONE_KIND.items() for n in sizes for seed in range(3000, 3008)]
    found = each(lambda *case: list(_rivals_on_one_kind(*case)), cases).groupby("Method", sort=False).mean()
    write_table(
        "cohorts rivals null", found.map("{:.1%}".format), note=f"{len(cases)} sets, each with a fifth of the genes."
    )


def _whole_studies():
    """Yield a label, the data and the design, whose last column is tested."""
    for name, design in [("tb_london", "~ status"), ("tb_southafrica", "~ status"), ("nafld_govaere", "~ stage")]:
        yield f"`{name}`", shared_data.bulk(name), design
    yield "`hidradenitis`", shared_data.bulk("hidradenitis"), "~ patient + skin"
    swapped = shared_data.bulk("tb_dendritic")
    swapped.obs["treatment"] = swapped.obs["treatment"].to_numpy()[np.r_[1, 0, 2 : swapped.n_obs]]
    yield "`tb_dendritic`, one pair swapped", swapped, "~ donor + treatment"
    flu = shared_data.bulk("flu_cerebellum")
    yield "`flu_cerebellum`, day 4", flu[flu.obs["time"] != "Day8"].copy(), "~ sex + time"
    yield "`arabidopsis_hrcc`, batches hidden", shared_data.bulk("arabidopsis_hrcc"), "~ treatment"
    yield "`nasa_liver`, batches hidden", shared_data.bulk("nasa_liver"), "~ condition"


def whole():
    from formulaic import model_matrix

    rows = []
    for label, adata, design in _whole_studies():
        out = ruv_sc.run(adata, design, quiet=True)
        total, specific = ((ruv_sc.get.results(out, key)["adj_p_value"] < 0.05).sum() for key in ("de", "specific"))
        [(_, p_value, *_)] = r_packages.answers(
            "edger", [(out.X[:, out.var["expressed"]], model_matrix(design, out.obs))]
        )
        rows.append(
            {
                "Data": label,
                "Total": total,
                "Specific": specific,
                "edgeR": (false_discovery_control(p_value) < 0.05).sum(),
            }
        )
    write_table("cohorts whole", rows)


def arrays():
    """Array studies of one treatment, fitted with and without knowing which study a sample is from."""
    values, obs = (
        pd.read_csv(shared_data.shared(f"data/tgfb_arrays/{name}"), sep="\t", index_col=0)
        for name in ("values.tsv.gz", "samples.tsv")
    )
    rows = []
    for half, own in obs.groupby("half"):
        adata = ad.AnnData(values[own.index].to_numpy().T, obs=own)
        ruv_sc.tl.ols(adata, "~ study + treatment", transform="none")
        ruv_sc.tl.ruv_adaptive(adata, "~ treatment", transform="none")
        told, ours = (ruv_sc.get.results(adata, key) for key in ("ols", "ruv_adaptive"))
        called = ours["adj_p_value"] < 0.05
        opposed = (called & (ours["log_fc"] * told["log_fc"] < 0)).sum()
        rows.append(
            {
                "Half": half,
                "Calls": called.sum(),
                "Of opposite sign": opposed,
                "Calls of the fit that is told": (told["adj_p_value"] < 0.05).sum(),
            }
        )
    write_table("cohorts arrays", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    for part in (whole, arrays, nothing_invented, rivals_invent, replication):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
