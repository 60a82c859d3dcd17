"""Threads, forks, Ctrl-C, read-only installs and limits. Most need a process of their own."""

import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ruv_sc

from helpers import METHODS, run, small

posix = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals, forks and resource limits")
START = "import warnings, numpy as np, ruv_sc\nwarnings.simplefilter('ignore')\nadata = ruv_sc.datasets.simulated()\n"


def python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", START + textwrap.dedent(code)], capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def test_threads_give_the_same_numbers():
    expected = [run(method, small(), q=None) for method in METHODS]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda method: run(method, small(), q=None), METHODS * 2))
    assert all(a.equals(b) for a, b in zip(found, expected * 2, strict=True))


@posix
@pytest.mark.slow
def test_a_forked_worker_gives_the_same_numbers():
    python(f"""
        import multiprocessing

        def fit(method):
            return ruv_sc.get.results(getattr(ruv_sc.tl, method)(adata, "group", copy=True))

        expected = [fit(method) for method in {METHODS}]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert all(a.equals(b) for a, b in zip(pool.map(fit, {METHODS}), expected))
    """)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("options", ["n_jobs=1", "n_jobs=2", "n_jobs=4, groupby='batch'"])
def test_ctrl_c_stops_sampling(options):
    """The run would take hours, so the test ends only if the interrupt works."""
    code = START + textwrap.dedent(f"""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ruv_sc.tl.ruvb(adata, "group", copy=True)
        threading.Timer(0.5, print, ["sampling"], dict(flush=True)).start()
        try:
            ruv_sc.tl.ruvb(adata, "group", n_factors=2, n_draws=10**8, {options})
        except KeyboardInterrupt:
            print("stopped", list(adata.uns), list(adata.varm))
    """)
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "sampling\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped [] []\n"
        finally:
            process.kill()


@posix
@pytest.mark.slow
def test_without_a_place_for_the_cache_it_compiles_and_says_so(tmp_path):
    """Files stand where the cache folders would go, which stops root as well."""
    shutil.copytree(Path(ruv_sc.__file__).parent, tmp_path / "ruv_sc", ignore=shutil.ignore_patterns("__pycache__"))
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    code = "ruv_sc.tl.ruvb(adata, 'group'); print(ruv_sc.__file__, np.nansum(adata.varm['ruvb_coef']))"
    done = python(code, cwd=tmp_path, env=env | {"HOME": str(tmp_path / "home")})
    path, total = done.stdout.split()
    assert path.startswith(str(tmp_path))
    assert "compiling" in done.stderr
    assert float(total) == pytest.approx(run("ruvb", ruv_sc.datasets.simulated(), q=None)["log_fc"].sum())


def test_a_later_process_loads_the_cache():
    run("ruvb", small())
    assert "compiling" not in python("ruv_sc.tl.ruvb(adata, 'group')").stderr


@posix
@pytest.mark.slow
def test_jobs_past_the_limits_are_refused_under_a_cap_on_memory_and_time():
    done = python("""
        import resource, anndata, pandas, psutil
        from scipy import sparse

        n = 1_000_000
        obs = pandas.DataFrame(dict(group=np.arange(n) % 2), np.arange(n).astype(str))
        obs["cell"] = pandas.Categorical(np.arange(n))
        obs["many"] = pandas.Categorical(np.arange(n) % 4000)
        atlas = anndata.AnnData(sparse.csr_matrix((n, 20_000)), obs=obs)
        atlas.var["control"] = np.arange(20_000) < 100
        for i in range(40):
            adata.obs[f"c{i}"] = np.resize(list("abcdefghij"), 20)
        columns = [f"c{i}" for i in range(40)]
        ruv_sc.tl.ruvb(adata, "group")
        cap = psutil.Process().memory_info().vms + 2**30
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

        def refused(method, *args, **options):
            try:
                getattr(ruv_sc.tl, method)(*args, **options)
            except ruv_sc.InputError as error:
                print(error)

        refused("ruv4", atlas, "group")
        refused("ruvb", atlas, "~ cell + group")
        refused("cate", atlas, "~ many + group")
        refused("ruvb", adata, "group", n_draws=10**6, keep_draws=True)
        refused("ols", adata, "*".join(columns))
        refused("ols", adata, "(" + "+".join(columns) + ")**40")
        refused("ols", adata, "*".join(columns[:8]))
        refused("ols", adata, "*".join(columns[:8]) + "+ group", term="group")
        refused("ols", adata, "+".join(columns * 100))
    """)
    expected = [
        "GB of memory.*pp.pseudobulk",
        "different level for each of the 1,000,000",
        "4,001 columns needs about",
        "GB of memory.*keep_draws",
        "more than 500 terms",
        "more than 500 terms",
        "limit is 2,000",
        "limit is 5,000",
        "characters; the limit",
    ]
    for line, pattern in zip(done.stdout.splitlines(), expected, strict=True):
        assert re.search(pattern, line), line
