"""The simulation of Gerard & Stephens (2017) on GTEx muscle. Writes the tables and figures of paper.md.

Each scenario's scores are saved in the folder given as the argument and are not computed twice, so an interrupted run
resumes and the figures can be redrawn.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import ruv_sc
from ruv_sc.pl._intervals import mean_interval, median_interval, share_interval
from ruv_sc.sim._variants import PAPER

from shared_data import bulk
from studies.tables import write_table

OUT = Path(__file__).resolve().with_suffix("")
SHARES, CONTROLS, SIZES = (0.5, 0.1, 0.0), (10, 100), (6, 10, 20, 40)
SCENARIO = ["effect_share", "n_controls", "n_samples"]
RUVB = "ruvb t moderated"
RIVALS = ["ruv2", "ruv3", "ruv4", "cate"]
UNCALIBRATED = [label for label in PAPER if not label.endswith(("controls", "mad"))]


def simulate(adata, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for share, m, n in product(SHARES, CONTROLS, SIZES):
        path = folder / f"{share}_{m}_{n}.csv"
        if not path.exists():
            table = ruv_sc.sim.study(adata, "paper", n_samples=n, n_controls=m, effect_share=share, n_replicates=100)
            table.to_csv(path, index=False)
        yield pd.read_csv(path)


def family(label):
    return label.split()[0]


def variants(name):
    return [label for label in UNCALIBRATED if family(label) == name]


def wide(table, score):
    return table.pivot(index=[*SCENARIO, "replicate"], columns="method", values=score).dropna(how="all")


def best_by_auc(auc):
    return [auc[variants(name)].mean().idxmax() for name in ["ols", *RIVALS]]


def best_by_coverage(coverage):
    """In each family, the variant whose median is nearest to 0.95 in its worst scenario."""
    worst = (coverage.groupby(SCENARIO).median() - 0.95).abs().max()
    return [worst[variants(name)].idxmin() for name in ["ols", *RIVALS, "ruvb"]]


def tally(values, by=SCENARIO):
    """How many columns and scenarios have a mean that is above 0, not told from 0, and below 0, by its 95% interval."""
    ends = np.array([mean_interval(part[c].to_numpy())[1:] for _, part in values.groupby(by) for c in part])
    above, below = (ends[:, 0] > 0).sum(), (ends[:, 1] < 0).sum()
    return {"For": above, "Unclear": len(ends) - above - below, "Against": below}


def median_tally(coverage):
    """How many medians have an interval inside 0.94 to 0.97, across one of the ends, and outside."""
    ends = np.array([median_interval(part[c].to_numpy())[1:] for _, part in coverage.groupby(SCENARIO) for c in part])
    inside = ((ends[:, 0] >= 0.94) & (ends[:, 1] <= 0.97)).sum()
    outside = ((ends[:, 1] < 0.94) | (ends[:, 0] > 0.97)).sum()
    return {"For": inside, "Unclear": len(ends) - inside - outside, "Against": outside}


def findings(auc, coverage):
    def gaps(pairs):
        return pd.DataFrame({f"{a} - {b}": auc[a] - auc[b] for a, b in pairs})

    ruv = [label for label in UNCALIBRATED if family(label) != "ols"]
    like_for_like = [(k, "ols moderated" if k.endswith(("moderated", "before")) else "ols plain") for k in ruv]
    moderation = [(k, k.replace("t moderated", "t") if k == RUVB else k.replace("moderated", "plain"))
                  for k in UNCALIBRATED if k.endswith("moderated")]  # fmt: skip
    high_less_low = (coverage > 0.975).astype(int) - (coverage < 0.9)
    mad, by_controls = ([k for k in PAPER if k.endswith(word)] for word in ("mad", "controls"))
    few, best = high_less_low.query("n_controls == 10"), best_by_coverage(coverage)
    rows = {
        "An RUV variant has a higher AUC than least squares with the same moderation": tally(gaps(like_for_like)),
        "A variant has a higher AUC with moderation than without": tally(gaps(moderation)),
        "RUVB has a higher AUC than another family's best": tally(gaps((RUVB, k) for k in best_by_auc(auc)[1:])),
        "The best variant of OLS, RUV2, RUV3 and RUVB has a median coverage of 0.94 to 0.97": median_tally(
            coverage[[k for k in best if family(k) not in ("ruv4", "cate")]]
        ),
        "MAD calibration errs high more often than low, when half the genes change": tally(
            high_less_low.query("effect_share == 0.5")[mad]
        ),
        "The same, when a tenth change": tally(high_less_low.query("effect_share == 0.1")[mad]),
        "The same, when none change": tally(high_less_low.query("effect_share == 0")[mad]),
        "Inflated CATE errs high more often than low, with 10 controls and 20 or 40 samples": tally(
            few.query("n_samples >= 20")[["cate inflated plain", "cate inflated moderated"]]
        ),
        "Control-calibrated RUV errs low more often than high, with 10 controls and 20 or 40 samples": tally(
            -few.query("n_samples >= 20")[[k for k in by_controls if family(k) != "ols"]]
        ),
        "The same, with 6 or 10 samples": tally(
            -few.query("n_samples < 20")[[k for k in by_controls if family(k) != "ols"]]
        ),
    }
    return pd.DataFrame(rows).T.rename_axis("Claim")


def by_size(values, cell):
    """A row for each number of controls and method, and a column for each number of samples."""
    cells = {
        (m, method): {f"{n} samples": cell(own[method].to_numpy()) for n, own in part.groupby("n_samples")}
        for m, part in values.groupby("n_controls")
        for method in values
    }
    return pd.DataFrame(cells).T.rename_axis(["Controls", "Variant"])


def plus_minus(values, unit):
    mean, _, high = mean_interval(unit * np.asarray(values))
    return f"{mean:.1f} ± {high - mean:.1f}"


def low_and_high(values):
    return " / ".join(f"{100 * share_interval(off)[0]:.0f}" for off in (values < 0.9, values > 0.975))


def ruvb_errors(table):
    rows = {}
    for method in variants("ruvb"):
        own = table[table["method"] == method]
        under, over = own["coverage"] < 0.9, own["coverage"] > 0.975
        rows[method] = {
            "Under 0.90": plus_minus(under, 100),
            "Over 0.975": plus_minus(over, 100),
            "Over less under": plus_minus(over.astype(int) - under, 100),
        }
    return pd.DataFrame(rows).T.rename_axis("Variant")


def null_discoveries(table):
    """With every gene null, the false discovery proportion is 1 if there is any discovery and else 0."""
    null = wide(table.query("effect_share == 0"), "fdp")[variants("ruvb")].groupby("n_samples")
    cells = null.agg(lambda fdp: "{:.0f} ({:.0f} to {:.0f})".format(*100 * np.abs(share_interval(fdp > 0))))
    return cells.T.add_suffix(" samples").rename_axis("Variant")


def write_tables(table, auc, coverage):
    summary = table.assign(under=table["coverage"] < 0.9, over=table["coverage"] > 0.975)
    summary = summary.groupby(["method", "n_controls"], sort=False).agg(
        auc=("auc", "mean"),
        median_coverage=("coverage", "median"),
        under_90=("under", "mean"),
        over_975=("over", "mean"),
        fdr=("fdp", "mean"),
        power=("power", "mean"),
    )
    shown = ["ruv3 moderated", "ruv3 moderated mad", "ruv3 moderated controls", "cate plain", "cate inflated plain"]
    behind = auc[best_by_auc(auc)].rsub(auc[RUVB], axis=0).query("effect_share == 0.5")
    tables = {
        "findings": findings(auc, coverage),
        "auc": by_size(behind, partial(plus_minus, unit=1000)),
        "ruvb": ruvb_errors(table),
        "null": null_discoveries(table),
        "errors": by_size(coverage[shown], low_and_high),
    }
    for name, values in tables.items():
        write_table(f"paper_{name}", values)
    summary.round(3).to_csv(OUT / "paper_summary.csv")


def save(axes, name):
    figure = np.ravel(axes)[0].figure
    figure.savefig(OUT / f"paper_{name}.png", dpi=90)
    pyplot.close(figure)


def draw_all_null(adata):
    _, axes = pyplot.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    for seed, ax in enumerate(axes):
        data = ruv_sc.sim.thin(adata, n_samples=20, effect_share=0, n_controls=0, rng=seed)
        ruv_sc.tl.ols(data, "~ group", moderate=False)
        ruv_sc.pl.pvalue_histogram(data, ax=ax)
        ax.set_title(f"Random split {seed + 1}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    save(axes, "all_null")


def draw_figures(table, auc, coverage):
    half, best = table.query("effect_share == 0.5"), best_by_coverage(coverage)
    save(ruv_sc.pl.auc(half, RUVB, methods=UNCALIBRATED), "auc")
    save(ruv_sc.pl.coverage(half, methods=best), "coverage")
    save(ruv_sc.pl.coverage(half, methods=best, kind="box"), "boxes")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the scores are kept, outside the project")
    folder, muscle = parser.parse_args().folder, bulk("gtex_muscle")
    scores = pd.concat(simulate(muscle, folder), ignore_index=True)
    print(scores["status"].value_counts().to_dict())
    print(
        "RUVB fits with a convergence warning:",
        scores.query("method == @RUVB")["message"].map(str).str.contains("chains").sum(),
    )
    both = wide(scores, "auc"), wide(scores, "coverage")
    write_tables(scores, *both)
    draw_figures(scores, *both)
    draw_all_null(muscle)
