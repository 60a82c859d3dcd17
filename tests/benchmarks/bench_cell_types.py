"""What borrowing, sharing and the test of differences add to a plain fit of many cell types."""

from functools import partial

import ruv_sc

from cell_type_problems import simulated
from timing import Row, seconds


def run():
    adata = simulated("lineage", types=30, donors=16, genes=15_000, share=0.1)
    fit = partial(ruv_sc.tl.ruv_adaptive, adata, "~ arm", groupby="cell_type", transform="counts")
    borrowing, plain, sharing, differences = seconds(
        partial(fit, borrow=True),
        fit,
        partial(ruv_sc.tl.shrink, adata, across="groups"),
        partial(ruv_sc.get.group_differences, adata),
        repeats=3,
    )
    added = {
        "borrow=True": borrowing - plain,
        'tl.shrink(across="groups")': sharing,
        "get.group_differences": differences,
    }
    for name, extra in added.items():
        yield Row(
            f"Time that `{name}` adds, over the plain fit of 30 cell types × 15,000 genes",
            extra / plain,
            f"{extra:.1f} s and {plain:.1f} s",
            at_most=1,
            shown=True,
        )
