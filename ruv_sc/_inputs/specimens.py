"""Which rows of different groups come from the same specimen, such as the cell types of one blood draw."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._core.across_groups.placing import on_donors, on_specimens
from ruv_sc._core.donors.strata import BETWEEN, Stratum
from ruv_sc._core.stages import Floats
from ruv_sc._design.variables import categories, names_donors, obs_column, summed_by
from ruv_sc._errors import InputError, issue
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.memory import require_memory

SampleColumns: TypeAlias = str | Sequence[str] | None
ROW_NAMES = "<row names>"


@dataclass(frozen=True)
class Specimens:
    codes: np.ndarray  # for each row, from 0 up
    columns: tuple[str, ...]  # of `.obs`, that told them apart


def find_specimens(inputs: Inputs, sample: SampleColumns = None) -> Specimens:
    """By the columns `sample`; else by those that the cells were summed by, or that name donors; else by any that fit.

    A wrong match does little harm, since what matched rows have in common is measured. A missed one does.
    """
    rows = _Rows(inputs)
    if sample is not None:
        names = list(sample) if isinstance(sample, Iterable) and not isinstance(sample, str) else [sample]
        if not names:
            raise InputError("sample is empty.", "Name the columns of .obs that tell specimens apart, or leave it out.")
        return rows.by({name: categories(obs_column(inputs.samples, name))[0] for name in names})

    labels = rows.labels()
    summed = {name: labels[name] for name in summed_by(inputs.samples.uns, "sample") if name in labels}
    if summed and rows.links(rows.by(summed).codes):
        return rows.by(summed)
    donors = {name: codes for name, codes in labels.items() if names_donors(name)}
    if inputs.design.donors is not None:
        donors = {inputs.design.donors.name: inputs.design.donors.values}
    if donors:
        return rows.refined(max(donors.items(), key=lambda item: rows.links(item[1])), labels)
    found = rows.refined(max(labels.items(), key=lambda item: rows.links(item[1])), labels)
    if rows.links(found.codes) and not rows.repeats(found.codes):
        return found
    if not summed:
        issue(notices.specimens_unknown())
    return Specimens(np.arange(len(found.codes)), ())


class _Rows:
    """The rows that are in a group, and how well a labelling of them links the groups."""

    def __init__(self, inputs: Inputs) -> None:
        self.obs, self.groups = inputs.samples.obs, inputs.groups
        self.rows = np.concatenate([group.rows for group in self.groups])
        self.group = np.repeat(np.arange(len(self.groups)), [len(group.rows) for group in self.groups])

    def labels(self) -> dict[str, np.ndarray]:
        """Each column's level numbers, and those of the row names without the group's. A gap matches nothing."""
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

    def by(self, labels: dict[str, np.ndarray]) -> Specimens:
        codes = np.zeros(len(self.obs), int)
        for own in labels.values():
            codes = pd.factorize(codes * (own.max() + 1) + own)[0]
        return Specimens(codes, tuple(labels))

    def _occurring(self, codes: np.ndarray) -> np.ndarray:
        """Each label, once for each group that has it."""
        return np.unique(codes[self.rows] * len(self.groups) + self.group) // len(self.groups)

    def links(self, codes: np.ndarray) -> int:
        """How often two groups have a label in common."""
        counts = np.bincount(self._occurring(codes))
        return int(counts @ (counts - 1)) // 2

    def repeats(self, codes: np.ndarray) -> int:
        """How many rows have the label of another row of their group."""
        return len(self.rows) - len(self._occurring(codes))

    def refined(self, start: tuple[str, np.ndarray], labels: dict[str, np.ndarray]) -> Specimens:
        """Tell a donor's specimens apart, by the columns that do so without undoing links, such as the visit."""
        chosen = dict([start])
        while repeats := self.repeats(codes := self.by(chosen).codes):
            finer = {name: self.by(chosen | {name: own}).codes for name, own in labels.items()}
            links = {name: self.links(own) for name, own in finer.items() if self.repeats(own) < repeats}
            best = max(links, key=links.__getitem__, default=None)
            if best is None or links[best] < self.links(codes):
                break
            chosen[best] = labels[best]
        return self.by(chosen)


@dataclass(frozen=True)
class Places:
    """Where each row lies among the specimens and, numbered after those, among the donors."""

    specimens: np.ndarray
    donors: np.ndarray | None
    count: int

    @classmethod
    def of(cls, inputs: Inputs, specimens: np.ndarray) -> "Places":
        donors = None if inputs.design.donors is None else specimens.max() + 1 + inputs.design.donors.values
        return cls(specimens, donors, int((specimens if donors is None else donors).max()) + 1)

    def basis(self, stratum: Stratum, group: Group) -> Floats:
        """Places × the stratum's rows, those of Y2 above those of Y3."""
        if stratum.name == BETWEEN and self.donors is not None:
            return on_donors(stratum, self.donors[group.rows], self.count)
        return on_specimens(stratum.data.rotation, self.specimens[group.rows], self.count)

    def require_memory(self, inputs: Inputs, groups: list[Group], job: str) -> None:
        """For the groups' residuals and bases, a few arrays of places × genes, and each group's places × places."""
        rows = sum(len(group.rows) for group in groups)
        values = (2 * rows + 3 * self.count) * len(inputs.chosen) + self.count * (rows + self.count * len(groups))
        require_memory(8 * values, f"{job} {len(groups)} groups", "If the rows are cells, sum them with pp.pseudobulk.")
