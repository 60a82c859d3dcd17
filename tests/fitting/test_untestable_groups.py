"""A group that allows no test is told the cause that holds for it, and advice that works."""

import numpy as np
import pytest

from helpers import small, table


def with_second_group(levels, batches="pqpqpqpq"):
    adata = small(20)
    adata.obs["tissue"] = ["one"] * 12 + ["two"] * 8
    adata.obs["dose"], adata.obs["batch"] = [*"abc" * 4, *levels], [*"pq" * 6, *batches]
    return adata


def status(adata, **options):
    [found] = (
        table("ols", adata, "~ batch + dose", groupby="tissue", **options).query("group == 'two'")["status"].unique()
    )
    return found


def test_a_missing_reference_is_named_and_the_advice_works():
    adata = with_second_group("bbbbcccc")
    assert "none of them is 'a'" in status(adata)
    assert "among 'b', 'c'" in status(adata)
    assert status(adata, contrasts=[("c", "b")]) == "ok"


@pytest.mark.parametrize(
    ("levels", "options", "cause"),
    [
        ("aaaabbbb", {"contrasts": [("c", "a")]}, "none of them is 'c'"),
        ("bbbbbbbb", {}, "all on one side"),
        ("abababab", {}, "cannot be told from the design's other terms"),
    ],
)
def test_other_causes(levels, options, cause):
    assert cause in status(with_second_group(levels), **options)


def test_controls_false_ignores_the_column():
    adata = small(n_genes=300)
    without = adata.copy()
    del without.var["control"]
    found, expected = table("ruv_adaptive", adata, controls=False), table("ruv_adaptive", without)
    np.testing.assert_array_equal(found["adj_p_value"], expected["adj_p_value"])
