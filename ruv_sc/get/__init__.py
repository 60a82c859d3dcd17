"""Read stored results as tables."""

from ruv_sc.get._scanpy import rank_genes_groups
from ruv_sc.get._tables import joint_test, results

__all__ = ["joint_test", "rank_genes_groups", "results"]
