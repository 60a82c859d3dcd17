"""The values of a design's expressions. Only columns, numbers and the transforms listed here are ever evaluated."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from formulaic.transforms import TRANSFORMS

from ruv_sc._arguments import column, loaded
from ruv_sc._design.formula import Expression, lookup, typed
from ruv_sc._errors import InputError, Wording, preview, warn, wording
from ruv_sc._notices import inputs as notices

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "I": lambda x: x,
}
# These and the bases depend on which samples there are, so each group has its own.
_CENTRED: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1) if np.ptp(x) else 0 * x,
}
_BASES = {"poly": "degree", "bs": "df", "cr": "df"}  # and what each calls its size
_MOST_BASIS_COLUMNS = 20
# As readr, spreadsheets and astype(str) write a missing value. "None" is left out, as the usual name for no treatment.
_LOOK_MISSING = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "?"}
# As SRA, GEO and CELLxGENE write one, and a spreadsheet whose formula has failed.
_SAY_MISSING = re.compile(
    r"(?i:unknown|missing(?::.*)?|not[ _](?:applicable|available|collected|provided|reported))|'?--|"
    r"#(?:VALUE!|DIV/0!|REF!|NAME\?|NUM!|NULL!)"
)
_DONOR_WORDS = "donor|patient|subject|individual|participant|volunteer|person|animal|mouse|rat|pair"
# `donor`, `PatientID` and `mouse_no`, but not `donor_age` or `ratio`.
_DONOR_NAME = re.compile(rf"(?:.*[\W_])?(?:{_DONOR_WORDS})s?[\W_]?(?:id|no|nr|num|number|name|code)?", re.IGNORECASE)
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


@dataclass(frozen=True)
class Samples:
    """The table that a design is evaluated on."""

    obs: pd.DataFrame
    uns: Mapping[str, Any]  # only its "pseudobulk" is read
    parts: list[np.ndarray]  # the rows of each group
    failures: dict[int, InputError] = field(default_factory=dict)  # of the parts on which a term has no value
    used: dict[str, pd.Series] = field(default_factory=dict)  # the columns read so far, which a result records

    @classmethod
    def of(cls, adata: AnnData) -> "Samples":
        return cls(loaded(adata.obs), loaded({"pseudobulk": adata.uns.get("pseudobulk")}), [np.arange(adata.n_obs)])

    def standing_in_for(self, empty: np.ndarray) -> "Samples":
        """Return the table with another row's values in the empty rows, which often lack labels. That adds no level."""
        if not empty.any():
            return self
        stand_ins = np.where(empty, np.argmin(empty), np.arange(len(empty)))
        return replace(self, obs=self.obs.iloc[stand_ins].set_axis(self.obs.index))

    def of_part(self, rows: np.ndarray) -> "Samples":
        """Return the same table with one part, and a record of its own."""
        return Samples(self.obs, self.uns, [rows])

    def part_by_part(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Return `function` of each part's own rows of `x`, and zero elsewhere."""
        if x.ndim == 0:
            return function(x)
        found = {}
        for i, rows in enumerate(self.parts):
            try:
                found[i] = function(x[rows])
            except InputError as error:
                self.failures.setdefault(i, error)
        if not found:
            raise self.failures[0]
        values = np.zeros((len(x), *next(iter(found.values())).shape[1:]))
        for i, own in found.items():
            values[self.parts[i]] = own
        return values


def level_text(value: object) -> str:
    """Return a level's text, which is the same for 1, 1.0 and "1"."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def obs_column(adata: AnnData | Samples, name: object) -> pd.Series:
    """Return a column of `.obs` that has a value for every sample."""
    record: Any = adata.uns.get("pseudobulk")
    varying = loaded(record.get("varying", ())) if hasattr(record, "get") else ()
    if isinstance(name, str) and name not in adata.obs and name in varying:
        add = Wording("Add it to sample= there", "Name it in another sample=")
        raise InputError(
            f"{name!r} varies between the cells of one sample, so pp.pseudobulk did not carry it over.",
            wording(add, ", or summarise it for each sample yourself."),
        )
    values = column(adata.obs, name, ".obs")
    missing = pd.isna(values.array)
    if not pd.api.types.is_numeric_dtype(values):
        blanks = [v for v in values.array.unique() if isinstance(v, str) and not v.strip()]
        missing = missing | values.isin(blanks) if blanks else missing
    if missing.any():
        raise InputError(
            f"{name!r} has no value for {preview(values.index[np.asarray(missing)])}. Fill these in, or leave those "
            "samples out first."
        )
    if isinstance(adata, Samples):
        adata.used[str(name)] = values
    return values


def categories(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's level number, and the levels that occur: in the order of the categories, or else sorted."""
    try:
        codes, uniques = pd.factorize(values, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(values.map(level_text), sort=True)
    merged, levels = pd.factorize(np.array([level_text(value) for value in uniques], dtype=object))
    return merged[codes], tuple(levels)


def distinct_rows(*columns: np.ndarray) -> np.ndarray:
    """Return a code for each row, from 0 up, which rows share if they are equal in all these arrays."""
    table = pd.DataFrame(np.column_stack(columns))
    return table.groupby(list(table.columns), dropna=False).ngroup().to_numpy()


def constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether rows with the same code have the same values."""
    one_of_each = np.zeros(codes.max() + 1, int)
    one_of_each[codes] = np.arange(len(codes))
    return bool(np.allclose(values, values[one_of_each[codes]], rtol=1e-12, atol=0))


def repeats(codes: np.ndarray) -> bool:
    return len(np.unique(codes)) < len(codes)


def evaluate(expression: Expression, samples: Samples) -> Variable:
    tree, name = expression.tree, expression.text
    as_levels = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"
    if isinstance(tree, ast.Call) and as_levels:
        if len(tree.args) != 1 or tree.keywords:
            raise InputError(f"In {name!r}, C takes a column alone. Use reference= or contrasts= to choose the tests.")
        tree = tree.args[0]
    with np.errstate(all="ignore"):
        values = _value(tree, samples, name)
    if np.ndim(values) == 0:
        raise InputError(f"The term {name!r} names no column of .obs.")
    if np.ndim(values) == 1:
        values = pd.Series(values).infer_objects()
        if not pd.api.types.is_numeric_dtype(values):
            return _levels(name, values, as_levels)
    numbers = np.asarray(values, dtype=np.float64).reshape(len(samples.obs), -1)
    if (bad := ~(np.abs(numbers) < 1e150).all(axis=1)).any():
        rows = preview(samples.obs.index[bad])
        raise InputError(f"{name!r} is not a finite number for {rows}. Correct those values.")
    if np.ndim(values) == 1:
        distinct, whole = np.unique(numbers), pd.api.types.is_integer_dtype(values)
        plain = isinstance(tree, ast.Name)
        two_labels = plain and (set(distinct) <= {0, 1} or (whole and len(distinct) < 3))
        if as_levels or two_labels or values.dtype.kind == "b":
            return Variable(name, *categories(values))
        if plain and len(distinct) > 2 and (distinct % 1 == 0).all():
            _warn_about_a_line(name, numbers[:, 0])
    return Variable(name, numbers)


def _warn_about_a_line(name: str, numbers: np.ndarray) -> None:
    """Warn of whole numbers that may be labels: a few, or donors' numbers, by name or by counting from 0 or 1."""
    distinct, counts = np.unique(numbers, return_counts=True)
    few = len(distinct) <= min(12, len(numbers) // 2)
    # Some donors may have dropped out, or lost a sample.
    counted = distinct[0] in (0, 1) and distinct[-1] <= 1.5 * len(distinct) and (counts > 1).mean() >= 0.5
    donors = (names_donors(name) and counts.max() > 1) or (counted and not few)
    if few or donors:
        warn(notices.straight_line(name, typed(lookup(name)), len(distinct), bool(donors)))


def _levels(name: str, values: pd.Series, meant: bool) -> Variable:
    codes, levels = categories(values)
    folded = [level.strip().casefold() for level in levels]
    if len(set(folded)) < len(folded):
        warn(notices.near_identical_levels(name, np.array(levels)[pd.Index(folded).duplicated(keep=False)].tolist()))
    unknown = [i for i, level in enumerate(levels) if level in _LOOK_MISSING or _SAY_MISSING.fullmatch(level)]
    if unknown and not meant:
        samples = values.index[np.isin(codes, unknown)]
        warn(notices.missing_as_level(name, [levels[i] for i in unknown], samples[:5].tolist(), len(samples)))
    numeric = ~np.isnan(pd.to_numeric(np.array([text.replace(",", ".") for text in folded], object), errors="coerce"))
    if not meant and numeric.sum() >= 3 and numeric.mean() > 0.7 and len(levels) > len(values) / 2:
        warn(notices.numbers_as_text(name, levels[:3]))
    return Variable(name, codes, levels)


def _value(node: ast.expr, samples: Samples, whole: str) -> Any:
    def number(child: ast.expr) -> Any:
        value = _value(child, samples, whole)
        try:
            return np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"In {whole!r}, {ast.unparse(child)} must hold numbers, but holds text.") from None

    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return obs_column(samples, name)
        case ast.Constant(int(constant) | float(constant)) if abs(constant) < 1e300:
            return np.float64(constant)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](number(operand))
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [ast.Constant(str(text))]):
            return _OPERATORS[type(test)](pd.Series(_value(left, samples, whole)).astype(str).to_numpy(), text)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
            a, b = number(left), number(right)
            if max(a.ndim, b.ndim) < 2:
                return np.where(np.isnan(a + b), np.nan, 0) if np.isnan(a + b).any() else _OPERATORS[type(sign)](a, b)
        case ast.Call(function, [first, *rest], keywords):
            name = ast.unparse(function).removeprefix("np.")
            if name == "I" and not rest and not keywords:
                return _value(first, samples, whole)
            if name in _ELEMENTWISE and not rest and not keywords:
                return _ELEMENTWISE[name](number(first))
            if name in _CENTRED and not rest and not keywords:
                return samples.part_by_part(_CENTRED[name], number(first))
            if name in _BASES:
                x = number(first)
                basis = partial(_basis, name, _basis_size(name, x, rest, keywords, whole), whole)
                return samples.part_by_part(basis, x) if np.isfinite(x).all() else x
    raise InputError(
        f"The design may not contain {ast.unparse(node)!r}. Formulas run no Python: they can name columns, use "
        f"arithmetic inside I(...), and call C, {', '.join([*_ELEMENTWISE, *_CENTRED, *_BASES])}. "
        "Put anything else in a new column of .obs."
    )


def _basis_size(name: str, x: np.ndarray, rest: list[ast.expr], keywords: list[ast.keyword], whole: str) -> int:
    word = _BASES[name]
    given = [*rest, *(keyword.value for keyword in keywords if keyword.arg == word)]
    size = given[0].value if len(given) == len(rest) + len(keywords) == 1 and isinstance(given[0], ast.Constant) else 0
    least = 1 if name == "poly" else 3
    if type(size) is not int or not least <= size <= _MOST_BASIS_COLUMNS or x.ndim != 1:
        raise InputError(f"Write {whole!r} as {name}(column, {word}=N), with N from {least} to {_MOST_BASIS_COLUMNS}.")
    return size


def _basis(name: str, size: int, whole: str, x: np.ndarray) -> np.ndarray:
    word = _BASES[name]
    if len(np.unique(x)) <= size:
        raise InputError(f"{whole!r} needs more than {size} different values in its column. Lower {word}.")
    # An unconstrained natural spline spans the intercept.
    options = {word: size, "constraints": "center"} if name == "cr" else {word: size}
    basis = TRANSFORMS[name]((x - x.mean()) / x.std(), **options).__wrapped__
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else np.asarray(basis)


def names_donors(column: object) -> bool:
    return isinstance(column, str) and _DONOR_NAME.fullmatch(column) is not None


def summed_by(uns: Mapping[str, Any], argument: str) -> list[str]:
    """Return the columns that `pp.pseudobulk` was given as `sample` or as `groupby`."""
    record = uns.get("pseudobulk")
    given = record.get(argument, ()) if isinstance(record, Mapping) else ()
    return [given] if isinstance(given, str) else [str(name) for name in given] if hasattr(given, "__iter__") else []
