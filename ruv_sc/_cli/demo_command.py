"""`ruv-sc demo`: least squares and RUVB on simulated data, against the known truth."""

from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.figure import Figure

from ruv_sc import datasets, get, pl, report, tl
from ruv_sc._cli.output import write_table
from ruv_sc._methods import METHODS
from ruv_sc._runtime.writing import atomic, check_outputs

_COMPARED = ["ols", "ruvb"]
_FDR = 0.05


def execute(_: Namespace) -> None:
    table_path, plot_path, report_path = _unused_paths()
    check_outputs({"the demo's": [table_path, plot_path, report_path]}, [])
    adata = datasets.simulated()
    print(
        f"Simulated {adata.n_obs} samples and {adata.n_vars:,} genes: {(adata.var['true_log_fc'] != 0).sum()} differ "
        f"between two groups, {adata.var['control'].sum()} are controls,\nand hidden factors are partly confounded "
        "with the groups.",
        flush=True,
    )
    tl.ols(adata, "~ group")
    tl.ruvb(adata, "~ group")
    table = _with_truth(adata, "ruvb")
    top = table.nsmallest(10, "p_value")[["variable", "true_log_fc", "log_fc", "ci_low", "ci_high", "adj_p_value"]]
    print(f"\nRUVB's top genes, with {adata.uns['ruvb']['params']['n_factors']} factors:\n")
    print(top.to_string(index=False, float_format="{:.2f}".format, formatters={"adj_p_value": "{:.1e}".format}))
    scores = pd.DataFrame({METHODS[key].label: _scores(_with_truth(adata, key)) for key in _COMPARED})
    print(f"\nAgainst the truth:\n\n{scores.to_string()}")

    write_table(table, table_path)
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    pl.pvalue_histogram(adata, _COMPARED, ax=figure.subplots(1, 2))
    with atomic(plot_path) as temporary:
        figure.savefig(temporary, dpi=130)
    report(adata, report_path, "ruvb")
    print(f"\nSaved {table_path}, {plot_path} and {report_path}. Open the last in a browser.")


def _unused_paths() -> list[Path]:
    stems = ("ruv-sc-demo" + f"-{i}" * (i > 1) for i in count(1))
    sets = ([Path(f"{stem}.{ending}") for ending in ("tsv", "png", "html")] for stem in stems)
    return next(paths for paths in sets if not any(path.exists() for path in paths))


def _with_truth(adata: AnnData, key: str) -> pd.DataFrame:
    return get.results(adata, key).assign(true_log_fc=adata.var["true_log_fc"].to_numpy())


def _scores(table: pd.DataFrame) -> dict[str, str]:
    table = table[~table["is_control"]]
    truth, found = table["true_log_fc"], table["adj_p_value"] < _FDR
    return {
        f"true discoveries (FDR {_FDR})": str((found & (truth != 0)).sum()),
        "false discoveries": str((found & (truth == 0)).sum()),
        "error of log2 fold changes (RMS)": f"{np.sqrt(((table['log_fc'] - truth) ** 2).mean()):.2f}",
        "95% intervals that cover": f"{truth.between(table['ci_low'], table['ci_high']).mean():.1%}",
    }
