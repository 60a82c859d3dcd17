"""Whatever takes a while says so, even in the middle of one long step."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest

from ruv_sc._runtime import workers
from ruv_sc._runtime.workers import progress, waiting

from helpers import small, table


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(workers, "_TICK", 0.01)


def wait_for(text, capsys):
    seen = ""
    for _ in range(3000):
        if text in (seen := seen + capsys.readouterr().err):
            return seen
        time.sleep(0.01)
    pytest.fail(f"{text!r} never showed")


@pytest.mark.parametrize(("options", "shown"), [({}, "ruv4"), ({"groupby": "type"}, "ruv4 by group")])
def test_a_fit_shows_while_its_first_step_lasts(options, shown, capsys):
    def slow(y, q):
        nonlocal seen
        seen = seen or wait_for(shown, capsys)
        u, s, vt = np.linalg.svd(y, full_matrices=False)
        return u[:, :q], s[:q, None] * vt[:q], y.var(axis=0)

    adata, seen = small(24), ""
    adata.obs["type"] = ["B", "T"] * 12
    table("ruv4", adata, factor_analysis=slow, n_jobs=1, **options)
    assert shown in seen


def test_a_bar_takes_the_clocks_place_and_gives_it_back(capsys):
    with waiting("fit"), waiting("stage"):
        wait_for("fit: stage [00:0", capsys)
        with progress(5, "chains"):
            capsys.readouterr()
            assert "fit" not in wait_for("0/5", capsys)
        wait_for("fit: stage", capsys)


def test_a_bar_without_a_label_silences_all(capsys):
    with progress(0, ""), waiting("fit"), progress(5, "chains") as done:
        time.sleep(0.15)
        done(1)
    assert not capsys.readouterr().err


def test_the_environment_turns_them_off():
    code = """if True:
        import time
        from ruv_sc._runtime import workers
        workers._TICK = 0.01
        with workers.waiting("fit"):
            time.sleep(0.1)
            with workers.progress(1, "chains") as done:
                time.sleep(0.2)
                done(1)
    """
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | {"TQDM_DISABLE": "1"}, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
