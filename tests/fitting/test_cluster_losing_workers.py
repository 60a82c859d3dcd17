"""A cluster whose workers go, as when their jobs reach a time limit."""

from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

from ruv_sc._fitting.cluster import Cluster

from helpers import gives, run, small


def test_the_groups_are_fitted_here_without_waiting_for_workers(tmp_path, monkeypatch):
    adata = small(36)
    adata.obs["type"] = ["B", "T", "NK"] * 12
    expected = run("ols", adata, groupby="type", transform="counts")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster, Client(cluster) as client:
        found, sent = Cluster.active(1), []
        client.retire_workers(list(client.nthreads()))
        monkeypatch.setattr(Cluster, "active", lambda _: found)
        monkeypatch.setattr(client, "scatter", lambda *args, **_: sent.append(args))
        with gives("cluster-failed"):
            assert_frame_equal(run("ols", adata, groupby="type", transform="counts"), expected)
    assert not sent
