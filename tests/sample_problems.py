"""Negative binomial counts whose samples differ in known ways."""

import anndata as ad
import numpy as np
import pandas as pd


def counts(groups, cv=0.2, changed=0.0, depth=1.0, n_genes=1000, rng=0, **columns):
    """`cv` and `depth` are one number or one for each sample. A share of the genes is `changed` in each level."""
    rng, levels = np.random.default_rng(rng), pd.factorize(np.asarray(groups))[0]
    obs = pd.DataFrame({"group": groups, **columns}).rename(index=lambda i: f"s{i}")
    effects = rng.normal(0, 1.5, (levels.max() + 1, n_genes)) * (rng.random(n_genes) < changed)
    sd = np.outer(np.broadcast_to(cv, len(obs)), np.exp(rng.normal(0, 0.3, n_genes)))
    means = np.outer(depth * np.exp(rng.normal(0, 0.1, len(obs))), np.exp(rng.normal(5, 1.2, n_genes)))
    means *= 2 ** effects[levels] * rng.gamma(sd**-2, sd**2)
    return ad.AnnData(rng.poisson(means), obs=obs, layers={"means": means})


def two_groups(first, second):
    return np.repeat(["a", "b"], [first, second])
