"""The examples of the README, the manual and the docstrings run as written."""

import doctest
import re
from pathlib import Path

import pytest

import ruv_sc

from helpers import public_functions, quiet

ROOT = Path(__file__).parents[1]
PYTHON = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if PYTHON.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.filterwarnings("ignore:The dispersion trend")  # PyDESeq2 finds none, and the simulated genes have none
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {}
    with quiet():
        for block in PYTHON.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), namespace)
    assert namespace["ruv_sc"] is ruv_sc


@pytest.mark.parametrize("name", [name for name, f in public_functions().items() if ">>>" in f.__doc__])
def test_docstring(name):
    example = doctest.DocTestParser().get_doctest(public_functions()[name].__doc__, {}, name, None, None)
    with quiet():
        failed, tried = doctest.DocTestRunner().run(example)
    assert failed == 0 < tried
