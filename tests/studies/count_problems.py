"""Known effects in real pseudobulk, and one rule to score them. Neither uses the package, so that they can judge it."""

import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import shared_data

SOURCES = {
    "naive CD4": ("zhao_covid_pbmc", "Naive_CD4+_T"),
    "effector CD8": ("zhao_covid_pbmc", "Effector_CD8+_T"),
    "MAIT": ("zhao_covid_pbmc", "MAIT"),
    "cardiomyocytes": ("kuppe_heart", "CM"),
}
DONORS = (6, 10, 14)
N_GENES, N_CONTROLS = 3000, 100
WEAK = 10  # genes under this mean count are weak
FDR = 0.1


@dataclass(frozen=True, eq=False)
class Problem:
    counts: np.ndarray  # samples × genes
    obs: pd.DataFrame  # `group` is 0 or 1
    design: str
    control: np.ndarray
    effect: np.ndarray  # the true log2 fold changes


def stream(*labels):
    """Random numbers that depend on these labels alone, so that any problem can be drawn again by itself."""
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


_read = cache(shared_data.bulk)


def gene_names(source):
    folder, _ = SOURCES[source]
    return _read(folder).var_names


@cache
def one_cell_type(folder, cell_type):
    """One sample for each donor, of at least 10,000 counts."""
    adata = _read(folder)
    samples = adata.obs[(adata.obs["cell_type"] == cell_type) & (adata.X.sum(axis=1) >= 10_000)]
    return np.asarray(adata[samples.drop_duplicates("donor").index].X)


def thinned(real, obs, design, rng, share=0.1, sd=1.0):
    """Normal effects of `group` in a share of the expressed genes. Controls are null genes of above-median count."""
    expressed = np.flatnonzero((real.mean(axis=0) >= 3) & ((real > 0).mean(axis=0) >= 0.5))
    y = real[:, rng.choice(expressed, min(N_GENES, len(expressed)), replace=False)]
    p = y.shape[1]
    effect = np.where(np.arange(p) < share * p, rng.normal(0, sd, p), 0)
    shift = np.outer(obs["group"], effect)
    y = rng.binomial(y, 2 ** (shift - shift.max(axis=0)))
    candidates = np.flatnonzero((effect == 0) & (y.mean(axis=0) >= np.median(y.mean(axis=0))))
    control, varies = np.isin(np.arange(p), rng.choice(candidates, N_CONTROLS, replace=False)), y.std(axis=0) > 0
    return Problem(y[:, varies], obs.rename(index=str), design, control[varies], effect[varies])


def two_groups(source, n, rng, depth_confounding=0.0, **effects):
    """Donors of one cell type in two groups, which follow log depth with about this correlation."""
    real = one_cell_type(*source)
    real = real[rng.choice(len(real), min(n, len(real)), replace=False)]
    score = depth_confounding * stats.zscore(np.log(real.sum(axis=1)))
    score += np.sqrt(1 - depth_confounding**2) * rng.normal(size=len(real))
    return thinned(real, pd.DataFrame({"group": (score > np.median(score)).astype(int)}), "~ group", rng, **effects)


def b_cells(design, rng, **effects):
    """Eight donors' B cells with and without interferon. Half of the donors have their stimulated sample in group 1."""
    adata = _read("kang_bcells")
    obs = adata.obs[["donor", "condition"]].reset_index(drop=True)
    swapped = obs["donor"].isin(rng.choice(obs["donor"].unique(), 4, replace=False))
    obs["group"] = (swapped ^ (obs["condition"] == "stim")).astype(int)
    return thinned(np.asarray(adata.X), obs, design, rng, **effects)


def score(problem, log_fc, p_value, low, high):
    """Over the genes that are not controls. Calls are by Benjamini and Hochberg; a missing answer is no call."""
    tested = ~problem.control
    log_fc, p_value, low, high = (np.asarray(values, float)[tested] for values in (log_fc, p_value, low, high))
    log_fc, p_value, effect = np.nan_to_num(log_fc), np.nan_to_num(p_value, nan=1.0), problem.effect[tested]
    true, weak = effect != 0, problem.counts.mean(axis=0)[tested] < WEAK
    called, covered = stats.false_discovery_control(p_value) < FDR, (low < effect) & (effect < high)

    def share(flags):
        return flags.mean() if len(flags) else np.nan

    def slope(genes):
        return log_fc[genes] @ effect[genes] / (effect[genes] @ effect[genes]) if genes.any() else np.nan

    figures = {
        "fdr": (called & ~true).sum() / max(called.sum(), 1),
        "miscalibrated": float(not 0.9 <= covered.mean() <= 0.975),
        "null_p05": share(p_value[~true] < 0.05),
        "null_p05_weak": share(p_value[~true & weak] < 0.05),
        "null_p05_strong": share(p_value[~true & ~weak] < 0.05),
    }
    if not true.any():
        return figures
    return figures | {
        "auc": (stats.rankdata(-p_value)[true].mean() - (true.sum() + 1) / 2) / (~true).sum(),
        "power": called[true].mean(),
        "true_covered": covered[true].mean(),
        "slope": slope(true),
        "weak_slope": slope(true & weak),
    }
