"""Warnings as data: what is stored of them, and that the report goes by their codes."""

import json
import re

import anndata as ad
import numpy as np
import pytest

import ruv_sc
from ruv_sc._notices import briefs

from helpers import DATA, gives, quiet, small, table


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


def test_every_stored_notice_has_a_brief():
    adata = two_types()
    adata.obs["lane"], adata.X[1] = np.resize([1, 2, 3], 10), adata.X[0]
    table("ols", adata, "~ lane + group", groupby="type", controls=[*adata.var_names[:20], "absent"])
    codes = set(adata.uns["ols"]["notices"]["code"])
    assert {"straight-line", "identical-samples", "genes-not-found", "few-df"} <= codes
    assert all(briefs()[code] for code in codes)


def test_a_long_list_is_stored_short_and_still_counted():
    adata = small()
    with gives("genes-not-found") as found:
        ruv_sc.tl.ols(adata, "~ group", mask_var=[*adata.var_names, *(f"x{i}" for i in range(2000))])
    assert found["genes-not-found"].values["missing"] == ["x0", "x1", "x2", "x3", "x4"]
    assert adata.uns["ols"]["notices"]["text"].iloc[0].endswith("'x3', 'x4' and 1,995 more.")
