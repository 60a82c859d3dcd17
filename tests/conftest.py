import io
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

os.environ.pop("TQDM_DISABLE", None)  # tqdm reads it on import, and some tests watch the bars
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--first-cases", action="store_true", help="run only the first case of each parametrised test")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        first = {}
        for item in items:
            first.setdefault(item.nodeid.partition("[")[0], item)
        config.hook.pytest_deselected(items=list(set(items) - set(first.values())))
        items[:] = first.values()


@pytest.fixture(autouse=True)
def _stay_offline(monkeypatch):
    """A test that downloads must start its own server."""
    monkeypatch.setattr("ruv_sc._runtime.download.HOST", "offline://")


@pytest.fixture
def bars(monkeypatch):
    """A function that tells what the progress bars have shown, which here appear without delay."""
    from ruv_sc._runtime import workers

    bar, shown = workers.tqdm, io.StringIO()
    at_once = {"delay": 0, "mininterval": 0, "disable": False, "file": shown}
    monkeypatch.setattr(workers, "tqdm", lambda **options: bar(**options | at_once))
    return shown.getvalue


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
