"""The scale: from a group's counts to values, sample weights and a scale for each gene."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.count_scale.lopsided import find_nearly_empty
from ruv_sc._core.count_scale.values import CountModel, WayBack, sample_weights, to_values
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._inputs.counts import Transform
from ruv_sc._inputs.design import Basis
from ruv_sc._inputs.offers import constant_within
from ruv_sc._inputs.reading import Group, Inputs


@dataclass(frozen=True)
class Scaled:
    values: Floats  # the group's samples × chosen genes; a new array, which the caller may overwrite
    varies: Mask  # the genes whose counts differ between these samples
    weights: Floats | None  # each sample's precision
    mean: Floats  # each gene's, on the log scale; 0 where all counts are
    way_back: WayBack | None = None  # estimable tests × chosen genes; turns effects on `values` into those reported
    size_factors: Floats | None = None
    nearly_empty: Mask | None = None  # the samples that have no counts in most genes


def scale(inputs: Inputs, group: Group, basis: Basis | None = None) -> Scaled:
    """`basis` is the group's design. A caller that reports no effects leaves it out, and gets values to look at."""
    y, totals = inputs.counts.dense(group.rows), inputs.counts.totals[group.rows]
    varies = y.min(axis=0) < y.max(axis=0)
    weights = None if inputs.weights is None else inputs.weights[group.rows]
    if inputs.transform == "counts":
        return _count_scale(y, varies, weights, inputs, group, basis)
    # A constant gene is treated as absent, so it adds nothing to the totals either.
    totals = np.maximum(totals - y[0, ~varies].sum(), 1e-9 * totals)
    y = logged(y, totals, inputs.transform)
    return Scaled(y, varies, weights, y.mean(axis=0))


def _count_scale(
    y: Floats, varies: Mask, given: Floats | None, inputs: Inputs, group: Group, basis: Basis | None
) -> Scaled:
    given, genes = np.ones(len(y)) if given is None else given, varies & group.genes[inputs.chosen]
    size, offsets = inputs.depth.of(y, group.rows, genes)
    mean = y.sum(axis=0) / (size.sum() if offsets is None else size @ offsets)
    weights = given * sample_weights(size, mean[genes])
    if basis is None:
        return Scaled(normalised(y, size, offsets), varies, weights, np.log2(1 + mean), None, size)
    nearly_empty = find_nearly_empty(y, genes)
    model = CountModel.of(size, given, weights, basis.x, basis.contrasts, any_empty=bool(nearly_empty.any()))
    way_back = to_values(y, genes, offsets, model, even=inputs.even, pooled=_pooled(inputs, group, basis))
    return Scaled(y, varies, weights, np.log2(1 + mean), way_back, size, nearly_empty)


def _pooled(inputs: Inputs, group: Group, basis: Basis) -> float:
    """The samples in each row of the fit: a donor's, on average, if the term is constant within donors."""
    if basis.donors is None or not constant_within(inputs.design.interest[group.rows], basis.donors):
        return 1.0
    return len(basis.donors) / len(np.unique(basis.donors))


def normalised(y: Floats, size: Floats, offsets: Floats | None) -> Floats:
    """log2(count / size factor + 1), in place."""
    y /= size[:, None]
    if offsets is not None:
        y /= offsets
    return logged(y, size, "log2")


def logged(y: Floats, totals: Floats, transform: Transform) -> Floats:
    """In place."""
    if transform == "log2cpm":
        y *= 1e6 / totals[:, None]
    if transform != "none":
        y += 1
        np.log2(y, out=y)
    return y
