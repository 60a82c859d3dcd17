"""Read stored results as tables."""

from ruv_sc.get._tables import joint_test, results

__all__ = ["joint_test", "results"]
