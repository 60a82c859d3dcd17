"""A screen with a known truth: many guides in duplicate, which share their control samples."""

import anndata as ad
import numpy as np
import pandas as pd

N_CONTROLS = 24


def screen(n_arms, n_genes=8000, rng=0):
    """Every other guide targets nothing. Each of the rest moves 1% of the genes, by the log2 in `varm["truth"]`."""
    random = np.random.default_rng(rng)
    arms = np.r_[np.zeros(N_CONTROLS, int), np.repeat(np.arange(1, n_arms + 1), 2)]
    truth = (
        random.normal(0, 1.5, (n_genes, n_arms)) * (random.random((n_genes, n_arms)) < 0.01) * (np.arange(n_arms) % 2)
    )
    level, loadings = random.normal(6, 2, n_genes).clip(3), random.normal(0, 0.15, (5, n_genes))
    shape, counts = 1 / random.lognormal(np.log(0.03), 0.5, n_genes), np.empty((len(arms), n_genes), np.int32)
    for row, arm in zip(counts, arms, strict=True):
        log_mean = level + random.normal(0, 0.3) + random.normal(size=5) @ loadings + (truth[:, arm - 1] if arm else 0)
        row[:] = random.poisson(2**log_mean * random.gamma(shape, 1 / shape))
    obs = pd.DataFrame({"guide": [f"g{arm:04}" if arm else "control" for arm in arms]}).rename(index=str)
    return ad.AnnData(counts, obs, varm={"truth": truth.astype(np.float32)})
