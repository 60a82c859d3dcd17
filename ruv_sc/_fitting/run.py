"""A whole call: every group's fit, gathered into one stored result."""

from dataclasses import replace
from typing import Any

from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._errors import (
    InputError,
    RuvWarning,
    hold_warnings,
    issue,
)
from ruv_sc._fitting.borrowing import Loans
from ruv_sc._fitting.cluster import Cluster
from ruv_sc._fitting.driver import Driver
from ruv_sc._fitting.gather import Gatherer
from ruv_sc._fitting.groups import by_group, each_group
from ruv_sc._fitting.methods import METHODS, Method
from ruv_sc._fitting.record import parameters, record
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.options import Options
from ruv_sc._runtime.workers import one_blas_thread, waiting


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
    key = _storage.check_key(adata, name if key_added is None else key_added, copy, default=key_added in (None, name))
    variants = {key: options}
    if specific_key is not None:
        variants[_storage.check_key(adata, specific_key, copy)] = replace(options, effect="specific")
    with one_blas_thread, waiting(name):
        fitted = fit_groups(Driver(adata, design), method, list(variants.values()))
    # Before anything is written, in case warnings are errors.
    issue(*fitted[0][1])
    adata = _storage.writable(adata, copy)
    for own_key, own in variants.items():
        gatherer, held = fitted.pop(0)
        params = parameters(name, design, arguments.keys(), own, gatherer.inputs, gatherer.n_factors)
        result = gatherer.result(params, held)
        _storage.write(adata, own_key, replace(result, record=record(gatherer.inputs, result, gatherer.weights)))
    return adata if copy else None


def fit_groups(driver: Driver, method: Method, variants: list[Options]) -> list[tuple[Gatherer, list[RuvWarning]]]:
    """Return each variant's results for all groups, and its warnings."""
    options = variants[0]
    with hold_warnings() as about_inputs:
        with waiting("reading the counts"):
            inputs = driver.inputs(method, options)
        loans = Loans(inputs, options.n_jobs) if options.borrow else None
    gatherers = [Gatherer(inputs, options.level) for _ in variants]
    cluster = Cluster.active(options.n_jobs) if len(inputs.groups) > 1 else None

    def work(index: int, own: Options) -> list[list[RuvWarning]]:
        # Gathered at once, so that only the groups being fitted hold their data.
        lent = driver if loans is None else replace(driver, loans=loans.of(index))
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
