"""Prepare an AnnData for a fit, and adjust its values."""

from ruv_sc.pp._filter_expressed import filter_expressed
from ruv_sc.pp._flag_controls import flag_controls
from ruv_sc.pp._pseudobulk import pseudobulk
from ruv_sc.pp._remove_unwanted import remove_unwanted

__all__ = ["filter_expressed", "flag_controls", "pseudobulk", "remove_unwanted"]
