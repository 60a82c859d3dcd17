"""A real comparison of two conditions, split into the samples that a method sees and those that give the truth."""

import ast
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._design.formula import Formula, Term, parse_model, term_name
from ruv_sc._design.model_matrix import Basis, Design, build_design, check_aliasing, full_rank
from ruv_sc._design.variables import Samples, categories, level_text, obs_column
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc.sim._source import Source, principal_component
from ruv_sc.sim._truth import Truth, centred, least_squares

TOLERANCE = 0.05  # how far a split's correlation may be from the one asked for
_ATTEMPTS = 300
_STEEPEST = 4.0  # at this tilt, in units of the chance part, the groups are close to the factor's two ends


@dataclass(frozen=True)
class Experiment:
    """The samples of the two conditions, and the genes that they express."""

    source: Source
    design: Design
    second: Mask  # the samples of the condition that is not the reference
    donors: np.ndarray  # a number for each sample
    whole_donors: bool  # the design knows the donors, so a fit gets all samples of each

    @property
    def paired(self) -> bool:
        return self.whole_donors and bool(np.isin(self.donors[self.second], self.donors[~self.second]).any())

    def others(self, rows: np.ndarray) -> np.ndarray:
        """Return the samples of the donors that have none among `rows`."""
        return np.flatnonzero(~np.isin(self.donors, self.donors[rows]))

    def model(self, rows: np.ndarray, hidden: Floats | None = None) -> tuple[Floats, Basis]:
        """Return the independent units, as weights on `rows`, and their design, with `hidden` as a further covariate.

        A unit is the mean of one donor's samples in one condition.
        """
        cells, cell = np.unique(2 * self.donors[rows] + self.second[rows], return_inverse=True)
        means = (cell == np.arange(len(cells))[:, None]) / np.bincount(cell)[:, None]
        nuisance = [means @ self.design.nuisance[rows]]
        if self.paired:
            nuisance.append(cells[:, None] // 2 == np.unique(cells // 2))
        if hidden is not None:
            nuisance.append(means @ hidden[rows, None])
        own, interest = np.hstack(nuisance), means @ self.design.interest[rows]
        labels: dict[str, Any] = {"owners": ("",) * own.shape[1], "containing": np.zeros(own.shape[1], bool)}
        return means, full_rank(replace(self.design, nuisance=own, interest=interest, donors=None, **labels))

    def can_test(self, rows: np.ndarray, hidden: Floats | None = None) -> bool:
        if min(len(set(self.donors[rows][self.second[rows] == side])) for side in (False, True)) < 2:
            return False
        basis = self.model(rows, hidden)[1]
        return bool(basis.estimable.all()) and len(basis.x) > basis.x.shape[1]

    def truth(self, rows: np.ndarray, hidden: Floats | None) -> Truth:
        means, basis = self.model(rows, hidden)
        return least_squares(means @ centred(self.source.counts[rows]), basis.x, basis.contrasts[0])


def read_experiment(
    adata: AnnData,
    design: Formula,
    contrast: Any,
    donor: str | None,
    controls: Genes,
    n_genes: int | None,
    min_count: float,
    layer: str | None,
    offsets: Iterable[str] = (),
) -> Experiment:
    check_adata(adata)
    model = parse_model(design, [name for name in adata.obs.columns if isinstance(name, str)])
    name = _column(model.terms[-1])
    rows, condition = _two_levels(adata, name, contrast)
    obs = loaded(adata.obs).iloc[rows].assign(**{name: condition})
    samples = Samples(obs, Samples.of(adata).uns, [np.arange(len(rows))])
    built = build_design(samples, design)
    check_aliasing(built, full_rank(built))
    if len(built.tests.names) != 1:
        raise InputError(f"The design makes {len(built.tests.names)} tests of {name!r}.", "Drop its interactions.")
    if donor is None:
        _refuse_unnamed_donors(built)
    in_design = built.donors is not None if donor is None else isinstance(donor, str) and donor in samples.used
    if donor is not None:
        donors = categories(obs_column(samples, donor))[0]
    else:
        donors = np.arange(len(rows)) if built.donors is None else built.donors.values

    absent = controls is None or (isinstance(controls, str) and controls == "control" and controls not in adata.var)
    control = np.zeros(adata.n_vars, bool) if absent else gene_mask(adata, controls, "controls")
    source, genes = Source.read(adata, layer, offsets, "split").expressed(rows, n_genes, min_count)
    if control[genes].all():
        raise InputError(
            f"All {len(genes):,} expressed genes are controls, so none is left to score.", "Flag fewer genes."
        )
    source = replace(source, obs=obs, var=source.var.assign(control=control[genes]))
    return Experiment(source, built, condition.codes == 1, donors, in_design)


def _refuse_unnamed_donors(design: Design) -> None:
    """Samples drawn one by one would seldom be partners, and their partners would be in the truth."""
    for term, columns in Counter(design.owners).items():
        if columns >= max(3, len(design.nuisance) / 3 - 1) and not design.donors:
            raise InputError(
                f"{term!r} has {columns + 1:,} levels for {len(design.nuisance):,} samples, like a column of donors.",
                "Name it with donor=, so that its samples are drawn together, or drop it from the design.",
            )


def _column(term: Term) -> str:
    tree = term[0].tree
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
        tree = tree.args[0]
    if len(term) > 1 or not isinstance(tree, ast.Name):
        raise InputError(
            f"Samples cannot be drawn by {term_name(term)!r}, which is not one column of .obs.",
            "Put the condition last in the design, as in '~ batch + condition'.",
        )
    return tree.id


def _two_levels(adata: AnnData, name: str, contrast: Any) -> tuple[np.ndarray, pd.Categorical]:
    """Return the samples of the two conditions, and their labels with the reference first."""
    codes, levels = categories(obs_column(adata, name))
    if contrast is None:
        if len(levels) != 2:
            raise InputError(
                f"Two conditions are compared, but {name!r} has {len(levels):,}: {preview(levels)}.",
                "Choose two with contrast=(level, reference)." if len(levels) > 2 else "Check any subsetting.",
            )
        contrast = levels[::-1]
    if not isinstance(contrast, list | tuple) or len(contrast) != 2 or len(set(map(level_text, contrast))) != 2:
        raise InputError(f"contrast must be two different levels, as (level, reference), not {contrast!r}.")
    level, reference = map(level_text, contrast)
    for wanted in (level, reference):
        if wanted not in levels:
            raise InputError(f"{wanted!r} is not a level of {name!r}. {suggest(wanted, levels)}")
    labels = np.array(levels, dtype=object)[codes]
    rows = np.flatnonzero((labels == level) | (labels == reference))
    return rows, pd.Categorical(labels[rows], [reference, level])


@dataclass(frozen=True)
class Split:
    rows: np.ndarray
    correlation: float  # of the condition with the hidden factor, in these rows
    confounded: bool


def hidden_factor(experiment: Experiment, factor: int) -> Floats:
    """Return a principal component of what the design leaves unexplained, with a standard deviation of 1."""
    y = centred(experiment.source.counts)
    x = [np.ones((len(y), 1)), experiment.design.nuisance, experiment.design.interest]
    if experiment.paired:
        x.append(experiment.donors[:, None] == np.unique(experiment.donors))
    known = np.hstack(x)
    y -= known @ np.linalg.lstsq(known, y)[0]
    return principal_component(y, factor) * np.sqrt(len(y))


def split(experiment: Experiment, per_group: int, hidden: Floats, confounding: float, seed: list[int]) -> Split:
    """Return a random split that can be tested on both sides, and that comes close to `confounding` if one does."""
    random = np.random.default_rng(seed)
    target, best = confounding * random.choice([-1, 1]), None
    for _ in range(_ATTEMPTS):
        # Samples with a high priority are drawn first: for one condition those high in the factor, for the other low.
        tilt = np.sign(target) * random.uniform(0, _STEEPEST) * np.where(experiment.second, 1, -1)
        rows = _draw(experiment, per_group, tilt * hidden + random.normal(size=len(hidden)), random)
        if rows is None or not experiment.can_test(rows):
            continue
        if not experiment.can_test(experiment.others(rows), hidden if confounding else None):
            continue
        found = Split(rows, float(np.corrcoef(experiment.second[rows], hidden[rows])[0, 1]), bool(confounding))
        if not confounding or abs(found.correlation - target) <= TOLERANCE:
            return found
        if best is None or abs(found.correlation - target) < abs(best.correlation - target):
            best = found
    if best is None:
        sizes = " and ".join(f"{len(set(experiment.donors[experiment.second == side])):,}" for side in (False, True))
        raise InputError(
            f"With per_group={per_group}, no split was found in which both the samples drawn and those of the other "
            f"donors allow a test. The two conditions have {sizes} donors or independent samples, and the truth "
            "needs at least two of each.",
            "Change per_group or drop covariates. If the design has pairs, name their column with donor=.",
        )
    return best


def _draw(experiment: Experiment, per_group: int, priority: Floats, random: np.random.Generator) -> np.ndarray | None:
    """Return the samples of the highest priority, or None if the donors run out."""
    donors, second = experiment.donors, experiment.second
    if experiment.paired:
        both = np.intersect1d(donors[second], donors[~second])
        chosen = both[np.argsort(-np.bincount(donors, priority)[both] / np.sqrt(np.bincount(donors)[both]))][:per_group]
        return np.flatnonzero(np.isin(donors, chosen)) if len(chosen) == per_group else None
    rows = np.empty(0, int)
    for side in random.permutation([False, True]):
        free = np.flatnonzero((second == side) & ~np.isin(donors, donors[rows]))
        ranked = free[np.argsort(-priority[free])]
        of_new_donors = ranked[np.sort(np.unique(donors[ranked], return_index=True)[1])]
        if len(of_new_donors) < per_group:
            return None
        rows = np.r_[rows, of_new_donors[:per_group]]
    return np.flatnonzero(np.isin(donors, donors[rows])) if experiment.whole_donors else np.sort(rows)
