"""`ruv-sc run`, with its report, against scripts in R that write only a table. All are whole processes."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import shared_data
from timing import Row, seconds


def against(rival, adata, column, most, repeats):
    with tempfile.TemporaryDirectory() as folder:
        adata.to_df().T.astype(int).to_csv(Path(folder, "counts.tsv"), sep="\t")
        adata.obs[[column]].to_csv(Path(folder, "samples.tsv"), sep="\t", index_label="id")
        ours = [sys.executable, "-m", "ruv_sc", "run", "counts.tsv", "--samples", "samples.tsv", "--design", column]
        theirs = ["Rscript", Path(__file__).with_name("script.R"), rival.lower(), "counts.tsv", "samples.tsv", column]
        start = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        now, then = seconds(
            partial(start, [*ours, "--out", "out"]), partial(start, [*theirs, "r.tsv"]), repeats=repeats
        )
    what = f"`ruv-sc run` with its report over R's {rival}, {adata.n_obs} × {adata.n_vars:,}"
    return Row(what, now / then, f"{now:.1f} s against {then:.1f} s", at_most=most, shown=True)


def run():
    london = shared_data.bulk("tb_london")
    some = london.obs.groupby("status", observed=True).head(5).index
    yield against("voom", london[some], "status", 1.2, repeats=5)
    yield against("edgeR", shared_data.bulk("nafld_govaere"), "stage", 0.25, repeats=1)
