"""The cells of the design: the sets of samples that a term tells apart, and those that each contrast compares."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._design.formula import columns_of, parse, term_name
from ruv_sc._design.model_matrix import Design
from ruv_sc._results.arrangement import crossed, term_columns
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.storage import Result

_MOST_SHADES = 6  # distinct numbers that can each have a colour
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Cells:
    """How a gene's values are laid out: along one column, in a colour for each combination of the others."""

    axis: Covariate
    split: Covariate | None = None
    names: tuple[str, ...] = ()  # of those columns
    are_levels: bool = False  # none of them is fitted as numbers

    @property
    def combined(self) -> Covariate:
        """A level for each cell, or else the one column that can colour the samples."""
        if self.split is None or self.axis.levels is None:
            return self.split or self.axis
        return crossed([self.split, self.axis])


@dataclass(frozen=True)
class Side:
    """A cell's samples, and the sign with which they enter a contrast."""

    label: str
    rows: np.ndarray
    sign: int

    @property
    def name(self) -> str:
        """The label as it can stand in a sentence."""
        return f"({self.label})" if ", " in self.label else self.label


def cells_of(obs: pd.DataFrame, result: Result) -> Cells:
    """Return the cells of the tested term and of the interactions that contain it, with the reference first."""
    terms = parse(result.params["design"], (obs if result.record is None else result.record.obs).columns)
    columns = term_columns(obs, terms, result, as_fitted=True)[::-1]
    if not columns:
        return Cells(Covariate("samples", np.zeros(len(obs)), ("all",)))
    axis = max(columns, key=lambda column: np.inf if column.levels is None else len(column.levels))
    others = [_coarse(column) for column in columns if column is not axis]
    split = crossed(others[::-1]) if others else None
    return Cells(axis, split, tuple(column.name for column in columns), all(column.levels for column in columns))


def _coarse(column: Covariate) -> Covariate:
    """Return levels for a column of numbers: its values if they are few, or else its two halves."""
    if column.levels is not None:
        return column
    values = pd.Series(column.values)
    if values.nunique() <= _MOST_SHADES:
        codes, present = pd.factorize(values, sort=True)
        return Covariate(
            column.name, np.where(codes < 0, np.nan, codes), tuple(f"{column.name} {x:g}" for x in present)
        )
    middle = values.median()
    halves = (values > middle).where(values.notna()).to_numpy(float)
    return Covariate(column.name, halves, (f"{column.name} ≤ {middle:.3g}", f"{column.name} > {middle:.3g}"))


def compared(cells: Cells, design: Design, rows: np.ndarray) -> list[list[Side]]:
    """Return the cells that each contrast compares among these rows. There are none for a term of numbers.

    They are those whose means enter the contrast's least-squares estimate in a model of the cells alone.
    """
    column = cells.combined
    if not cells.are_levels or np.isnan(column.values[rows]).any():
        return [[] for _ in design.tests.names]
    own = [term_name(term) for term in design.model.terms if set(columns_of(term)) <= set(cells.names)]
    present, first = np.unique(column.values[rows], return_index=True)
    x = np.c_[np.ones(len(rows)), design.nuisance[rows][:, np.isin(design.owners, own)], design.interest[rows]][first]
    weights = design.tests.weights @ np.linalg.pinv(x)[-design.interest.shape[1] :]
    members = [((column.levels or ())[int(cell)], rows[column.values[rows] == cell]) for cell in present]
    entering = np.abs(weights) > _ROUNDING * np.abs(weights).max(axis=1, keepdims=True)
    return [
        [Side(*members[cell], int(np.sign(row[cell]))) for cell in np.flatnonzero(enters)]
        for row, enters in zip(weights, entering, strict=True)
    ]
