"""R's edgeR, limma, DESeq2 and sva as rivals. Debian has them as r-bioc-edger, -limma, -deseq2 and -sva."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SAVED = Path(os.environ.get("RUV_SC_RIVALS", Path(tempfile.gettempdir(), "ruv-sc-rivals")))
NAMES = {
    "edger": "edgeR",
    "voom": "voom",
    "voom_weights": "voom, quality weights",
    "deseq2": "DESeq2",
    "sva": "sva, voom",
}


def answers(tool, problems):
    """For each problem, the log2 fold changes, p-values and degrees of freedom of its design's last column.

    A problem is counts (samples × genes), a design matrix and, if they are not to be TMM's, size factors. R runs
    only for those that it has not answered before.
    """
    folders = [_saved(*problem) for problem in problems]
    if new := [folder for folder in folders if not (folder / f"{tool}.tsv").exists()]:
        subprocess.run(["Rscript", Path(__file__).with_name("rivals.R"), tool, *new], check=True)
    return [pd.read_csv(folder / f"{tool}.tsv", sep="\t", header=None).to_numpy().T for folder in folders]


def seconds(tool, counts, design):
    """The time that R takes from counts in memory to its table, without starting or reading."""
    folder = _saved(counts, design)
    one_core = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(["Rscript", Path(__file__).with_name("rivals.R"), tool, folder], check=True, env=one_core)
    return float((folder / f"{tool}.seconds").read_text())


def _saved(counts, design, sizes=None):
    counts, design = np.asarray(counts, float), np.asarray(design, float)
    content = counts.T.tobytes() + design.tobytes() + (b"" if sizes is None else np.round(sizes, 8).tobytes())
    folder = SAVED / hashlib.sha256(content).hexdigest()[:20]
    if not folder.exists():
        folder.mkdir(parents=True)
        (folder / "counts.f64").write_bytes(counts.T.tobytes())
        np.savetxt(folder / "design.tsv", design)
        if sizes is not None:
            np.savetxt(folder / "sizes.tsv", sizes)
    return folder
