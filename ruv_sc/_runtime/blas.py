"""BLAS on one thread while any fit runs, so that it neither oversubscribes nor changes the rounding."""

import os
import threading
from contextlib import suppress
from functools import cache
from typing import TypeAlias

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for one)
from threadpoolctl import LibController, ThreadpoolController

_Counts: TypeAlias = dict[LibController, int]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _counts_above_one() -> _Counts:
    return {library: n for library in _controller().lib_controllers if (n := library.num_threads or 1) > 1}


def _counts_in_a_new_thread() -> _Counts:
    counts: _Counts = {}
    with suppress(RuntimeError):  # the process may start no more threads
        bystander = threading.Thread(target=lambda: counts.update(_counts_above_one()))
        bystander.start()
        bystander.join()
    return counts


def _set(counts: _Counts) -> None:
    if not counts:
        return
    for library, n in counts.items():
        library.set_num_threads(n)
    # threadpoolctl now ignores all other threads, until this one leaves a `with` block. An empty block will do.
    with _controller().limit(limits=None):
        pass


def _restore(counts: _Counts) -> None:
    """Restore the numbers of threads, except any that the user has changed in the meantime."""
    _set({library: n for library, n in counts.items() if library.num_threads == 1})


class _OwnCounts(threading.local):
    def __init__(self) -> None:
        self.stack: list[_Counts] = []


class _OneBlasThread:
    """Some libraries have a limit for each thread (MKL), and some have one for the whole process (most OpenBLAS).

    Each thread restores the first kind as it leaves. The last to leave restores the second.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.own = threading.Lock(), 0, _OwnCounts()
        self.shared: _Counts = {}

    def __enter__(self) -> None:
        with self.lock:
            before = _counts_above_one()
            _set(dict.fromkeys(before, 1))
            unchanged_elsewhere = _counts_in_a_new_thread() if before else {}
            own = {library: n for library, n in before.items() if library in unchanged_elsewhere}
            self.shared |= {library: n for library, n in before.items() if library not in own}
            self.own.stack.append(own)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            _restore(self.own.stack.pop())
            if self.users == 0:
                _restore(self.shared)
                self.shared = {}

    def forget_other_threads(self) -> None:
        """Count only this thread: the others do not exist in a forked child, and so would never leave."""
        self.lock, self.users = threading.Lock(), len(self.own.stack)


one_blas_thread = _OneBlasThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.forget_other_threads)
