"""The columns of `.obs` as covariates of the samples, and how much of each factor they explain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.stages import Floats
from ruv_sc._design.formula import columns_of, parse, term_name
from ruv_sc._design.model_matrix import Design
from ruv_sc._design.variables import categories
from ruv_sc._results.roster import Roster
from ruv_sc._results.storage import Result


def design_columns(data: AnnData | Roster, result: Result) -> tuple[list[str], list[str]]:
    """Return the columns that the term of interest names, and those that the other terms name."""
    obs = data.obs
    terms = parse(result.params["design"], list(obs.columns if result.record is None else result.record.obs.columns))
    tested = columns_of(*(term for term in terms if term_name(term) == result.params["term"]))
    others = [name for name in columns_of(*terms) if name not in tested]
    return [name for name in tested if name in obs], [name for name in others if name in obs]


@dataclass(frozen=True)
class Covariate:
    name: str
    values: np.ndarray  # numbers, or the numbers of levels; NaN where missing
    levels: tuple[str, ...] | None

    @classmethod
    def of(cls, values: pd.Series) -> "Covariate":
        """Read a column. As in a design, a column of two numbers holds two groups."""
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > 2:
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            return cls(str(values.name), np.where(np.isfinite(numbers), numbers, np.nan), None)
        known, codes = values.notna().to_numpy(), np.full(len(values), np.nan)
        codes[known], levels = categories(values[known]) if known.any() else (0, ())
        return cls(str(values.name), codes, levels)

    def label(self, value: float) -> str:
        """Return one of the values as a reader knows it."""
        return "missing" if np.isnan(value) else f"{value:g}" if self.levels is None else self.levels[int(value)]


_ROUNDING = 1e-8  # so small a part of a unit column is rounding error


def explained(z: Floats, covariates: Sequence[Covariate], design: Design) -> Floats:
    """Return the partial adjusted R² as covariates × factors, cut off at 0. All three arguments have the same rows.

    The factors have no part along the nuisance terms, so those are taken out of the covariates too; and so are the
    donors, for a factor that was fitted within donors. NaN if a covariate is constant or leaves no residual.
    """
    nuisance = np.c_[np.ones(len(z)), design.nuisance - design.nuisance.mean(axis=0)]
    within, with_donors = np.zeros(z.shape[1], bool), nuisance
    if design.donors is not None:
        _, first, donor = np.unique(design.donors.values, return_index=True, return_inverse=True)
        within = np.abs(z - z[first[donor]]).max(axis=0) > _ROUNDING
        with_donors = np.c_[nuisance, donor[:, None] == np.arange(len(first))]
    found = np.full((len(covariates), z.shape[1]), np.nan)
    for factors, columns in ((~within, nuisance), (within, with_donors)):
        if factors.any():
            given = _span(_unit(columns))
            for row, covariate in zip(found, covariates, strict=True):
                row[factors] = _by_one(z[:, factors], covariate, given)
    return found


def _by_one(z: Floats, covariate: Covariate, given: Floats) -> Floats | float:
    known = ~np.isnan(covariate.values)
    x, z, distinct = covariate.values[known], z[known], np.unique(covariate.values[known])
    if len(distinct) < 2 or (covariate.levels is not None and len(distinct) == len(x)):
        return np.nan
    given = given if known.all() else _span(given[known])
    columns = _unit((x - x.mean())[:, None] if covariate.levels is None else 1.0 * (x[:, None] == distinct))
    added, z = _span(columns - given @ (given.T @ columns)), z - given @ (given.T @ z)
    df_before = len(x) - given.shape[1]
    if (df_after := df_before - added.shape[1]) < 1:
        return np.nan
    share = ((added.T @ z) ** 2).sum(axis=0) / np.maximum((z**2).sum(axis=0), _ROUNDING)
    return np.clip(1 - (1 - share) * df_before / df_after, 0, 1)


def _unit(columns: Floats) -> Floats:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def _span(columns: Floats) -> Floats:
    """Return an orthonormal basis of columns that are at most of unit length."""
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, lengths > _ROUNDING]
