"""The count scale: what a group's design, size factors and weights give its negative binomial regression."""

from typing import TYPE_CHECKING

import numpy as np

from ruv_sc._core.adaptive.empty_rows import find_nearly_empty
from ruv_sc._core.count_scale.regression import LogScores, NegativeBinomial
from ruv_sc._core.count_scale.values import CountModel, depth_weights, to_values
from ruv_sc._core.inference.standard_errors import Moderate, Moderation
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.counts import Depth
from ruv_sc._design.model_matrix import Basis, Design
from ruv_sc._design.variables import constant_within
from ruv_sc._inputs.scales.base import Scale, Scaled

if TYPE_CHECKING:
    from ruv_sc._inputs.reading import Group, Inputs


class CountScale(Scale):
    description = "Counts were modelled by a negative binomial regression, with a size factor for each sample."
    has_size_factors = True
    takes_offsets = True
    understates_weak_effects = False
    values_per_test = 40  # its likelihood, and the searches along it

    def to_look_at(self, y: Floats, totals: Floats, depth: Depth, genes: Mask) -> Floats:
        return self._normalised(y, *depth.of(y, np.arange(len(y)), genes))

    def scaled(self, inputs: "Inputs", group: "Group", basis: Basis | None = None) -> Scaled:
        y = inputs.counts.dense(group.rows)
        varies = self.varying(y)
        given = np.ones(len(y)) if inputs.weights is None else inputs.weights[group.rows]
        genes = varies & group.genes[inputs.chosen]
        size, offsets = inputs.depth.of(y, group.rows, genes)
        mean = y.sum(axis=0) / (size.sum() if offsets is None else size @ offsets)
        if basis is None or not genes.any():
            weights = depth_weights(size, given, mean[genes])
            return Scaled(self._normalised(y, size, offsets), varies, weights, np.log2(1 + mean), None, size)
        x, contrasts, levels = _regressors(inputs.design.of_rows(group.rows), basis)
        # Factors and donors multiply the counts, so they can be taken only from residuals that follow the logarithm.
        family = LogScores if inputs.removes or basis.donors is not None else NegativeBinomial
        model = CountModel.of(y, genes, size, offsets, given, x, contrasts, levels, family)
        nearly_empty = find_nearly_empty(y, genes)
        count_fit = to_values(y, genes, offsets, model, even=_pooled(inputs, group, basis) if inputs.even else None)
        return Scaled(y, varies, model.weights, np.log2(1 + mean), count_fit, size, nearly_empty, model.least_mean)

    def moderation(self, moderate: Moderate) -> Moderation:
        """Return a moderation that follows the mean, since the variance falls steeply with it."""
        if not moderate:
            return moderate
        return "robust counts" if moderate == "robust" else "counts"

    def _normalised(self, y: Floats, size: Floats, offsets: Floats | None) -> Floats:
        """Return log2(count / size factor + 1). `y` is overwritten."""
        y /= size[:, None]
        if offsets is not None:
            y /= offsets
        return self.logged(y, size)


def _regressors(design: Design, basis: Basis) -> tuple[Floats, Floats, tuple[np.ndarray, np.ndarray]]:
    """Return the regression's columns, its contrasts, and each row's level with the tested term and without it."""
    x, contrasts, n = basis.x, basis.contrasts, len(basis.x)
    others = np.ones(len(design.owners), bool)
    if basis.donors is not None:
        # The strata may estimate the term together with its interactions, so the values must hold those too.
        others, joined = ~design.containing, np.r_[basis.containing, np.ones(basis.k2, bool)]
        x, contrasts = np.c_[x[:, ~joined], x[:, joined]], np.pad(contrasts, ((0, 0), (int(basis.containing.sum()), 0)))
    owners = np.array(design.owners, dtype=object)
    terms = {name: design.nuisance[:, owners == name] for name in dict.fromkeys(owners)}
    without = _largest_factor([terms[name] for name in dict.fromkeys(owners[others])], n)
    return x, contrasts, (_largest_factor([*terms.values(), design.interest], n), without)


def _largest_factor(terms: list[Floats], n: int) -> np.ndarray:
    """Return each row's level, from 0 up, in the term with the most levels. Without any such term, all are 0."""
    found = [np.zeros(n, int)]
    for columns in terms:
        if np.isin(columns, (0, 1)).all() and (columns.sum(axis=1) <= 1).all():
            found.append(np.unique(columns @ np.arange(1, columns.shape[1] + 1), return_inverse=True)[1])
    return max(found, key=np.max)


def _pooled(inputs: "Inputs", group: "Group", basis: Basis) -> float:
    """Return the number of samples in each row of the fit: a donor's mean, if the term is constant within donors."""
    if basis.donors is None or not constant_within(inputs.design.interest[group.rows], basis.donors):
        return 1.0
    return len(basis.donors) / len(np.unique(basis.donors))
