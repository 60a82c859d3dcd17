"""Learnt weights and the checks of samples, on real studies. Writes its tables; arguments name parts."""

import sys
import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd

import ruv_sc

from studies import cohort_problems, count_problems
from studies.cohorts import each
from studies.count_problems import stream
from studies.tables import write_table

SEED = 25_001  # not used in development
ANY_COUNT = {"min_count": 1e-9, "controls": False, "n_jobs": 1, "quiet": True}


def fitted(adata, design, **options):
    with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
        return ruv_sc.run(adata, design, **ANY_COUNT | options)


def _unequal(name, small, seed):
    """Patients of one kind. The smaller group, a third of them, has its log deviations doubled."""
    problem, n = cohort_problems.one_kind(name, -(-3 * small // 2), SEED + seed), 3 * small
    y, group = problem.counts.to_numpy()[:n, ::3] + 0.5, np.arange(n) < small
    size = y.sum(axis=1, keepdims=True) / y.sum(axis=1).mean()
    typical = size * np.exp(np.log(y / size).mean(axis=0))
    adata = ad.AnnData(np.rint(np.where(group[:, None], y**2 / typical, y) - 0.5).clip(0), obs={"group": group})
    rows = []
    for label, weights in (("None", None), ('"auto"', "auto")):
        table = ruv_sc.get.results(fitted(adata, "~ group", weights=weights), "de")
        figures = {"call": (table["adj_p_value"] < 0.1).any(), "p05": (table["p_value"] < 0.05).mean()}
        rows.append({"Smaller group": small, "weights": label} | figures)
    return rows


def unequal():
    cases = [*product(cohort_problems.TESTED, (3, 6), range(12)), *product(["nafld_govaere"], [12], range(36))]
    found = each(_unequal, cases).groupby(["Smaller group", "weights"])
    shares = found.mean().map("{:.1%}".format).rename(columns={"call": "With a call", "p05": "p < 0.05"})
    write_table("samples unequal", shares.assign(Sets=found.size()))


def _pseudobulk(source, n, seed):
    problem = count_problems.two_groups(count_problems.SOURCES[source], n, stream(SEED, source, n, seed))
    rows = []
    for label, weights in (("None", None), ('"auto"', "auto")):
        out = fitted(ad.AnnData(problem.counts, obs=problem.obs), problem.design, weights=weights, sample=False)
        table = ruv_sc.get.results(out, "de", ranked=False)
        score = count_problems.score(problem, *(table[name] for name in ("log_fc", "p_value", "ci_low", "ci_high")))
        rows.append({"weights": label, "AUC": score["auc"], "Power": score["power"], "FDR": score["fdr"]})
    return rows


def pseudobulk():
    found = each(_pseudobulk, product(count_problems.SOURCES, count_problems.DONORS, range(10)))
    write_table("samples pseudobulk", found.groupby("weights").mean())


def _split(name, n, rng):
    """Return `n` samples of each of two levels, in the column `group`, and their design."""
    if name in cohort_problems.TESTED:
        counts, obs = cohort_problems.cohort(name)
        obs = cohort_problems._draw(obs, n, rng)
        return ad.AnnData(
            counts.loc[obs.index].to_numpy(), obs=obs
        ), "~ patient + C(group)" if "patient" in obs else "~ C(group)"
    whole = count_problems._read(name)
    if name == "yeast48":
        obs = whole.obs[~whole.obs["bad_replicate"]].groupby("genotype").sample(n, random_state=rng)
        return ad.AnnData(np.array(whole[obs.index].X), obs=obs.assign(group=obs["genotype"])), "~ group"
    obs = whole.obs[whole.obs["donor"].isin(rng.choice(whole.obs["donor"].unique().tolist(), n, replace=False))]
    return ad.AnnData(np.array(whole[obs.index].X), obs=obs.assign(group=obs["treatment"])), "~ donor + group"


def _swaps(name, n, seed):
    def resembling():
        with warnings.catch_warnings(action="ignore", category=ruv_sc.RuvWarning):
            ruv_sc.pp.filter_expressed(adata, design)
            ruv_sc.tl.ols(adata, design, transform="counts", mask_var="expressed")
        return ruv_sc.get.sample_checks(adata)["resembles"].notna().to_numpy()

    adata, design = _split(name, n, rng := stream(SEED, name, n, seed))
    row = {"Study": f"`{name}`", "n": n, "false": resembling().any(), "both": np.nan}
    if name not in cohort_problems.TESTED:
        pair = [rng.choice(rows) for rows in adata.obs.groupby("group").indices.values()]
        adata.X[pair] = adata.X[pair[::-1]]
        row["both"] = resembling()[pair].all()
    return [row]


def swaps():
    cases = product(["tb_dendritic", "yeast48", *cohort_problems.TESTED], (4, 6, 10), range(40))
    found = each(_swaps, cases).astype({"both": float}).groupby(["Study", "n"], sort=False).mean().unstack()
    table = pd.concat({"Both named": found["both"], "False alarm": found["false"]}, axis=1)
    table.columns = [f"{what}, {n}" for what, n in table.columns]
    write_table("samples swaps", table.map(lambda share: "" if np.isnan(share) else f"{share:.0%}"))


if __name__ == "__main__":
    for part in (unequal, pseudobulk, swaps):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
