"""Plots. Each returns its axes: one ``Axes`` for one panel, otherwise an array of them."""

from ruv_sc.pl._controls import controls
from ruv_sc.pl._convergence import convergence
from ruv_sc.pl._factors import factors
from ruv_sc.pl._rle import rle
from ruv_sc.pl._study import auc, coverage, miscalibration
from ruv_sc.pl._sweep import factor_sweep
from ruv_sc.pl._tests import pvalue_histogram, volcano

__all__ = [
    "auc",
    "controls",
    "convergence",
    "coverage",
    "factor_sweep",
    "factors",
    "miscalibration",
    "pvalue_histogram",
    "rle",
    "volcano",
]
