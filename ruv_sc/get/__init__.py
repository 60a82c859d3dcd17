"""Read stored results as tables."""

from ruv_sc.get._gene_sets import gene_sets
from ruv_sc.get._group_differences import group_differences
from ruv_sc.get._rank_genes_groups import rank_genes_groups
from ruv_sc.get._sample_checks import sample_checks
from ruv_sc.get._tables import joint_test, results
from ruv_sc.get._variance_explained import variance_explained

__all__ = [
    "gene_sets",
    "group_differences",
    "joint_test",
    "rank_genes_groups",
    "results",
    "sample_checks",
    "variance_explained",
]
