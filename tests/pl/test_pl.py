"""The diagnostic plots: what they draw, and that they draw it for every kind of result."""

import re
import warnings
from contextlib import nullcontext

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import ruv_sc
from ruv_sc import InputError, pl, tl
from ruv_sc.pl._style import BLUE, RED, plain

import shared_data
from helpers import METHODS, quiet, small, snapshot, table, three_levels

PLOTS = [pl.pvalue_histogram, pl.volcano, pl.controls, pl.convergence, pl.factors, pl.rle]
WITH_FACTORS = ["ruv2", "ruv3", "ruv4", "cate", "ruvb", "ruv_adaptive"]
ODD = ["CD4+/CD8-", r"_$\nothing{$ <b>", "a very long name " * 9]


def points(ax, color):
    own = [c for c in ax.collections if isinstance(c, PathCollection) and to_hex(c.get_facecolor()[0]) == color.lower()]
    return np.concatenate([c.get_offsets() for c in own])


def texts(ax):
    return [text.get_text() for text in ax.texts]


def blank(n):
    """Axes without a layout engine, which takes most of the time of drawing."""
    return Figure().subplots(n)


def render(axes):
    np.ravel(axes)[0].figure.draw_without_rendering()
    pyplot.close("all")


def differing(ax):
    return tuple(map(int, re.search(r"(\d+) of (\d+)( controls)? differ", ax.get_title()).groups()[:2]))


@pytest.fixture(scope="module")
def fitted():
    adata = ruv_sc.datasets.simulated(n_genes=400)
    table("ols", adata)  # which leaves a difference in depth, and says so
    tl.ruv4(adata, "~ age + group", n_factors=3)
    return adata


@pytest.fixture(scope="module")
def grouped(tmp_path_factory):
    """Odd labels everywhere, and a group that cannot be fitted; saved and read again."""
    adata = ad.concat([small(), small(), small()[:2]], index_unique="$", merge="first")
    adata.X[12:24] = np.random.default_rng(0).poisson(adata.X[12:24])
    adata.obs["cell $type$"] = np.repeat(ODD, [12, 12, 2])
    adata.obs["group"] = adata.obs["group"].map({"a": "_a", "b": r"$\b$"}).astype("category")
    adata.var_names = pd.Index([rf"$\g{i}$" for i in range(adata.n_vars)], dtype=object)
    table("ruvb", adata, groupby="cell $type$", key_added="_$^^k$")
    path = tmp_path_factory.mktemp("pl") / "grouped.h5ad"
    adata.obs_names = adata.obs_names.astype(object)
    adata.write_h5ad(path)
    return ad.read_h5ad(path)


def test_histograms_count_the_genes_that_are_not_controls(fitted):
    axes = pl.pvalue_histogram(fitted, ["ols", "ruv4"], bins=10)
    for key, ax in zip(["ols", "ruv4"], axes, strict=True):
        rows = ruv_sc.get.results(fitted, key).query("~is_control")
        assert [bar.get_height() for bar in ax.patches] == list(np.histogram(rows["p_value"], 10, (0, 1))[0])
        assert ax.get_title() == f"{key}, b vs a\n{(rows['adj_p_value'] < 0.05).sum()} of 300 genes at FDR 0.05"
    assert axes[0].get_ylim() == axes[1].get_ylim()


def test_volcano_colours_and_names_the_discoveries(fitted):
    found = ruv_sc.get.results(fitted, "ruv4").query("adj_p_value < 0.1")
    ax = pl.volcano(fitted, "ruv4", fdr=0.1, label=2)
    up, down = found.query("log_fc > 0"), found.query("log_fc < 0")
    for color, rows in ((RED, up), (BLUE, down)):
        np.testing.assert_allclose(points(ax, color), np.c_[rows["log_fc"], -np.log10(rows["p_value"])])
    assert set(texts(ax)) == {rows.loc[rows["p_value"].idxmin(), "variable"] for rows in (up, down)}


def test_volcano_takes_symbols_and_keeps_p_values_of_zero(fitted):
    adata = fitted[:, ~fitted.var["control"]].copy()
    adata.var["symbol"] = adata.var_names.str.upper()
    adata.varm["ruv4_pvalue"][0] = adata.varm["ruv4_padj"][0] = 0
    ax = pl.volcano(adata, "ruv4", label=adata.var["symbol"].iloc[0], gene_symbols="symbol")
    assert texts(ax) == [adata.var["symbol"].iloc[0]]
    assert -np.log10(adata.varm["ruv4_pvalue"][1:].min()) < ax.texts[0].xy[1] < ax.get_ylim()[1]


def test_most_spike_ins_of_seqc_plainly_differ():
    adata = shared_data.bulk("seqc")
    adata = adata[adata.obs["group"].isin(["A", "B"]), adata.X.mean(axis=0) >= 5].copy()
    adata.var["control"] = adata.var_names.str.startswith("ERCC")
    table("ruv4", adata, q=None)
    ax = pl.controls(adata)
    red, blue = points(ax, RED)[:, 1], points(ax, BLUE)[:, 1]
    assert "Most controls respond" in ax.get_title()
    assert differing(ax) == (len(red), adata.var["control"].sum())
    # By design, a quarter each of the spike-ins are mixed 4:1, 1:1, 2:3 and 1:2.
    assert 0.6 < len(red) / (len(red) + len(blue)) < 0.85
    bands = np.abs(red[:, None] - np.log2([1 / 4, 3 / 2, 2])) < 0.25
    assert bands.any(axis=1).mean() > 0.85
    assert bands.sum(axis=0).min() >= 5
    assert ax.get_ylim()[0] < red.min() < red.max() < ax.get_ylim()[1]


def test_controls_that_respond_are_named_with_their_effect():
    adata = ruv_sc.datasets.simulated(n_samples=40, n_genes=400, effect_size=2)
    bad = adata.var["true_log_fc"].abs().nlargest(4).index
    adata.var.loc[bad, "control"] = True
    table("ruv4", adata, q=3)
    ax = pl.controls(adata, fdr=0.001)
    assert set(texts(ax)) == set(bad)
    truth = adata.var["true_log_fc"][adata.var_names.isin(bad)]
    np.testing.assert_allclose(points(ax, RED)[:, 1], truth, atol=0.4)


def test_sound_controls_pass_under_confounding():
    """With no control that responds, the false discovery rate is the chance that any is marked."""
    marked, ax = 0, pyplot.gca()
    for seed in range(20):
        adata = ruv_sc.datasets.simulated(n_genes=200, confounding=0.7, rng=seed)
        table("ruv4", adata, q=3)
        marked += differing(pl.controls(adata, ax=ax))[0] > 0
    assert marked <= 3


def test_factor_table_holds_adjusted_r_squared(fitted):
    ax = pl.factors(fitted, "ruv4")
    shown = dict(zip([label.get_text() for label in ax.get_yticklabels()], ax.images[0].get_array(), strict=True))
    assert next(iter(shown)) == "group (tested)"
    data = fitted.obs.assign(depth=np.log1p(fitted.X.sum(axis=1)))
    names = {"group (tested)": "group", "batch": "batch", "age (in design)": "age", "sequencing depth": "depth"}
    for label, name in names.items():
        fits = [[smf.ols(f"z ~ age + {x}", data.assign(z=z)).fit() for x in (1, name)] for z in fitted.obsm["X_ruv4"].T]
        expected = [1 - full.mse_resid / nuisance.mse_resid for nuisance, full in fits]
        np.testing.assert_allclose(shown[label], np.clip(expected, 0, 1), atol=1e-9)
    assert min(shown["batch"].max(), shown["sequencing depth"].max()) > 0.25


@pytest.mark.parametrize("design", ["~ donor + group", "~ group + (1|donor)"])
def test_factors_show_what_they_follow_within_donors(design):
    """Donors differ far more than their samples do, in depth and in quality."""
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(8), 2)
    within, between = rng.normal(0, 0.3, 16), rng.normal(0, 1.5, 8)[donor]
    adata = ad.AnnData(rng.poisson(np.exp(within + between)[:, None] * rng.uniform(500, 5000, 100)))
    adata.obs = adata.obs.assign(donor=donor.astype(str), group=["a", "b"] * 8, quality=within + 3 * between)
    table("ruv4", adata, design, q=1, controls=np.arange(100) < 40)
    ax = pl.factors(adata)
    shown = dict(zip([label.get_text() for label in ax.get_yticklabels()], ax.images[0].get_array()[:, 0], strict=True))
    assert min(shown["sequencing depth"], shown["quality"]) > 0.95


def test_factors_cope_with_any_column(fitted):
    adata = fitted.copy()
    adata.obs = adata.obs.assign(
        name=adata.obs_names,
        same="x",
        empty=np.nan,
        gaps=pd.array([None, *range(19)], dtype="Int64"),
        some=[None, "u", 3, "v"] * 5,
        day=pd.to_datetime(["2020-01-01", "2020-01-02"] * 10),
        lists=[[1]] * 20,
    )
    shown = {label.get_text() for label in pl.factors(adata, "ruv4").get_yticklabels()}
    assert shown >= {"gaps", "some", "day"}
    assert not shown & {"name", "same", "empty", "lists"}
    for name in ("name", "empty", "gaps", "some"):
        ax = pl.factors(adata, "ruv4", color=name, components=(3, 1), ax=blank(1))
        drawn = np.concatenate([c.get_offsets() for c in ax.collections])
        np.testing.assert_array_equal(np.sort(drawn, axis=0), np.sort(adata.obsm["X_ruv4"][:, [2, 0]], axis=0))
        render(ax)


def test_rle_shows_the_counts_and_the_adjusted_layer(fitted):
    adata = tl.ruv4(fitted, "~ group", n_factors=3, copy=True)
    ruv_sc.pp.remove_unwanted(adata, "ruv4")
    axes, order = pl.rle(adata, "ruv4", color="batch"), np.argsort(adata.obs["batch"].to_numpy(), kind="stable")
    spreads = []
    for ax, y in zip(axes, (np.log2(adata.X + 1), adata.layers["adjusted"]), strict=True):
        medians = np.array([segment[0, 1] for segment in ax.collections[-1].get_segments()])
        np.testing.assert_allclose(medians, np.median(y - np.median(y, axis=0), axis=1)[order], atol=1e-9)
        assert [label.get_text() for label in ax.get_xticklabels()] == list(adata.obs_names[order])
        spreads.append(medians.std())
    assert spreads[1] < spreads[0] / 3
    assert axes[0].get_ylim() == axes[1].get_ylim()


@pytest.mark.parametrize("design", ["~ age + `the arm`", '~ Q("the arm")', "~ C(`the arm`)", ["age", "the arm"]])
def test_the_tested_column_is_found_however_it_is_written(design):
    adata = small()
    adata.obs["the arm"] = adata.obs["group"]
    table("ruv4", adata, design)
    assert pl.rle(adata, ax=blank(2))[1].get_legend().get_title().get_text() == "the arm"


@pytest.mark.parametrize(("n_draws", "q", "settled"), [(None, 2, True), (4, 1, False), (32, 8, False)])
def test_convergence_agrees_with_the_warning(n_draws, q, settled):
    adata = small(n_controls=12 if q == 8 else 30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.ruvb(adata, "~ group", n_factors=q, n_draws=n_draws)
    assert any(w.category is ruv_sc.ConvergenceWarning for w in caught) != settled
    ax, rows = pl.convergence(adata), ruv_sc.get.results(adata).dropna(subset="r_hat")
    assert ("Converged" in ax.get_title()) == settled
    drawn = np.concatenate([c.get_offsets() for c in ax.collections])
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(np.c_[rows["ess"] ** -0.5, rows["r_hat"]], axis=0))


@pytest.mark.parametrize(("method", "q"), [*((method, 1) for method in METHODS), ("ruvb", 0), ("ruv4", 0)])
def test_every_method_is_drawn_or_refused(method, q):
    adata = small()
    table(method, adata, q=q)
    before, (one, two) = snapshot(adata), pyplot.subplots(2)[1]
    for plot in PLOTS:
        ax = [one, two] if plot is pl.rle else one
        if plot is pl.convergence and method != "ruvb":
            with pytest.raises(InputError, match="runs no chains"):
                plot(adata, ax=ax)
        elif plot in (pl.factors, pl.rle) and method not in WITH_FACTORS:
            with pytest.raises(InputError, match="has no factors"):
                plot(adata, ax=ax)
        else:
            assert list(np.ravel(plot(adata, ax=ax))) == list(np.ravel(ax))
    assert ("No factor was removed." in texts(one)) == (q == 0)
    assert len(pyplot.get_fignums()) == 1
    assert snapshot(adata) == before


@pytest.mark.parametrize("plot", PLOTS)
def test_groups_with_odd_labels(plot, grouped):
    each = 2 if plot is pl.rle else 1
    axes = plot(grouped, ax=blank(3 * each))
    failed = [ax for ax in axes if any(text.startswith("group not fitted") for text in texts(ax))]
    assert len(failed) == each
    assert all("a very long" in ax.get_title() for ax in failed)
    render(axes)  # these labels are not valid mathtext
    subset = grouped[1:12, ::-2]
    reads_samples = plot in (pl.controls, pl.factors, pl.rle)
    with pytest.warns(ruv_sc.DataWarning, match="are left") if reads_samples else nullcontext():
        assert all(ax.has_data() for ax in np.ravel(plot(subset, ax=blank(3 * each))[:each]))
    with pytest.raises(InputError, match=r"Did you mean 'CD4\+/CD8-'"):
        plot(grouped, group="CD4+/CD8")


def test_legends_keep_every_label(grouped):
    ax = pl.factors(grouped, group=ODD[0], color="group")
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"_a", r"\$\b\$"}
    assert plain("x" * 200 + "1") != plain("x" * 200 + "2")


@pytest.mark.parametrize("plot", PLOTS[:3])
def test_each_contrast_has_a_panel(plot):
    adata = three_levels()
    table("ruv4", adata, "~ dose")
    assert [ax.get_title().splitlines()[0] for ax in plot(adata)] == ["ruv4, low vs high", "ruv4, mid vs high"]
    assert isinstance(plot(adata, contrast="mid vs high"), Axes)
    with pytest.raises(InputError, match="2 panel"):
        plot(adata, ax=pyplot.gca())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: pl.volcano(a), "several results"),
        (lambda a: pl.pvalue_histogram(a, []), "empty"),
        (lambda a: pl.pvalue_histogram(a, ["ols", "ruv5"]), "Did you mean 'ruv4'"),
        (lambda a: pl.volcano(a, "ols", contrast=[]), "nothing to draw"),
        (lambda a: pl.volcano(a, "ols", fdr=5), "fdr"),
        (lambda a: pl.volcano(a, "ols", label=["nothing"]), "nothing"),
        (lambda a: pl.volcano(a, "ols", ax="left"), "matplotlib Axes"),
        (lambda a: pl.controls(a[:, ~a.var["control"]], "ruv4"), "None of these genes was a control"),
        (lambda a: pl.controls(a[:, :8], "ruv4"), "takes 5"),
        (lambda a: pl.factors(a, "ruv4", color="bach"), "Did you mean 'batch'"),
        (lambda a: pl.factors(a, "ruv4", color="batch", components=(1, 4)), "from 1 to 3"),
        (lambda a: pl.factors(a, "ruv4", color="batch", covariates="age"), "only one"),
        (lambda a: pl.rle(a, "ruv4", group="T"), "not fitted with groupby"),
        (lambda a: pl.factor_sweep(a), "sweep_factors"),
    ],
)
def test_refusals_leave_no_figure(fitted, call, message):
    with quiet(), pytest.raises(InputError, match=message):
        call(fitted)
    assert not pyplot.get_fignums()
