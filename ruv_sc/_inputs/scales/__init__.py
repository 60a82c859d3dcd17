"""The scales that `transform=` names. Each is a `Scale`, which owns all that differs between them."""

from typing import Literal, TypeAlias

from ruv_sc._inputs.scales.base import AsGiven, Log2, Log2Cpm, Scale
from ruv_sc._inputs.scales.intensities import Intensities, LogIntensities
from ruv_sc._inputs.scales.negative_binomial import CountScale

__all__ = ["SCALES", "Scale", "Transform"]

Transform: TypeAlias = Literal["log2", "log2cpm", "counts", "none", "intensities", "log_intensities"]
SCALES: dict[str, Scale] = {
    "log2": Log2(),
    "log2cpm": Log2Cpm(),
    "counts": CountScale(),
    "none": AsGiven(),
    "intensities": Intensities(),
    "log_intensities": LogIntensities(),
}
