"""Each method's answer on one data set."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import get
from ruv_sc._core.inference.p_values import benjamini_hochberg, significance
from ruv_sc._core.stages import Floats
from ruv_sc._design.formula import Formula
from ruv_sc._errors import (
    InputError,
    preview,
)
from ruv_sc._fitting.driver import Driver
from ruv_sc._methods import METHODS
from ruv_sc._results import storage
from ruv_sc.sim._variants import Function, Variant

_COLUMNS = ("log_fc", "p_value", "adj_p_value", "ci_low", "ci_high")


@dataclass(frozen=True)
class Answer:
    """One value for each gene, NaN where the method has none."""

    log_fc: Floats
    p_value: Floats
    adj_p_value: Floats
    ci_low: Floats
    ci_high: Floats
    n_factors: float = np.nan


def variant_answer(driver: Driver, variant: Variant) -> Answer:
    method, options = METHODS[variant.method], variant.options
    inputs = driver.inputs(method, options)
    fit = driver.fit(method, options, inputs, inputs.groups[0])
    effects, tested = fit.effects, significance(fit.effects, fit.problem.data.control, options.level)
    values = np.full((len(_COLUMNS), driver.adata.n_vars), np.nan)
    found = np.vstack([effects.coef, tested.p_value, tested.adj_p_value, tested.ci_low, tested.ci_high])
    values[:, fit.problem.fitted] = np.where(np.isfinite(effects.se) & np.isfinite(effects.coef), found, np.nan)
    return Answer(**dict(zip(_COLUMNS, values, strict=True)), n_factors=np.nan if fit.q is None else fit.q)


def own_answer(function: Function, data: AnnData, design: Formula, level: float) -> Answer:
    """From a user's function, which returns a table or stores a result as the `tl` functions do."""
    copy = data.copy()
    table = function(copy, design)
    if table is None or isinstance(table, AnnData):
        stored = copy if table is None else table
        if (used := storage.read(stored, None).params["level"]) != level:
            raise InputError(f"The function's intervals have level={used:g}, but the study's level is {level:g}.")
        table = get.results(stored)
    if not isinstance(table, pd.DataFrame) or not {"log_fc", "p_value"} <= set(table.columns):
        found = f"the columns {preview(table.columns)}" if isinstance(table, pd.DataFrame) else type(table).__name__
        raise InputError(f"The function must return a DataFrame with 'log_fc' and 'p_value', but gave {found}.")
    aligned = _by_gene(table, data.var_names).reindex(columns=_COLUMNS)
    values = {name: aligned[name].to_numpy(np.float64, na_value=np.nan) for name in _COLUMNS}
    if ((values["p_value"] < 0) | (values["p_value"] > 1)).any():
        raise InputError("The function returned a p_value outside 0 to 1.")
    if "adj_p_value" not in table:
        values["adj_p_value"] = benjamini_hochberg(values["p_value"], data.var["control"].to_numpy())
    return Answer(**values, n_factors=np.nan)


def _by_gene(table: pd.DataFrame, genes: pd.Index) -> pd.DataFrame:
    names = pd.Index(table["variable"]) if "variable" in table else table.index
    if names.equals(genes) or names.equals(pd.RangeIndex(len(genes))):
        return table
    if not (genes.is_unique and names.is_unique and names.isin(genes).all()):
        raise InputError(
            "The function's rows cannot be matched to the genes. Return one row for each gene in .var order, or name "
            "each gene once in the index or in a column 'variable'."
        )
    return table.set_axis(names).reindex(genes)
