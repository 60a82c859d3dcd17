"""A whole call: every group's fit, gathered into one stored result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from anndata import AnnData

from ruv_sc._checks.sex import sex_mismatches
from ruv_sc._design.formula import Formula
from ruv_sc._errors import DesignWarning, InputError, RuvWarning, about_groups, hold_warnings, warn, wording
from ruv_sc._fitting.borrowing import Borrowing
from ruv_sc._fitting.cluster import Cluster
from ruv_sc._fitting.driver import Driver
from ruv_sc._inputs.options import Options
from ruv_sc._methods import METHODS, Method
from ruv_sc._results import storage
from ruv_sc._results.fit_record import parameters, record
from ruv_sc._results.gathering import Gatherer
from ruv_sc._runtime.workers import in_threads, one_blas_thread, progress, waiting

T = TypeVar("T")


def fit(
    name: str,
    /,
    adata: AnnData,
    design: Formula,
    key_added: str | None,
    copy: bool,
    specific_key: str | None = None,
    check_samples: bool = False,
    **arguments: Any,
) -> AnnData | None:
    """Run a method with the arguments of its public function.

    With `specific_key`, the adaptive method's specific answer from the same fit is stored too, with its own warnings.
    With `check_samples`, a warning names the samples that may be wrong.
    """
    method, options = METHODS[name], Options.checked(**arguments)
    method.check(options)
    key = storage.check_key(adata, name if key_added is None else key_added, copy, default=key_added in (None, name))
    variants = {key: options}
    if specific_key is not None:
        variants[storage.check_key(adata, specific_key, copy)] = replace(options, effect="specific")
    with one_blas_thread, waiting(name):
        fitted = fit_groups(Driver(adata, design), method, list(variants.values()), check_samples)
    # Before anything is written, in case warnings are errors.
    warn(*fitted[0][1])
    adata = storage.writable(adata, copy)
    for own_key, own in variants.items():
        gatherer, held = fitted.pop(0)
        params = parameters(name, design, arguments.keys(), own, gatherer.inputs, gatherer.n_factors)
        result = gatherer.result(params, held)
        fitted_to = record(gatherer.inputs, result, gatherer.weights, gatherer.quality)
        storage.write(adata, own_key, replace(result, record=fitted_to))
    return adata if copy else None


def fit_groups(
    driver: Driver, method: Method, variants: list[Options], check_samples: bool = False
) -> list[tuple[Gatherer, list[RuvWarning]]]:
    """Return each variant's results for all groups, and its warnings."""
    options = variants[0]
    with hold_warnings() as about_inputs:
        with waiting("reading the counts"):
            inputs = driver.inputs(method, options)
        borrowed = Borrowing(inputs, options.n_jobs) if options.borrow else None
    if check_samples:
        driver = replace(driver, wrong_sex=sex_mismatches(driver.adata, options.layer, inputs) == 1)
    groups, gatherers = inputs.groups, [Gatherer(inputs, options.level) for _ in variants]
    cluster = Cluster.active(options.n_jobs) if len(groups) > 1 else None
    per_group = [replace(variant, n_jobs=max(options.n_jobs // len(groups), 1)) for variant in variants]

    def fit_one(index: int) -> list[list[RuvWarning]]:
        own = driver if borrowed is None else replace(driver, borrowed=borrowed.of(index))
        task = method, per_group, inputs, groups[index]
        with hold_warnings() as about_cluster:
            finished = own.outcomes(*task) if cluster is None else cluster.outcomes(own, *task)
        # Gathered at once, so that only the groups being fitted hold their data.
        said = [about_cluster + held for _, held in finished]
        for gatherer in gatherers:
            gatherer.add(index, finished.pop(0)[0])
        return said

    if options.groupby is None:
        return [(gatherer, about_inputs + held) for gatherer, held in zip(gatherers, fit_one(0), strict=True)]
    threads = min(cluster.n_threads if cluster else options.n_jobs, len(groups))
    label = f"{method.name} by group, on {threads} threads" + " of the cluster" * (cluster is not None)
    fitted, failed = _each_group(fit_one, len(groups), threads, label)
    about_failures = _about_failures([(str(groups[i].label), failed[i]) for i in failed], len(groups), options.groupby)
    found = []
    for variant, gatherer in enumerate(gatherers):
        for index, error in failed.items():
            gatherer.fail(index, str(error))
        own = [(str(groups[index].label), warning) for index, held in fitted.items() for warning in held[variant]]
        found.append((gatherer, about_inputs + about_failures + _by_class(own, options.groupby)))
    return found


def _each_group(
    work: Callable[[int], T], n_groups: int, threads: int, label: str
) -> tuple[dict[int, T], dict[int, InputError]]:
    """Return what `work` gives for each group's number, and its refusals."""
    with progress(n_groups, label) as done:

        def attempt(index: int) -> T | InputError:
            try:
                return work(index)
            except InputError as error:
                return error.with_traceback(None)  # its frames hold the group's data
            finally:
                done(1)

        found = list(enumerate(in_threads(attempt, range(n_groups), threads)))
    failed = {index: own for index, own in found if isinstance(own, InputError)}
    return {index: own for index, own in found if not isinstance(own, InputError)}, failed


def _by_class(said: list[tuple[str, RuvWarning]], groupby: str) -> list[RuvWarning]:
    """Return the groups' warnings as one of each class and severity, which names the groups."""
    classes: dict[tuple[type[RuvWarning], str], list[tuple[str, RuvWarning]]] = {}
    for label, warning in said:
        classes.setdefault((type(warning), warning.notice.severity), []).append((label, warning))
    return [about_groups(f"In groups of {groupby!r}:", own, kind) for (kind, _), own in classes.items()]


def _about_failures(failures: list[tuple[str, InputError]], n_groups: int, groupby: str) -> list[RuvWarning]:
    """Return a warning if some groups could not be fitted, and refuse the call if none could."""
    if len(failures) == n_groups:
        reasons = wording(*(error.prefixed(f"{label!r}:").text for label, error in failures[:3]), between=" ")
        raise InputError(wording(f"No group of {groupby!r} could be fitted. ", reasons))
    head = f"{len(failures)} of the {n_groups} groups of {groupby!r} were not fitted:"
    return [about_groups(head, failures, DesignWarning)] if failures else []
