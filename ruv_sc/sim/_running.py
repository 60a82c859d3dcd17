"""Drawing, fitting and scoring data sets: here, on joblib workers or on a Dask cluster."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import as_list
from ruv_sc._design.formula import Formula
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._fitting.driver import Driver, StageCache
from ruv_sc._notices import tools as notices
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import one_blas_thread, progress
from ruv_sc.sim._truth import Answer
from ruv_sc.sim._variants import Function, Variant, own_answer, variant_answer

Row: TypeAlias = dict[str, Any]
Task: TypeAlias = Any  # whatever tells a plan's data sets apart
Case: TypeAlias = tuple[AnnData, Callable[[Answer], dict[str, float]]]  # a data set, and how an answer on it is scored

_LARGEST_BATCH = 10
_BYTES_PER_ROW = 2000


@dataclass(frozen=True)
class Plan:
    """All that a worker needs."""

    case: Callable[[Task], Case]
    methods: dict[str, Variant | Function]
    design: Formula
    level: float


def listed(name: str, value: object) -> list[Any]:
    values = as_list(value)
    if not values:
        raise InputError(f"{name} is empty. Give one value or several.")
    return values


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}. Use Client(cluster).")


def check_size(n_rows: int) -> None:
    require_memory(_BYTES_PER_ROW * n_rows, f"A table of {n_rows:,} fits", "Ask for fewer replicates or scenarios.")


def run(plan: Plan, tasks: list[Task], n_jobs: int, client: Any) -> list[list[Row]]:
    """Return, for each task, a row for each method."""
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
        return [_data_set(plan, task) for task in tasks]


def _data_set(plan: Plan, task: Task) -> list[Row]:
    data, score = plan.case(task)
    cache, rows = StageCache(), []
    driver = Driver(data, plan.design, cache)
    for label, method in plan.methods.items():
        cache.saved_seconds, start = 0.0, time.perf_counter()
        row: Row = {"method": label, "status": "ok"}
        with hold_warnings() as held:
            try:
                if isinstance(method, Variant):
                    answer = variant_answer(driver, method)
                else:
                    answer = own_answer(method, data, plan.design, plan.level)
                row["seconds"] = time.perf_counter() - start + cache.saved_seconds
                row |= score(answer)
            except CancelledError:
                raise
            except Exception as error:  # whatever one fit raises, the others are still worth having
                row |= {"status": "failed", "message": f"{type(error).__name__}: {error}"}
        row.setdefault("message", " ".join(dict.fromkeys(map(str, held))))
        rows.append(row)
    return rows


def tabulate(rows: list[Row], methods: Sequence[str], settings: Sequence[str], scores: Sequence[str]) -> pd.DataFrame:
    """Return the table that users get, and warn once about the fits that failed."""
    table = pd.DataFrame(rows, columns=["method", *settings, *scores, "seconds", "status", "message"])
    table = table.astype(dict.fromkeys([*scores, "seconds"], np.float64))
    table["method"] = pd.Categorical(table["method"], list(methods))
    failed = table[table["status"] == "failed"].groupby("method", observed=True)["message"]
    if failures := [(str(method), len(errors), errors.iloc[0]) for method, errors in failed]:
        warn(notices.study_fits_failed(failures, len(table) // len(methods)))
    return table
