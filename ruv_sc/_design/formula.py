"""From a design to its terms. A term is a tuple of expressions, and an expression is a Python syntax tree."""

import ast
import copy
import keyword
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from ruv_sc._errors import InputError, preview, suggest

Formula: TypeAlias = str | Sequence[str]

MOST_CHARACTERS = 5000
MOST_TERMS = 500
_QUOTED = re.compile(r"`([^`]*)`")
_TEXT = re.compile(r""""[^"]*"|'[^']*'""")


@dataclass(frozen=True)
class Expression:
    text: str  # as a user would write it
    tree: ast.expr = field(compare=False)

    def as_levels(self) -> "Expression":
        if isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "C":
            return self
        return Expression(f"C({self.text})", ast.Call(ast.Name("C"), [self.tree], []))


Term: TypeAlias = tuple[Expression, ...]


def term_name(term: Term) -> str:
    return ":".join(expression.text for expression in term)


@dataclass(frozen=True)
class Random:
    """`(1 + slopes|groups)`."""

    groups: Term
    slopes: tuple[Term, ...] = ()


@dataclass(frozen=True)
class ParsedFormula:
    """The terms in the order typed. There is always an intercept, which is not listed."""

    terms: tuple[Term, ...]
    random: tuple[Random, ...] = ()

    @property
    def groupings(self) -> list[Term]:
        return [random.groups for random in self.random]

    @property
    def columns(self) -> set[str]:
        return set(columns_of(*self.terms, *self.groupings))

    def without(self, *dropped: Term) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term not in dropped)


def lookup(name: str) -> Expression:
    return Expression(name, ast.Name(name))


def columns_of(*terms: Term) -> list[str]:
    """Return the columns of `.obs` that the terms name."""
    names = []
    for expression in (expression for term in terms for expression in term):
        nodes = list(ast.walk(expression.tree))
        functions = {id(part) for node in nodes if isinstance(node, ast.Call) for part in ast.walk(node.func)}
        for node in nodes:
            match node:
                case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]) if id(node) not in functions:
                    names.append(name)
    return list(dict.fromkeys(names))


def typed(expression: Expression) -> str:
    """Return the expression as it must be typed in a formula, with backticks around unusual names."""
    tree = copy.deepcopy(expression.tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (not node.id.isidentifier() or keyword.iskeyword(node.id)):
            node.id = f"`{node.id}`"
    return ast.unparse(tree)


def written(model: ParsedFormula) -> str:
    """Return a formula that reads back as this model, which has no random slopes."""
    *others, last = model.terms
    margins = {frozenset([part]) for part in last}
    crossed = len(last) == 2 and set(map(frozenset, others[-2:])) == margins
    texts = [":".join(map(typed, term)) for term in (others[:-2] if crossed else others)]
    texts.append(("*" if crossed else ":").join(map(typed, last)))
    return "~ " + " + ".join(texts + [f"(1|{':'.join(map(typed, random.groups))})" for random in model.random])


def parse(design: Formula, columns: Iterable[object]) -> list[Term]:
    """Return the terms that are not random."""
    return list(parse_model(design, columns).terms)


def parse_model(design: Formula, columns: Iterable[object]) -> ParsedFormula:
    names = [name for name in columns if isinstance(name, str)]
    if isinstance(design, str) and design not in names:
        model = _parse_formula(design, names)
    elif isinstance(design, str):
        model = ParsedFormula(((lookup(design),),))
    elif hasattr(design, "__len__") and not hasattr(design, "keys") and all(isinstance(name, str) for name in design):
        random = [str(name) for name in design if name not in names and re.fullmatch(r"\s*\(.*\|.*\)\s*", name)]
        terms = _union([(lookup(str(name)),) for name in design if name not in random])
        model = ParsedFormula(tuple(terms), _parse_formula(" + ".join(random), names).random)
    else:
        raise InputError(
            "design must be a formula such as '~ batch + condition', a column name of .obs or a list of them, not "
            f"{type(design).__name__}."
        )
    if not model.terms and model.random:
        raise InputError(
            f"The design {design!r} has no term to test: a random term is never the tested one.",
            f"Add a column of .obs, as in '~ condition + (1|{term_name(model.random[0].groups)})'.",
        )
    if not model.terms:
        raise InputError(f"The design {design!r} has no term to test. Name a column of .obs, as in '~ condition'.")
    return model


def _parse_formula(design: str, columns: Sequence[str]) -> ParsedFormula:
    if len(design) > MOST_CHARACTERS:
        raise InputError(f"The formula has {len(design):,} characters; the limit is {MOST_CHARACTERS:,}.")
    # Column names are swapped for plain ones while the parsers look at the formula.
    names: dict[str, str] = {}
    plain = _QUOTED.sub(lambda m: names.setdefault(m[1], f"_quoted{len(names)}_"), _quote_odd_names(design, columns))
    originals = {placeholder: name for name, placeholder in names.items()}
    left, tilde, right = plain.rpartition("~")
    if left.strip():
        raise InputError(f"The design {design!r} has text before '~'. The genes are the response: start with '~'.")
    right, bars = _without_bars(right, design)

    def expression(token: str) -> Expression:
        tree = ast.parse(token.strip(), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = originals.get(node.id, node.id)
        return Expression(ast.unparse(tree), tree)

    def leaf(token: Any) -> Expression:
        if token.kind.value == "name":
            return lookup(originals.get(token.token, token.token))
        return expression(token.token)

    def terms(text: str) -> list[Term]:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(text) if text.strip() else None
        return [] if tree is None else _expand(tree, leaf, columns)

    try:
        random = [Random(groups, tuple(terms(slopes))) for slopes, after in bars for groups in terms(after) or [()]]
        if not all(term.groups for term in random):
            raise ValueError("a column must follow '|'")
        return ParsedFormula(tuple(terms(right)), tuple(dict.fromkeys(random)))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        near = suggest(design.strip("~ "), columns) if not tilde or "+" not in right else ""
        raise InputError(
            f"The design {design!r} is neither a column of .obs nor a formula that can be read "
            f"({str(error).splitlines()[0] if str(error) else 'too deeply nested'}). Put `backticks` around unusual "
            f"column names. {near}".strip()
        ) from None


def _without_bars(text: str, design: str) -> tuple[str, list[tuple[str, str]]]:
    """Return the formula with a 1 for each random term, and what stands on either side of each one's bar."""
    bars = []
    while (bar := (masked := _TEXT.sub(lambda m: "_" * len(m[0]), text)).find("|")) >= 0:
        depth = list(accumulate((letter == "(") - (letter == ")") for letter in masked))
        start = max((i + 1 for i in range(bar) if depth[i] == 0), default=0)
        end = next((i for i in range(bar, len(text)) if depth[i] == 0), bar)
        added = masked[:start].rstrip()[-1:] in ("", "+") and masked[end + 1 :].lstrip()[:1] in ("", "+", "-")
        if depth[bar] != 1 or end == bar or not added:
            raise InputError(
                f"In the design {design!r}, '|' is not part of a random term that is added to the others.",
                "Give it brackets of its own, as in '~ condition + (1|donor)'.",
            )
        bars.append((text[start + 1 : bar], text[bar:end].lstrip("|")))
        text = f"{text[:start]}1{text[end + 1 :]}"
    return text, bars


def _quote_odd_names(design: str, columns: Sequence[str]) -> str:
    """Put backticks around names such as `cell type` or `b-foo`, which would be misread without them."""
    present = [name for name in columns if name in design and "`" not in name and name.strip()]
    odd = [name for name in present if not re.fullmatch(r"(?a:[A-Za-z_]\w*)", name) and not name.isdigit()]
    odd += [name for name in present if name in ("class", "lambda", "in", "is", "if", "for", "from", "global")]
    if not odd:
        return design
    choices = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))

    def quote(match: re.Match[str]) -> str:
        name = match[1]
        if name is None:
            return match[0]
        parts = [part.strip() for part in re.split(r"[-+*:/]", name)]
        if len(parts) > 1 and all(part in columns for part in parts):
            raise InputError(
                f"In the design, {name!r} could be the column of that name or a formula of {preview(parts)}. Write "
                f"`{name}` in backticks for the column, or put backticks around each part."
            )
        return f"`{name}`"

    return re.sub(rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.%])({choices})(?![\w.%])""", quote, design)


def _union(terms: list[Term]) -> list[Term]:
    """Return each term once, where it was last typed."""
    first = {frozenset(term): term for term in reversed(terms)}  # keeps the first spelling, at the last place
    if len(first) > MOST_TERMS:
        raise InputError(f"The design expands to more than {MOST_TERMS} terms, which is the limit. Drop interactions.")
    return list(reversed(first.values()))


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    terms: list[Term] = []
    for b in right:
        terms = _union(terms + [tuple(dict.fromkeys(a + b)) for a in left])
    return terms


def _expand(node: Any, leaf: Callable[[Any], Expression], columns: Sequence[str]) -> list[Term]:
    """Return a syntax tree's terms. Formulaic's own way has no limit, and forgets where a term was last typed."""
    if not hasattr(node, "operator"):
        if node.kind.value == "value" and node.token not in ("0", "1"):
            raise ValueError(f"{node.token} is not a term")
        return [] if node.kind.value == "value" else [(leaf(node),)]
    symbol, args = node.operator.symbol, list(node.args)
    if symbol in ("**", "^"):
        base, power = _expand(args[0], leaf, columns), getattr(args[1], "token", "")
        if not power.isdigit() or int(power) < 1:
            raise ValueError("a power must be a positive whole number")
        if len(base) == 1:
            raise InputError(f"In a formula, a power crosses terms. For a square write I({term_name(base[0])}**2).")
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = _union(terms + _crossed(terms, base))
        return sorted(terms, key=len)
    sides = [_expand(arg, leaf, columns) for arg in args]
    left, right = ([], *sides) if len(sides) == 1 else sides if len(sides) == 2 else ([], [])
    if symbol == "+":
        return _union(left + right)
    if symbol == "-":
        present, dropped = set(map(frozenset, left)), set(map(frozenset, right))
        if absent := [term_name(term) for term in right if frozenset(term) not in present]:
            raise InputError(
                f"The design subtracts {preview(absent)}, which it does not contain. If the hyphen is part of a "
                f"column's name, check its spelling. {suggest(absent[0], columns)}"
            )
        return [term for term in left if frozenset(term) not in dropped]
    if symbol == ":":
        return _crossed(left, right)
    if symbol == "*":
        return _union(left + right + _crossed(left, right))
    if symbol in ("/", "in"):
        outer, inner = (left, right) if symbol == "/" else (right, left)
        nested = _crossed([tuple(dict.fromkeys(sum(outer, ())))], inner)
        return _union(outer + nested) if symbol == "/" else nested
    raise ValueError(f"{symbol!r} is not supported")
