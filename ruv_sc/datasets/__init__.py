"""Data to try things on: simulations with a known truth, and two public experiments."""

from ruv_sc.datasets._simulated import simulated, simulated_cells

__all__ = ["simulated", "simulated_cells"]
