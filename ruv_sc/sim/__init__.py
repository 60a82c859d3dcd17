"""Judge methods on your own counts: by effects that are added to them, or by the samples that a fit did not see."""

from ruv_sc.sim._replicate import replicate
from ruv_sc.sim._study import study
from ruv_sc.sim._thin import thin

__all__ = ["replicate", "study", "thin"]
