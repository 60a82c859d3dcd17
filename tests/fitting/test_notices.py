"""Warnings as data: what is stored of them, and that the report goes by their codes."""

import ast
import json
import re
from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import ruv_sc

from helpers import DATA, quiet, small, table


def two_types():
    """One type has 2 against 2 samples, and the other 3 against 2 with a sample of a third level."""
    adata = small(10)
    adata.obs["type"], adata.obs["group"] = ["it's"] * 4 + ["T"] * 6, list("aabbaaabbc")
    return adata


def page(adata, folder):
    ruv_sc.report(adata, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def cautions(adata, folder):
    return re.findall(r'(?s)<tr data-test.*?class="verdict (\w+)".*?<small>(.*?)</small>', page(adata, folder))


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
@pytest.mark.filterwarnings("ignore:.*zarr", "ignore::UserWarning:zarr")
def test_codes_groups_and_values_are_stored(name, tmp_path):
    adata = two_types()
    table("ruv_adaptive", adata, groupby="type", controls=None)
    with quiet():
        ruv_sc.tl.shrink(adata)
    getattr(adata, f"write_{name[2:]}")(tmp_path / name)
    notices = getattr(ad, f"read_{name[2:]}")(tmp_path / name).uns["ruv_adaptive"]["notices"]
    found = {(row["code"], row["group"]): row for row in notices.to_dict("records")}
    assert json.loads(found["few-df", "it's"]["values"]) == {"df": 2}
    assert ("single-sample", "T") in found
    assert ("few-df", "T") not in found
    assert {row["severity"] for (code, _), row in found.items() if code == "no-controls"} <= {"note"}


def test_rewording_changes_no_verdict_and_texts_alone_give_the_same(tmp_path):
    adata = two_types()
    table("ruv_adaptive", adata, groupby="type", controls=None)
    expected, entry = cautions(adata, tmp_path), adata.uns["ruv_adaptive"]
    assert any("Few samples" in brief for _, brief in expected)
    entry["notices"]["text"] = [f"Other words, number {row}." for row in range(len(entry["notices"]))]
    assert cautions(adata, tmp_path) == expected
    del entry["notices"]
    assert cautions(adata, tmp_path) == expected


def test_a_released_warning_about_a_group_still_reaches_the_report(tmp_path):
    adata = ad.read_h5ad(DATA / "format1_run.h5ad")
    text = "In groups of 'cell_type':\n  'B': Only 2 residual degrees of freedom are left, so the variances are poor."
    adata.uns["de"]["diagnostics"]["warnings"] = np.array([text], dtype=object)
    doubted = ["Few samples" in brief for _, brief in cautions(adata, tmp_path)]
    assert doubted == list(adata.uns["de"]["tests"]["group"] == "B")


def test_every_warning_of_a_fit_has_a_code():
    package = Path(ruv_sc.__file__).parent
    for path in (path for folder in ("_core", "_inputs", "_fitting") for path in (package / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "warn":
                assert "notice" in [keyword.arg for keyword in node.keywords], (path, node.lineno)
