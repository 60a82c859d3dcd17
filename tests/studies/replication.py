"""Do the findings from a few samples hold in the other donors? Writes its tables.

It prints every case beside its targets, and exits with 1 if one is missed.
"""

import argparse
import os
import shutil
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

import ruv_sc
from ruv_sc.sim._truth import baseline, centred

from shared_data import bulk, shared
from studies.tables import markdown, write_table

SEED = 11_001
SCORES = ["called", "wrong_sign", "rmse", "slope", "coverage"]
SCALES = ("log2", "counts")
ADAPTIVE = {f"adaptive, {scale}": partial(ruv_sc.tl.ruv_adaptive, transform=scale) for scale in SCALES}
RUVB = partial(ruv_sc.tl.ruvb, transform="counts", calibrate="empirical")


def with_housekeeping(adata):
    adata = adata[:, adata.X.mean(axis=0) >= 20].copy()
    ruv_sc.pp.flag_controls(adata, "housekeeping")
    return adata


def with_sound_controls(adata, condition, donor):
    """RUVB with 200 of the 400 genes that change least in the donors that it does not see."""

    def ruvb(data, design):
        seen = adata.obs[donor].isin(data.obs[donor]) if donor else adata.obs_names.isin(data.obs_names)
        others = adata[~np.asarray(seen), data.var_names]
        y, first = centred(others.X), (others.obs[condition] == others.obs[condition].iloc[0]).to_numpy()
        quietest = np.abs(y[first].mean(axis=0) - y[~first].mean(axis=0)).argsort()[:400]
        RUVB(data, design, controls=data.var_names[np.random.default_rng(SEED).choice(quietest, 200, replace=False)])

    return ruvb


def splits(n_splits, with_ruvb):
    """Each method's mean scores in each case, beside those of least squares on the same splits and genes."""
    infection, yeast = with_housekeeping(bulk("tb_dendritic")), bulk("yeast48")
    yeast = yeast[~yeast.obs["bad_replicate"]].copy()
    experiments = [
        ("Infection", infection, "treatment", "donor", [3, 6, 10]),
        ("Yeast mutant", yeast, "genotype", None, [3, 6, 12]),
        ("Interferon", with_housekeeping(bulk("kang_bcells")), "condition", "donor", [3]),
    ]
    tables = []
    for name, adata, condition, donor, sizes in experiments:
        run = partial(ruv_sc.sim.replicate, adata, condition, per_group=sizes, donor=donor, n_splits=n_splits, rng=SEED)
        rivals = {"none": {"ruvb, sound controls": with_sound_controls(adata, condition, donor)}}
        if "control" in adata.var:
            rivals["housekeeping"] = {"ruvb": RUVB}
        for controls, rival in rivals.items():
            table = run(
                {"baseline": "baseline", **ADAPTIVE, **(rival if with_ruvb else {})},
                controls=None if controls == "none" else "control",
                confounding=[0] if name == "Interferon" else [0, 0.7],
                n_jobs=1,
            )
            assert (table["status"] == "ok").all(), table.query("status != 'ok'")["message"].iloc[0]
            tables.append(table.assign(data=name, controls=controls, method=table["method"].astype(str)))
    case = ["data", "controls", "confounding", "per_group"]
    means = pd.concat(tables).groupby([*case, "method"], sort=False)[[*SCORES, "correlation"]].mean().reset_index()
    return means.merge(means.query("method == 'baseline'")[case + SCORES], on=case, suffixes=("", "_baseline"))


def split_targets(means):
    for row in means.query("method not in ('baseline', 'ruvb')").itertuples():
        calls, error = row.called / row.called_baseline, row.rmse / row.rmse_baseline
        if row.confounding:
            met = {"error": error <= 0.9}
        elif row.data == "Interferon":
            met = {"error": error <= 1}
        else:
            met = {"calls": calls >= 0.9, "wrong sign": row.wrong_sign <= 0.025, "error": error <= 1.05}
            met["coverage"] = row.coverage >= min(0.92, row.coverage_baseline - 0.02)
        yield {
            "Case": f"{row.data}, {row.per_group} per group, controls: {row.controls}",
            "Correlation": row.correlation if row.confounding else np.nan,
            "Method": row.method,
            "Calls ÷ LS": calls,
            "Wrong sign": f"{row.wrong_sign:.1%}",
            "Error ÷ LS": error,
            "Coverage": row.coverage,
            "LS coverage": row.coverage_baseline,
            "Missed": ", ".join(name for name, holds in met.items() if not holds),
        }


def split_summary(means):
    """For the manual: the count scale, with the numbers of samples pooled."""
    shown = {
        ("baseline", "none"): ("Least squares", ""),
        ("adaptive, counts", "none"): ("`ruv_adaptive`", "None"),
        ("adaptive, counts", "housekeeping"): ("`ruv_adaptive`", "Housekeeping"),
        ("ruvb", "housekeeping"): ("`ruvb`", "Housekeeping"),
        ("ruvb, sound controls", "none"): ("`ruvb`", "Sound"),
    }
    pooled = means.groupby(["data", "method", "controls", "confounding"])[SCORES].mean()
    for data in ("Infection", "Yeast mutant"):
        for key, (method, controls) in shown.items():
            if (data, *key, 0) in pooled.index:
                own, confounded = pooled.loc[(data, *key, 0)], pooled.loc[(data, *key, 0.7)]
                yield {
                    "Experiment": data if method == "Least squares" else "",
                    "Method": method,
                    "Controls": controls,
                    "Called": f"{own['called']:.0%}",
                    "Wrong sign": f"{own['wrong_sign']:.1%}",
                    "Coverage": f"{own['coverage']:.2f}",
                    "Error": f"{own['rmse']:.2f}",
                    "Error, confounded": f"{confounded['rmse']:.2f}",
                }


def whole():
    """Experiments that are too small to split: only the calls can be counted."""
    cells, flies = bulk("rade_tcells"), ruv_sc.datasets.pasilla()
    cells = with_housekeeping(cells[cells.obs["hours"] == 24])
    flies = flies[:, flies.X.mean(axis=0) >= 20].copy()
    for name, adata, design, least in [
        ("T-cell activation, 4 against 4, housekeeping controls", cells, "~ condition", 0.9),
        ("pasilla, 3 against 4, no controls", flies, "~ type + condition", 0.7),
    ]:
        fits = {"baseline": baseline(adata.copy(), design, level=0.95)}
        fits |= {label: method(adata, design, copy=True, n_jobs=1) for label, method in ADAPTIVE.items()}
        calls = {label: (ruv_sc.get.results(fit)["adj_p_value"] <= 0.05).sum() for label, fit in fits.items()}
        missed = [label for label in ADAPTIVE if calls[label] < least * calls["baseline"]]
        yield {"Experiment": name, **calls, "Missed": ", ".join(missed)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--quick", action="store_true", help="leave out RUVB, and write no page")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["RUV_SC_CACHE"] = shutil.copytree(shared("data/downloads"), f"{cache}/downloads")
        calls, means = pd.DataFrame(whole()), splits(arguments.splits, not arguments.quick)
    cases = pd.DataFrame(split_targets(means))
    print(markdown(calls), markdown(cases), sep="\n\n", end="\n\n")
    if not arguments.quick:
        note = f"Means over {arguments.splits} splits for each number of samples."
        write_table("replication", split_summary(means), note=note)
        names = {"Experiment": "Genes called", "baseline": "Least squares", "adaptive, counts": "`ruv_adaptive`"}
        write_table("replication calls", calls[list(names)].rename(columns=names))
    sys.exit(any(calls["Missed"]) or any(cases["Missed"]))
