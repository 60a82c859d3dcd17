"""Public data that is not part of the project: in `../shared`, or wherever RUV_SC_SHARED points."""

import os
from pathlib import Path

import anndata as ad
import pandas as pd

SHARED = Path(os.environ.get("RUV_SC_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def shared(relative):
    """The path of a shared file. A test that needs a missing one skips, unless RUV_SC_REQUIRE_SHARED forbids it."""
    path = SHARED / relative
    if not path.exists():
        reason = f"{relative} is not in the folder of public data (set RUV_SC_SHARED)"
        if os.environ.get("RUV_SC_REQUIRE_SHARED") or "PYTEST_CURRENT_TEST" not in os.environ:
            raise FileNotFoundError(reason)
        import pytest

        pytest.skip(reason)
    return path


def read_folder(folder):
    """`counts.tsv[.gz]` and `samples.tsv` as an AnnData, read without the package's own reader."""
    counts = pd.read_csv(next(folder.glob("counts.tsv*")), sep="\t", index_col=0, converters={0: str})
    samples = pd.read_csv(folder / "samples.tsv", sep="\t", index_col=0).loc[counts.columns]
    return ad.AnnData(counts.to_numpy().T.copy(), obs=samples, var=pd.DataFrame(index=counts.index.astype(str)))


def bulk(name):
    """One of the bulk data sets, such as "gtex_muscle"."""
    return read_folder(shared(f"data/{name}"))


def gene_list(name):
    return set(pd.read_csv(shared(f"data/gene_lists/{name}.tsv"), sep="\t")["symbol"])


def top_genes(adata, n=1000):
    """The most expressed genes, as in the paper's simulation."""
    return adata[:, sorted(adata.X.mean(axis=0).argsort()[-n:])].copy()


def islets():
    """Expressed genes, with the known sex genes and, as controls, the housekeeping genes that are not among them."""
    adata = bulk("fadista_islets")
    adata = adata[:, adata.X.mean(axis=0) >= 10].copy()
    adata.var["sex_gene"] = adata.var_names.isin(gene_list("sex_genes_human"))
    adata.var["control"] = adata.var_names.isin(gene_list("hrt_atlas_human")) & ~adata.var["sex_gene"]
    return adata
