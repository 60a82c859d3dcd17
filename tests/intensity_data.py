"""Intensities with a known truth, real ones, and ways to lose some of their values."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import optimize, special

from shared_data import shared


def real(name):
    """One of the public data sets of intensities, such as "ecoli_spikein_lfq"."""
    folder = shared(f"data/{name}")
    values = pd.read_csv(folder / "values.tsv.gz", sep="\t", index_col=0, converters={0: str})
    obs = pd.read_csv(folder / "samples.tsv", sep="\t", index_col=0).loc[values.columns]
    var = pd.DataFrame(index=values.index.astype(str))
    if (folder / "features.tsv").exists():
        var = pd.read_csv(folder / "features.tsv", sep="\t", index_col=0).set_axis(var.index)
    return ad.AnnData(values.to_numpy(float).T.copy(), obs=obs, var=var)


def two_groups(y):
    """Samples take turns between the groups a and b."""
    obs = pd.DataFrame({"group": np.resize(["a", "b"], len(y))}, index=[f"s{i}" for i in range(len(y))])
    return ad.AnnData(y, obs=obs, var=pd.DataFrame(index=[f"f{j}" for j in range(y.shape[1])]))


def simulated(n=12, p=600, *, effect=0.0, n_factors=2, rng=0):
    """Complete log2 values. The last tenth of the features have ± `effect`, and the first fifth are controls."""
    random = np.random.default_rng(rng)
    sd = 0.3 * np.sqrt(8 / random.chisquare(8, p))
    noise = random.normal(size=(n, p)) + random.normal(size=(n, n_factors)) @ random.normal(size=(n_factors, p))
    adata = two_groups(random.normal(24, 2, p) + sd * noise + random.normal(0, 0.3, (n, 1)))
    adata.var["truth"] = effect * (np.arange(p) >= 0.9 * p) * (-1) ** np.arange(p)
    adata.var["control"] = np.arange(p) < p // 5
    adata.X[1::2] += adata.var["truth"].to_numpy()
    return adata


def knocked_out(adata, share, *, width=0.3, lighter=0.0, rng=0):
    """A copy in which group b is loaded `lighter` by so many log2, and a logistic curve hides `share` of the values.

    The curve's `width` is in standard deviations of all values: near 0 it is a sharp limit, and a large one is blind.
    """
    y = adata.X - lighter * (adata.obs["group"] == "b").to_numpy()[:, None]
    score = (y - y.mean()) / (width * y.std())
    limit = optimize.brentq(lambda limit: special.expit(limit - score).mean() - share, -1e4, 1e4)
    out = adata.copy()
    out.X = np.where(np.random.default_rng([7, rng]).random(y.shape) < special.expit(limit - score), np.nan, y)
    return out
