"""A whole call: every group's fit, gathered into one stored result."""

from dataclasses import dataclass, replace
from typing import Any

from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._core.stages import Effects
from ruv_sc._core.workers import in_threads, one_blas_thread, progress
from ruv_sc._errors import (
    DesignWarning,
    InputError,
    RuvWarning,
    hold_warnings,
    issue,
    issue_by_class,
    listing,
    warn,
    wording,
)
from ruv_sc._fitting import steps
from ruv_sc._fitting.gather import Gatherer
from ruv_sc._fitting.methods import METHODS, Method
from ruv_sc._fitting.record import parameters
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Group, Inputs, Problem, pose, read_inputs


@dataclass(frozen=True)
class _Outcome:
    failure: InputError | None
    warnings: list[RuvWarning]


def fit(
    name: str, /, adata: AnnData, design: Formula, key_added: str | None, copy: bool, **arguments: Any
) -> AnnData | None:
    """Run a method with the arguments of its public function."""
    method, options = METHODS[name], Options.checked(**arguments)
    method.check(options)
    key = _storage.check_key(adata, name if key_added is None else key_added, copy)
    with one_blas_thread, hold_warnings() as held:
        inputs = read_inputs(adata, design, options, needs_controls=method.needs_controls(options))
        gatherer = Gatherer(inputs, options.level)
        _fit_groups(method, inputs, options, gatherer)
    # Before anything is written, in case warnings are errors.
    issue(*held)
    params = parameters(name, design, arguments.keys(), options, inputs, gatherer.n_factors)
    result = gatherer.result(params, [str(warning) for warning in held])
    adata = _storage.writable(adata, copy)
    _storage.write(adata, key, result)
    return adata if copy else None


def fit_one(method: Method, inputs: Inputs, group: Group, options: Options) -> tuple[Problem, int | None, Effects]:
    problem = pose(inputs, group, needs_controls=method.needs_controls(options))
    data = problem.data
    q = steps.choose_q(data, options) if method.takes_q else None
    effects = steps.infer(data, method.estimate(data, q or 0, options), options)
    steps.warn_about_few_df(data, q or 0)
    if method.name != "ols" or options.calibrate in ("controls", "mle"):  # otherwise it does not rely on them
        steps.warn_about_controls(data, q, inputs.gene_names[problem.fitted], inputs.design.term)
    return problem, q, effects


def _fit_groups(method: Method, inputs: Inputs, options: Options, gatherer: Gatherer) -> None:
    if options.groupby is None:
        gatherer.add(0, *fit_one(method, inputs, inputs.groups[0], options))
        return
    groups = inputs.groups
    each = replace(options, n_jobs=max(options.n_jobs // len(groups), 1))
    with progress(len(groups), f"{method.name} by group, on {min(options.n_jobs, len(groups))} threads") as done:

        def attempt(index: int) -> _Outcome:
            failure = None
            with hold_warnings() as held:
                try:
                    gatherer.add(index, *fit_one(method, inputs, groups[index], each))
                except InputError as error:
                    failure = error
                    gatherer.fail(index, str(error))
            done(1)
            return _Outcome(failure, [] if failure else held)

        outcomes = in_threads(attempt, range(len(groups)), options.n_jobs)
    _report(dict(zip((group.label for group in groups), outcomes, strict=True)), options.groupby)


def _report(outcomes: dict[str | None, _Outcome], groupby: str) -> None:
    """One warning of each class, with a line for each group."""
    failures = [outcome.failure.prefixed(f"{label!r}:") for label, outcome in outcomes.items() if outcome.failure]
    if len(failures) == len(outcomes):
        reasons = wording(*(failure.text for failure in failures[:3]), between=" ")
        raise InputError(wording(f"No group of {groupby!r} could be fitted. ", reasons))
    if failures:
        head = f"{len(failures)} of the {len(outcomes)} groups of {groupby!r} were not fitted, and have a status:"
        warn(listing(head, failures), DesignWarning)
    named = [warning.prefixed(f"{label!r}:") for label, outcome in outcomes.items() for warning in outcome.warnings]
    issue_by_class(f"In groups of {groupby!r}:", named)
