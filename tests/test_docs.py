"""The examples of the README, the manual and the docstrings run as written."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import ruv_sc
from ruv_sc._cli import main

from helpers import public_functions, quiet

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\S*)[^\n]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NOT_CODE = ("text", "{toctree}", "{eval-rst}", "{include}")
RUN_BY_CI = ("pip install . && ruv-sc demo", 'pip install -e ".[test]" && pytest -n auto')
PAGES = {page: BLOCK.findall(page.read_text("utf-8")) for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
WITH_CODE = [page for page, blocks in PAGES.items() if any(kind not in NOT_CODE for kind, _ in blocks)]


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_files():
    """The files that the manual's examples name."""
    adata = ruv_sc.datasets.simulated(n_genes=400)
    adata.obs["condition"] = adata.obs.pop("group").map({"a": "control", "b": "treated"})
    adata.obs["donor"] = [f"D{i}" for i in adata.obs.groupby("condition", observed=True).cumcount()]
    adata.to_df().T.to_csv("counts.tsv", sep="\t")
    adata.obs.to_csv("samples.csv")
    Path("controls.txt").write_text("\n".join(adata.var_names[adata.var["control"]]))
    Path("hallmark.gmt").write_text("\t".join(["A SET", "", *adata.var_names[-30:]]))
    ruv_sc.datasets.simulated_cells().write_h5ad("cells.h5ad")


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_page(page):
    write_files()
    namespace = {}
    for kind, block in PAGES[page]:
        assert kind in ("python", "sh", *NOT_CODE)
        if kind == "python":
            with quiet():
                exec(compile(block, page.name, "exec"), namespace)
        for line in block.replace("\\\n", "").splitlines() if kind == "sh" else ():
            program, *words = shlex.split(line)
            assert line in RUN_BY_CI or (program, main(words)) == ("ruv-sc", 0)


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "tests/studies/README.md", "tests/studies/paper.md"])
def test_links_outside_the_built_manual_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / page).read_text("utf-8"))
    assert [target for target in targets if not (ROOT / page).parent.joinpath(target).exists()] == []


@pytest.mark.parametrize("name", [name for name, f in public_functions().items() if ">>>" in f.__doc__])
def test_docstring(name):
    example = doctest.DocTestParser().get_doctest(public_functions()[name].__doc__, {}, name, None, None)
    with quiet():
        failed, tried = doctest.DocTestRunner().run(example)
    assert failed == 0 < tried
