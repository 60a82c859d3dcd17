"""Data in which each gene has a donor variance of its own."""

import anndata as ad
import numpy as np
import pandas as pd


def sheet(n_donors=8, n_visits=3):
    """Half of the donors are ill, and each has every visit."""
    donor, visit = np.divmod(np.arange(n_donors * n_visits), n_visits)
    return pd.DataFrame(
        {
            "donor": [f"D{i:02}" for i in donor],
            "visit": [f"v{i}" for i in visit],
            "disease": np.where(donor < n_donors // 2, "healthy", "ill"),
        },
        index=[f"s{i}" for i in range(len(donor))],
    )


def normal(obs, n_genes=300, rng=0, shares=(1.5, 1.5), weights=None):
    """No gene differs. The donors' share of a gene's variance follows a beta distribution."""
    random, donor = np.random.default_rng(rng), pd.factorize(obs["donor"])[0]
    share, sd = random.beta(*shares, n_genes), np.exp(random.normal(0, 0.3, n_genes))
    noise = random.normal(size=(len(obs), n_genes)) / (1 if weights is None else np.sqrt(np.c_[weights]))
    y = np.sqrt(share) * random.normal(size=(donor.max() + 1, n_genes))[donor] + np.sqrt(1 - share) * noise
    adata = ad.AnnData(y * sd + random.uniform(5, 10, n_genes), obs=obs.copy())
    adata.var["control"] = np.arange(n_genes) < n_genes // 5
    return adata


def counts(obs, n_genes=300, rng=0):
    """The same with two hidden factors, one of the donors and one of the samples, and counted."""
    adata, random = normal(obs, n_genes, rng), np.random.default_rng([1, rng])
    donor = pd.factorize(obs["donor"])[0]
    factors = np.c_[random.normal(size=donor.max() + 1)[donor], random.normal(size=len(obs))]
    level = adata.X.mean(axis=0)
    log2 = level + 0.4 * (adata.X - level) + factors @ random.normal(0, 0.4, (2, n_genes))
    adata.X = random.poisson(2**log2)
    return adata
