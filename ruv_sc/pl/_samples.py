"""The columns of `.obs` as covariates of the samples."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._design.formula import columns_of, parse, term_name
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
