"""Does `(1|donor)` hold its level on real samples, and keep its power? Writes its tables.

python tests/studies/donors.py [replicates] [null] [power] [mixed]

Real donors are dealt into random groups, and effects are added by binomial thinning. With a number of replicates the
tables are only printed.
"""

import sys
import warnings
from functools import partial
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import ruv_sc

from shared_data import bulk
from studies.tables import markdown, write_table

REPLICATES, N_GENES, FDR = {"null": 24, "power": 12, "mixed": 25}, 2000, 0.1
METHODS = {
    "`ruv_adaptive`": partial(ruv_sc.tl.ruv_adaptive, transform="counts", n_jobs=1),
    "`ruvb`": partial(ruv_sc.tl.ruvb, transform="counts", calibrate="empirical", n_jobs=1),
}
DENDRITIC, HEART, MUSCLE = bulk("tb_dendritic"), bulk("kuppe_heart"), bulk("gtex_muscle")


def some_genes(adata, random):
    expressed = np.flatnonzero((adata.X.mean(axis=0) >= 5) & ((adata.X > 0).mean(axis=0) >= 0.5))
    return adata[:, np.sort(random.permutation(expressed)[:N_GENES])].copy()


def dendritic(random, number):
    """Each donor's cells with and without infection."""
    donors = random.permutation(DENDRITIC.obs["donor"].unique())[: (8, 12, 24)[number % 3]]
    return some_genes(DENDRITIC[DENDRITIC.obs["donor"].isin(donors)], random), "treatment + "


def heart(random, number):
    """One to three specimens of each of 15 patients."""
    return some_genes(HEART[HEART.obs["cell_type"] == ("CM", "Fib", "Endo")[number % 3]], random), ""


def split_libraries(random, number):
    """Each library's reads dealt into one to four runs of unequal depth."""
    whole = some_genes(MUSCLE[random.permutation(MUSCLE.n_obs)[: (8, 12, 24)[number % 3]]], random)
    shares = [random.dirichlet(np.full(random.integers(1, 5), 4.0)) for _ in range(whole.n_obs)]
    runs = np.vstack([random.multinomial(row, share).T for row, share in zip(whole.X, shares, strict=True)])
    obs = pd.DataFrame({"donor": np.repeat(whole.obs_names, list(map(len, shares)))}).rename(index=str)
    return ad.AnnData(runs, obs=obs, var=whole.var), ""


SOURCES = {"Dendritic cells": dendritic, "Heart": heart, "Split libraries": split_libraries}


def data_sets(source, replicates, **options):
    for number in range(replicates):
        random = np.random.default_rng([number, list(SOURCES).index(source)])
        adata, covariates = SOURCES[source](random, number)
        yield ruv_sc.sim.thin(adata, n_genes=None, min_count=0, n_controls=200, rng=random, **options), covariates


def fit(method, data, design):
    METHODS[method](data, design)
    table = ruv_sc.get.results(data)
    return table[~table["variable"].isin(data.var_names[data.var["control"]])]


def null(replicates):
    cases = [(source, "Between donors", None) for source in SOURCES]
    cases.append(("Dendritic cells", "With and without infection, apart", "treatment / "))
    for (source, term, nesting), method in product(cases, METHODS):
        found = []
        for data, covariates in data_sets(source, replicates, donor="donor", effect_share=0):
            found.append(fit(method, data, f"~ {nesting or covariates}group + (1|donor)")["p_value"].dropna())
        p_values = np.concatenate(found)
        rates = {"p < 0.05": f"{np.mean(p_values < 0.05):.1%}", "p < 0.001": f"{np.mean(p_values < 0.001):.2%}"}
        yield {"Samples": source, "Term": term, "Method": method} | rates


def summed(data):
    return ruv_sc.pp.pseudobulk(data, sample="donor", min_cells=1)


def with_broken_pairs(data, number):
    """A third of the donors lose a sample."""
    random, pairs = np.random.default_rng(number), data.n_obs // 2
    lost = 2 * random.permutation(pairs)[: pairs // 3] + random.integers(2, size=pairs // 3)
    return data[np.setdiff1d(np.arange(data.n_obs), lost)].copy()


def comparisons(replicates):
    """The samples, the term and the rival; then the data and design of ours, and of the rival."""
    for source in SOURCES:
        for data, covariates in data_sets(source, replicates, donor="donor", effect_size=1):
            ours = data, f"~ {covariates}group + (1|donor)"
            yield (source, "Between donors", "Summed samples"), ours, (summed(data), "~ group")
    paired = data_sets("Dendritic cells", replicates, paired="donor", effect_size=1)
    for number, (whole, covariates) in enumerate(paired):
        for term, data in (("Within whole pairs", whole), ("Within broken pairs", with_broken_pairs(whole, number))):
            pairs = data.obs[data.obs["donor"].duplicated(keep=False)]
            if pairs.groupby("group", observed=True)["treatment"].nunique().max() == 1:
                continue  # the groups fell together with the infection, which the rival cannot fit
            ours, rival = (data, f"~ {covariates}group + (1|donor)"), (data, f"~ donor + {covariates}group")
            yield ("Dendritic cells", term, "Fixed donors"), ours, rival


def power(replicates):
    rows = []
    for (names, *both), method in product(comparisons(replicates), METHODS):
        row = dict(zip(("Samples", "Term", "Rival"), names, strict=True)) | {"Method": method}
        for (data, design), whose in zip(both, ("ours", "rival"), strict=True):
            calls = (fit(method, data.copy(), design)["adj_p_value"] < FDR).to_numpy()
            changed = (data.var["true_log_fc"] != 0)[~data.var["control"]].to_numpy()
            row |= {whose: calls[changed].mean(), f"{whose} false": calls[~changed].sum() / max(calls.sum(), 1)}
        rows.append(row)
    means = pd.DataFrame(rows).groupby(["Samples", "Term", "Rival", "Method"], sort=False).mean()
    shown = {
        "Power": means["ours"].map("{:.2f}".format),
        "Over the rival's": (means["ours"] / means["rival"]).map("{:.2f}".format),
        "FDR": means["ours false"].map("{:.2f}".format),
        "The rival's FDR": means["rival false"].map("{:.2f}".format),
    }
    return pd.DataFrame(shown).reset_index()


def mixed(replicates):
    """Least squares without moderation against statsmodels' REML, on log counts per million."""
    random = np.random.default_rng(0)
    cells = DENDRITIC[np.sort(random.permutation(DENDRITIC.n_obs)[:38])]
    hearts = heart(random, 0)[0]
    hearts.obs["infarct"] = hearts.obs["region"].str.contains("IZ")
    hearts.obs["group"] = pd.factorize(hearts.obs["donor"])[0] % 2 == 1
    cases = [
        ("Dendritic cells, 38 of 50", cells, "treatment + status", "Between donors"),
        ("Dendritic cells, 38 of 50", cells, "status + treatment", "Within broken pairs"),
        ("Dendritic cells, 38 of 50", cells, "status * treatment", "Their interaction"),
        ("Heart", hearts, "group", "Between donors"),
        ("Heart", hearts, "infarct", "Within a few donors"),
    ]
    for samples, adata, fixed, term in cases:
        data = some_genes(adata, random)
        data.X = np.log2(1 + data.X * 1e6 / data.X.sum(axis=1, keepdims=True))
        ruv_sc.tl.ols(data, f"~ {fixed} + (1|donor)", transform="none", moderate=False)
        genes = random.permutation(data.n_vars)[: 4 * replicates]
        ours = ruv_sc.get.results(data).eval("log_fc / se").to_numpy()[genes]
        fits = [smf.mixedlm(f"y ~ {fixed}", data.obs.assign(y=y), groups="donor").fit() for y in data.X.T[genes]]
        theirs = np.array([(fit.fe_params / fit.bse_fe).iloc[-1] for fit in fits])
        yield {"Samples": samples, "Term": term, "Correlation": f"{pd.Series(ours).corr(pd.Series(theirs)):.3f}"}


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for part in [part for part in (null, power, mixed) if part.__name__ in sys.argv] or (null, power, mixed):
        with warnings.catch_warnings(action="ignore"):
            table = pd.DataFrame(part(*numbers or [REPLICATES[part.__name__]]))
        print(markdown(table)) if numbers else write_table(f"donors_{part.__name__}", table)
