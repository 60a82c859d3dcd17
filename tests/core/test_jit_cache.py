"""No state of the cache of machine code changes a result or ends a call. A tiny package stands in for the sampler."""

import importlib
import os
import shutil
import sys

import numba
import pytest
from numba.core import caching

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SOURCES = {
    "inner": """
import numpy as np
from ruv_sc._runtime.jit import part
SHIFT, TABLE = 1, np.array([10.0])
@part
def deepest(x, scale=2):
    return scale * x + SHIFT + TABLE[0] + 100
@part
def helper(x):
    return deepest(x)
""",
    "outer": """
from ruv_sc._runtime.jit import kernel
from ruv_sc_probe_inner import helper
@kernel
def entry(x):
    return helper(x)
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """A function that installs the package, with one piece of text replaced, and imports it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def install(old="", new=""):
        for name, text in SOURCES.items():
            file = tmp_path / f"ruv_sc_probe_{name}.py"
            file.write_text(text.replace(old, new))
            os.utime(file, (0, 0))  # older versions of Numba go by the date
            sys.modules.pop(f"ruv_sc_probe_{name}", None)
        importlib.invalidate_caches()
        return importlib.import_module("ruv_sc_probe_outer").entry

    return install


def loads(kernel, expected=113):
    assert kernel(1.0) == expected
    return bool(kernel.stats.cache_hits)


def test_an_unchanged_kernel_is_loaded(start):
    assert not loads(start())
    assert loads(start())
    assert loads(start("SHIFT, ", "# a comment\nSHIFT, "))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [("+ 100", "- 100", -87), ("100", "200", 213), ("= 1,", "= 5,", 117), ("10.0", "20.0", 123), ("=2", "=3", 114)],
)
def test_an_upgrade_of_what_the_kernel_calls(start, old, new, expected):
    loads(start())
    assert not loads(start(old, new), expected)
    assert loads(start(old, new), expected)


def test_an_upgrade_under_a_running_process(start):
    running, upgraded = start(), start("100", "200")
    loads(running)
    assert not loads(upgraded, 213)


def flip_the_middle(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], lambda data: data[::-1]])
def test_a_damaged_file_is_replaced(start, tmp_path, pattern, damage):
    loads(start())
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert not loads(start())
    assert loads(start())


def test_one_wrong_bit_is_noticed(start, tmp_path):
    loads(start())
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(flip_the_middle(file.read_bytes()))
    assert not loads(start())


def test_another_entry_under_the_same_name_is_noticed(start, tmp_path):
    kernel = start()
    kernel(1.0), kernel(1)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    shutil.copyfile(for_integers, for_floats)
    assert not loads(start())


def test_a_disk_that_fills_between_the_index_and_the_code(start, monkeypatch):
    """The new index then names the old release's code."""

    def full(*_):
        raise OSError(28, "No space left on device")

    loads(start())
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    for _ in range(2):
        assert not loads(start("helper(x)\n", "helper(x) + 1\n"), 114)


def test_a_folder_that_is_lost_after_the_import(start, tmp_path):
    kernel = start()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert not loads(kernel)


@pytest.mark.parametrize("change", ["constructor", "load", "save"])
def test_a_numba_with_other_private_names_still_compiles(start, monkeypatch, change):
    if change == "constructor":
        monkeypatch.setattr(caching.FunctionCache, "__init__", lambda self, function: None)
    else:
        monkeypatch.setattr(caching.FunctionCache, f"_{change}_overload", lambda self, *_: self._cache_file.renamed())
    assert not loads(start())
