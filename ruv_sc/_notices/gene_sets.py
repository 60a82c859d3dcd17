"""The notices of gene sets, and of the variance that columns explain."""

from ruv_sc._errors import DataWarning, Words, notice, preview


@notice("small-gene-sets", DataWarning)
def small_gene_sets(names: list[str], n_small: int, n_sets: int, min_genes: int) -> Words:
    cause = f"{n_small:,} of the {n_sets:,} gene sets have fewer than {min_genes} tested genes, and are left out"
    return f"{cause}: {preview(names)}.", ""
