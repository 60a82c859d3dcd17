"""The methods of a study: the package's own with their options, and users' functions."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeAlias

from anndata import AnnData

from ruv_sc import tl
from ruv_sc._errors import InputError, suggest
from ruv_sc._inputs.options import Options
from ruv_sc._methods import METHODS
from ruv_sc.sim._truth import baseline

Function: TypeAlias = Callable[[AnnData, Any], Any]
Methods: TypeAlias = str | Function | Iterable[str | Function] | Mapping[str, str | Function]

# With any of these, the result would no longer be the one that the truth describes.
_SET_BY_STUDY = ("adata", "design", "term", "reference", "contrasts", "groupby", "layer", "level")


@dataclass(frozen=True)
class Variant:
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
    """The layers that must be drawn along with the counts."""
    names = (method.options.offsets for method in methods.values() if isinstance(method, Variant))
    return list(dict.fromkeys(name for name in names if name is not None))


def _labelled(methods: Any) -> list[tuple[Any, Any]]:
    if isinstance(methods, Mapping):
        return list(methods.items())
    pairs: list[tuple[Any, Any]] = []
    for method in methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]:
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
