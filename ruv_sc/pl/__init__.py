"""Plots. Each returns its axes: one ``Axes`` for one panel, otherwise an array of them."""

from ruv_sc.pl._controls import controls
from ruv_sc.pl._convergence import convergence
from ruv_sc.pl._effects import effects
from ruv_sc.pl._factor_sweep import factor_sweep
from ruv_sc.pl._factors import factors
from ruv_sc.pl._gene_sets import gene_sets
from ruv_sc.pl._genes import genes
from ruv_sc.pl._heatmap import heatmap
from ruv_sc.pl._pvalue_histogram import pvalue_histogram
from ruv_sc.pl._rle import rle
from ruv_sc.pl._samples import samples
from ruv_sc.pl._study_plots import auc, coverage, miscalibration, replication
from ruv_sc.pl._variance_explained import variance_explained
from ruv_sc.pl._volcano_and_ma import ma, volcano

__all__ = [
    "auc",
    "controls",
    "convergence",
    "coverage",
    "effects",
    "factor_sweep",
    "factors",
    "gene_sets",
    "genes",
    "heatmap",
    "ma",
    "miscalibration",
    "pvalue_histogram",
    "replication",
    "rle",
    "samples",
    "variance_explained",
    "volcano",
]
