"""What users' programs may rely on, and the layering behind it."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import ruv_sc

from helpers import DATA, public_functions, public_modules

PACKAGE = Path(ruv_sc.__file__).parent


def signature(name, function):
    bare = inspect.signature(function).replace(return_annotation=inspect.Signature.empty)
    return f"{name}{bare.replace(parameters=[p.replace(annotation=p.empty) for p in bare.parameters.values()])}"


def test_public_functions_are_the_recorded_ones():
    """A line of the record may gain keyword arguments with defaults. Nothing in it may go or change."""
    recorded = (DATA / "public_surface.txt").read_text("utf-8").splitlines()
    assert sorted(signature(*item) for item in public_functions().items()) == recorded


def test_nothing_else_is_public():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")} - {"py"} == set(public_modules())
    for module in public_modules().values():
        assert {attribute for attribute in vars(module) if not attribute.startswith("_")} == set(module.__all__)


def test_errors_and_warnings():
    warnings = {name for name in ruv_sc.__all__ if name.endswith("Warning")}
    kinds = {"Ruv", "Control", "Convergence", "Data", "Design", "Prior", "Pseudoreplication"}
    assert warnings == {f"{kind}Warning" for kind in kinds}
    assert all(issubclass(getattr(ruv_sc, name), ruv_sc.RuvWarning) for name in warnings)
    assert issubclass(ruv_sc.InputError, ValueError)


@pytest.mark.parametrize("name", public_functions())
def test_every_argument_is_documented_and_in_the_manual(name):
    function = public_functions()[name]
    headings = " ".join(line for line in inspect.getdoc(function).splitlines() if re.fullmatch(r"[\w, ]+", line))
    assert set(inspect.signature(function).parameters) <= set(re.findall(r"\w+", headings))
    assert re.search(rf"^ +{name}$", (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


def test_the_core_works_on_arrays_alone():
    allowed = ("ruv_sc._core", "ruv_sc._errors", "ruv_sc._locale", "ruv_sc._notices", "ruv_sc._runtime")
    for path in [
        *PACKAGE.glob("_core/**/*.py"),
        *PACKAGE.glob("_runtime/*.py"),
        *(PACKAGE / f"_{name}.py" for name in ("errors", "locale")),
    ]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module in [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]:
                    assert module.split(".")[0] not in ("anndata", "pandas", "matplotlib", "scanpy"), path
                    assert not module.startswith("ruv_sc") or module.startswith(allowed), path


# A module of the package may import only those before it.
LAYERS = [
    *("_locale", "_errors", "_notices", "_runtime", "_versions", "_docs", "_core"),
    *("_arguments", "_design", "_data", "_inputs", "_methods", "_checks", "_results", "_fitting"),
    *("io", "tl", "get", "pp", "sim", "pl", "datasets"),
    *("_run", "_report", "_cli"),
]


def test_imports_go_one_way():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("__")} - {"py"} == set(LAYERS)
    for path in PACKAGE.rglob("*.py"):
        if (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) not in LAYERS:
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (parts := node.module.split("."))[0] == "ruv_sc":
                imported = set(parts[1:2] or [alias.name for alias in node.names])
                assert not imported & set(LAYERS[LAYERS.index(own) + 1 :]), path


def test_the_command_offers_every_method_and_scale():
    from ruv_sc._cli import parser
    from ruv_sc._inputs.scales import SCALES, Transform
    from ruv_sc._methods import METHODS

    assert tuple(METHODS) == parser.METHODS
    assert tuple(SCALES) == parser.TRANSFORMS == get_args(Transform)


def test_importing_loads_nothing_heavy():
    code = "import sys, ruv_sc; print(sorted({'numpy', 'numba', 'pandas', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
