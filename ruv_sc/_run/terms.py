"""The terms that a run tests, each with the reference and the contrasts that belong to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import column
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula, columns_of, parse, parse_model, term_name
from ruv_sc._design.model_matrix import build_design, choose_term
from ruv_sc._design.variables import Samples, evaluate, level_text
from ruv_sc._errors import InputError, hold_warnings, preview, suggest
from ruv_sc._run.transcript import Transcript


@dataclass(frozen=True)
class Question:
    """One term's arguments, and the ending that tells its keys from those of the other terms."""

    term: str | None
    reference: object
    contrasts: Contrasts
    ending: str = ""


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series)


def check_terms(adata: AnnData, design: Formula, term: Any) -> list[str | None]:
    """Return each term once. A slip in them or in the formula is refused before an atlas is summed."""
    model = parse_model(design, adata.obs.columns)
    for name in columns_of(*model.terms, *(random.groups for random in model.random)):
        if name not in adata.obs.columns and name != "n_cells":
            column(adata.obs, name, ".obs")
    if not is_list(term):
        return [term]
    if not len(term):
        raise InputError("term= is an empty list.", "Name a term of the design, or leave it out to test the last.")
    return list(dict.fromkeys(term_name(choose_term(model.terms, name)) for name in term))


def questions(
    out: AnnData, design: Formula, terms: list[str | None], reference: Any, contrasts: Contrasts, log: Transcript
) -> list[Question]:
    """Return what to ask of each term."""
    if len(terms) == 1 and not is_list(reference):
        return [Question(terms[0], reference, contrasts)]
    with hold_warnings():  # the fits give them
        if reference is not None:
            _put_first(out, design, list(reference) if is_list(reference) else [reference], log)
        shared_out = [contrasts] if len(terms) == 1 else _share_out(out, design, terms, contrasts)
    endings = ["", *(f"_{number}" for number in range(2, len(terms) + 1))]
    return [Question(term, None, own, end) for term, own, end in zip(terms, shared_out, endings, strict=True)]


def _put_first(out: AnnData, design: Formula, references: Sequence[object], log: Transcript) -> None:
    """Make each reference the first level of the columns that have it, so that all terms share one baseline."""
    samples, levels = Samples.of(out), {}
    for expression in (expression for term in parse(design, out.obs.columns) for expression in term):
        names = columns_of((expression,))
        if len(names) == 1 and expression.as_levels().text == f"C({names[0]})":
            levels[names[0]] = evaluate(expression, samples).levels or ()
    wanted = list(dict.fromkeys(map(level_text, references)))
    known = [level for own in levels.values() for level in own]
    if unknown := [level for level in wanted if level not in known]:
        raise InputError(f"reference={unknown[0]!r} is no level in the design. {suggest(unknown[0], known)}")
    for name, own in levels.items():
        if len(first := [level for level in wanted if level in own]) > 1:
            raise InputError(
                f"The references {preview(first)} are all levels of {name!r}.", "Give one for each column."
            )
        if first and first[0] != own[0]:
            values = out.obs[name].astype("category")
            present = {level_text(value): value for value in values.cat.categories.tolist()}
            order = [present[level] for level in dict.fromkeys([*first, *own, *present]) if level in present]
            out.obs[name] = values.cat.reorder_categories(order)
            as_levels = f"out.obs[{name!r}].astype('category').cat"
            listed = repr(order)
            if values.cat.categories.dtype.kind in "mM":  # dates cannot be written without an import
                listed = f"{as_levels}.categories[{values.cat.categories.get_indexer(order).tolist()}]"
            log.calls.append(f"out.obs[{name!r}] = {as_levels}.reorder_categories({listed})")


def _share_out(out: AnnData, design: Formula, terms: list[str | None], contrasts: Any) -> list[Contrasts]:
    """Return for each term the contrasts that name its levels, or None if there are none."""
    samples = Samples.of(out)
    for term in terms:
        build_design(samples, design, term)  # so that what is refused below is the contrasts alone

    def refusals(some: Any) -> list[InputError | None]:
        found: list[InputError | None] = []
        for term in terms:
            try:
                build_design(samples, design, term, None, some)
                found.append(None)
            except InputError as error:
                found.append(error)
        return found

    if None in (whole := refusals(contrasts)):
        return [contrasts if error is None else None for error in whole]
    named = isinstance(contrasts, Mapping)
    items = list(contrasts.items()) if named else list(contrasts) if is_list(contrasts) and len(contrasts) else None
    join: Any = dict if named else list
    taken: list[list[Any]] = [[] for _ in terms]
    for item in items or [None]:
        if None not in (own := whole if items is None else refusals(join([item]))):
            causes = " ".join(dict.fromkeys(str(error) for error in own))
            raise InputError(f"A contrast belongs to none of the terms {preview(terms)}. {causes}")
        for place, error in enumerate(own):
            taken[place] += [item] * (error is None)
    return [join(own) or None for own in taken]
