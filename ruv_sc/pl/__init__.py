"""Plots. Each returns its axes: one ``Axes`` for one panel, otherwise an array of them."""

from ruv_sc.pl._tests import pvalue_histogram

__all__ = ["pvalue_histogram"]
