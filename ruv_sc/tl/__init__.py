"""Fit a method, and store its results in the AnnData."""

from ruv_sc.tl._closed_form import cate, ols, ruv2, ruv3, ruv4, ruvinv, ruvrinv
from ruv_sc.tl._imputing import ruv_star, ruvb, ruvfun
from ruv_sc.tl._n_factors import n_factors, sweep_factors
from ruv_sc.tl._ruv_adaptive import ruv_adaptive
from ruv_sc.tl._shrink import shrink

__all__ = [
    "cate",
    "n_factors",
    "ols",
    "ruv2",
    "ruv3",
    "ruv4",
    "ruv_adaptive",
    "ruv_star",
    "ruvb",
    "ruvfun",
    "ruvinv",
    "ruvrinv",
    "shrink",
    "sweep_factors",
]
