"""Known effects in real pseudobulk of several cell types, added by binomial thinning without the package's help."""

import functools

import anndata as ad
import numpy as np
import pandas as pd

import shared_data

LEAST_DEPTH = {"zhao_covid_pbmc": 10_000, "kuppe_heart": 5_000, "kang_8donors": 5_000}


@functools.cache
def real(name):
    """One sample for each donor and cell type, in the cell types that most donors have."""
    if name == "kang_8donors":
        from pseudobulk_data import kang

        bulk = kang()
        bulk = bulk[bulk.obs["condition"] == sorted(bulk.obs["condition"].unique())[0]]
    else:
        bulk = shared_data.bulk(name)
        bulk = bulk[bulk.obs["specimen"].isin(bulk.obs.drop_duplicates("donor")["specimen"])]
    bulk = bulk[bulk.X.sum(axis=1) >= LEAST_DEPTH[name]]
    obs = bulk.obs[["donor", "cell_type"]].astype(str)
    keep = (obs["cell_type"].map(obs["cell_type"].value_counts()) >= 0.7 * obs["donor"].nunique()).to_numpy()
    return ad.AnnData(bulk.X[keep].astype(int), obs=obs[keep], var=pd.DataFrame(index=bulk.var_names))


def effects(kind, genes, types, rng, share, sd):
    """Genes × cell types, in log2."""
    size = rng.normal(0, sd, (genes, 1)) * (rng.random((genes, 1)) < share)
    first_half = np.arange(types) < types / 2
    return {
        "null": lambda: np.zeros((genes, types)),
        "same": lambda: size * np.ones(types),
        "one": lambda: size * np.eye(types)[rng.integers(types, size=genes)],
        "separate": lambda: rng.normal(0, sd, (genes, types)) * (rng.random((genes, types)) < share),
        "lineage": lambda: size * np.where(rng.random((genes, 1)) < 0.5, first_half, True),
        "any half": lambda: size * (rng.random((genes, types)) < 0.5),
    }[kind]()


def problem(name, donors, kind, seed, *, share=0.1, sd=1.0, genes=3000, lacking=0.0, controls=100):
    """Donors dealt into the arms a and b. `varm["truth"]` has the effects; the sex genes are always among the nulls.

    Each cell type keeps its own expressed genes, as `pp.filter_expressed` would record them.
    """
    rng, bulk = np.random.default_rng([donors, seed]), real(name)
    chosen = rng.choice(np.unique(bulk.obs["donor"].to_numpy(str)), donors, replace=False)
    bulk = bulk[bulk.obs["donor"].isin(chosen).to_numpy() & (rng.random(bulk.n_obs) >= lacking)]
    obs = bulk.obs.assign(arm=np.where(bulk.obs["donor"].isin(chosen[::2]), "b", "a"))
    sizes = pd.crosstab(obs["cell_type"], obs["arm"])
    types = list(sizes.index[(sizes.min(axis=1) >= 2) & (sizes.sum(axis=1) >= 5)])
    keep = obs["cell_type"].isin(types).to_numpy()
    obs, y = obs[keep], np.asarray(bulk.X)[keep]
    column = np.array([types.index(t) for t in obs["cell_type"]])
    own = [y[column == t] for t in range(len(types))]
    expressed = np.array([(part.mean(axis=0) >= 3) & ((part > 0).mean(axis=0) >= 0.3) for part in own]).T
    sex = bulk.var_names.isin(shared_data.gene_list("sex_genes_human"))
    picked = np.argsort(rng.random(len(sex)) - sex + 2 * ~expressed.any(axis=1))[
        : min(genes, expressed.any(axis=1).sum())
    ]
    y, expressed, sex = y[:, picked], expressed[picked], sex[picked]

    truth = effects(kind, len(picked), len(types), rng, share, sd)
    candidates = np.flatnonzero(~sex & expressed.all(axis=1) & (y.mean(axis=0) >= np.median(y.mean(axis=0))))
    control = np.isin(np.arange(len(picked)), rng.choice(candidates, controls, replace=False))
    truth[sex | control] = 0
    shift = truth.T[column]
    y = rng.binomial(y, 2 ** ((obs["arm"] == "b").to_numpy()[:, None] * shift - np.maximum(shift, 0)))
    var = pd.DataFrame({"control": control, "sex": sex, "expressed": True}, index=bulk.var_names[picked])
    out = ad.AnnData(y, obs=obs, var=var, varm={"truth": truth, "expressed": expressed})
    out.uns["expressed"] = {"groupby": "cell_type", "groups": np.array(types, dtype=object)}
    return out


def simulated(kind="same", *, types=4, donors=10, genes=600, seed=0, share=0.15, sd=1.0, disjoint=False, visits=1):
    """Counts in which a gene's level and noise follow it into every cell type. Needs no public data.

    A donor's own level is negligible for most genes, and large for one in ten. `disjoint` gives each cell type donors
    of its own.
    """
    rng = np.random.default_rng(seed)
    people = donors * (types if disjoint else 1)
    truth = effects(kind, genes, types, rng, share, sd)
    control = np.arange(genes) < genes // 10
    truth[control] = 0
    noise = np.exp(rng.normal(np.log(0.25), 0.4, genes))
    level = rng.normal(size=(people, genes)) * noise * np.where(rng.random(genes) < 0.1, 3, 0.7)
    base = rng.normal(7, 1.2, genes) + rng.normal(0, 0.7, (types, genes))
    cell_type, donor, visit = np.indices((types, donors, visits)).reshape(3, -1)
    arm, donor = donor % 2, donor + disjoint * donors * cell_type
    log_mean = base[cell_type] + level[donor] + arm[:, None] * truth.T[cell_type]
    log_mean += noise * rng.normal(size=log_mean.shape) + rng.normal(0, 0.3, (len(arm), 1))
    obs = pd.DataFrame(
        {
            "donor": [f"d{d}" for d in donor],
            "visit": [f"v{v}" for v in visit],
            "cell_type": [f"type {t:02}" for t in cell_type],
            "arm": np.array(["a", "b"])[arm],
        },
        index=[f"row{i}" for i in range(len(arm))],
    )
    var = pd.DataFrame({"control": control}, index=[f"g{j}" for j in range(genes)])
    return ad.AnnData(rng.poisson(2**log_mean), obs=obs, var=var, varm={"truth": truth})
