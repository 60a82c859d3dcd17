import os
import shutil
import threading
from functools import partial
from hashlib import sha256
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

import ruv_sc
from ruv_sc import InputError
from ruv_sc._runtime import download as _download
from ruv_sc.datasets import simulated, simulated_cells

import shared_data


@pytest.fixture
def host(tmp_path, monkeypatch):
    """The folder of a server on loopback that stands in for the real host, with an empty cache beside it."""
    (root := tmp_path / "host").mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_download, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("RUV_SC_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "own")
        yield root
        server.shutdown()


@pytest.fixture
def served(host, monkeypatch):
    monkeypatch.setitem(_download.FILES, "a.txt", ("folder", sha256(b"right").hexdigest()))
    (host / "folder").mkdir()
    (host / "folder/a.txt").write_bytes(b"right")
    return host / "folder/a.txt"


@pytest.fixture
def mirror(host):
    for name, (folder, _) in _download.FILES.items():
        (host / folder).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(shared_data.shared(f"data/downloads/{name}"), host / folder / name)


def test_a_file_is_downloaded_once(served, tmp_path):
    assert _download.fetch("a.txt") == tmp_path / "cache/a.txt"
    served.unlink()
    assert _download.fetch("a.txt").read_bytes() == b"right"


def test_a_failed_download_says_what_to_do(served):
    served.unlink()
    with pytest.raises(InputError, match=r"Could not download http://127.*404.*RUV_SC_CACHE"):
        _download.fetch("a.txt")


def test_a_corrupt_download_is_not_kept(served, tmp_path):
    served.write_bytes(b"wrong")
    with pytest.raises(InputError, match="is corrupt"):
        _download.fetch("a.txt")
    assert not list((tmp_path / "cache").iterdir())


def test_a_corrupt_cache_is_repaired_or_reported(served):
    _download.fetch("a.txt").write_bytes(b"wrong")
    path = _download.fetch("a.txt")
    assert path.read_bytes() == b"right"
    path.write_bytes(b"wrong")
    served.unlink()
    with pytest.raises(InputError, match=r"cached file .* is corrupt"):
        _download.fetch("a.txt")


@pytest.mark.skipif(os.name != "posix", reason="needs a umask")
@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077])
def test_a_download_is_as_readable_as_any_new_file(served, umask):
    before = os.umask(umask)
    try:
        path = _download.fetch("a.txt")
    finally:
        os.umask(before)
    assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o666 & ~umask, 0o777 & ~umask)


def test_a_shared_file_that_can_be_neither_read_nor_replaced(served, tmp_path):
    """A folder stands in for another user's file, because it stops root as well."""
    (tmp_path / "cache/a.txt").mkdir(parents=True)
    assert _download.fetch("a.txt") == tmp_path / "own/a.txt"
    served.unlink()
    assert _download.fetch("a.txt").read_bytes() == b"right"
    (tmp_path / "own/a.txt").write_bytes(b"wrong")
    with pytest.raises(InputError, match=r"cached file .* cannot be read"):
        _download.fetch("a.txt")
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["a.txt"]


def test_a_cache_that_cannot_be_written(served, monkeypatch):
    monkeypatch.setenv("RUV_SC_CACHE", str(served / "below a file"))
    with pytest.raises(InputError, match="RUV_SC_CACHE"):
        _download.fetch("a.txt")


def test_yeast(mirror):
    adata, expected = ruv_sc.datasets.yeast(), shared_data.bulk("yeast48")
    assert adata.shape == expected.shape == (96, 7126)
    expected = expected[adata.obs_names, adata.var_names]
    np.testing.assert_array_equal(adata.X, expected.X)
    for name in ("genotype", "barcode", "bad_replicate"):
        assert adata.obs[name].tolist() == expected.obs[name].tolist()


def test_pasilla(mirror):
    adata = ruv_sc.datasets.pasilla()
    assert adata.shape == (7, 14599)
    assert adata.obs["condition"].tolist() == [name[:-1] for name in adata.obs_names]
    assert list(adata.obs_names[adata.obs["type"] == "single-read"]) == ["untreated1", "untreated2", "treated1"]


def test_the_simulated_truth_is_in_the_counts():
    adata = simulated(n_samples=400, n_genes=200)
    in_b, factors = (adata.obs["group"] == "b").to_numpy(), adata.obsm["true_factors"]
    logged, truth = np.log2(adata.X + 1), adata.var["true_log_fc"]

    def error(*known):
        return np.linalg.lstsq(np.column_stack([in_b, np.ones(400), *known]), logged)[0][0] - truth

    assert np.abs(error(factors)).max() < 0.2
    assert np.abs(error()).mean() > 0.3
    assert (truth != 0).sum() == 10
    assert not truth[adata.var["control"]].any()
    assert np.corrcoef(adata.obs["batch"].cat.codes, factors[:, -1])[0, 1] > 0.7


def test_the_smallest_simulation_has_batches_that_are_not_its_groups():
    for seed in range(20):
        obs = simulated(n_samples=4, n_genes=30, rng=seed).obs
        assert len(obs.groupby(["group", "batch"], observed=True)) == 4


def test_the_simulated_cells_truth_is_in_the_counts():
    cells = simulated_cells(n_donors=30, n_cells=30000, n_genes=40, n_cell_types=2, n_factors=0, changed=0.5)
    means = cells.to_df().groupby([cells.obs["cell_type"], cells.obs["condition"]], observed=True).mean()
    for kind, truth in cells.varm["true_log_fc"].items():
        assert np.abs(np.log2(means.loc[kind, "treated"] / means.loc[kind, "control"]) - truth).max() < 0.4
        assert np.abs(truth[truth != 0]).min() >= 0.5


@pytest.mark.parametrize("simulate", [simulated, partial(simulated_cells, n_cells=50)])
def test_seeds_and_bad_arguments(simulate):
    assert (simulate(rng=1).X != simulate(rng=1).X).sum() == 0
    assert (simulate(rng=1).X != simulate(rng=2).X).sum() > 0
    for options in ({"n_genes": 30, "n_controls": 31}, {"changed": 2}, {"confounding": -1}, {"n_genes": 10**12}):
        with pytest.raises(InputError):
            simulate(**options)
