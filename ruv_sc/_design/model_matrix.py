"""The design matrix: nuisance columns, the term of interest, and what can be estimated from some of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import linalg

from ruv_sc._core.donors.means import Donors
from ruv_sc._core.donors.strata import require_df
from ruv_sc._core.linalg import span, without
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._design.contrasts import Comparisons, Contrasts, over_columns, over_levels
from ruv_sc._design.empty_cells import comparable_cells, has_empty_cells
from ruv_sc._design.formula import Formula, ParsedFormula, Term, parse_model, term_name
from ruv_sc._design.variables import Samples, Variable, evaluate, level_text, repeats
from ruv_sc._errors import DesignError, InputError, Notice, preview, suggest, warn
from ruv_sc._notices import inputs as notices
from ruv_sc._notices.designs import empty_cells
from ruv_sc._runtime.memory import require_memory

MOST_COLUMNS = 5000
MOST_TESTED_COLUMNS = 2000
_ALIASED = 1e-8  # of a unit column is left after the others have explained what they can


@dataclass(frozen=True)
class Design:
    nuisance: Floats  # n × columns, without the intercept
    interest: Floats  # n × columns
    owners: tuple[str, ...]  # the term of each nuisance column
    term: str
    tests: Comparisons
    levels: Variable | None  # the term itself, if it is one set of levels
    model: ParsedFormula
    donors: Variable | None  # of the random intercept
    containing: Mask  # the nuisance columns of interactions with the term

    @property
    def tested(self) -> Term:
        return choose_term(self.model.terms, self.term)

    def of_rows(self, rows: np.ndarray) -> "Design":
        levels, donors = (v and replace(v, values=v.values[rows]) for v in (self.levels, self.donors))
        return replace(self, nuisance=self.nuisance[rows], interest=self.interest[rows], levels=levels, donors=donors)


@dataclass(frozen=True)
class Basis:
    """A design of full rank for some rows."""

    x: Floats  # the intercept first, the k2 columns of interest last
    k2: int
    contrasts: Floats  # estimable tests × k2
    estimable: Mask  # tests
    dropped: list[str]  # terms that lost a nuisance column
    donors: np.ndarray | None  # each row's donor, if some of these rows share one
    containing: Mask  # the nuisance columns of `x` that belong to interactions with the term


def build_design(
    samples: Samples, design: Formula, term: str | None = None, reference: object = None, contrasts: Contrasts = None
) -> Design:
    """Return the design. All groups share its columns, but each group's rows are computed from that group alone."""
    model = parse_model(design, samples.obs.columns)
    terms, wanted = model.terms, choose_term(model.terms, term)
    variables = {e: evaluate(e, samples) for e in dict.fromkeys(e for t in terms for e in t)}
    donors = _donors(model, samples)
    present = {frozenset(t) for t in [*terms, ()]}
    # R's rule: levels are compared with the first where the term without them is in the model too.
    coded = {t: [(variables[e], frozenset(t) - {e} in present) for e in t] for t in terms}
    for t, parts in coded.items():
        if len(t) > 1 and all(v.levels for v, _ in parts) and not any(u < frozenset(t) for u in present if u):
            coded[t] = [(_combined([v for v, _ in parts]), True)]
    _check_size(coded, wanted, len(samples.obs), tested_by_default=term is None)

    parts = coded.pop(wanted)
    for variable, _ in parts:
        if variable.levels and len(variable.levels) == 1:
            raise InputError(
                f"{variable.name!r} has only one level, {variable.levels[0]!r}, so there is nothing to compare. "
                "Check the column and any subsetting, or choose another term."
            )
    blocks = {term_name(t): _columns(p)[0] for t, p in coded.items()}
    owners = tuple(name for name, block in blocks.items() for _ in range(block.shape[1]))
    nuisance = np.hstack([np.empty((len(samples.obs), 0)), *blocks.values()])
    levels = parts[0][0] if len(parts) == 1 and parts[0][0].levels else None
    if levels is not None:
        interest, tests = _columns(parts)[0], over_levels(levels, reference, contrasts)
    else:
        interest, labels = _tested_columns(_with_reference(parts, reference), nuisance, term_name(wanted))
        tests = over_columns(labels, term_name(wanted), contrasts)
    # Inside a larger term, an effect holds only where the other variables are at their baseline.
    held = dict.fromkeys(variables[e].name + " = " + (variables[e].levels or "0")[0] for t in coded for e in t
                         if set(wanted) < set(t) and e not in wanted)  # fmt: skip
    if held:
        at = f" at {', '.join(held)}"
        tests = replace(tests, names=tuple(name.removesuffix(at) + at for name in tests.names), at=at)
    containing = np.isin(owners, [term_name(t) for t in coded if set(wanted) < set(t)])
    return Design(nuisance, interest, owners, term_name(wanted), tests, levels, model, donors, containing)


def _donors(model: ParsedFormula, samples: Samples) -> Variable | None:
    found = [donor_variable(groups, samples) for groups in model.groupings]
    if any(random.slopes for random in model.random):
        raise DesignError("The design has a random slope, and only a random intercept can be fitted.")
    if len(found) > 1:
        raise DesignError(f"The design has {len(found)} random terms, and only one can be fitted.")
    return found[0] if found else None


def donor_variable(groups: Term, samples: Samples) -> Variable:
    """Return the variable after a random term's bar, which holds labels even if they are numbers."""
    parts = [evaluate(expression.as_levels(), samples) for expression in groups]
    if not all(part.levels for part in parts):
        raise InputError(f"{term_name(groups)!r} gives each sample several numbers, so it cannot name donors.")
    return replace(parts[0] if len(parts) == 1 else _combined(parts), name=term_name(groups))


def choose_term(terms: Sequence[Term], name: str | None) -> Term:
    if name is None:
        return terms[-1]

    def bare(text: str) -> frozenset[str]:
        parts = [part.strip("` ") for part in text.split(":")]
        return frozenset(part[2:-1].strip("`") if part.startswith("C(") else part.replace(" ", "") for part in parts)

    for same in (lambda t: term_name(t) == name, lambda t: bare(term_name(t)) == bare(str(name))):
        if found := [t for t in terms if same(t)]:
            return found[0]
    raise InputError(f"term={name!r} is not a term of the design. {suggest(name, map(term_name, terms))}")


def _combined(variables: list[Variable]) -> Variable:
    """Return one set of levels for `a:b`, as it is coded without `a` or `b`."""
    cells, codes = np.unique(np.column_stack([v.values for v in variables]), axis=0, return_inverse=True)
    levels = tuple(":".join((v.levels or ())[i] for v, i in zip(variables, cell, strict=True)) for cell in cells)
    return Variable(":".join(v.name for v in variables), codes.ravel(), levels)


def _check_size(
    coded: dict[Term, list[tuple[Variable, bool]]], wanted: Term, n: int, *, tested_by_default: bool
) -> None:
    widths = {
        t: math.prod(len(v.levels) - compared if v.levels else v.values.shape[1] for v, compared in parts)
        for t, parts in coded.items()
    }
    total, widest = 1 + sum(widths.values()), max(widths, key=widths.__getitem__)
    cause = f"{term_name(widest)!r} alone has {widths[widest]:,}"
    if any(v.levels and len(v.levels) == n > 1 for v, _ in coded[widest]):
        raise DesignError(
            f"{term_name(widest)!r} has a different level for each of the {n:,} samples, which leaves no residual "
            "degrees of freedom.",
            ("Test a column whose levels have replicates" if widest == wanted else "Drop it from the design")
            + ", or convert it to numbers if it is a measurement.",
        )
    if widths[wanted] > MOST_TESTED_COLUMNS:
        advice = _how_to_narrow(coded[wanted], widths[wanted])
        if tested_by_default and len(coded) > 1:
            advice += " If another term is to be tested, put it last in the design, or name it with term=."
        raise InputError(
            f"The term of interest, {term_name(wanted)!r}, has {widths[wanted]:,} columns and the limit is "
            f"{MOST_TESTED_COLUMNS:,}.",
            advice,
        )
    if total > MOST_COLUMNS:
        raise DesignError(
            f"The design has {total:,} columns and the limit is {MOST_COLUMNS:,}; {cause}.", "Drop terms."
        )
    require_memory(8 * 8 * n * total, f"A design of {n:,} rows × {total:,} columns", f"Drop terms: {cause}.")


def _how_to_narrow(parts: list[tuple[Variable, bool]], width: int) -> str:
    """Return advice that brings a term of this many columns under the limit."""
    variable, compared = max(parts, key=lambda part: len(part[0].levels or ()))
    if variable.levels and (most := MOST_TESTED_COLUMNS * (len(variable.levels) - compared) // width):
        return (
            f"Split the samples, and fit up to {most:,} levels of {variable.name!r} at a time"
            f"{', each time with the reference beside them' * compared}."
        )
    return "Test a term with fewer variables, or curves with fewer columns."


def _tested_columns(parts: list[tuple[Variable, bool]], nuisance: Floats, term: str) -> tuple[Floats, list[str]]:
    """Return the term's columns and labels. With empty cells they are fewer, if those make the same model."""
    columns, labels = _columns(parts)
    if has_empty_cells([variable for variable, _ in parts]):
        fewer, own_labels = comparable_cells(parts)
        left = without(span(_standardised(np.c_[nuisance, fewer])[0]), _standardised(columns)[0])
        if own_labels and np.abs(left).max() < _ALIASED:
            warn(empty_cells(term, len(own_labels)))
            return fewer, own_labels
    return columns, labels


def _with_reference(parts: list[tuple[Variable, bool]], reference: object) -> list[tuple[Variable, bool]]:
    if reference is None:
        return parts
    text = level_text(reference)
    having = [i for i, (v, compared) in enumerate(parts) if compared and text in (v.levels or ())]
    if len(having) != 1:
        levels = [level for v, compared in parts if compared for level in v.levels or ()]
        hint = "Order their categories instead." if having else suggest(text, levels)
        raise InputError(
            f"reference={reference!r} must be a level of exactly one of {preview(v.name for v, _ in parts)}. "
            + (hint if levels else "The term is numeric: leave reference out, or wrap the column in C(...).")
        )
    variable = parts[having[0]][0]
    own = variable.levels or ()
    order = sorted(range(len(own)), key=lambda i: own[i] != text)
    moved = Variable(variable.name, np.argsort(order)[variable.values], tuple(own[i] for i in order))
    return [(moved, True) if i == having[0] else part for i, part in enumerate(parts)]


def _columns(parts: list[tuple[Variable, bool]]) -> tuple[Floats, list[str]]:
    n = len(parts[0][0].values)
    matrix, labels = np.ones((n, 1)), []
    for variable, compared in parts:
        name, levels, block = variable.name, variable.levels, variable.values
        if levels:
            block = block[:, None] == np.arange(compared, len(levels))
            labels.append([f"{name}[{level}{f' vs {levels[0]}' * compared}]" for level in levels[compared:]])
        else:
            labels.append([name] if block.shape[1] == 1 else [f"{name}[{i + 1}]" for i in range(block.shape[1])])
        matrix = (matrix[:, :, None] * block[:, None, :]).reshape(n, -1)
    return matrix, [":".join(label) for label in product(*labels)]


def _standardised(x: Floats) -> tuple[Floats, Floats]:
    """Return centred unit columns and their lengths, so that neither units nor offsets decide what is aliased."""
    centred = x - x.mean(axis=0)
    centred[:, np.ptp(x, axis=0) <= 1e-14 * np.abs(x).max(axis=0)] = 0
    length = np.linalg.norm(centred, axis=0)
    length[length == 0] = 1
    return centred / length, length


def full_rank(design: Design, rows: np.ndarray | slice = slice(None)) -> Basis:
    nuisance, (interest, length) = _standardised(design.nuisance[rows])[0], _standardised(design.interest[rows])
    kept, rest = np.zeros(nuisance.shape[1], bool), interest
    if len(kept):
        q, r, pivots = linalg.qr(nuisance, mode="economic", pivoting=True, check_finite=False)
        rank = int((np.abs(np.diag(r)) > _ALIASED).sum())
        kept[pivots[:rank]] = True
        rest = interest - q[:, :rank] @ (q[:, :rank].T @ interest)
    _, values, directions = np.linalg.svd(rest, full_matrices=False)
    directions = directions[values > _ALIASED]
    if len(directions) == interest.shape[1]:
        directions = np.eye(len(directions))
    weights = design.tests.weights / length
    lost = np.linalg.norm(weights - weights @ directions.T @ directions, axis=1)
    estimable = lost <= 1e-6 * np.linalg.norm(weights, axis=1)
    x = np.column_stack([np.full(len(interest), len(interest) ** -0.5), nuisance[:, kept], interest @ directions.T])
    dropped = list(dict.fromkeys(owner for owner, stays in zip(design.owners, kept, strict=True) if not stays))
    donors = None if design.donors is None else design.donors.values[rows]
    donors = donors if donors is not None and repeats(donors) else None
    containing = np.r_[False, design.containing[kept]]
    return Basis(x, len(directions), weights[estimable] @ directions.T, estimable, dropped, donors, containing)


def require_residuals(basis: Basis) -> None:
    """Refuse a design that leaves the term nothing to be tested against."""
    n, k = basis.x.shape
    if n <= k:
        raise DesignError(
            f"The design has {k} columns for {n} samples, which leaves no residual degrees of freedom.",
            "Add replicates, or drop terms other than the donors.",
            notice=Notice("no-df"),
        )
    if basis.donors is not None and basis.k2:
        require_df(Donors.of(basis.donors), basis.x, basis.k2)


def check_aliasing(design: Design, basis: Basis) -> None:
    """Refuse a term that the others explain, and say which nuisance terms were redundant."""
    if basis.k2 < design.interest.shape[1]:
        interest, nuisance = _standardised(design.interest)[0], _standardised(design.nuisance)[0]
        fit = np.linalg.lstsq(nuisance, interest)[0]
        explained = np.linalg.svd(interest - nuisance @ fit, full_matrices=False)[2][basis.k2 :]
        involved = np.abs(fit @ explained.T).max(axis=1, initial=0) > 1e-6
        if culprits := list(dict.fromkeys(np.array(design.owners, dtype=object)[involved])):
            raise DesignError(
                f"The term {design.term!r} is aliased with {preview(culprits)}: as it is written, the design cannot "
                "tell their effects apart.",
                "Add samples in which they differ.",
            )
        raise DesignError(
            f"The term {design.term!r} is constant, or has combinations of levels without samples, so it cannot be "
            "estimated.",
            "Check the column, or simplify the design.",
        )
    if basis.dropped:
        warn(notices.aliased_nuisance(basis.dropped, design.term))
