"""A stored result's groups side by side: each contrast's estimates, with errors that correlate through the donors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc._core.count_scale.values import CountModel, sample_weights
from ruv_sc._core.sharing.correlation import Replicates, correlated
from ruv_sc._core.sharing.counting import Counting
from ruv_sc._core.sharing.errors import Errors
from ruv_sc._core.workers import in_threads
from ruv_sc._errors import DataWarning, InputError, hold_warnings, preview, warn
from ruv_sc._fitting.places import Places
from ruv_sc._fitting.record import restore
from ruv_sc._inputs.design import full_rank
from ruv_sc._inputs.problem import Problem, pose
from ruv_sc._inputs.reading import Group
from ruv_sc._inputs.specimens import SampleColumns, find_specimens
from ruv_sc._storage import Result

MOST_GROUPS = 200  # the time grows with their cube


@dataclass(frozen=True)
class SideBySide:
    name: str
    test: int  # its place among a group's tests
    columns: np.ndarray  # of the result's arrays: one for each group that has estimates
    errors: Errors
    residual_df: float  # of the median group


def check_groups(result: Result, what: str) -> None:
    if not result.grouped:
        raise InputError(f"{what} compares groups, but this result was not fitted with groupby.", "Fit it with that.")
    fitted = result.tests["group"][result.tests["status"] == "ok"].unique()
    if len(fitted) < 2:
        raise InputError(f"{what} needs at least two groups, but only {preview(fitted)} was fitted.")
    if len(fitted) > MOST_GROUPS:
        raise InputError(
            f"{what} takes at most {MOST_GROUPS} groups, and this result has {len(fitted):,}.", "Fit fewer at a time."
        )


class Across:
    """Reads the counts again, since only the residuals can tell how the errors correlate. Use in `one_blas_thread`."""

    def __init__(self, adata: AnnData, result: Result, sample: SampleColumns, n_jobs: int) -> None:
        if result.genes_changed:
            warn(result.genes_changed, DataWarning, "Do this step before you subset the genes.")
        self.result, inputs = result, restore(adata, result)
        self.specimens = find_specimens(inputs, sample)
        self.places = Places.of(inputs, self.specimens.codes)
        fitted = set(result.tests["group"][result.tests["status"] == "ok"])
        groups = [group for group in inputs.groups if group.label in fitted]
        if gone := fitted - {group.label for group in groups}:
            raise InputError(
                f"The samples of {preview(sorted(gone))} are gone since this result was fitted, and they are needed.",
                "Do this step before you subset the samples, or fit anew.",
            )
        self.places.require_memory(inputs, groups, "Comparing")

        def again(group: Group) -> Problem:
            with hold_warnings():  # the fit gave them
                return pose(inputs, group, needs_controls=False)

        self.problems = {problem.group.label: problem for problem in in_threads(again, groups, n_jobs)}

    def contrasts(self, *, normal: bool = False, only: np.ndarray | None = None) -> Iterator[SideBySide]:
        """Those that some group has estimates for, or those of the columns `only`."""
        tests, arrays = self.result.tests, self.result.arrays
        names = tests["contrast"].to_numpy(object)
        for test, name in enumerate(dict.fromkeys(names)):
            columns = np.flatnonzero((names == name) & (arrays["se"] > 0).any(axis=0))
            if not len(columns) or (only is not None and name not in names[only]):
                continue
            known = (arrays["se"][:, columns] > 0).T
            coef, se = (np.where(known, arrays[name][:, columns].T, np.nan).copy("C") for name in ("coef", "se"))
            df = np.where(known, [self.result.student_df(column) for column in columns.tolist()], np.nan)
            if normal:
                df[known] = np.inf
            groups = [self._replicates(self.problems[label], test) for label in tests["group"].iloc[columns]]
            adjusted = self.result.params["method"] != "ols" and self.result.params.get("n_factors") != 0
            errors = correlated(coef, se, df, groups, adjusted=adjusted)
            yield SideBySide(name, test, columns, errors, float(np.median([len(group.y3) for group in groups])))

    def _replicates(self, problem: Problem, test: int) -> Replicates:
        own = int(problem.estimable[:test].sum())
        data = problem.strata.of_test(own)
        basis = self.places.basis(problem.strata.each[problem.strata.leaders[own]], problem.group)
        genes, k2 = np.flatnonzero(problem.fitted), len(data.y2)
        stretch = np.ones(len(genes)) if problem.way_back is None else problem.way_back.stretch[own]
        return Replicates(data.y3, genes, data.mean, stretch, basis[:, k2:], basis[:, :k2] @ data.contrasts[0])

    def counting(self, label: str, test: int) -> Counting | None:
        """None unless the group was fitted on the count scale."""
        problem = self.problems[label]
        if (size := problem.size_factors) is None:
            return None
        basis, mean = full_rank(problem.inputs.design, problem.group.rows), 2**problem.mean - 1
        contrast = basis.contrasts[[problem.estimable[:test].sum()]]
        model = CountModel.of(size, np.ones(len(size)), sample_weights(size, mean[problem.fitted]), basis.x, contrast)
        return Counting(model, np.where(problem.fitted, mean, np.inf))
