"""Warnings for rows that would be counted as independent samples and are not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ruv_sc._core.donors.likeness import MOST_GENES, likeness
from ruv_sc._core.donors.strata import BETWEEN, WITHIN, Stratum
from ruv_sc._design.alternatives import Search, constant_within, distinct_rows
from ruv_sc._design.formula import ParsedFormula, Random, columns_of, lookup, written
from ruv_sc._design.model_matrix import choose_term
from ruv_sc._design.variables import names_donors, summed_by
from ruv_sc._errors import Notice, PseudoreplicationWarning, preview, warn
from ruv_sc._inputs.problem import Problem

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
            warn(
                f"pp.pseudobulk made a row for each {column!r} of a sample, and this fit takes those rows for "
                f"replicates{'' if model.random else ', which makes false discoveries'}.",
                PseudoreplicationWarning,
                advice=f"Pass groupby={column!r} to fit each on its own.",
                notice=Notice("forgotten-groups", values={"column": column}),
            )
            return True
    return False


def _likeness(stratum: Stratum, labels: np.ndarray, beside: np.ndarray | None = None) -> float:
    """`labels` has one entry for each of the stratum's rows before the rotation, and so do those to allow for."""
    data = stratum.data
    n_genes = min(MOST_GENES, _MOST_VALUES // len(labels), data.y.shape[1])
    if n_genes < _FEWEST_GENES:
        return 0.0
    residuals = data.rotation.unrotate(data.y3[:, :: data.y.shape[1] // n_genes])
    return likeness(residuals, data.rotation.x, labels, beside)


def _codes(values: pd.Series) -> np.ndarray:
    """From 0 up. A row without a label is alone."""
    codes = pd.factorize(values)[0]
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def _warn_about_shared_donors(problem: Problem, stratum: Stratum) -> bool:
    design, samples, rows = problem.inputs.design, problem.inputs.samples, problem.group.rows
    tested = choose_term(design.model.terms, design.term)
    search = Search(samples.of_part(rows), tested)
    suspects = sorted(_suspects(problem, stratum), key=lambda s: (-s.evident, -s.likeness, s.n_labels))
    for suspect in suspects:
        name = suspect.column
        terms = tuple(term for term in design.model.terms if columns_of(term) != [name])
        better: ParsedFormula | None = ParsedFormula(terms, (Random((lookup(name),)),))
        if stratum.name == WITHIN:  # the present random term crosses these donors, and must stay in some form
            better = search.nearest(ParsedFormula(terms, (Random((lookup(name),)), *design.model.random)))
        if better is not None and suspect.has_gaps:
            advice = f"Fill in {name!r} where it is missing, and use the design {written(better)!r}."
        elif better is not None and search.redundant_terms(better) is not None:
            advice = f"Use the design {written(better)!r}."
        elif names_donors(name):
            advice = "They are too few for this design: add donors, or drop terms that differ between them."
        else:
            continue
        alike = ", whose samples are far more alike than others" if suspect.likeness else ""
        warn(
            f"{design.term!r} is constant within {name!r}{alike}. The {len(rows):,} rows come from only "
            f"{suspect.n_labels:,} values of {name!r}, and counting them as independent makes false discoveries.",
            PseudoreplicationWarning,
            advice=advice,
            notice=Notice("shared-donors", values={"column": name}),
        )
        return True
    return False


def _suspects(problem: Problem, stratum: Stratum) -> list[_Suspect]:
    """The columns that several of the stratum's rows share, and within which the tested term is constant."""
    design, samples, rows = problem.inputs.design, problem.inputs.samples, problem.group.rows
    units = np.arange(len(rows))
    if stratum.name == BETWEEN and design.donors is not None:
        units = np.unique(design.donors.values[rows], return_inverse=True)[1]
    first, interest = np.unique(units, return_index=True)[1], design.interest[rows]
    tested, suspects = columns_of(choose_term(design.model.terms, design.term)), []
    for name, values in samples.obs.items():
        evident = names_donors(name) or name in summed_by(samples.uns, "sample")
        if not isinstance(name, str) or "`" in name or name in tested or (values.dtype.kind == "f" and not evident):
            continue
        if stratum.name == WITHIN and not names_donors(name):  # samples with replicates get other advice
            continue
        try:
            codes = _codes(values.iloc[rows])
        except TypeError:  # lists in its cells
            continue
        n_labels, has_gaps = int(codes.max()) + 1, bool(values.iloc[rows].isna().any())
        if (has_gaps and not evident) or n_labels >= len(first) or not constant_within(interest, codes):
            continue
        # A few large sets with a value of the term each, such as the days of a time course, are the term itself.
        is_the_term = n_labels**2 <= len(first) and len(_distinct(interest)[0]) == n_labels
        if (is_the_term and not names_donors(name)) or not constant_within(codes, units):
            continue
        if (alike := _likeness(stratum, codes[first])) or evident:
            suspects.append(_Suspect(name, n_labels, evident, alike, has_gaps))
    return suspects


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each distinct row occurs, and which of them each row is."""
    codes = distinct_rows(rows)
    return np.bincount(codes), codes


def _warn_about_technical_replicates(problem: Problem, stratum: Stratum) -> None:
    design, rows = problem.inputs.design, problem.group.rows
    if design.donors is None:
        return
    tested, obs = choose_term(design.model.terms, design.term), problem.inputs.samples.obs
    counts, codes = _distinct(np.c_[design.donors.values[rows], design.interest[rows], design.nuisance[rows]])
    otherwise = "If they are different samples of one donor, add what tells them apart to the design."
    if counts.max() == 1:
        otherwise = "If they are different samples, each donor seems to respond in its own way: sum them likewise."
        # A lane in the design tells replicates apart, but so does a region or a visit, so the values must decide.
        own = [pd.factorize(obs[name].iloc[rows])[0] for name in columns_of(tested)]
        counts, codes = _distinct(np.column_stack([design.donors.values[rows], *own]))
        crossed = any(design.containing)  # the rest of an interaction is no lane
        if counts.max() == 1 or crossed or not _likeness(stratum, codes):
            return
    columns = columns_of(*(random.groups for random in design.model.random))
    warn(
        f"{preview(obs.index[rows[codes == counts.argmax()]], 3)} have the same "
        f"{design.donors.name!r} and {design.term!r}. In a comparison within donors, technical replicates pass for "
        "independent samples and make false discoveries.",
        PseudoreplicationWarning,
        advice=f"{_sum_or_nest(problem, columns)} {otherwise}",
        notice=Notice("technical-replicates", values={"column": design.donors.name}),
    )


def _warn_about_repeated_samples(problem: Problem, stratum: Stratum) -> None:
    """Without a random term: donors on both sides of the term, whose rows on one side are alike beyond the donor."""
    design, rows, obs = problem.inputs.design, problem.group.rows, problem.inputs.samples.obs
    tested = columns_of(choose_term(design.model.terms, design.term))
    for name in filter(names_donors, obs.columns):
        if name in tested or "`" in name:
            continue
        try:
            donors, *sides = (_codes(obs[column].iloc[rows]) for column in [name, *tested])
        except TypeError:  # lists in its cells
            continue
        counts, codes = _distinct(np.column_stack([donors, *sides]))
        if counts.max() > 1 and len(counts) > donors.max() + 1 and _likeness(stratum, codes, beside=donors):
            warn(
                f"{preview(obs.index[rows[codes == counts.argmax()]], 3)} have the same {name!r} and {design.term!r}, "
                "and such rows are far more alike than others. If they are technical replicates, or otherwise not "
                "independent, they make false discoveries.",
                PseudoreplicationWarning,
                advice=_sum_or_nest(problem, [name]),
                notice=Notice("repeated-samples", values={"column": name}),
            )
            return


def _sum_or_nest(problem: Problem, donors: list[str]) -> str:
    """The two ways in which rows come to share the donors' columns and the tested ones."""
    design = problem.inputs.design
    tested = choose_term(design.model.terms, design.term)
    columns = list(dict.fromkeys([*donors, *columns_of(tested)]))
    advice = f"Sum technical replicates first, as pp.pseudobulk(sample={columns}, min_cells=1) does."
    terms = tuple(term for term in design.model.terms if not set(columns_of(term)) <= set(donors))
    nested = ParsedFormula(terms, (Random(tuple(map(lookup, columns))),))
    search = Search(problem.inputs.samples.of_part(problem.group.rows), tested)
    if design.levels is not None and search.redundant_terms(nested) is not None:
        advice += f" If the same label means another donor in each group, use the design {written(nested)!r}."
    return advice
