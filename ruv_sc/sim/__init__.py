"""Add known effects to real counts, and see how well each method finds them."""

from ruv_sc.sim._study import study
from ruv_sc.sim._thin import thin

__all__ = ["study", "thin"]
