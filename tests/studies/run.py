"""`ruv_sc.run` with nothing set, beside edgeR 4, on whole studies: `python tests/studies/run.py`. Needs edgepython."""

import sys
import warnings
from pathlib import Path

import edgepython
from formulaic import model_matrix
from scipy.stats import false_discovery_control

import ruv_sc

sys.path.insert(0, str(Path(__file__).parents[1]))
import shared_data
from studies.tables import write_table

STUDIES = [
    ("Infected dendritic cells", "tb_dendritic", "~ treatment", "~ treatment"),
    ("The same, paired", "tb_dendritic", "~ treatment + (1|donor)", "~ donor + treatment"),
    ("Yeast without Snf2", "yeast48", "~ genotype", "~ genotype"),
    ("Islets of men and women", "fadista_islets", "~ sex", "~ sex"),
]


def edger_calls(out, design):
    """The robust quasi-likelihood test of the last column, on the genes that `run` tested."""
    counts = edgepython.calc_norm_factors(edgepython.make_dgelist(out.X[:, out.var["expressed"]].T))
    x = model_matrix(design, out.obs).to_numpy(float)
    p = edgepython.glm_ql_ftest(edgepython.glm_ql_fit(counts, x, robust=True))["table"]["PValue"]
    return int((false_discovery_control(p) < 0.05).sum())


def main():
    warnings.simplefilter("ignore")
    rows = []
    for label, name, design, fixed in STUDIES:
        out = ruv_sc.run(shared_data.bulk(name), design, quiet=True)
        ours = (ruv_sc.get.results(out, "de")["adj_p_value"] < 0.05).sum()
        calls = {"`run`": f"{ours:,}", "edgeR 4": f"{edger_calls(out, fixed):,}"}
        rows.append({"Study": label, "Samples": out.n_obs, **calls})
        print(rows[-1], flush=True)
    write_table("run", rows)


if __name__ == "__main__":
    main()
