"""Warnings for rows that would be counted as independent samples and are not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._core.donors.likeness import MOST_GENES, likeness
from ruv_sc._core.donors.strata import BETWEEN, WITHIN, Stratum
from ruv_sc._design.alternatives import Search
from ruv_sc._design.formula import ParsedFormula, Random, columns_of, lookup, written
from ruv_sc._design.variables import constant_within, distinct_rows, names_donors, repeats, summed_by
from ruv_sc._errors import warn
from ruv_sc._inputs.problem import Problem
from ruv_sc._notices import fit as notices

_MOST_VALUES = 5_000_000  # of residuals that are brought back to the samples
_FEWEST_GENES = 200  # with fewer, the samples' covariance is too noisy to judge by


@dataclass(frozen=True)
class _Suspect:
    column: str
    n_labels: int
    evident: bool  # by its name or its origin
    likeness: float
    has_gaps: bool


def warn_about_replication(problem: Problem) -> None:
    if _warn_about_forgotten_groups(problem):
        return
    for stratum in problem.strata.each:
        if _warn_about_shared_donors(problem, stratum):
            return
        if stratum.name == WITHIN:
            _warn_about_technical_replicates(problem, stratum)
        elif stratum.name != BETWEEN:
            _warn_about_repeated_samples(problem, stratum)


def _warn_about_forgotten_groups(problem: Problem) -> bool:
    samples, model = problem.inputs.samples, problem.inputs.design.model
    named = columns_of(*model.terms)
    for column in summed_by(samples.uns, "groupby"):
        if column in samples.obs and column not in named and samples.obs[column].iloc[problem.group.rows].nunique() > 1:
            warn(notices.forgotten_groups(column, bool(model.random)))
            return True
    return False


def _likeness(stratum: Stratum, labels: np.ndarray, beside: np.ndarray | None = None) -> float:
    """Return how alike the rows with one label are. The labels are those of the stratum's rows before rotation."""
    data = stratum.data
    n_genes = min(MOST_GENES, _MOST_VALUES // len(labels), data.y.shape[1])
    if n_genes < _FEWEST_GENES:
        return 0.0
    residuals = data.rotation.unrotate(data.y3[:, :: data.y.shape[1] // n_genes])
    return likeness(residuals, data.rotation.x, labels, beside)


def _codes(values: pd.Series) -> np.ndarray:
    """Return a code for each row's label, from 0 up. A row without a label has a code of its own."""
    codes = pd.factorize(values.values)[0]
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def _warn_about_shared_donors(problem: Problem, stratum: Stratum) -> bool:
    design, samples, rows = problem.inputs.design, problem.inputs.samples, problem.group.rows
    search = Search(samples.of_part(rows), design.tested)
    suspects = sorted(_suspects(problem, stratum), key=lambda s: (-s.evident, -s.likeness, s.n_labels))
    for suspect in suspects:
        name = suspect.column
        terms = tuple(term for term in design.model.terms if columns_of(term) != [name])
        better: ParsedFormula | None = ParsedFormula(terms, (Random((lookup(name),)),))
        if stratum.name == WITHIN:  # the present random term crosses these donors, and must stay in some form
            better = search.nearest(ParsedFormula(terms, (Random((lookup(name),)), *design.model.random)))
        works = better is not None and (suspect.has_gaps or search.redundant_terms(better) is not None)
        if works or names_donors(name):
            offer = written(better) if better and works else None
            about = suspect.n_labels, bool(suspect.likeness), suspect.has_gaps
            warn(notices.shared_donors(design.term, name, len(rows), *about, offer))
            return True
    return False


def _suspects(problem: Problem, stratum: Stratum) -> list[_Suspect]:
    """Return the columns that several of the stratum's rows share, and within which the tested term is constant."""
    design, samples, rows = problem.inputs.design, problem.inputs.samples, problem.group.rows
    units = np.arange(len(rows))
    if stratum.name == BETWEEN and design.donors is not None:
        units = np.unique(design.donors.values[rows], return_inverse=True)[1]
    first, interest = np.unique(units, return_index=True)[1], design.interest[rows]
    tested, suspects = columns_of(design.tested), []
    obs = samples.obs if len(rows) == len(samples.obs) else samples.obs.iloc[rows]
    for name, values in obs.items():
        evident = names_donors(name) or name in summed_by(samples.uns, "sample")
        # Whole numbers may be labels, but beside the design's own donors they are rather days or ages.
        measured = values.dtype.kind in ("f" if design.donors is None else "fiu")
        if not isinstance(name, str) or "`" in name or name in tested or (measured and not evident):
            continue
        # Within donors, samples with replicates get other advice, and the design's own donors are allowed for.
        if stratum.name == WITHIN and (not names_donors(name) or name in columns_of(*design.model.groupings)):
            continue
        try:
            codes = _codes(values)
        except TypeError:  # lists in its cells
            continue
        n_labels, has_gaps = int(codes.max()) + 1, bool(pd.isna(values.array).any())
        if (has_gaps and not evident) or n_labels >= len(first) or not constant_within(interest, codes):
            continue
        # A few large sets with a value of the term each, such as the days of a time course, are the term itself.
        is_the_term = n_labels**2 <= len(first) and distinct_rows(interest).max() + 1 == n_labels
        # So is a column that only joins the design's own, as `group` may join stage and cell type.
        is_the_term |= _joins(codes, obs, set(columns_of(*design.model.terms)))
        if (is_the_term and not names_donors(name)) or not constant_within(codes, units):
            continue
        if (alike := _likeness(stratum, codes[first])) or evident:
            suspects.append(_Suspect(name, n_labels, evident, alike, has_gaps))
    return suspects


def _joins(codes: np.ndarray, obs: pd.DataFrame, columns: set[str]) -> bool:
    """Return whether the codes tell the same rows apart as the cells of two or more crossed columns of labels."""
    own = [_codes(obs[name]) for name in columns if obs[name].dtype.kind != "f"]
    parts = [part for part in own if constant_within(part, codes)]
    if len(parts) < 2:
        return False
    n_cells = distinct_rows(*parts).max() + 1
    return bool(n_cells == codes.max() + 1 and n_cells > max(part.max() + 1 for part in parts))


def _warn_about_technical_replicates(problem: Problem, stratum: Stratum) -> None:
    design, rows, obs = problem.inputs.design, problem.group.rows, problem.inputs.samples.obs
    if design.donors is None:
        return
    donors = design.donors.values[rows]
    codes = distinct_rows(donors, design.interest[rows], design.nuisance[rows])
    if told_apart := not repeats(codes):
        # A lane in the design tells replicates apart, but so does a region or a visit, so the values must decide.
        codes = distinct_rows(donors, *(_codes(obs[name].iloc[rows]) for name in columns_of(design.tested)))
        crossed = any(design.containing)  # the rest of an interaction is no lane
        if not repeats(codes) or crossed or not _likeness(stratum, codes):
            return
    found = _replicates_and_remedies(problem, codes, columns_of(*design.model.groupings))
    warn(notices.technical_replicates(design.term, design.donors.name, *found, told_apart))


def _warn_about_repeated_samples(problem: Problem, stratum: Stratum) -> None:
    """Warn, without a random term, of donors on both sides of the term whose rows on one side are too alike."""
    design, rows, obs = problem.inputs.design, problem.group.rows, problem.inputs.samples.obs
    tested = columns_of(design.tested)
    for name in filter(names_donors, obs.columns):
        if name in tested or "`" in name:
            continue
        try:
            donors, *sides = (_codes(obs[column].iloc[rows]) for column in [name, *tested])
        except TypeError:  # lists in its cells
            continue
        codes = distinct_rows(donors, *sides)
        if repeats(codes) and codes.max() > donors.max() and _likeness(stratum, codes, beside=donors):
            warn(notices.repeated_samples(design.term, name, *_replicates_and_remedies(problem, codes, [name])))
            return


def _replicates_and_remedies(
    problem: Problem, codes: np.ndarray, donors: list[str]
) -> tuple[list[str], list[str], str | None]:
    """Return the largest set of samples with one code, the columns to sum by, and any design with nested donors."""
    design, samples, rows = problem.inputs.design, problem.inputs.samples, problem.group.rows
    replicates = samples.obs.index[rows[codes == np.bincount(codes).argmax()]].tolist()
    columns = list(dict.fromkeys([*donors, *columns_of(design.tested)]))
    terms = tuple(term for term in design.model.terms if not set(columns_of(term)) <= set(donors))
    nested = ParsedFormula(terms, (Random(tuple(map(lookup, columns))),))
    search = Search(samples.of_part(rows), design.tested)
    works = design.levels is not None and search.redundant_terms(nested) is not None
    return replicates, columns, written(nested) if works else None
