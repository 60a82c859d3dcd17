"""A whole call: every group's fit, gathered into one stored result."""

from dataclasses import replace
from typing import Any

from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._core.workers import one_blas_thread, waiting
from ruv_sc._errors import (
    InputError,
    hold_warnings,
    in_full,
    issue,
)
from ruv_sc._fitting.borrowing import Loans
from ruv_sc._fitting.cluster import Cluster
from ruv_sc._fitting.driver import Driver
from ruv_sc._fitting.gather import Gatherer, Outcome
from ruv_sc._fitting.groups import each_group
from ruv_sc._fitting.methods import METHODS, Method
from ruv_sc._fitting.record import parameters, record
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.options import Options


def fit(
    name: str, /, adata: AnnData, design: Formula, key_added: str | None, copy: bool, **arguments: Any
) -> AnnData | None:
    """Run a method with the arguments of its public function."""
    method, options = METHODS[name], Options.checked(**arguments)
    method.check(options)
    key = _storage.check_key(adata, name if key_added is None else key_added, copy, default=key_added in (None, name))
    with one_blas_thread, waiting(name), hold_warnings() as held:
        gatherer = fit_groups(Driver(adata, design), method, options)
    # Before anything is written, in case warnings are errors.
    issue(*held)
    params = parameters(name, design, arguments.keys(), options, gatherer.inputs, gatherer.n_factors)
    result = gatherer.result(params, [in_full(warning) for warning in held])
    result = replace(result, record=record(gatherer.inputs, result, gatherer.weights))
    adata = _storage.writable(adata, copy)
    _storage.write(adata, key, result)
    return adata if copy else None


def fit_groups(driver: Driver, method: Method, options: Options) -> Gatherer:
    with waiting("reading the counts"):
        inputs = driver.inputs(method, options)
    gatherer = Gatherer(inputs, options.level)
    cluster = Cluster.active(options.n_jobs) if len(inputs.groups) > 1 else None

    loans = Loans(inputs, options.n_jobs) if options.borrow else None

    def work(index: int, own: Options) -> None:
        # Gathered at once, so that only the groups being fitted hold their data.
        lent = driver if loans is None else replace(driver, loans=loans.of(index))
        task = method, own, inputs, inputs.groups[index]
        gatherer.add(index, Outcome.of(lent.fit(*task)) if cluster is None else cluster.fit(lent, *task))

    outcomes = each_group(inputs.groups, options, method.name, work, cluster.n_threads if cluster else 0)
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, InputError):
            gatherer.fail(index, str(outcome))
    return gatherer
