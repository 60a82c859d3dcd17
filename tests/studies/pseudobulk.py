"""What copes best with pseudobulk samples of very unequal depth? Writes the table of docs/single-cell.md.

The null swaps the labels within half of the donors; the signal is added to that by binomial thinning.
PyDESeq2 takes most of the time: --no-pydeseq2 leaves it out, and only prints the scores.
"""

import sys
import warnings
from itertools import count, islice, product

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import ruv_sc

from pseudobulk_data import expressed, kang, pydeseq2
from studies.tables import write_table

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
SHOWN = {
    ("ruv_adaptive", 5, "weights"): '`ruv_adaptive`, `weights="n_cells"`',
    ("ruv_adaptive", 10, "weights"): "… with `min_cells=10`",
    ("ruv_adaptive", 5, "defaults"): "`ruv_adaptive`",
    ("ruv_adaptive", 5, "log2cpm"): '… with `transform="log2cpm"`',
    ("ruv4", 5, "weights"): '`ruv4`, `weights="n_cells"`',
    ("ruvb", 5, "defaults"): "`ruvb`",
    PYDESEQ2: "PyDESeq2",
}
COLUMNS = {"null_any_call": "Null sets with a call", "fdr": "FDR", "power": "Power", "slope": "Slope"}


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


def shown(means):
    """The routes that the manual discusses, with a figure for each design."""
    for route, label in SHOWN.items():
        both = means.loc[[(name, *route) for name in DESIGNS]]
        yield {"Route": label} | {head: " / ".join(f"{v:.2f}" for v in both[name]) for name, head in COLUMNS.items()}


if __name__ == "__main__":
    complete = "--no-pydeseq2" not in sys.argv
    means = summary(run([*ROUTES, PYDESEQ2] if complete else ROUTES))
    print(means.to_string())
    if complete:
        write_table("pseudobulk", shown(means))
