"""Drawing, fitting and scoring data sets: here, on joblib workers or on a Dask cluster."""

import copy
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeAlias

from ruv_sc._core.workers import one_blas_thread, progress
from ruv_sc._errors import hold_warnings
from ruv_sc._fitting.driver import Driver
from ruv_sc._fitting.sharing import Shared
from ruv_sc.sim._answers import own_answer, variant_answer
from ruv_sc.sim._scenario import Scenario, draw
from ruv_sc.sim._scores import score
from ruv_sc.sim._source import Pool
from ruv_sc.sim._variants import Function, Variant

Row: TypeAlias = dict[str, Any]
Task: TypeAlias = tuple[int, int]  # the scenario's number and the data set's seed

_LARGEST_BATCH = 10


@dataclass(frozen=True)
class Plan:
    """All that a worker needs."""

    pools: list[Pool]
    scenarios: list[Scenario]
    methods: dict[str, Variant | Function]
    design: str
    level: float
    fdr: float


def run(plan: Plan, tasks: list[Task], n_jobs: int, client: Any) -> list[list[Row]]:
    """For each task, a row for each method."""
    workers = min(n_jobs, len(tasks)) if client is None else max(sum(client.nthreads().values()), 1)
    # Batches spread the cost of sending the plan, and are small enough to keep all workers busy to the end.
    size = 1 if workers == 1 else min(max(len(tasks) // (8 * workers), 1), _LARGEST_BATCH)
    batches = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    results: list[list[Row]] = []
    with progress(len(tasks), f"Data sets, on {workers} worker{'s' * (workers > 1)}") as done:
        for batch in _on_joblib(plan, batches, workers) if client is None else _on_dask(plan, batches, client):
            results += batch
            done(len(batch))
    return results


def _on_joblib(plan: Plan, batches: list[list[Task]], n_jobs: int) -> Iterator[list[list[Row]]]:
    from joblib import Parallel, delayed

    return Parallel(n_jobs, return_as="generator", batch_size=1)(delayed(_batch)(plan, batch) for batch in batches)


def _on_dask(plan: Plan, batches: list[list[Task]], client: Any) -> Iterator[list[list[Row]]]:
    # A task, unlike scattered data, waits for workers that are still queued and outlives those that die.
    sent = client.submit(copy.copy, plan, pure=False)
    futures = [client.submit(_batch, sent, batch, pure=False) for batch in batches]
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel([*futures, sent])


def _batch(plan: Plan, tasks: list[Task]) -> list[list[Row]]:
    # A bar that never advances never shows, and it keeps the fits in a worker from showing theirs.
    with one_blas_thread, progress(0, ""):
        return [_data_set(plan, plan.scenarios[number], seed) for number, seed in tasks]


def _data_set(plan: Plan, scenario: Scenario, seed: int) -> list[Row]:
    data = draw(plan.pools, scenario, seed)
    truth, control = data.var["true_log_fc"].to_numpy(), data.var["control"].to_numpy()
    shared, rows = Shared(), []
    driver = Driver(data, plan.design, shared)
    for label, method in plan.methods.items():
        shared.saved_seconds, start = 0.0, time.perf_counter()
        row: Row = {"method": label, "status": "ok"}
        with hold_warnings() as held:
            try:
                if isinstance(method, Variant):
                    answer = variant_answer(driver, method)
                else:
                    answer = own_answer(method, data, plan.design, plan.level)
                row["seconds"] = time.perf_counter() - start + shared.saved_seconds
                row |= score(answer, truth, control, plan.level, plan.fdr)
            except CancelledError:
                raise
            except Exception as error:  # whatever one fit raises, the others are still worth having
                row |= {"status": "failed", "message": f"{type(error).__name__}: {error}"}
        row.setdefault("message", " ".join(dict.fromkeys(map(str, held))))
        rows.append(row)
    return rows
