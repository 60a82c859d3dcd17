"""Fit a method, and store its results in the AnnData."""

from ruv_sc.tl._cate import cate
from ruv_sc.tl._n_factors import n_factors
from ruv_sc.tl._ols import ols
from ruv_sc.tl._ruv2 import ruv2
from ruv_sc.tl._ruv3 import ruv3
from ruv_sc.tl._ruv4 import ruv4
from ruv_sc.tl._ruv_adaptive import ruv_adaptive
from ruv_sc.tl._ruv_star import ruv_star
from ruv_sc.tl._ruvb import ruvb
from ruv_sc.tl._ruvfun import ruvfun
from ruv_sc.tl._ruvinv import ruvinv
from ruv_sc.tl._ruvrinv import ruvrinv
from ruv_sc.tl._shrink import shrink
from ruv_sc.tl._sweep_factors import sweep_factors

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
