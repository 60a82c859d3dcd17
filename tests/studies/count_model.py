"""The count model beside R's edgeR, and its size factors beside TMM and the median of ratios. Writes its tables."""

import sys
import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import stats

import ruv_sc

import shared_data
from studies import cohort_problems, r_packages
from studies.count_problems import stream
from studies.tables import write_table

# A folder, the rows to take, and a design whose last term has one column.
CASES = [
    ("arabidopsis_hrcc", None, "~ batch + treatment"),
    ("encode_lin", None, "~ tissue + species"),
    ("fadista_islets", None, "~ sex"),
    ("fission", "minute in ['m0', 'm30']", "~ strain + minute"),
    ("fission", "minute in ['m0', 'm30']", "~ strain * minute"),
    ("flu_cerebellum", "time != 'Day4'", "~ sex + time"),
    ("flu_cerebellum", "time != 'Day4'", "~ sex * time"),
    ("gtex_muscle", None, "~ sex"),
    ("hidradenitis", None, "~ patient + skin"),
    ("kang_bcells", None, "~ donor + condition"),
    ("kuppe_heart", "cell_type == 'CM' and region in ['control', 'IZ']", "~ region"),
    ("mammary_fu", "status != 'pregnant'", "~ cell + status"),
    ("mammary_fu", "status != 'pregnant'", "~ cell * status"),
    ("nafld_govaere", None, "~ sex + fibrosis"),
    ("nanostring_lung", "tissue in ['tumour', 'normal']", "~ tissue"),
    ("nasa_liver", None, "~ dataset + condition"),
    ("rade_tcells", "hours == 24", "~ donor + condition"),
    ("sarcoma_mirna_benchmark", None, "~ subtype"),
    ("sarcoma_mirna_test", None, "~ subtype"),
    ("seqc", "group in ['A', 'B']", "~ group"),
    ("tamoxifen_chip", None, "~ condition"),
    ("tb_brazil", None, "~ status"),
    ("tb_dendritic", None, "~ donor + treatment"),
    ("tb_dendritic", None, "~ status * treatment"),
    ("tb_london", None, "~ status"),
    ("tb_southafrica", None, "~ status"),
    ("yeast48", None, "~ genotype"),
    ("zebrafish", None, "~ condition"),
    ("zhao_covid_pbmc", "cell_type == 'Naive_CD4+_T'", "~ sex"),
]


def _signed(log_fc, p_value):
    return np.sign(log_fc) * stats.norm.isf(np.clip(p_value / 2, 1e-300, 0.5))


def agreement(name, rows, design):
    adata = shared_data.bulk(name)
    adata = adata if rows is None else adata[adata.obs.eval(rows).to_numpy()].copy()
    adata.obs = adata.obs.apply(lambda column: column.astype(object) if column.dtype == "category" else column)
    ruv_sc.pp.filter_expressed(adata, design)
    adata = adata[:, adata.var["expressed"]].copy()
    ruv_sc.tl.ols(adata, design, transform="counts")
    ours, sizes = ruv_sc.get.results(adata), adata.obsm["ols_size_factors"][:, 0]
    # The size factors are rounded, so that R's saved answer serves again.
    [(log_fc, p_value, *_)] = r_packages.answers("edger", [(adata.X, model_matrix(design, adata.obs), sizes.round(4))])
    known, called = ours["p_value"].notna(), ours["adj_p_value"] < 0.01
    return {
        "Data": f"`{name}`",
        "Design": f"`{design}`",
        "correlation": np.corrcoef(_signed(ours["log_fc"], ours["p_value"])[known], _signed(log_fc, p_value)[known])[
            0, 1
        ],
        "calls": called.sum(),
        "doubted": (called & (p_value > 0.2)).sum(),
    }


def edger():
    table = pd.DataFrame([agreement(*case) for case in CASES])
    print(table.to_string())
    rows = [
        {
            "Tested": label,
            "Fits": len(part),
            "Least correlation": f"{part['correlation'].min():.3f}",
            "Median correlation": f"{part['correlation'].median():.3f}",
            "Our calls": part["calls"].sum(),
            "Of those, p > 0.2 in edgeR": part["doubted"].sum(),
        }
        for label, part in table.groupby(
            table["Design"].str.contains("*", regex=False).map({False: "Main effects", True: "Interactions"}),
            sort=False,
        )
    ]
    write_table("counts edger", rows)


def size_factors():
    """Patients of one kind in two groups, of which one loses reads in some genes. The others should show nothing."""
    rows, cases = [], []
    for name, share, seed in product(cohort_problems.TESTED, (0, 0.1, 0.3), range(8)):
        problem, rng = cohort_problems.one_kind(name, 6, 3000 + seed), stream("size factors", name, share, seed)
        effect = np.abs(rng.normal(0, 1, problem.counts.shape[1])) * (rng.random(problem.counts.shape[1]) < share)
        counts = rng.binomial(problem.counts.to_numpy(), 2 ** -np.outer(problem.obs["group"], effect))
        cases.append((share, problem, effect, counts))
    theirs = r_packages.answers("tmm", [(counts, problem.matrix) for _, problem, _, counts in cases])
    for (share, problem, effect, counts), sizes in zip(cases, theirs, strict=True):
        adata = ad.AnnData(counts, obs=problem.obs.copy())
        adata.obs["TMM"], adata.obs["Median of ratios"] = sizes
        for column in (None, "TMM", "Median of ratios"):
            ruv_sc.tl.ols(adata, "~ group", transform="counts", size_factors=column)
            unchanged = ruv_sc.get.results(adata)[effect == 0]
            rows.append({"Size factors": column or "Ours", "share": share, "error": unchanged["log_fc"].median() ** 2})
    table = pd.DataFrame(rows).pivot_table("error", "Size factors", "share", sort=False) ** 0.5
    write_table("counts size factors", table.map("{:.3f}".format).rename(columns="{:.0%} of genes fall".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    for part in (size_factors, edger):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
