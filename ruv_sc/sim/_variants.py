"""The methods of a study, the package's own and users' functions, and each one's answer on a data set."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import get, tl
from ruv_sc._arguments import as_list
from ruv_sc._core.inference.p_values import benjamini_hochberg, significance
from ruv_sc._design.formula import Formula
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc._fitting.driver import Driver
from ruv_sc._inputs.options import Options
from ruv_sc._methods import METHODS
from ruv_sc._results import storage
from ruv_sc.sim._truth import Answer, baseline

Function: TypeAlias = Callable[[AnnData, Any], Any]
Methods: TypeAlias = str | Function | Iterable[str | Function] | Mapping[str, str | Function]

# With any of these, the result would no longer be the one that the truth describes.
_SET_BY_STUDY = ("adata", "design", "term", "reference", "contrasts", "groupby", "layer", "level")
_COLUMNS = ("log_fc", "p_value", "adj_p_value", "ci_low", "ci_high")


@dataclass(frozen=True)
class Variant:
    """One of the package's methods with its options. Variants can share the stages of a fit."""

    method: str
    options: Options


def _paper() -> dict[str, Function]:
    variants: dict[str, Function] = {}
    moderations = {"plain": False, "moderated": True, "before": "before"}
    for name in ("ols", "ruv2", "ruv3", "ruv4", "cate"):
        inflations = [{}, {"inflate": True}] if name == "cate" else [{}]
        for inflate, word, calibrate in product(inflations, moderations, (None, "controls", "mad")):
            if word != "before" or (METHODS[name].has_gls and not inflate):
                label = " ".join(filter(None, [name, "inflated" if inflate else None, word, calibrate]))
                variants[label] = partial(getattr(tl, name), moderate=moderations[word], calibrate=calibrate, **inflate)
    for likelihood in ("draws", "normal", "t"):
        variants[f"ruvb {likelihood}"] = partial(tl.ruvb, likelihood=likelihood, moderate=False)
    return variants | {"ruvb t moderated": partial(tl.ruvb, likelihood="t", moderate=True)}


PAPER = _paper()
_NAMED: dict[str, Function] = {name: getattr(tl, name) for name in METHODS} | PAPER


def resolve(methods: Methods, level: float) -> dict[str, Variant | Function]:
    """Return the checked methods by their labels."""
    resolved: dict[str, Variant | Function] = {}
    for label, method in _labelled(methods):
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"The labels of methods must be text, not {label!r}.")
        if label in resolved:
            raise InputError(f"Two methods are called {label!r}. Give methods as a dict with a label for each.")
        try:
            resolved[label] = _variant(method, level)
        except InputError as error:
            raise error.prefixed(f"In methods, {label!r}:") from None
    if not resolved:
        raise InputError("methods is empty. Name at least one, such as 'ruvb'.")
    return resolved


def offset_layers(methods: Mapping[str, Variant | Function]) -> list[str]:
    """Return the layers that must be drawn along with the counts."""
    names = (method.options.offsets for method in methods.values() if isinstance(method, Variant))
    return list(dict.fromkeys(name for name in names if name is not None))


def _labelled(methods: Any) -> list[tuple[Any, Any]]:
    if isinstance(methods, Mapping):
        return list(methods.items())
    pairs: list[tuple[Any, Any]] = []
    for method in as_list(methods):
        if isinstance(method, Mapping):
            pairs += method.items()
        elif isinstance(method, str) and method == "paper":
            pairs += PAPER.items()
        else:
            pairs.append((_label(method), method))
    return pairs


def _label(method: Any) -> str:
    if isinstance(method, partial):
        options = (f"{key}={_label(value)}" for key, value in method.keywords.items())
        return " ".join([_label(method.func), *options])
    return getattr(method, "__name__", type(method).__name__) if callable(method) else str(method)


def _variant(method: Any, level: float) -> Variant | Function:
    if isinstance(method, str):
        if method == "baseline":
            return partial(baseline, level=level)
        if method not in _NAMED:
            raise InputError(f"There is no such method. {suggest(method, [*_NAMED, 'baseline'])}")
        method = _NAMED[method]
    if not callable(method):
        raise InputError("A method must be a name such as 'ruvb', or a function (adata, design).")
    function, keywords = (method.func, method.keywords) if isinstance(method, partial) else (method, {})
    name = next((name for name in METHODS if function is _NAMED[name]), None)
    if name is None:
        _check_signature(method)
        return method
    parameters = inspect.signature(function).parameters
    if taken := [key for key in keywords if key in _SET_BY_STUDY] or ["adata"] * len(getattr(method, "args", ())):
        raise InputError(f"The study sets {taken[0]} itself. Leave it out of the method's options.")
    if unknown := [key for key in keywords if key not in parameters]:
        raise InputError(f"{name} has no argument {unknown[0]!r}. {suggest(unknown[0], parameters)}")
    arguments = {key: parameter.default for key, parameter in parameters.items()} | keywords
    arguments = {key: value for key, value in arguments.items() if key not in ("adata", "design", "key_added", "copy")}
    options = Options.checked(**arguments | {"level": level, "n_jobs": 1})
    METHODS[name].check(options)
    return Variant(name, options)


def _check_signature(function: Function) -> None:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError as error:
        raise InputError(f"It is called as function(adata, design), which it does not accept: {error}.") from None
    except ValueError:  # compiled functions have no signature to look at
        return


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
    """Return the answer of a user's function, which gives a table or stores a result as the `tl` functions do."""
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
