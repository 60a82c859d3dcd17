"""Match each group's samples to those of the other groups, such as the cell types of one blood draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._arguments import as_list
from ruv_sc._core.donors.strata import BETWEEN, Stratum
from ruv_sc._core.stages import Floats
from ruv_sc._design.variables import categories, names_donors, obs_column, summed_by
from ruv_sc._errors import InputError, warn
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.memory import require_memory

SampleColumns: TypeAlias = str | Sequence[str] | None
_Labels: TypeAlias = dict[str, np.ndarray]  # by column, the number of each row's level
ROW_NAMES = "<row names>"


@dataclass(frozen=True)
class Matching:
    """The units that groups can have in common: the specimens and, numbered after those, the donors.

    Each group has a rotation of its own, so its rotated rows can be compared only once they are taken to these units.
    """

    specimens: np.ndarray  # for each row, from 0 up
    donors: np.ndarray | None  # for each row, if they are a random effect
    n_units: int
    columns: tuple[str, ...]  # of `.obs`, that told the specimens apart

    @classmethod
    def of(cls, inputs: Inputs, sample: SampleColumns = None) -> "Matching":
        labels = _specimen_labels(inputs, sample)
        specimens = _combined(labels) if labels else np.arange(len(inputs.samples.obs))
        donors = None if inputs.design.donors is None else specimens.max() + 1 + inputs.design.donors.values
        return cls(specimens, donors, int((specimens if donors is None else donors).max()) + 1, tuple(labels))

    def basis(self, stratum: Stratum, group: Group) -> Floats:
        """Return units × the stratum's rows of Y2 and Y3. It is orthonormal unless two samples are one specimen."""
        basis, rotation = np.zeros((self.n_units, len(stratum.data.y))), stratum.data.rotation
        if stratum.name == BETWEEN and self.donors is not None:
            # The orthonormal columns that are nearest to what the rows are in each donor.
            own, first = np.unique(self.donors[group.rows], return_index=True)
            left, _, right = np.linalg.svd(stratum.sample_factors(np.eye(basis.shape[1]))[first], full_matrices=False)
            basis[own] = left @ right
        else:
            own, codes, sizes = np.unique(self.specimens[group.rows], return_inverse=True, return_counts=True)
            marks = (codes[:, None] == np.arange(len(own))) / np.sqrt(sizes)
            basis[own] = rotation.rotate(marks / rotation.root_weights[:, None]).T
        return basis

    def require_memory(self, inputs: Inputs, groups: list[Group], job: str) -> None:
        """Ask for the groups' residuals and bases, a few arrays of units × genes, and each group's units × units."""
        rows, units = sum(len(group.rows) for group in groups), self.n_units
        values = (2 * rows + 3 * units) * len(inputs.chosen) + units * (rows + units * len(groups))
        require_memory(8 * values, f"{job} {len(groups)} groups", "If the rows are cells, sum them with pp.pseudobulk.")


def _specimen_labels(inputs: Inputs, sample: SampleColumns) -> _Labels:
    """Return the columns `sample`; else those that the cells were summed by, or that name donors; else any that fit.

    A wrong match does little harm, since what matched rows have in common is measured. A missed one does.
    """
    rows = _Rows(inputs)
    if sample is not None:
        names = as_list(sample)
        if not names:
            raise InputError("sample is empty.", "Name the columns of .obs that tell specimens apart, or leave it out.")
        return {name: categories(obs_column(inputs.samples, name))[0] for name in names}

    labels = rows.labels()
    summed = {name: labels[name] for name in summed_by(inputs.samples.uns, "sample") if name in labels}
    if summed and rows.links(_combined(summed)):
        return summed
    donors = {name: codes for name, codes in labels.items() if names_donors(name)}
    if inputs.design.donors is not None:
        donors = {inputs.design.donors.name: inputs.design.donors.values}
    if donors:
        return rows.best(donors, labels)
    found = rows.best(labels, labels)
    if rows.links(codes := _combined(found)) and not rows.repeats(codes):
        return found
    if not summed:
        warn(notices.specimens_unknown())
    return {}


def _combined(labels: _Labels) -> np.ndarray:
    """Return a number for each row, which two rows share if they agree in all these columns."""
    codes: np.ndarray = np.zeros(1, int)
    for own in labels.values():
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes


class _Rows:
    """The rows that are in a group, and how well a labelling of them links the groups."""

    def __init__(self, inputs: Inputs) -> None:
        self.obs, self.groups = inputs.samples.obs, inputs.groups
        self.rows = np.concatenate([group.rows for group in self.groups])
        self.group = np.repeat(np.arange(len(self.groups)), [len(group.rows) for group in self.groups])

    def labels(self) -> _Labels:
        """Return each column's level numbers, and those of the row names less the group's. A gap matches nothing."""
        names = self.obs.index.to_numpy(object, copy=True)
        for group in self.groups:
            names[group.rows] = [str(name).replace(group.label or "", "", 1) for name in names[group.rows]]
        found = {}
        for name, values in [*self.obs.items(), (ROW_NAMES, pd.Series(names))]:
            try:
                codes = pd.factorize(values)[0]
            except TypeError:  # lists and the like
                continue
            found[str(name)] = np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)
        return found

    def _occurring(self, codes: np.ndarray) -> np.ndarray:
        """Return each label, once for each group that has it."""
        return np.unique(codes[self.rows] * len(self.groups) + self.group) // len(self.groups)

    def links(self, codes: np.ndarray) -> int:
        """Return how often two groups have a label in common."""
        counts = np.bincount(self._occurring(codes))
        return int(counts @ (counts - 1)) // 2

    def repeats(self, codes: np.ndarray) -> int:
        """Return how many rows have the label of another row of their group."""
        return len(self.rows) - len(self._occurring(codes))

    def best(self, candidates: _Labels, labels: _Labels) -> _Labels:
        """Return the candidate with the most links, and any columns, such as the visit, that split it and keep them."""
        chosen = dict([max(candidates.items(), key=lambda item: self.links(item[1]))])
        while repeats := self.repeats(codes := _combined(chosen)):
            finer = {name: _combined(chosen | {name: own}) for name, own in labels.items()}
            links = {name: self.links(own) for name, own in finer.items() if self.repeats(own) < repeats}
            best = max(links, key=links.__getitem__, default=None)
            if best is None or links[best] < self.links(codes):
                break
            chosen[best] = labels[best]
        return chosen
