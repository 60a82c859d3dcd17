"""`ruv-sc run`, with its report, against scripts in R that write only a table. All are whole processes."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from bench_release import release

import shared_data
from timing import Row, seconds


def against(rival, adata, column, most, repeats):
    with tempfile.TemporaryDirectory() as folder:
        adata.to_df().T.astype(int).to_csv(Path(folder, "counts.tsv"), sep="\t")
        adata.obs[[column]].to_csv(Path(folder, "samples.tsv"), sep="\t", index_label="id")
        ours = [sys.executable, "-m", "ruv_sc", "run", "counts.tsv", "--samples", "samples.tsv", "--design", column]
        theirs = ["Rscript", Path(__file__).with_name("script.R"), rival.lower(), "counts.tsv", "samples.tsv", column]
        start = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        with release("0.2.0") as earlier:
            now, before, in_r = seconds(
                partial(start, [*ours, "--out", "out"]),
                partial(start, [*ours, "--out", "before"], env=os.environ | {"PYTHONPATH": earlier}),
                partial(start, [*theirs, "r.tsv"]),
                repeats=repeats,
            )
    what = f"`ruv-sc run` with its report over R's {rival}, {adata.n_obs} × {adata.n_vars:,}"
    detail = f"{now:.1f} s against {in_r:.1f} s; version 0.2.0 takes {before:.1f} s"
    return Row(what, now / in_r, detail, at_most=most, shown=True)


def run():
    london = shared_data.bulk("tb_london")
    some = london.obs.groupby("status", observed=True).head(5).index
    yield against("voom", london[some], "status", 1.2, repeats=5)
    yield against("edgeR", shared_data.bulk("nafld_govaere"), "stage", 0.25, repeats=3)
