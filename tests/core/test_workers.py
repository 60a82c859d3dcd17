"""Ctrl-C while threads are at work. It is raised where Python would raise it: in the caller's wait."""

import threading
from concurrent.futures import CancelledError

import pytest

from ruv_sc._runtime import workers

from helpers import METHODS, small, table


@pytest.fixture
def ctrl_c(monkeypatch):
    """An event which, once set, interrupts the caller of `in_threads`."""
    pressed, wait = threading.Event(), workers.wait

    def interruptible(*args):
        if pressed.is_set():
            pressed.clear()
            raise KeyboardInterrupt
        return wait(*args)

    monkeypatch.setattr(workers, "wait", interruptible)
    return pressed


def test_a_worker_that_cannot_stop_is_not_waited_for(ctrl_c, monkeypatch):
    """As in a long call of LAPACK, of Numba's compiler or of the user's own function."""
    monkeypatch.setattr(workers, "_GRACE", 0.01)
    call_ends, threads, started, went_on = threading.Event(), [], [], []

    def work(item):
        threads.append(threading.current_thread())
        started.append(item)
        if item == 0:
            ctrl_c.set()
        went_on.append(call_ends.wait(10))

    with pytest.raises(KeyboardInterrupt):
        workers.in_threads(work, range(5), 2)
    assert not went_on
    call_ends.set()
    for thread in threads:
        thread.join()
    assert set(started) <= {0, 1}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_looks_whether_to_stop_again_and_again(method):
    class Stop:
        looks = 0

        def is_set(self):
            self.looks += 1
            return self.looks > 3

    adata, token = small(), workers._stops.set((Stop(),))
    try:
        with pytest.raises(CancelledError):
            table(method, adata)
    finally:
        workers._stops.reset(token)
    assert not adata.uns
