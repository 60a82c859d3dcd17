"""The scale: from a group's counts to values, sample weights and a scale for each gene."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._inputs.counts import Transform
from ruv_sc._inputs.design import Basis
from ruv_sc._inputs.reading import Group, Inputs


@dataclass(frozen=True)
class Scaled:
    values: Floats  # the group's samples × chosen genes; a new array, which the caller may overwrite
    varies: Mask  # the genes whose counts differ between these samples
    weights: Floats | None  # each sample's precision
    gene_scale: Floats | None = None  # estimable tests × chosen genes; turns effects on `values` into those reported


def scale(inputs: Inputs, group: Group, basis: Basis | None = None) -> Scaled:
    """`basis` is the group's design. A caller that reports no effects leaves it out, and gets no `gene_scale`."""
    y, totals = inputs.counts.dense(group.rows), inputs.counts.totals[group.rows]
    varies = y.min(axis=0) < y.max(axis=0)
    # A constant gene is treated as absent, so it adds nothing to the totals either.
    totals = np.maximum(totals - y[0, ~varies].sum(), 1e-9 * totals)
    weights = None if inputs.weights is None else inputs.weights[group.rows]
    return Scaled(logged(y, totals, inputs.transform), varies, weights)


def logged(y: Floats, totals: Floats, transform: Transform) -> Floats:
    """In place."""
    if transform == "log2cpm":
        y *= 1e6 / totals[:, None]
    if transform != "none":
        y += 1
        np.log2(y, out=y)
    return y
