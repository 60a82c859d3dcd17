"""Time against PyDESeq2 on the pseudobulk of one cell type, each on one core."""

import warnings
from functools import partial

import ruv_sc

from pseudobulk_data import expressed, kang, pydeseq2
from timing import Row, seconds

DESIGN = "~ donor + condition"
METHODS = {"ruv_adaptive": {"weights": "n_cells"}, "ruv4": {}, "ruvb": {}}


def run(n_genes=None):
    adata = expressed(kang(min_cells=1), "CD14 Mono")[:, :n_genes].copy()
    fits = [partial(getattr(ruv_sc.tl, name), adata, DESIGN, n_jobs=1, **options) for name, options in METHODS.items()]
    with warnings.catch_warnings(action="ignore"):
        pydeseq2(adata[:, :50].copy(), DESIGN, ["condition", "stim", "ctrl"])  # imports and compiling are not timed
        for fit in fits:
            fit()
        theirs, *ours = seconds(partial(pydeseq2, adata, DESIGN, ["condition", "stim", "ctrl"]), *fits, repeats=3)
    for name, time in zip(METHODS, ours, strict=True):
        detail = f"{adata.n_obs} samples × {adata.n_vars:,} genes: {theirs:.1f} s against {time:.2f} s"
        yield Row(f"Pseudobulk: PyDESeq2's time / {name}'s", theirs / time, detail, shown=name == "ruv_adaptive")
