"""Each method's answer on one data set."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import _storage, get
from ruv_sc._core.p_values import benjamini_hochberg, significance
from ruv_sc._core.stages import Floats
from ruv_sc._errors import (
    InputError,
    RuvWarning,
    hold_warnings,
    issue,
    preview,
)
from ruv_sc._fitting import steps
from ruv_sc._fitting.methods import METHODS
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem, pose, read_inputs
from ruv_sc.sim._variants import Function, Variant

T = TypeVar("T")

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


@dataclass
class SharedFits:
    """Runs the stages of the `tl` functions on one data set, each only once for all the variants that need it."""

    data: AnnData
    design: str
    saved_seconds: float = 0.0  # that the stages would have taken again
    _done: dict[Hashable, tuple[Any, float, list[RuvWarning]]] = field(default_factory=dict)

    def answer(self, variant: Variant) -> Answer:
        method, o = METHODS[variant.method], variant.options
        needs_controls = method.needs_controls(o)
        posed = (needs_controls, *_key(o.controls, o.mask_var, o.weights, o.transform))
        problem = self._once(posed, lambda: self._pose(o, needs_controls))
        data, q = problem.data, None
        if method.takes_q:
            q = self._once((posed, o.n_factors, o.rng), lambda: steps.choose_q(data, o))
        # Of the options that only `infer` reads, "before" is the exception: it changes the GLS weights.
        own = replace(o, moderate=o.moderate == "before", calibrate=None, likelihood="t", prior=None)
        key = (method.name, *_key(*(getattr(own, option.name) for option in fields(own))))
        effects = steps.infer(data, self._once(key, lambda: method.estimate(data, q or 0, o)), o)
        tested = significance(effects, data.control, o.level)
        values = np.full((len(_COLUMNS), self.data.n_vars), np.nan)
        found = np.vstack([effects.coef, tested.p_value, tested.adj_p_value, tested.ci_low, tested.ci_high])
        values[:, problem.fitted] = np.where(np.isfinite(effects.se) & np.isfinite(effects.coef), found, np.nan)
        return Answer(**dict(zip(_COLUMNS, values, strict=True)), n_factors=np.nan if q is None else q)

    def _pose(self, options: Options, needs_controls: bool) -> Problem:
        inputs = read_inputs(self.data, self.design, options, needs_controls=needs_controls)
        return pose(inputs, inputs.groups[0], needs_controls=needs_controls)

    def _once(self, key: Hashable, stage: Callable[[], T]) -> T:
        if key in self._done:
            self.saved_seconds += self._done[key][1]
        else:
            start = time.perf_counter()
            with hold_warnings() as held:
                value = stage()
            self._done[key] = (value, time.perf_counter() - start, held)
        value, _, held = self._done[key]
        issue(*held)
        return value


def _key(*values: object) -> tuple[Hashable, ...]:
    return tuple(value if isinstance(value, str | int | float | None) else _by_value(value) for value in values)


def _by_value(value: object) -> Hashable:
    plain = isinstance(value, tuple) and all(isinstance(part, str | int | float) for part in value)
    return value if plain else ("object", id(value))


def own_answer(function: Function, data: AnnData, design: str, level: float) -> Answer:
    """From a user's function, which returns a table or stores a result as the `tl` functions do."""
    copy = data.copy()
    table = function(copy, design)
    if table is None or isinstance(table, AnnData):
        stored = copy if table is None else table
        if (used := _storage.read(stored, None).params["level"]) != level:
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
