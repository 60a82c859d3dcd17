"""Real cohorts whose truth is what other patients show, and one rule to score them. Neither uses the package."""

from dataclasses import dataclass
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats

import shared_data
from studies.count_problems import stream

# The column that is tested, and its level that counts as group 1.
TESTED = {
    "tb_london": ("status", "active"),
    "tb_southafrica": ("status", "active"),
    "nafld_govaere": ("stage", "advanced"),
    "hidradenitis": ("skin", "lesional"),
}
# Each study's numbers of samples in a group.
SIZES = {"London": (6, 10, 20), "South Africa": (6, 10, 16), "Liver": (6, 15, 30), "Skin": (6, 10), "Pooled": (8, 16)}
_READS, _CLEAR, _FDR = 10, 2, 0.05


@dataclass(frozen=True, eq=False)
class Problem:
    counts: pd.DataFrame  # samples × expressed genes
    obs: pd.DataFrame  # `group` is 0 or 1; pairs have a `patient`
    truth: np.ndarray  # each gene's z in the other patients; NaN where they do not express it

    @property
    def design(self):
        return "~ patient + group" if "patient" in self.obs else "~ group"

    @property
    def matrix(self):
        others = pd.get_dummies(self.obs["patient"]) if "patient" in self.obs else np.ones(len(self.obs))
        return np.c_[others, self.obs["group"]].astype(float)

    def adata(self):
        return ad.AnnData(self.counts.to_numpy(), obs=self.obs.copy(), var=pd.DataFrame(index=self.counts.columns))


@cache
def cohort(name):
    """Counts and sample table."""
    adata, (column, level) = shared_data.bulk(name), TESTED[name]
    counts = adata.to_df().loc[:, ~adata.var_names.duplicated()]
    obs = adata.obs.filter(["patient"]).assign(group=(adata.obs[column] == level).astype(int))
    return counts, obs


def expressed(counts, group):
    """Genes with 10 reads, at the median depth, in as many samples as 70% of the smaller group."""
    depth = counts.sum(axis=1).to_numpy()[:, None]
    needed = max(2, int(0.7 * np.bincount(group).min()))
    return counts.loc[:, (counts.to_numpy() * np.median(depth) / depth >= _READS).sum(axis=0) >= needed]


def _welch(counts, obs):
    """On log counts, with each sample's median removed."""
    group = obs["group"].to_numpy()
    logs = np.log2(expressed(counts.loc[obs.index], group) + 0.5)
    y = logs.to_numpy()
    y = y - np.median(y - y.mean(axis=0), axis=1, keepdims=True)
    one, other = y[group == 1], y[group == 0]
    gap = one.mean(axis=0) - other.mean(axis=0)
    return pd.Series((gap - np.median(gap)) / np.hypot(stats.sem(one), stats.sem(other)), logs.columns)


def _problem(counts, obs, others):
    """The truth is Stouffer's combination over the other cohorts."""
    counts = expressed(counts.loc[obs.index], obs["group"].to_numpy())
    z = pd.concat([_welch(*other) for other in others], axis=1).reindex(counts.columns)
    return Problem(counts, obs, (z.sum(axis=1, min_count=1) / np.sqrt(z.count(axis=1))).to_numpy())


def _draw(obs, n, rng):
    if "patient" in obs:
        return obs[obs["patient"].isin(rng.choice(obs["patient"].unique().tolist(), n, replace=False))]
    return pd.concat([part.iloc[rng.choice(len(part), n, replace=False)] for _, part in obs.groupby("group")])


def replication(study, n, seed):
    """`n` samples in each group."""
    rng = stream("cohorts", study, n, seed)
    london, africa = cohort("tb_london"), cohort("tb_southafrica")
    if study in ("London", "South Africa"):
        (counts, obs), other = (london, africa) if study == "London" else (africa, london)
        return _problem(counts, _draw(obs, n, rng), [other])
    if study == "Pooled":  # half of each group is from either cohort, and the fit is not told
        drawn = [_draw(obs, n // 2, rng) for _, obs in (london, africa)]
        others = [(counts, obs.drop(own.index)) for (counts, obs), own in zip((london, africa), drawn, strict=True)]
        return _problem(pd.concat([london[0], africa[0]], join="inner"), pd.concat(drawn), others)
    counts, obs = cohort("nafld_govaere" if study == "Liver" else "hidradenitis")
    half = _draw(obs, 10 if study == "Skin" else 34, rng)
    return _problem(counts, _draw(half, n, rng), [(counts, obs.drop(half.index))])


def one_kind(name, n, seed, share=0.0):
    """Patients of one kind dealt into two groups of `n`. A `share` of the genes is thinned; `truth` is by how much."""
    rng, (counts, obs) = stream("one kind", name, n, seed), cohort(name)
    names = rng.choice(obs.index[obs["group"] == 0].tolist(), 2 * n, replace=False)
    obs = pd.DataFrame({"group": np.arange(2 * n) % 2}, index=names)
    counts = expressed(counts.loc[names], obs["group"].to_numpy())
    effect = rng.normal(0, 1, counts.shape[1]) * (rng.random(counts.shape[1]) < share)
    shift = np.outer(obs["group"], effect)
    thinned = rng.binomial(counts.to_numpy(), 2 ** (shift - shift.max(axis=0)))
    return Problem(pd.DataFrame(thinned, names, counts.columns), obs, effect)


def score(problem, log_fc, p_value, among=True):
    """Shares of the genes that have a truth. Calls are at an FDR of 0.05, and the truth speaks from |z| = 2 on."""
    among = np.broadcast_to(among, problem.truth.shape)
    p_value, sign = (
        np.nan_to_num(np.asarray(p_value)[among], nan=1.0),
        np.sign(np.nan_to_num(np.asarray(log_fc)[among])),
    )
    known = np.isfinite(truth := problem.truth[among])
    called, agreement = (stats.false_discovery_control(p_value) < _FDR)[known], (sign * truth)[known]
    z = sign * stats.norm.isf(np.clip(p_value / 2, 1e-300, 0.5))
    return {
        "called": called.mean(),
        "confirmed": (called & (agreement > _CLEAR)).mean(),
        "contradicted": (called & (agreement < -_CLEAR)).mean(),
        "ranking": np.corrcoef(z[known], truth[known])[0, 1],
    }
