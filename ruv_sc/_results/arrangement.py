"""How a design arranges the samples in a plot: the cells of the tested term, their order, and the samples' donors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from natsort import index_natsorted

from ruv_sc._arguments import column
from ruv_sc._core.stages import Floats
from ruv_sc._design.formula import Term, columns_of, term_name
from ruv_sc._design.variables import categories, distinct_rows, repeats
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.fit_record import fitted_design
from ruv_sc._results.roster import Roster
from ruv_sc._results.storage import Result


@dataclass(frozen=True)
class Arrangement:
    """Each array has an entry for each row of the AnnData."""

    columns: list[Covariate]  # those that interact with the tested term, and then its own; the reference is first
    donors: Floats | None  # of the random intercept
    blocks: list[Floats]  # the design's other sets of levels, which may be donors

    @classmethod
    def of(cls, found: Roster, result: Result) -> "Arrangement":
        design = fitted_design(found, result)
        terms, columns = design.model.terms, term_columns(found.obs, design.model.terms, result, as_fitted=False)
        names = [own.name for own in columns]
        others = (Covariate.of(column(found.obs, name, ".obs")) for name in columns_of(*terms) if name not in names)
        as_levels = {expression.text for term in terms for expression in term}
        blocks = [other.values for other in others if other.levels or f"C({other.name})" in as_levels]
        return cls(columns, None if design.donors is None else design.donors.values, blocks)

    def named(self, obs: pd.DataFrame, name: str) -> Covariate:
        """Return a column of `.obs`, in the design's order if it is one of these."""
        return next((own for own in self.columns if own.name == name), None) or in_order(obs, name)

    def donors_of(self, rows: np.ndarray) -> Floats | None:
        """Return these rows' donors: the random ones, or else a block with at most one sample in each cell."""
        if self.donors is not None:
            return self.donors[rows]
        if any(own.levels is None and not is_stepped(own.values[rows]) for own in self.columns):
            return None  # a measurement gives each sample a cell of its own, so every block would pass
        cells = [own.values[rows] for own in self.columns]
        return next((block[rows] for block in self.blocks if not repeats(distinct_rows(block[rows], *cells))), None)


def term_columns(obs: pd.DataFrame, terms: Sequence[Term], result: Result, *, as_fitted: bool) -> list[Covariate]:
    """Return the columns that interact with the tested term, and then its own, which have the reference first.

    Numbers that were fitted as levels, as in `C(hours)`, stay numbers unless they are wanted `as_fitted`.
    """
    tested: Term = next((term for term in terms if term_name(term) == result.params["term"]), ())
    related = [term for term in terms if tested and set(tested) <= set(term)]
    own, written = columns_of(tested), {expression.text for term in related for expression in term}
    names = [name for name in columns_of(*related) if name not in own] + own
    return [
        in_order(
            obs, name, _reference(result) if name in own else None, as_levels=as_fitted and f"C({name})" in written
        )
        for name in names
        if name in obs
    ]


def _reference(result: Result) -> str | None:
    """Return the level that all contrasts compare with, or else the term's reference."""
    names = (str(name).removesuffix(result.params.get("at", "")) for name in result.tests["contrast"])
    bases = {name.partition(" vs ")[2] for name in names}
    return (len(bases) == 1 and bases.pop()) or result.params.get("reference")


def reading_order(labels: Sequence[str]) -> list[int]:
    """Return the labels' places with "day 2" before "day 10". Labels that are not merely sorted keep their order."""
    return list(index_natsorted(labels) if list(labels) == sorted(labels) else range(len(labels)))


def in_order(obs: pd.DataFrame, name: str, first: str | None = None, *, as_levels: bool = False) -> Covariate:
    """Return a column of `.obs` with its levels in reading order, after `first` if that is one of them."""
    values = column(obs, name, ".obs")
    if as_levels and values.notna().all():
        values = pd.Series(pd.Categorical.from_codes(*categories(values)), name=name)
    read = Covariate.of(values)
    if not (levels := read.levels):
        return read
    order = sorted(reading_order(levels), key=lambda level: levels[level] != first)
    codes = np.where(np.isnan(read.values), np.nan, np.argsort(order)[np.nan_to_num(read.values).astype(int)])
    return Covariate(read.name, codes, tuple(levels[level] for level in order))


def is_stepped(numbers: Floats) -> bool:
    """Return whether the numbers are steps that samples share, such as times or doses, and not measurements."""
    return 2 * len(np.unique(numbers)) <= len(numbers)


def crossed(columns: Sequence[Covariate]) -> Covariate:
    """Return one set of levels, with a level for each combination that occurs. Numbers count as levels."""
    values = np.column_stack([own.values for own in columns])
    known, codes = ~np.isnan(values).any(axis=1), np.full(len(values), np.nan)
    cells, inverse = np.unique(values[known], axis=0, return_inverse=True)
    codes[known] = inverse.ravel()  # NumPy 2.0.0 gives it a second axis
    levels = (", ".join(own.label(x) for own, x in zip(columns, cell, strict=True)) for cell in cells)
    return Covariate(", ".join(own.name for own in columns), codes, tuple(levels))
