"""A whole call: every group's fit, gathered into one stored result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from anndata import AnnData

from ruv_sc._design.formula import Formula
from ruv_sc._errors import DesignWarning, InputError, RuvWarning, about_groups, hold_warnings, issue, wording
from ruv_sc._fitting.borrowing import Borrowing
from ruv_sc._fitting.cluster import Cluster
from ruv_sc._fitting.driver import Driver
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group
from ruv_sc._methods import METHODS, Method
from ruv_sc._results import storage
from ruv_sc._results.fit_record import parameters, record
from ruv_sc._results.gathering import Gatherer
from ruv_sc._runtime.workers import in_threads, one_blas_thread, progress, waiting


def fit(
    name: str,
    /,
    adata: AnnData,
    design: Formula,
    key_added: str | None,
    copy: bool,
    specific_key: str | None = None,
    **arguments: Any,
) -> AnnData | None:
    """Run a method with the arguments of its public function.

    With `specific_key`, the adaptive method's specific answer from the same fit is stored too, with its own warnings.
    """
    method, options = METHODS[name], Options.checked(**arguments)
    method.check(options)
    key = storage.check_key(adata, name if key_added is None else key_added, copy, default=key_added in (None, name))
    variants = {key: options}
    if specific_key is not None:
        variants[storage.check_key(adata, specific_key, copy)] = replace(options, effect="specific")
    with one_blas_thread, waiting(name):
        fitted = fit_groups(Driver(adata, design), method, list(variants.values()))
    # Before anything is written, in case warnings are errors.
    issue(*fitted[0][1])
    adata = storage.writable(adata, copy)
    for own_key, own in variants.items():
        gatherer, held = fitted.pop(0)
        params = parameters(name, design, arguments.keys(), own, gatherer.inputs, gatherer.n_factors)
        result = gatherer.result(params, held)
        storage.write(adata, own_key, replace(result, record=record(gatherer.inputs, result, gatherer.weights)))
    return adata if copy else None


def fit_groups(driver: Driver, method: Method, variants: list[Options]) -> list[tuple[Gatherer, list[RuvWarning]]]:
    """Return each variant's results for all groups, and its warnings."""
    options = variants[0]
    with hold_warnings() as about_inputs:
        with waiting("reading the counts"):
            inputs = driver.inputs(method, options)
        borrowed = Borrowing(inputs, options.n_jobs) if options.borrow else None
    gatherers = [Gatherer(inputs, options.level) for _ in variants]
    cluster = Cluster.active(options.n_jobs) if len(inputs.groups) > 1 else None

    def work(index: int, own: Options) -> list[list[RuvWarning]]:
        # Gathered at once, so that only the groups being fitted hold their data.
        lent = driver if borrowed is None else replace(driver, borrowed=borrowed.of(index))
        task = method, [replace(variant, n_jobs=own.n_jobs) for variant in variants], inputs, inputs.groups[index]
        finished = lent.outcomes(*task) if cluster is None else cluster.outcomes(lent, *task)
        for gatherer, (outcome, _) in zip(gatherers, finished, strict=True):
            gatherer.add(index, outcome)
        return [held for _, held in finished]

    with hold_warnings() as about_all:
        said = each_group(inputs.groups, options, method.name, work, cluster.n_threads if cluster else 0)
    found = []
    for number, gatherer in enumerate(gatherers):
        for index, error in enumerate(said):
            if isinstance(error, InputError):
                gatherer.fail(index, str(error))
        own = [[] if isinstance(held, InputError) else held[number] for held in said]
        found.append((gatherer, [*about_inputs, *about_all, *by_group(inputs.groups, options.groupby, own)]))
    return found


T = TypeVar("T")


def each_group(
    groups: list[Group], options: Options, label: str, work: Callable[[int, Options], T], remote_threads: int = 0
) -> list[T | InputError]:
    """`work` gets a group's number, and the options with that group's share of the threads.

    Work that only waits for a cluster runs as many times at once as that has `remote_threads`.
    """
    if options.groupby is None:
        return [work(0, options)]
    each = replace(options, n_jobs=max(options.n_jobs // len(groups), 1))
    threads, whose = min(remote_threads or options.n_jobs, len(groups)), " of the cluster" * bool(remote_threads)
    with progress(len(groups), f"{label} by group, on {threads} threads{whose}") as done:

        def attempt(index: int) -> tuple[T | InputError, list[RuvWarning]]:
            try:
                with hold_warnings() as held:
                    return work(index, each), held
            except InputError as error:
                return error.with_traceback(None), []  # its frames hold the group's data
            finally:
                done(1)

        outcomes = in_threads(attempt, range(len(groups)), threads)
    labelled = zip(groups, outcomes, strict=True)
    _report(
        [(str(g.label), error) for g, (error, _) in labelled if isinstance(error, InputError)],
        len(groups),
        options.groupby,
    )
    issue(*by_group(groups, options.groupby, [held for _, held in outcomes]))
    return [outcome for outcome, _ in outcomes]


def by_group(groups: list[Group], groupby: str | None, said: list[list[RuvWarning]]) -> list[RuvWarning]:
    """Return the groups' warnings as one of each class and severity, which names the groups."""
    if groupby is None:
        return said[0]
    classes: dict[tuple[type[RuvWarning], str], list[tuple[str, RuvWarning]]] = {}
    for group, held in zip(groups, said, strict=True):
        for warning in held:
            classes.setdefault((type(warning), warning.notice.severity), []).append((str(group.label), warning))
    return [about_groups(f"In groups of {groupby!r}:", own, kind) for (kind, _), own in classes.items()]


def _report(failures: list[tuple[str, InputError]], n_groups: int, groupby: str) -> None:
    if len(failures) == n_groups:
        reasons = wording(*(error.prefixed(f"{label!r}:").text for label, error in failures[:3]), between=" ")
        raise InputError(wording(f"No group of {groupby!r} could be fitted. ", reasons))
    if failures:
        head = f"{len(failures)} of the {n_groups} groups of {groupby!r} were not fitted:"
        issue(about_groups(head, failures, DesignWarning))
