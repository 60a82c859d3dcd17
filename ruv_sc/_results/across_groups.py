"""A stored result's groups side by side: each contrast's estimates, with errors that correlate through the donors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._core.across_groups.correlation import Replicates, correlated
from ruv_sc._core.across_groups.errors import Errors
from ruv_sc._core.across_groups.mash import shrink_together
from ruv_sc._core.count_scale.fold_changes import secant_se
from ruv_sc._core.inference.shrinkage import Shrunk, shrink
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError, hold_warnings, preview, warn
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._inputs.reading import Group
from ruv_sc._inputs.specimens import Matching, SampleColumns
from ruv_sc._methods import METHODS
from ruv_sc._notices import estimation as notices
from ruv_sc._results.fit_record import restore
from ruv_sc._results.storage import Result, n_estimated
from ruv_sc._runtime.workers import in_threads, one_blas_thread, progress, waiting

MOST_GROUPS = 200  # the time grows with their cube
_ROUNDS = 3  # between the common effect and the errors at it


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
        _check_genes(result, across_groups=True)
        self.result, inputs = result, restore(adata, result)
        self.matching = Matching.of(inputs, sample)
        fitted = set(result.tests["group"][result.tests["status"] == "ok"])
        groups = [group for group in inputs.groups if group.label in fitted]
        if gone := fitted - {group.label for group in groups}:
            raise InputError(
                f"The samples of {preview(sorted(gone))} are gone since this result was fitted, and they are needed.",
                "Do this step before you subset the samples, or fit anew.",
            )
        self.matching.require_memory(inputs, groups, "Comparing")

        def again(group: Group) -> Problem:
            with hold_warnings():  # the fit gave them
                return build_problem(inputs, group, needs_controls=False)

        self.problems = {problem.group.label: problem for problem in in_threads(again, groups, n_jobs)}

    def contrasts(self, *, normal: bool = False, only: np.ndarray | None = None) -> Iterator[SideBySide]:
        """Yield the contrasts that some group has estimates for, or those of the columns `only`."""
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
            labels = tests["group"].iloc[columns]
            groups = [
                self._replicates(self.problems[label], test, *own) for label, *own in zip(labels, coef, se, strict=True)
            ]
            adjusted = METHODS[self.result.params["method"]].removes and self.result.params.get("n_factors") != 0
            errors = correlated(coef, se, df, groups, adjusted=adjusted)
            yield SideBySide(name, test, columns, errors, float(np.median([len(group.y3) for group in groups])))

    def _replicates(self, problem: Problem, test: int, coef: Floats, se: Floats) -> Replicates:
        own = problem.row_of(test)
        data = problem.strata.of_test(own)
        basis = self.matching.basis(problem.strata.each[problem.strata.leaders[own]], problem.group)
        genes, k2 = np.flatnonzero(problem.fitted), len(data.y2)
        fit = problem.own_fit
        on_values = se[genes] if fit is None else fit.se_on_values(own, coef[genes], se[genes])
        return Replicates(data.y3, genes, data.mean, on_values, basis[:, k2:], basis[:, :k2] @ data.contrasts[0])

    def at_the_common_effect(self, found: SideBySide, labels: list[str]) -> Errors:
        """Return these groups' errors as they are if each gene has the same effect in all of them.

        A count's variance follows its mean, so a standard error holds for one hypothesis: the stored one for no effect.
        """
        own = list(self.result.tests["group"].iloc[found.columns])
        rows = [own.index(label) if label in own else None for label in labels]
        errors, likelihoods = found.errors.among(rows), {}
        for number, (label, row) in enumerate(zip(labels, rows, strict=True)):
            problem = self.problems[label]
            if row is not None and (fit := problem.count_fit) is not None:
                coef, se = (self.result.arrays[name][problem.fitted, found.columns[row]] for name in ("coef", "se"))
                test = problem.row_of(found.test)
                likelihood = fit.likelihood(test, fit.variance_ratio(test, coef, se))
                likelihoods[number] = problem.fitted, likelihood, coef, secant_se(likelihood, coef)
        factors = np.ones(errors.coef.shape)
        for _ in range(_ROUNDS):
            precision = np.nan_to_num(1 / (errors.variance * factors))
            common = (precision * np.nan_to_num(errors.coef)).sum(axis=0) / (precision.sum(axis=0) + 1e-300)
            for number, (genes, likelihood, coef, at_zero) in likelihoods.items():
                factors[number, genes] = (secant_se(likelihood, coef - common[genes]) / at_zero) ** 2
        return replace(errors, own=errors.own * factors)


# Residual degrees of freedom. In simulations a quarter of the shared calls were wrong with one, an eighth with two.
_LEAST_DF, _ENOUGH_DF = 2, 3


def each_alone(result: Result, likelihood: str, n_jobs: int = 1) -> Result:
    _check_genes(result, across_groups=False)
    tests = np.flatnonzero(_known(result).any(axis=0)).tolist()
    with one_blas_thread, progress(len(tests), "shrink") as done:

        def fit(test: int) -> Shrunk:
            found = _alone(result, test, likelihood)
            done(1)
            return found

        fits = dict(zip(tests, in_threads(fit, tests, n_jobs), strict=True))
    return _with(result, fits, {"shrink_likelihood": likelihood})


def shared(
    adata: AnnData, result: Result, likelihood: str, sample: SampleColumns, n_jobs: int, only: np.ndarray | None = None
) -> Result:
    """Return the result with its effects shrunken across groups; with `only`, just those tests' contrasts."""
    check_groups(result, "Shrinking across groups")
    fits: dict[Any, Shrunk] = {}
    with one_blas_thread, waiting("shrink across groups"):
        across = Across(adata, result, sample, n_jobs)
        for contrast in across.contrasts(normal=likelihood == "normal", only=only):
            if len(contrast.columns) == 1:
                fits[contrast.columns[0]] = _alone(result, contrast.columns[0], likelihood)
            else:
                _check_replicates(contrast)
                fits |= dict(zip(contrast.columns, shrink_together(contrast.errors, n_jobs), strict=True))
    matched = np.array(across.matching.columns, dtype=object)
    return _with(result, fits, {"shrink_likelihood": likelihood, "shrink_across": "groups", "shrink_sample": matched})


def _check_replicates(contrast: SideBySide) -> None:
    if contrast.residual_df >= _ENOUGH_DF or not contrast.errors.gain.any():
        return
    if contrast.residual_df < _LEAST_DF:
        cause = notices.donors_pass_for_effects(contrast.name, contrast.residual_df)
        raise InputError(f"{cause}.", "Shrink each group alone, or add donors.")
    warn(notices.few_df_to_share(contrast.name, contrast.residual_df))


def _check_genes(result: Result, *, across_groups: bool) -> None:
    if result.record is not None and (now := n_estimated(result.arrays)) != result.record.n_estimated:
        warn(notices.genes_changed(int(result.record.n_estimated), now, across_groups))


def _known(result: Result, tests: int | slice = slice(None)) -> np.ndarray:
    return result.arrays["se"][:, tests] > 0


def _alone(result: Result, test: int, likelihood: str) -> Shrunk:
    known = _known(result, test)
    coef, se = (result.arrays[name][known, test] for name in ("coef", "se"))
    return shrink(coef, se, result.student_df(test)[known] if likelihood == "t" else np.full(len(se), np.inf))


def _with(result: Result, fits: dict[Any, Shrunk], params: dict[str, Any]) -> Result:
    """Return the result with these `fits`, which hold, for each test, the genes that have an estimate."""
    shape = result.arrays["coef"].shape
    shrunk, null_share = np.full((4, *shape), np.nan), np.full(shape[1], np.nan)
    for test, fit in fits.items():
        shrunk[:, _known(result, test), test] = fit.mean, fit.sd, fit.lfsr, fit.s_value
        null_share[test] = fit.null_share
    return replace(
        result,
        arrays={**result.arrays, **dict(zip(("shrunk", "shrunkse", "shrunklfsr", "svalue"), shrunk, strict=True))},
        params={name: value for name, value in result.params.items() if not name.startswith("shrink_")} | params,
        diagnostics=result.diagnostics | {"null_share": null_share},
    )
