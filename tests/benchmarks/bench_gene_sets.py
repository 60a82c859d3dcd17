"""Ten thousand gene sets, as many as the Gene Ontology has, beside the fit that they are tested on."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ruv_sc

from timing import Row, cohort, seconds


def write_sets(path, genes):
    """Of 10 to 500 genes, the small ones more often."""
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(10), np.log(500), 10_000)).astype(int)
    lines = ("\t".join([f"set {i}", "", *rng.choice(genes, size, replace=False)]) for i, size in enumerate(sizes))
    path.write_text("\n".join(lines))


def run():
    for n_samples in (12, 200):
        fit = partial(ruv_sc.run, adata := cohort(n_samples), "~ group", quiet=True)
        with tempfile.TemporaryDirectory() as folder:
            write_sets(path := Path(folder, "sets.gmt"), adata.var_names.to_numpy(object))
            ours, base = seconds(partial(ruv_sc.get.gene_sets, fit(), path), fit, repeats=3)
        what = f"10,000 gene sets from a file, {n_samples} samples: time / `run`"
        yield Row(what, ours / base, f"{ours:.2f} s against {base:.2f} s", at_most=1, shown=n_samples == 12)
