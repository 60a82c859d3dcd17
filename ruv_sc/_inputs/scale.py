"""The scale: from a group's counts to values, sample weights and a scale for each gene."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.adaptive.empty_rows import find_nearly_empty
from ruv_sc._core.count_scale.inference import CountFit
from ruv_sc._core.count_scale.regression import LogScores, NegativeBinomial
from ruv_sc._core.count_scale.values import CountModel, sample_weights, to_values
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
    count_fit: CountFit | None = None  # of the genes that vary; turns effects on `values` into those reported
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
    if basis is None or not genes.any():
        weights = sample_weights(size, given, mean[genes])
        return Scaled(normalised(y, size, offsets), varies, weights, np.log2(1 + mean), None, size)
    model = _count_model(y, genes, size, offsets, given, inputs, group, basis)
    nearly_empty = find_nearly_empty(y, genes)
    count_fit = to_values(y, genes, offsets, model, even=_pooled(inputs, group, basis) if inputs.even else None)
    return Scaled(y, varies, model.weights, np.log2(1 + mean), count_fit, size, nearly_empty)


def _count_model(
    y: Floats,
    genes: Mask,
    size: Floats,
    offsets: Floats | None,
    given: Floats,
    inputs: Inputs,
    group: Group,
    basis: Basis,
) -> CountModel:
    design, x, contrasts = inputs.design.of_rows(group.rows), basis.x, basis.contrasts
    others = np.ones(len(design.owners), bool)
    if basis.donors is not None:
        # The strata may estimate the term together with its interactions, so the values must hold those too.
        others, joined = ~design.containing, np.r_[basis.containing, np.ones(basis.k2, bool)]
        x, contrasts = np.c_[x[:, ~joined], x[:, joined]], np.pad(contrasts, ((0, 0), (int(basis.containing.sum()), 0)))
    owners = np.array(design.owners, dtype=object)
    terms = {name: design.nuisance[:, owners == name] for name in dict.fromkeys(owners)}
    levels = (
        _largest_factor([*terms.values(), design.interest], len(y)),
        _largest_factor([terms[name] for name in dict.fromkeys(owners[others])], len(y)),
    )
    # Factors and donors multiply the counts, so they can be taken out only from residuals that follow the logarithm.
    family = LogScores if inputs.removes or basis.donors is not None else NegativeBinomial
    return CountModel.of(y, genes, size, offsets, given, x, contrasts, levels, family)


def _largest_factor(terms: list[Floats], n: int) -> np.ndarray:
    """Return each row's level, from 0 up, in the term with the most levels. Without any such term, all are 0."""
    found = [np.zeros(n, int)]
    for columns in terms:
        if np.isin(columns, (0, 1)).all() and (columns.sum(axis=1) <= 1).all():
            found.append(np.unique(columns @ np.arange(1, columns.shape[1] + 1), return_inverse=True)[1])
    return max(found, key=np.max)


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
