"""Names that cover nothing, and figures that keep their shape with many groups."""

import pickle
from itertools import combinations

import anndata as ad
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ruv_sc
from ruv_sc import pl

from helpers import quiet, small, table


@pytest.fixture(scope="module")
def dense():
    adata = ruv_sc.datasets.simulated(n_genes=2000, changed=0.4, effect_size=2)
    adata.var.loc[adata.var["true_log_fc"].abs().nlargest(6).index, "control"] = True
    table("ruv4", adata, q=3)
    return adata


def boxes(ax):
    ax.figure.draw_without_rendering()
    return [Text.get_window_extent(name) for name in ax.texts if name.get_visible()]  # without the line


@pytest.mark.parametrize(("plot", "options", "least"), [(pl.volcano, {"label": 20}, 15), (pl.controls, {}, 6)])
def test_names_cover_no_point_legend_or_name_at_any_size(dense, plot, options, least):
    ax = plot(dense, **options)
    for size, dpi in (((4.4, 3.9), 100), ((9, 3.5), 220)):
        ax.figure.set(size_inches=size, dpi=dpi)
        names = boxes(ax)
        points = ax.transData.transform(np.concatenate([drawn.get_offsets() for drawn in ax.collections]))
        assert len(names) >= least
        assert not any(box.count_contains(points) for box in names)
        assert not any(a.overlaps(b) for a, b in combinations([*names, ax.get_legend().get_window_extent()], 2))
        assert all(ax.bbox.contains(*corner) for box in names for corner in box.corners())


def test_genes_that_were_asked_for_are_named_even_without_room(dense):
    wanted = list(dense.var_names[~dense.var["control"]][:30])
    ax = pl.volcano(dense, label=wanted, ax=Figure((1.5, 1.5)).subplots())
    assert len(boxes(pickle.loads(pickle.dumps(ax)))) == 30


@pytest.fixture(scope="module")
def many():
    adata = ad.concat([small(8, 60, 20)] * 30, label="type", index_unique="_", merge="first")
    table("ruv4", adata, q=1, groupby="type", n_jobs=1)
    return adata


@pytest.mark.parametrize(
    ("plot", "n_groups"), [(pl.rle, 12), (pl.rle, 30), (pl.volcano, 30), (pl.factors, 12), (pl.controls, 12)]
)
def test_many_groups_make_no_strip(many, plot, n_groups):
    with quiet():
        axes = plot(many, group=[str(i) for i in range(n_groups)])
    width, height = axes[0].figure.get_size_inches()
    assert 1 <= width / height < 2
    if plot is pl.rle:
        assert all(a.get_subplotspec().rowspan == b.get_subplotspec().rowspan for a, b in axes.reshape(-1, 2))
