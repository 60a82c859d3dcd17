"""Data to try things on: simulations with a known truth, and two public experiments."""

from ruv_sc.datasets._public import pasilla, yeast
from ruv_sc.datasets._simulated import simulated, simulated_cells

__all__ = ["pasilla", "simulated", "simulated_cells", "yeast"]
