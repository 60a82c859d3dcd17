"""What copes best with pseudobulk samples of very unequal depth? Writes docs/tables/pseudobulk_*.csv.

The null swaps the labels within half of the donors; the signal is added to that by binomial thinning.
PyDESeq2 takes most of the time: --keep-pydeseq2 leaves its rows as they are.
"""

import sys
import warnings
from itertools import count, islice, product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import ruv_sc

from pseudobulk_data import expressed, kang, pydeseq2

TABLES = Path(__file__).resolve().parents[2] / "docs" / "tables"
CELL_TYPES = ["CD14 Mono", "CD4 Naive T", "CD4 Memory T"]
N_SPLITS, N_GENES = 8, 1000
# The real interferon response is either a known covariate, or a strong hidden factor.
DESIGNS = {"known": "~ donor + condition + group", "hidden": "~ donor + group"}
SETTINGS = ["method", "min_cells", "option"]
OPTIONS = {
    "defaults": {},
    "weights": {"weights": "n_cells"},
    "log2cpm": {"transform": "log2cpm"},
    "scaled": {"transform": "none"},
    "trend": {"moderate": "trend"},
}
PYDESEQ2 = ("PyDESeq2", 1, "defaults")
ROUTES = [
    *product(["ruv_adaptive"], [1, 5, 10], ["defaults", "weights"]),
    *product(["ruv_adaptive"], [5], ["log2cpm", "scaled"]),
    *product(["ruv4", "ruvb"], [5], ["defaults", "weights", "log2cpm", "trend"]),
]


def data_sets():
    """For each cell type and split: the data without effects, and with effects in a tenth of the genes."""
    bulk, seeds = kang(min_cells=1), count()
    for cell_type in CELL_TYPES:
        own = expressed(bulk, cell_type)

        def draw(seed, share, own=own):
            # A random sample of the genes keeps PyDESeq2's time in bounds.
            some = own[:, np.sort(np.random.default_rng(seed).permutation(own.n_vars)[:N_GENES])]
            options = {"paired": "donor", "controls": "control", "n_genes": None, "min_count": 0, "effect_size": 1}
            return ruv_sc.sim.thin(some, effect_share=share, rng=seed, **options)

        for seed in islice((seed for seed in seeds if is_balanced(draw(seed, 0))), N_SPLITS):
            yield cell_type, draw(seed, 0), draw(seed, 0.1)


def is_balanced(data):
    return ((data.obs["group"] == "b") & (data.obs["condition"] == "stim")).sum() == data.n_obs / 4


def fit(data, design, method, min_cells, option):
    """The p-values, fold changes and calls at an FDR of 5% of the genes that are not controls."""
    data, tested = data[data.obs["n_cells"] >= min_cells].copy(), ~data.var["control"].to_numpy()
    if method == "PyDESeq2":
        table = pydeseq2(data, design, ["group", "b", "a"])[tested]
        # Adjusted again without the controls, as ruv-sc does, among the genes that its own filter keeps.
        kept, adjusted = table["padj"].notna().to_numpy(), np.ones(len(table))
        adjusted[kept] = false_discovery_control(table["pvalue"][kept])
        return table["pvalue"].to_numpy(), table["log2FoldChange"].to_numpy(), adjusted < 0.05
    if option == "scaled":
        depth = data.X.sum(axis=1, keepdims=True)
        data.X = np.log2(data.X * depth.mean() / depth + 1)
    getattr(ruv_sc.tl, method)(data, design, n_jobs=1, **OPTIONS[option])
    table = ruv_sc.get.results(data)[tested]
    return table["p_value"].to_numpy(), table["log_fc"].to_numpy(), table["adj_p_value"].to_numpy() < 0.05


def score(null, signal, design, route):
    truth = signal.var["true_log_fc"][~signal.var["control"]].to_numpy()
    try:
        p_values, _, false_calls = fit(null, design, *route)
        _, log_fc, calls = fit(signal, design, *route)
    except ruv_sc.InputError:  # too few samples are left
        return {"refused": 1.0, "power": 0.0}
    return {
        "refused": 0.0,
        "null_p_below_0.05": np.mean(p_values < 0.05),
        "null_calls": false_calls.sum(),
        "null_any_call": float(false_calls.any()),
        "fdr": calls[truth == 0].sum() / max(calls.sum(), 1),
        "power": calls[truth != 0].mean(),
        "slope": np.nansum(log_fc * truth) / (truth @ truth),
    }


def run(routes):
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame(
            {"response": name, **dict(zip(SETTINGS, route, strict=True)), "cell_type": cell_type}
            | score(null, signal, design, route)
            for cell_type, null, signal in data_sets()
            for (name, design), route in product(DESIGNS.items(), routes)
        )


def summary(scores):
    return scores.groupby(["response", *SETTINGS], sort=False).mean(numeric_only=True).round(3)


def write(scores):
    """One table for each design."""
    TABLES.mkdir(exist_ok=True)
    for name, table in summary(scores).groupby("response"):
        path = TABLES / f"pseudobulk_{name}.csv"
        table = table.reset_index().drop(columns="response")
        if PYDESEQ2[0] not in set(table["method"]):
            table = pd.concat([table, pd.read_csv(path).tail(1)])
        table.to_csv(path, index=False, float_format="%.3f")


if __name__ == "__main__":
    write(run(ROUTES if "--keep-pydeseq2" in sys.argv else [*ROUTES, PYDESEQ2]))
