"""With a Dask client, the groups are fitted on its workers."""

import threading
import warnings

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from pandas.testing import assert_frame_equal

import ruv_sc

from helpers import run, small


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask")}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=True, **options) as started:
        yield started


def study():
    adata = small(37)
    adata.obs["type"] = ["alone"] + ["B", "T", "NK"] * 12
    adata.obs["donor"] = (np.arange(37) - 1) // 6
    adata.layers["length"] = np.random.default_rng(0).uniform(1, 2, adata.shape)
    adata.uns["cannot be sent"] = threading.Lock()
    return adata


def fitted(method, design="~ age + group", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ruv_sc.RuvWarning)
        rows = run(method, adata := study(), design, groupby="type", **options)
    return rows, adata.obsm.get(f"X_{method}"), [str(w.message) for w in caught if w.category is not ResourceWarning]


def fits_among(stream):
    return sum("_fit_group" in str(task["key"]) for task in stream.data)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ruv4", {"q": None, "mask_var": np.arange(150) > 9, "transform": "log2cpm"}),
        ("ruv_adaptive", {"design": "~ group + (1|donor)", "transform": "counts", "offsets": "length", "borrow": True}),
        pytest.param("ruvb", {}, marks=pytest.mark.slow),
    ],
)
def test_the_numbers_statuses_and_warnings_are_the_same(cluster, method, options):
    here = fitted(method, **options)
    with Client(cluster), get_task_stream() as stream:
        there = fitted(method, **options)
    assert fits_among(stream) == 4
    assert_frame_equal(there[0], here[0], check_exact=True)
    np.testing.assert_array_equal(there[1], here[1])
    assert there[2] == here[2]
    assert any("'alone'" in message for message in there[2])


def test_what_cannot_be_sent_is_fitted_here(cluster):
    lock = threading.Lock()

    def imputer(y):
        with lock:
            return np.nan_to_num(y)

    with Client(cluster):
        rows, _, said = fitted("ruv_star", imputer=imputer)
    assert any("ran in this process" in message and "pickle" in message for message in said)
    assert_frame_equal(rows, fitted("ruv_star", imputer=imputer)[0])


def test_a_task_and_a_local_scheduler_keep_their_fits(cluster):
    adata = small(24)
    adata.obs["type"] = ["B", "T"] * 12
    with Client(cluster) as client, get_task_stream() as stream:
        inside = client.submit(ruv_sc.tl.ols, adata, "group", groupby="type", copy=True).result()
        with dask.config.set(scheduler="threads"):
            assert_frame_equal(run("ols", adata, groupby="type"), ruv_sc.get.results(inside))
    assert fits_among(stream) == 0
