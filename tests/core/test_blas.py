"""BLAS has one thread during a fit and its own number afterwards, whatever the environment started it with."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import ruv_sc
from ruv_sc._core.linear.factor_analysis import svd
from ruv_sc._runtime import blas

from helpers import run, small


class LimitForEachThread(threading.local):
    """As MKL has."""

    num_threads = 3

    def set_num_threads(self, n):
        self.num_threads = n


@pytest.fixture(params=["installed", "a limit for each thread"])
def threads(request, monkeypatch):
    """A function that tells the libraries' numbers of threads, which are three to begin with."""
    controller = ThreadpoolController().select(user_api="blas")
    if request.param != "installed":
        libraries = [LimitForEachThread()]
        stand_in = type("Controller", (), {"lib_controllers": libraries, "limit": controller.limit})
        monkeypatch.setattr(blas, "_controller", lambda: stand_in)
        yield lambda: {library.num_threads for library in libraries}
        return
    if not controller.lib_controllers:
        pytest.skip("this BLAS has no limit to set")
    before = controller.limit(limits=3)
    with controller.limit(limits=3):  # leaving a block lets other threads set the limit again
        pass
    yield lambda: {library.num_threads for library in controller.lib_controllers}
    before.restore_original_limits()
    with controller.limit(limits=None):
        pass


def fit(inside, **options):
    def analyse(y, q):
        inside()
        return svd(y, q)

    ruv_sc.tl.ruv4(small(24), "group", n_factors=1, factor_analysis=analyse, **options)


@pytest.mark.parametrize("options", [{}, {"groupby": "batch", "n_jobs": 2}])
@pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")
def test_one_thread_inside_and_three_after(threads, options):
    seen = set()
    fit(lambda: seen.update(threads()), **options)
    assert seen == {1}
    assert threads() == {3}


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_after_a_failure(threads, error):
    def fail():
        raise error

    with pytest.raises(error):
        fit(fail)
    assert threads() == {3}


def test_the_fit_that_starts_second_ends_last(threads):
    second_in, first_out, seen, second = threading.Event(), threading.Event(), set(), []

    def outlast_the_first():
        second_in.set()
        assert first_out.wait(60)
        seen.update(threads())

    def start_the_second():
        second.append(pool.submit(lambda: (fit(outlast_the_first), threads())[1]))
        assert second_in.wait(60)

    with ThreadPoolExecutor(1) as pool:
        try:
            fit(start_the_second)
        finally:
            first_out.set()
        assert second[0].result() == threads() == {3}
    assert seen == {1}


@pytest.mark.parametrize("threads", ["installed"], indirect=True)
def test_other_threads_can_set_the_limit_afterwards(threads):
    def limited():
        with threadpool_limits(2):
            return threads()

    run("ruv4", small())
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}


@pytest.mark.parametrize("threads", ["installed"], indirect=True)
def test_inside_the_users_own_limit(threads):
    with threadpool_limits(2):
        run("ruv4", small())
        assert threads() == {2}
    assert threads() == {3}
