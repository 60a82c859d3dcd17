"""The notices of gene sets, and of the variance that columns explain."""

from ruv_sc._errors import DataWarning, DesignWarning, Words, notice, preview


@notice("small-gene-sets", DataWarning)
def small_gene_sets(names: list[str], n_small: int, n_sets: int, min_genes: int) -> Words:
    cause = f"{n_small:,} of the {n_sets:,} gene sets have fewer than {min_genes} tested genes, and are left out"
    return f"{cause}: {preview(names)}.", ""


@notice("unlabelled-samples", DataWarning)
def unlabelled_samples(columns: list[str], n_missing: int, n_samples: int) -> Words:
    cause = f"{n_missing:,} of the {n_samples:,} samples have no value in {preview(columns)}, and are left out."
    return cause, "To keep them, fill in the values or leave those columns out."


@notice("aliased-columns", DesignWarning)
def aliased_columns(columns: list[str]) -> Words:
    cause = f"The columns {preview(columns)} tell the samples apart in the same way, so they get equal shares."
    return cause, "Read their sum, or keep one of them."
