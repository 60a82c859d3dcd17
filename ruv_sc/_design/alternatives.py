"""The nearest formula that these samples can be fitted with. Every offer has been tried on them."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, combinations, islice

import numpy as np

from ruv_sc._design.formula import (
    Expression,
    Formula,
    ParsedFormula,
    Random,
    Term,
    columns_of,
    lookup,
    parse_model,
    term_name,
    written,
)
from ruv_sc._design.model_matrix import build_design, choose_term, donor_variable, full_rank, require_residuals
from ruv_sc._design.variables import (
    Samples,
    Variable,
    constant_within,
    distinct_rows,
    evaluate,
    names_donors,
    repeats,
    summed_by,
)
from ruv_sc._errors import DesignError, InputError, hold_warnings, preview

# Each try builds a design, and a refusal must come at once. So a long formula gets few tries before it is cut short.
_MOST_TRIES, _LONG_TERMS, _TRIES_IF_LONG = 60, 20, 3


@contextmanager
def offering(samples: Samples, design: Formula, term: str | None) -> Iterator[None]:
    """Give a refusal of the design, as its advice, a formula that works on at least one of `samples.parts`."""
    try:
        yield
    except DesignError as error:
        model = parse_model(design, samples.obs.columns)
        with hold_warnings():
            offer = Search(samples, choose_term(model.terms, term)).advice(model, term is not None)
        raise InputError(error.cause, offer or error.advice, error.notice) from None


@dataclass(frozen=True)
class Search:
    samples: Samples
    tested: Term
    _variables: dict[Expression, Variable] = field(default_factory=dict)

    def advice(self, model: ParsedFormula, term_given: bool) -> str:
        found = None if _names_donors(self.tested) else self.nearest(model)
        if found is not None:
            return self._offer(found if term_given else self._tested_last(found), model)
        # A baseline that all arms share has no slope of its own, but the arms can be compared at each time.
        as_levels = dict(zip(self.tested, self._as_levels(self.tested), strict=True))
        by_level = replace(model, terms=tuple(tuple(as_levels.get(e, e) for e in term) for term in model.terms))
        search = Search(self.samples, tuple(as_levels.values()))
        if len(self.tested) > 1 and by_level != model and search.redundant_terms(by_level) is not None:
            return self._offer(by_level, by_level)
        # The samples cannot test this term at all, or it stands for the donors, who were merely typed last.
        rest = replace(model, terms=model.without(self.tested))
        if len(self.tested) == 1 and _names_donors(self.tested):
            rest = replace(rest, random=model.random or (Random(_bare(self.tested)),))
        elif len(self.tested) > 1:
            rest = replace(rest, terms=_joined([(part,) for part in self.tested], rest.terms))
        else:
            return ""
        if others := [term for term in rest.terms if not _names_donors(term)]:
            search = Search(self.samples, others[-1])
            if (found := search.nearest(rest)) is not None:
                return f"{self._offer(search._tested_last(found), rest)} That tests {term_name(search.tested)!r}."
        return ""

    def nearest(self, model: ParsedFormula) -> ParsedFormula | None:
        """Return the first working candidate that keeps the donors, without redundant columns if that loses no term."""
        usable, donors = None, set(filter(names_donors, model.columns))
        candidates = self._candidates(model)
        if len(model.terms) > _LONG_TERMS:
            candidates = chain(islice(candidates, _TRIES_IF_LONG), self._candidates(self._cut_short(model)))
        for candidate in islice(_once_each(c for c in candidates if donors <= c.columns), _MOST_TRIES):
            if usable is not None and _size(candidate) < _size(usable):
                break
            if (redundant := self.redundant_terms(candidate)) == []:
                return candidate
            if redundant and usable is None:
                usable = candidate
        return usable

    def redundant_terms(self, model: ParsedFormula) -> list[str] | None:
        """Return the terms that lose a column, or None if the model, read back from its text, is refused."""
        samples = replace(self.samples, failures={}, used={})
        try:
            with hold_warnings():
                design = build_design(samples, written(model), term_name(self.tested))
        except InputError:
            return None
        for index, rows in enumerate(samples.parts):
            if len(rows) and index not in samples.failures:
                basis = full_rank(design, rows)
                try:
                    require_residuals(basis)
                except InputError:
                    continue
                if basis.k2 == design.interest.shape[1]:
                    return basis.dropped
        return None

    def _offer(self, found: ParsedFormula, given: ParsedFormula) -> str:
        kept = {frozenset(_bare(term)) for term in [*found.terms, *found.groupings]}
        # A grouping inside the donors needs no term: their means hold its variation.
        donors = [self._codes(term) for term in found.groupings]
        groupings = [g for g in given.groupings if not any(constant_within(own, self._codes(g)) for own in donors)]
        lost = [term_name(term) for term in [*given.terms, *groupings] if frozenset(_bare(term)) not in kept]
        caveat = f", which does not adjust for {preview(lost)}" if lost else ""
        return f"These samples can be fitted with {written(found)!r}{caveat}."

    def _tested_last(self, model: ParsedFormula) -> ParsedFormula:
        return replace(model, terms=(*model.without(self.tested), self.tested))

    def _cut_short(self, model: ParsedFormula) -> ParsedFormula:
        """Return the model with only the tested term, the donors, and the simplest of the others."""
        ranked = sorted(model.terms, key=lambda term: (term != self.tested, len(term), not _names_donors(term)))
        return replace(model, terms=tuple(term for term in model.terms if term in ranked[:_LONG_TERMS]))

    def _candidates(self, model: ParsedFormula) -> Iterator[ParsedFormula]:
        """Yield models with all terms, then one fewer, and so on. Donors may turn random, but always stay."""
        # Donors who stand only in an interaction must outlive it.
        model = replace(model, terms=_joined(self._bare_donors(model), model.terms))
        starts = [self._with_evident_donors(start) for start in self._with_one_intercept(model)]
        for term in self._fixed_donors(model) if model.random else []:  # they may take the random term's place
            starts += self._with_one_intercept(ParsedFormula(model.without(term), (*model.random, Random(_bare(term)))))
        # A grouping that is the tested term itself, such as one site for each arm, gives way to the donors inside it.
        if any(map(self._relabels_the_tested, model.groupings)):
            starts += [own for own in [self._with_evident_donors(replace(model, random=()))] if own.random]
        starts = [variant for start in starts for variant in self._rewritten(start)]
        yield from chain.from_iterable(map(self._with_a_term_made_random, starts))
        donors = [] if starts[0].random else self._fixed_donors(model)
        present = dict.fromkeys(term for start in starts for term in reversed(start.terms))
        spare = [term for term in present if term != self.tested and term not in donors]
        # Each term alone, which finds an aliased one; then ever more of them, which frees degrees of freedom.
        for dropped in chain(([term] for term in spare[:10]), (spare[:n] for n in range(2, len(spare) + 1))):
            for start in starts:
                yield from self._with_a_term_made_random(replace(start, terms=start.without(*dropped)))

    def _bare_donors(self, model: ParsedFormula) -> list[Term]:
        parts, random = [(part,) for term in model.without(self.tested) for part in term], columns_of(*model.groupings)
        return [part for part in parts if _names_donors(part) and not set(columns_of(part)) <= set(random)]

    def _with_one_intercept(self, model: ParsedFormula) -> list[ParsedFormula]:
        """Return a model for each grouping to stay random. Slopes, and groupings not inside it, become fixed."""
        terms = _joined([slope for random in model.random for slope in random.slopes], model.terms)
        codes = {groups: donor_variable(groups, self.samples).values for groups in model.groupings}
        shared = [groups for groups in codes if repeats(codes[groups])] or list(codes)
        models = []
        for kept in sorted(shared, key=lambda groups: -codes[groups].max()):
            fixed = [g for g in shared if g != kept and not constant_within(codes[kept], codes[g])]
            models.append(ParsedFormula(_joined(list(map(self._as_levels, fixed)), terms), (Random(kept),)))
        return models or [model]

    def _with_evident_donors(self, model: ParsedFormula) -> ParsedFormula:
        """Return the model with a random term for any evident donors, so that no offer counts a donor twice."""
        fixed = [self._codes(term) for term in self._fixed_donors(model)]
        for name in [] if model.random else self.samples.obs.columns:
            summed = name in summed_by(self.samples.uns, "sample")
            if not (names_donors(name) or summed) or name in model.columns or self.samples.obs[name].isna().any():
                continue
            codes = self._codes((lookup(name),))
            if any(constant_within(codes, own) for own in fixed):  # the model has them under another name
                return model
            between = all(constant_within(self._codes((part,)), codes) for part in self.tested)
            if (between or names_donors(name)) and any(repeats(codes[rows]) for rows in self.samples.parts):
                return replace(model, random=(Random((lookup(name),)),))
        return model

    def _rewritten(self, model: ParsedFormula) -> list[ParsedFormula]:
        """Return an interaction with all its margins, as typed, and as one set of levels, which allows empty cells."""
        margins = [part for size in range(1, len(self.tested)) for part in combinations(self.tested, size)]
        if not 0 < len(margins) < 15:
            return [model]
        others = [term for term in model.terms if not set(term) <= set(self.tested)]
        whole, cells = (replace(model, terms=(*others, *own, self.tested)) for own in (margins, []))
        return list(dict.fromkeys([whole, model, cells]))

    def _with_a_term_made_random(self, model: ParsedFormula) -> Iterator[ParsedFormula]:
        yield model
        for term in [] if model.random else self._fixed_donors(model):
            if repeats(self._codes(term)):
                yield ParsedFormula(model.without(term), (Random(_bare(term)),))

    def _fixed_donors(self, model: ParsedFormula) -> list[Term]:
        """Return the nuisance terms that may stand for donors: by name, or else the one with most levels."""
        sizes: dict[Term, int] = {}
        for term in model.terms:
            if len(term) == 1 and not set(term) <= set(self.tested) and repeats(codes := self._codes(term)):
                sizes[term] = codes.max() + 1
        if named := [term for term in sizes if _names_donors(term)]:
            return named
        levels = [term for term in sizes if self._variable(term[0]).levels and sizes[term] > 2]
        widest = sorted(levels, key=lambda term: -sizes[term])[:1]
        # A batch that coincides with the tested term is neither: it cannot stay in any form.
        return [] if model.random else [term for term in widest if not self._relabels_the_tested(term)]

    def _relabels_the_tested(self, term: Term) -> bool:
        own, tested = self._codes(term), self._codes(self.tested)
        return constant_within(own, tested) and constant_within(tested, own)

    def _variable(self, part: Expression) -> Variable:
        if part not in self._variables:
            self._variables[part] = evaluate(part, self.samples)
        return self._variables[part]

    def _codes(self, term: Term) -> np.ndarray:
        """Return a code for each row, which those with the same values of the term share."""
        return distinct_rows(*(self._variable(part).values for part in term))

    def _as_levels(self, term: Term) -> Term:
        plain = [isinstance(part.tree, ast.Name) and not self._variable(part).levels for part in term]
        return tuple(part.as_levels() if numeric else part for part, numeric in zip(term, plain, strict=True))


def _once_each(models: Iterator[ParsedFormula]) -> Iterator[ParsedFormula]:
    seen = set()
    for model in models:
        if model not in seen:
            seen.add(model)
            yield model


def _names_donors(term: Term) -> bool:
    return any(map(names_donors, columns_of(term)))


def _size(model: ParsedFormula) -> int:
    return len(model.terms) + len(model.random)


def _joined(first: list[Term], then: tuple[Term, ...]) -> tuple[Term, ...]:
    present = set(map(frozenset, then))
    return (*dict.fromkeys(term for term in first if frozenset(term) not in present), *then)


def _bare(term: Term) -> Term:
    """Return `donor` for `C(donor)`, and any other term as it is."""
    match [expression.tree for expression in term]:
        case [ast.Call(ast.Name("C"), [ast.Name(name)])]:
            return (lookup(name),)
    return term
