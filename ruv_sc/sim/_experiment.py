"""A real comparison of two conditions, as `replicate` reads it, and the data set and truth of one split."""

import ast
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, check_count, check_number, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._design.formula import Formula, Term, parse_model, term_name
from ruv_sc._design.model_matrix import Basis, Design, build_design, check_aliasing, full_rank
from ruv_sc._design.variables import Samples, categories, level_text, obs_column
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc.sim._source import expressed, read_counts, read_layers
from ruv_sc.sim._truth import Truth, centred, least_squares


@dataclass(frozen=True)
class Experiment:
    """The samples of the two conditions, and the genes that they express."""

    counts: Floats
    obs: pd.DataFrame
    var: pd.DataFrame
    design: Design
    second: Mask  # the samples of the condition that is not the reference
    donors: np.ndarray  # a number for each sample
    whole_donors: bool  # the design knows the donors, so a fit gets all samples of each
    layers: dict[str, Floats]  # offsets, laid out like `counts`

    @property
    def paired(self) -> bool:
        return self.whole_donors and bool(np.isin(self.donors[self.second], self.donors[~self.second]).any())

    def data(self, rows: np.ndarray) -> AnnData:
        data = AnnData(self.counts[rows], layers={name: values[rows] for name, values in self.layers.items()})
        data.obs, data.var = self.obs.iloc[rows].copy(), self.var.copy()  # the constructor would warn of repeated names
        return data

    def others(self, rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~np.isin(self.donors, self.donors[rows]))

    def model(self, rows: np.ndarray, hidden: Floats | None = None) -> tuple[Floats, Basis]:
        """Independent units, as weights on `rows`, and their design, with `hidden` as a further covariate.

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
        return least_squares(means @ centred(self.counts[rows]), basis.x, basis.contrasts[0])


def read_experiment(
    adata: AnnData,
    design: Formula,
    *,
    contrast: Any,
    donor: str | None,
    controls: Genes,
    n_genes: int | None,
    min_count: float,
    layer: str | None,
    offsets: Iterable[str] = (),
) -> Experiment:
    check_adata(adata)
    n_genes = None if n_genes is None else check_count("n_genes", n_genes, 2)
    min_count = check_number("min_count", min_count, closed=True)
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
    counts = read_counts(adata, layer, "split")[rows]
    genes = expressed(counts.mean(axis=0), n_genes, min_count)
    var = loaded(adata.var).iloc[genes].assign(control=control[genes])
    if var["control"].all():
        raise InputError(f"All {len(var):,} expressed genes are controls, so none is left to score. Flag fewer genes.")
    layers = {name: whole[np.ix_(rows, genes)] for name, whole in read_layers(adata, offsets).items()}
    return Experiment(counts[:, genes], obs, var, built, condition.codes == 1, donors, in_design, layers)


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
    """The samples of the two conditions, and their labels with the reference first."""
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
