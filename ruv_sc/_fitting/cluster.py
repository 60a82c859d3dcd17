"""Each group's fit as a task of the active Dask client. The numbers are those of a fit in this process."""

import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

import ruv_sc
from ruv_sc._data.counts import Counts
from ruv_sc._errors import InputError, warn
from ruv_sc._fitting.driver import Driver, Finished
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._methods import METHODS, Method
from ruv_sc._notices import fit as notices
from ruv_sc._runtime.workers import checkpoint, one_blas_thread, progress

_MOST_AT_ONCE = 256  # groups; a thread here waits for each


@dataclass(frozen=True)
class Cluster:
    client: Any
    n_threads: int
    here: threading.Semaphore  # for the fits that have to run in this process after all
    sending: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def active(cls, n_jobs: int) -> "Cluster | None":
        """Return the cluster, or None without workers, and inside a task, where waiting for others could block them."""
        if "distributed" not in sys.modules:
            return None
        import dask
        import distributed

        with suppress(ValueError):
            distributed.get_worker()
            return None
        client = dask.config.get("scheduler", None)
        if client in (None, "dask.distributed", "distributed"):
            with suppress(ValueError):  # there is none
                client = distributed.Client.current()  # type: ignore[no-untyped-call]
        if not isinstance(client, distributed.Client) or client.asynchronous or client.status != "running":
            return None
        n_threads = min(sum(client.nthreads().values()), _MOST_AT_ONCE)  # type: ignore[no-untyped-call]
        return cls(client, n_threads, threading.Semaphore(n_jobs)) if n_threads else None

    def outcomes(
        self, driver: Driver, method: Method, variants: Sequence[Options], inputs: Inputs, group: Group
    ) -> list[Finished]:
        """Return `Driver.outcomes` from a worker. It blocks, so call it from a thread for each group."""
        bare = replace(driver, adata=AnnData(), cache=None), method.name, [replace(o, n_jobs=1) for o in variants]
        try:
            found = self._run(lambda: (ruv_sc.__version__, *bare, _for_one(inputs, group), group))
        except Exception as error:  # the workers may lack the package, or the user's function
            checkpoint()
            warn(notices.cluster_failed(type(error).__name__, str(error).partition("\n")[0][:200]))
            with self.here:
                return driver.outcomes(method, variants, inputs, group)
        if isinstance(found, InputError):
            raise found
        return found

    def _run(self, job: Callable[[], tuple[Any, ...]]) -> list[Finished] | InputError:
        import cloudpickle
        import distributed

        with self.sending:  # so that this process holds one group's copy at a time
            self._require_workers()
            # As bytes, so that what cannot be packed or unpacked is an error of this call or of the task.
            sent = self.client.scatter(cloudpickle.dumps(job()), hash=False)
        future = self.client.submit(_fit_group, sent, pure=False)
        try:
            while True:
                self._require_workers()
                with suppress(distributed.TimeoutError):
                    distributed.wait(future, timeout=0.2)  # type: ignore[no-untyped-call]
                    break
            return future.result()  # type: ignore[no-any-return]
        finally:
            with suppress(CancelledError, OSError):
                self.client.cancel([future, sent])

    def _require_workers(self) -> None:
        """Fail at once if the workers are gone. Dask would wait for new ones, and for each group anew."""
        checkpoint()
        if not self.client.nthreads():
            raise ConnectionError("it has no workers left")


def _for_one(inputs: Inputs, group: Group) -> Inputs:
    """Return the inputs without the other groups' counts."""
    offsets = inputs.depth.offsets and _only(inputs.depth.offsets, group.rows)
    depth = replace(inputs.depth, offsets=offsets)
    return replace(inputs, counts=_only(inputs.counts, group.rows), depth=depth, groups=[group])


def _only(counts: Counts, rows: np.ndarray) -> Counts:
    """Return the counts with all other rows empty, so that every row keeps its number."""
    own, lengths = sparse.csr_matrix(counts.dense(rows)), np.zeros(counts.shape[0], int)
    lengths[rows] = np.diff(own.indptr)
    stored = sparse.csr_matrix((own.data, own.indices, np.r_[0, lengths.cumsum()]), counts.shape)
    return replace(counts, stored=stored, columns=np.arange(counts.shape[1]))


def _fit_group(packed: bytes) -> list[Finished] | InputError:
    version, driver, method, variants, inputs, group = pickle.loads(packed)
    if version != ruv_sc.__version__:
        raise RuntimeError(f"a worker has ruv-sc {ruv_sc.__version__}, not {version}")
    with one_blas_thread, progress(0, ""):
        try:
            return driver.outcomes(METHODS[method], variants, inputs, group)
        except InputError as error:
            return error.with_traceback(None)
