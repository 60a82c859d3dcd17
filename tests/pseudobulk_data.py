"""The interferon experiment as pseudobulk, and PyDESeq2's route through it."""

import anndata as ad

import ruv_sc

import shared_data


def kang(**options):
    """Sums by donor, condition and cell type, with the housekeeping genes as controls."""
    cells = ad.read_h5ad(shared_data.shared("data/kang_8donors/kang_8donors.h5ad"))
    cells.var["control"] = cells.var_names.isin(shared_data.gene_list("hrt_atlas_human"))
    return ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type", **options)


def expressed(bulk, cell_type):
    """One cell type's samples, and its genes with a mean count of 2 or more."""
    own = bulk[bulk.obs["cell_type"] == cell_type]
    return own[:, own.X.mean(axis=0) >= 2].copy()


def pydeseq2(adata, design, contrast):
    """The table of PyDESeq2's default route, on one core."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    model = DeseqDataSet(counts=adata.to_df(), metadata=adata.obs.copy(), design=design, n_cpus=1, quiet=True)
    model.deseq2()
    tests = DeseqStats(model, contrast=contrast, n_cpus=1, quiet=True)
    tests.summary()
    return tests.results_df
