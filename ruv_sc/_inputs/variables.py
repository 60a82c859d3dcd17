"""The values of a design's expressions. Only columns, numbers and the transforms listed here are ever evaluated."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from formulaic.transforms import TRANSFORMS

from ruv_sc._errors import (
    DesignWarning,
    InputError,
    Wording,
    preview,
    warn,
    wording,
)
from ruv_sc._inputs.arguments import column
from ruv_sc._inputs.formula import Expression

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "I": lambda x: x,
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
}
_BASES = ("poly", "bs", "cr")
_MOST_BASIS_COLUMNS = 20
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


@dataclass(frozen=True)
class Variable:
    name: str
    values: np.ndarray  # n level numbers, or n × columns of numbers
    levels: tuple[str, ...] | None = None


def level_text(value: object) -> str:
    """1, 1.0 and "1" are the same level."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def obs_column(adata: AnnData, name: object) -> pd.Series:
    """A column of `.obs` that has a value for every sample."""
    record: Any = adata.uns.get("pseudobulk")
    if isinstance(name, str) and name not in adata.obs and hasattr(record, "get") and name in record.get("varying", ()):
        raise InputError(
            f"{name!r} varies between the cells of one sample, so pp.pseudobulk did not carry it over.",
            wording(
                Wording("Add it to sample= there", "Name it in another sample="),
                ", or summarise it for each sample yourself.",
            ),
        )
    values = column(adata.obs, name, ".obs")
    missing = values.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(values):
        missing = missing | values.isin([v for v in values.dropna().unique() if isinstance(v, str) and not v.strip()])
    if missing.any():
        raise InputError(
            f"{name!r} has no value for {preview(values.index[np.asarray(missing)])}. Fill these in, or leave those "
            "samples out first."
        )
    return values


def categories(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Level numbers, and the levels that occur: in the order of the categories, or else sorted."""
    try:
        codes, uniques = pd.factorize(values, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(values.map(level_text), sort=True)
    merged, levels = pd.factorize(np.array([level_text(value) for value in uniques], dtype=object))
    return merged[codes], tuple(levels)


def evaluate(expression: Expression, adata: AnnData) -> Variable:
    tree, name = expression.tree, expression.text
    as_levels = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"
    if isinstance(tree, ast.Call) and as_levels:
        if len(tree.args) != 1 or tree.keywords:
            raise InputError(f"In {name!r}, C takes a column alone. Use reference= or contrasts= to choose the tests.")
        tree = tree.args[0]
    with np.errstate(all="ignore"):
        values = _value(tree, adata, name)
    if np.ndim(values) == 0:
        raise InputError(f"The term {name!r} names no column of .obs.")
    if np.ndim(values) == 1:
        values = pd.Series(values).infer_objects()
        if not pd.api.types.is_numeric_dtype(values):
            return _levels(name, values, as_levels)
    numbers = np.asarray(values, dtype=np.float64).reshape(adata.n_obs, -1)
    if (bad := ~(np.abs(numbers) < 1e150).all(axis=1)).any():
        raise InputError(f"{name!r} is not a finite number for {preview(adata.obs_names[bad])}. Correct those values.")
    if np.ndim(values) == 1:
        distinct, whole = np.unique(numbers), pd.api.types.is_integer_dtype(values)
        plain = isinstance(tree, ast.Name)
        if (
            as_levels
            or values.dtype.kind == "b"
            or (plain and (set(distinct) <= {0, 1} or (whole and len(distinct) < 3)))
        ):
            return Variable(name, *categories(values))
        if plain and len(distinct) <= min(12, adata.n_obs // 2) and len(distinct) > 2 and (distinct % 1 == 0).all():
            warn(
                f"{name!r} holds only {len(distinct)} whole numbers, and is fitted as a straight line.",
                DesignWarning,
                wording(
                    f"If they are groups, write C({name}) in the formula",
                    Wording(" or make the column categorical", ""),
                    f"; I({name}) keeps the line.",
                ),
            )
    return Variable(name, numbers)


def _levels(name: str, values: pd.Series, meant: bool) -> Variable:
    codes, levels = categories(values)
    folded = pd.Index([level.strip().casefold() for level in levels])
    if folded.has_duplicates:
        twins = preview(np.array(levels)[folded.duplicated(keep=False)])
        warn(f"{name!r} has the levels {twins}, which differ only in case or spaces and are kept apart.", DesignWarning)
    numeric = pd.to_numeric(folded.str.replace(",", "."), errors="coerce").notna()
    if not meant and numeric.sum() >= 3 and numeric.mean() > 0.7 and len(levels) > len(values) / 2:
        warn(
            f"{name!r} holds numbers stored as text, such as {preview(levels[:3])}, so each is a level of its own. "
            f"Convert the column to numbers, or write C({name}) if they are groups.",
            DesignWarning,
        )
    return Variable(name, codes, levels)


def _value(node: ast.expr, adata: AnnData, whole: str) -> Any:
    def number(child: ast.expr) -> Any:
        value = _value(child, adata, whole)
        try:
            return np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"In {whole!r}, {ast.unparse(child)} must hold numbers, but holds text.") from None

    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return obs_column(adata, name)
        case ast.Constant(int(constant) | float(constant)) if abs(constant) < 1e300:
            return np.float64(constant)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](number(operand))
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [ast.Constant(str(text))]):
            return _OPERATORS[type(test)](pd.Series(_value(left, adata, whole)).astype(str).to_numpy(), text)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
            a, b = number(left), number(right)
            if max(a.ndim, b.ndim) < 2:
                return np.where(np.isnan(a + b), np.nan, 0) if np.isnan(a + b).any() else _OPERATORS[type(sign)](a, b)
        case ast.Call(function, [first, *rest], keywords):
            name = ast.unparse(function).removeprefix("np.")
            if name == "I" and not rest and not keywords:
                return _value(first, adata, whole)
            if name in _ELEMENTWISE and not rest and not keywords:
                return _ELEMENTWISE[name](number(first))
            if name in _BASES:
                return _basis(name, number(first), rest, keywords, whole)
    raise InputError(
        f"The design may not contain {ast.unparse(node)!r}. Formulas run no Python: they can name columns, use "
        f"arithmetic inside I(...), and call C, {', '.join([*_ELEMENTWISE, *_BASES])}. Put anything else in a new "
        "column of .obs."
    )


def _basis(name: str, x: np.ndarray, rest: list[ast.expr], keywords: list[ast.keyword], whole: str) -> np.ndarray:
    word = "degree" if name == "poly" else "df"
    given = [*rest, *(keyword.value for keyword in keywords if keyword.arg == word)]
    size = given[0].value if len(given) == len(rest) + len(keywords) == 1 and isinstance(given[0], ast.Constant) else 0
    least = 1 if name == "poly" else 3
    if type(size) is not int or not least <= size <= _MOST_BASIS_COLUMNS or x.ndim != 1:
        raise InputError(f"Write {whole!r} as {name}(column, {word}=N), with N from {least} to {_MOST_BASIS_COLUMNS}.")
    if not np.isfinite(x).all():
        return x
    if len(np.unique(x)) <= size:
        raise InputError(f"{whole!r} needs more than {size} different values in its column. Lower {word}.")
    # An unconstrained natural spline spans the intercept.
    options = {word: size, "constraints": "center"} if name == "cr" else {word: size}
    basis = TRANSFORMS[name]((x - x.mean()) / x.std(), **options).__wrapped__
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else np.asarray(basis)
