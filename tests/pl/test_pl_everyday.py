"""The plots for a paper, each against the counts or the table that it shows."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex
from scipy import stats

import ruv_sc
from ruv_sc import InputError, get, pl, tl
from ruv_sc.pl._style import BLUE, GREY, RED

from helpers import METHODS, quiet, small, snapshot, table

HOURS = [0, 6, 12, 24]


def study(obs, effects=(), n_genes=120, seed=0):
    """Counts in which gene i follows `effects[i]`, a log2 change for each sample."""
    rng, obs = np.random.default_rng(seed), pd.DataFrame(obs)
    log2 = rng.normal(9, 1, n_genes) + rng.normal(0, 0.15, (len(obs), n_genes))
    for gene, effect in enumerate(effects):
        log2[:, gene] += np.asarray(effect)
    obs.index = [f"s{i}" for i in range(len(obs))]
    return ad.AnnData(rng.poisson(2**log2), obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(n_genes)]))


def fit(adata, design, **options):
    table("ols", adata, design, **options)
    return adata


def dots(ax):
    """Each point's place and colour."""
    drawn = [c for c in ax.collections if isinstance(c, PathCollection) and len(c.get_facecolor())]
    rows = [
        (*xy, to_hex(color).upper())
        for c in drawn
        for xy, color in zip(c.get_offsets(), np.resize(c.get_facecolor(), (len(c.get_offsets()), 4)), strict=True)
    ]
    return pd.DataFrame(rows, columns=["x", "y", "color"])


def dots_of(ax, values):
    """The points in the order of the samples that have these values."""
    found = dots(ax).sort_values("y")
    np.testing.assert_allclose(found["y"], np.sort(values))
    return found.iloc[np.argsort(np.argsort(values))].reset_index(drop=True)


def lines(ax, color):
    drawn = [c for c in ax.collections if isinstance(c, LineCollection) and to_hex(c.get_color()[0]).upper() == color]
    return [segment for c in drawn for segment in c.get_segments()]


def words(labels):
    return [label.get_text() for label in labels]


def logged(adata, gene):
    return np.log2(adata[:, gene].X.ravel() + 1.0)


@pytest.fixture(scope="module")
def fitted():
    adata = ruv_sc.datasets.simulated(n_genes=400)
    table("ruv4", adata, q=3, transform="counts")
    tl.shrink(adata)
    ruv_sc.pp.remove_unwanted(adata)
    adata.layers["normalised"] = np.log2(adata.X / adata.obsm["ruv4_size_factors"] + 1)
    return adata


@pytest.fixture(scope="module")
def course():
    """Ten genes each rise early, rise late and fall in between."""
    hours = np.repeat(HOURS, 4)
    shapes = np.repeat([[0, 3, 1.5, 0], [0, 0, 1.5, 3], [0, -1.5, -3, -1.5]], 10, axis=0)
    return fit(study({"hours": hours, "donor": list("abcd") * 4}, np.repeat(shapes, 4, axis=1)), "~ donor + C(hours)")


def best(adata, n):
    return get.results(adata).query("~is_control").nsmallest(n, "p_value")


@pytest.mark.parametrize(("adjusted", "layer"), [(False, "normalised"), (True, "adjusted")])
def test_top_genes_show_each_samples_value_at_its_level(fitted, adjusted, layer):
    for ax, (_, row) in zip(pl.genes(fitted, genes=3, adjusted=adjusted), best(fitted, 3).iterrows(), strict=True):
        values = pd.Series(fitted[:, row["variable"]].layers[layer].ravel())
        assert list(dots_of(ax, values)["x"].round()) == list(fitted.obs["group"] == "b")
        means = values.groupby(fitted.obs["group"].to_numpy()).mean()
        np.testing.assert_allclose([line[0, 1] for line in lines(ax, "#333333")], means)
        title = f"{row['variable']}\nlog2 fold change {row['log_fc']:+.3g}\nadj. p = {row['adj_p_value']:.2g}"
        assert ax.get_title().replace("−", "-") == title
        assert ax.get_ylabel().startswith("adjusted") == adjusted
        assert not lines(ax, GREY)


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({}, ["d1", "d2", "d10"]),
        ({"reference": "d2"}, ["d2", "d1", "d10"]),
        ({"contrasts": [("d1", "d10")]}, ["d10", "d1", "d2"]),
    ],
)
def test_the_reference_comes_first_and_the_rest_as_one_counts(options, order):
    adata = fit(study({"day": ["d1", "d10", "d2"] * 3}, [np.arange(9)]), "~ day", **options)
    ax = pl.genes(adata, genes="g0")
    assert words(ax.get_xticklabels()) == order
    assert [order[round(x)] for x in dots_of(ax, logged(adata, "g0"))["x"]] == list(adata.obs["day"])


@pytest.mark.parametrize("term", ["genotype:drug", "drug"])
def test_every_cell_of_an_interaction_stands_apart(term):
    obs = pd.DataFrame({"genotype": np.repeat(["ko", "wt"], 8), "drug": ["no", "yes"] * 8})
    adata = study(obs, [3 * ((obs["genotype"] == "ko") == (obs["drug"] == "yes")) + np.arange(16) / 9])
    ax = pl.genes(fit(adata, "~ genotype * drug", term=term), genes=1)
    drawn = dots_of(ax, logged(adata, "g0")).join(obs)
    spans = drawn.groupby(["genotype", "drug"])["x"].agg(["min", "max"])
    assert (np.diff(spans.to_numpy().ravel()) > 0).all()
    assert list(drawn["color"]) == list(obs["drug"].map({"no": BLUE, "yes": RED}))
    assert words(ax.get_xticklabels()) + words(ax.get_legend().get_texts()) == ["ko", "wt", "no", "yes"]


@pytest.mark.parametrize("design", ["~ donor + drug", "~ C(number) + drug", "~ status * drug + (1|donor)"])
def test_a_donors_samples_are_joined(design):
    obs = pd.DataFrame(
        {"number": np.repeat(range(6), 2), "drug": ["no", "yes"] * 6, "status": np.repeat(["a", "b"], 6)}
    )
    obs = obs.assign(donor="d" + obs["number"].astype(str)).sample(frac=1, random_state=0)
    adata = fit(study(obs), design)
    pairs = adata.obs.assign(y=logged(adata, "g0")).pivot(index="donor", columns="drug", values="y")
    np.testing.assert_allclose([line[:, 1] for line in lines(pl.genes(adata, genes="g0"), GREY)], pairs)
    assert not lines(pl.genes(adata, genes="g0", join=False), GREY)


@pytest.mark.parametrize("design", ["~ batch + group", "~ batch + age"])
def test_a_batch_is_not_joined(design):
    assert not lines(pl.genes(fit(small(), design), genes=1), GREY)


def test_numbers_run_along_the_axis(course):
    ax, values = pl.genes(course, genes="g0"), pd.Series(logged(course, "g0"))
    np.testing.assert_allclose(dots(ax).sort_values("x")["x"], course.obs["hours"], atol=1)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[HOURS, values.groupby(np.repeat(HOURS, 4)).mean()])
    np.testing.assert_allclose([line[:, 1] for line in lines(ax, GREY)], values.to_numpy().reshape(4, 4).T)
    joint = get.joint_test(course).set_index("variable")["adj_p_value"]
    assert ax.get_title() == f"g0\nany change: adj. p = {joint['g0']:.2g}"
    adata = fit(small(), "~ age")
    drawn = dots(pl.genes(adata, genes=adata.var_names[0], color="batch"))[["x", "y"]]
    expected = np.c_[adata.obs["age"], logged(adata, adata.var_names[0])]
    np.testing.assert_allclose(sorted(map(tuple, drawn.to_numpy())), sorted(map(tuple, expected)))


def test_doses_that_would_crowd_are_spaced_evenly():
    ax = pl.genes(fit(study({"dose": [0, 1, 10, 100] * 3}), "~ C(dose)"), genes=1)
    assert (list(ax.get_xticks()), words(ax.get_xticklabels())) == ([0, 1, 2, 3], ["0", "1", "10", "100"])


def test_each_group_shows_its_own_samples_and_genes():
    obs = pd.DataFrame({"type": np.repeat(["B", "T"], 8), "drug": ["no", "yes"] * 8})
    treated = obs["drug"] == "yes"
    adata = fit(
        study(obs, [6 * treated * (obs["type"] == "T"), 2 * treated * (obs["type"] == "B")]), "~ drug", groupby="type"
    )
    for ax, gene, group in zip(pl.genes(adata, genes=2), ["g0", "g1"], "TB", strict=True):
        assert ax.get_title().startswith(f"{gene}, {group}\n")
        dots_of(ax, logged(adata[adata.obs["type"] == group], gene))
    assert [words(ax.get_yticklabels()) for ax in pl.heatmap(adata, genes=1)] == [["drug", "g1"], ["drug", "g0"]]


@pytest.mark.parametrize(("adjusted", "layer"), [(False, "normalised"), (True, "adjusted")])
def test_the_heat_map_holds_the_z_scores_of_the_top_genes(fitted, adjusted, layer):
    ax = pl.heatmap(fitted, genes=25, adjusted=adjusted, annotate=["batch", "age"])
    labels, shown = words(ax.get_yticklabels()), fitted[words(ax.get_xticklabels())]
    assert labels[:3] == ["group", "batch", "age"]
    assert set(labels[3:]) == set(best(fitted, 25)["variable"])
    assert f"{(best(fitted, 25)['adj_p_value'] < 0.05).sum()} of 25" in ax.get_title()
    assert shown.obs["group"].is_monotonic_increasing
    np.testing.assert_allclose(ax.images[0].get_array().T, stats.zscore(shown[:, labels[3:]].layers[layer], ddof=1))
    legend = ax.get_legend()
    key = dict(zip(words(legend.get_texts()), (patch.get_facecolor() for patch in legend.get_patches()), strict=True))
    for bar, name in zip(ax.images[1].get_array(), ["group", "batch"], strict=False):
        np.testing.assert_allclose(bar, [key[str(level)] for level in shown.obs[name]])


def test_the_heat_map_keeps_the_order_of_named_genes_and_copes_with_a_constant_one():
    adata = study({"drug": ["no", "yes"] * 4})
    adata.X[:, 5] = 7
    fit(adata, "~ drug")
    ax = pl.heatmap(adata, genes=["g9", "g5", "g2"], standardize=False)
    y = np.log2(adata[words(ax.get_xticklabels()), ["g9", "g5", "g2"]].X + 1)
    np.testing.assert_allclose(ax.images[0].get_array().T, y - y.mean(axis=0), atol=1e-12)
    assert not pl.heatmap(adata, genes="g5").images[0].get_array().any()


def test_samples_lie_on_their_principal_components(fitted):
    before, after, pairs = pl.samples(fitted, color="batch")
    order = fitted.obs_names.get_indexer(words(pairs.get_yticklabels()))
    assert fitted.obs["batch"].iloc[order].is_monotonic_increasing
    for ax, layer in ((before, "normalised"), (after, "adjusted")):
        y = fitted.layers[layer][order]
        u, d, _ = np.linalg.svd(y - y.mean(axis=0), full_matrices=False)
        np.testing.assert_allclose(np.abs(dots(ax)[["x", "y"]]), np.abs(u * d)[:, :2], atol=1e-6)
        assert ax.get_xlabel() == f"PC1 ({d[0] ** 2 / (d @ d):.0%})"
        assert list(pd.factorize(dots(ax)["color"])[0]) == list(pd.factorize(fitted.obs["batch"].iloc[order])[0])
    expected = stats.pearsonr(*fitted.layers["normalised"][order[[0, 7]]]).statistic
    assert pairs.images[0].get_array()[0, 7] == pytest.approx(expected)


def test_only_the_spoilt_sample_is_named():
    adata = study({"drug": ["no", "yes"] * 20}, n_genes=300)
    assert not pl.samples(fit(adata.copy(), "~ drug"))[0].texts
    adata.X[3] *= np.random.default_rng(1).integers(1, 9, 300)
    before, after, pairs = pl.samples(fit(adata, "~ drug", transform="counts"))
    assert words(before.texts) == words(pairs.get_yticklabels()) == ["s3"]
    assert abs(before.texts[0].xy[0]) == dots(before)["x"].abs().max()
    assert words(after.texts) == ["This method stores no factors."]


@pytest.mark.parametrize(("shrunk", "effect"), [(False, "log_fc"), (True, "log_fc_shrunk")])
def test_ma_and_volcano_show_the_tables_effects(fitted, shrunk, effect):
    rows = get.results(fitted).query("~is_control").assign(height=lambda t: -np.log10(t["p_value"]))
    colors = np.where(rows["adj_p_value"] < 0.05, np.where(rows["log_fc"] > 0, RED, BLUE), GREY)
    for plot, columns in ((pl.ma, ["mean_expr", effect]), (pl.volcano, [effect, "height"])):
        ax = plot(fitted, shrunk=shrunk)
        for color in (RED, BLUE, GREY):
            np.testing.assert_allclose(dots(ax).query("color == @color")[["x", "y"]], rows[columns][colors == color])
        assert ("shrunken" in ax.get_xlabel() + ax.get_ylabel()) == shrunk


def test_effects_across_contrasts_find_the_patterns_of_a_time_course(course):
    grid, patterns = pl.effects(course, genes=6)
    genes, contrasts = words(grid.get_yticklabels()), words(grid.get_xticklabels())
    assert contrasts == ["6 vs 0", "12 vs 0", "24 vs 0"]
    effects = get.results(course).pivot(index="variable", columns="contrast", values="log_fc")
    np.testing.assert_allclose(grid.collections[0].get_array(), effects.loc[genes, contrasts].T.to_numpy().ravel())
    assert list(dict.fromkeys(int(gene[1:]) // 10 for gene in genes if int(gene[1:]) < 30)) == [0, 1, 2]
    drawn = zip(patterns.lines, words(patterns.texts), strict=False)
    large = [line.get_ydata() for line, count in drawn if int(count) >= 10]
    np.testing.assert_allclose(large, [[-1.5, -3, -1.5], [3, 1.5, 0], [0, 1.5, 3]], atol=0.2)


@pytest.mark.parametrize("plot", [pl.genes, pl.heatmap, pl.samples, pl.ma, pl.effects])
def test_odd_labels_stay_text_and_the_data_unchanged(plot):
    obs = {"$\\x$": np.resize(["_a", "$\\b$", "long " * 20], 14), "type": ["$\\t$"] * 12 + ["tiny"] * 2}
    adata = study(obs, [np.resize([0, 2, 4], 14)])
    adata.var_names, adata.obs_names = "$\\x" + adata.var_names + "$", "$\\x" + adata.obs_names + "$"
    table("ruv_adaptive", adata, ["$\\x$"], q=1, groupby="type", key_added="$^^$")
    before = snapshot(adata)
    axes = np.ravel(plot(adata, **({"group": "$\\t$"} if plot is pl.effects else {})))
    axes[0].figure.draw_without_rendering()  # these labels are not valid mathtext
    assert axes[0].has_data()
    assert snapshot(adata) == before


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_its_raw_values_drawn(method):
    adata = small()
    table(method, adata, q=1)
    gene = adata.var_names[-1]
    np.testing.assert_allclose(np.sort(dots(pl.genes(adata, genes=gene))["y"]), np.sort(logged(adata, gene)))


def test_dropped_samples_and_genes_are_told_of(fitted):
    for plot in (pl.genes, pl.heatmap):
        with pytest.warns(ruv_sc.DataWarning, match="are left"):
            plot(fitted[2:], genes=1)
    with pytest.warns(ruv_sc.DataWarning, match="genes that are left"):
        pl.samples(fitted[:, :-50])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: pl.genes(a, genes=["nothing"]), "nothing"),
        (lambda a: pl.genes(a, genes=0), "from 1 to 200"),
        (lambda a: pl.genes(a, x="hour"), "Did you mean 'hours'"),
        (lambda a: pl.genes(a, join="donors"), "Did you mean 'donor'"),
        (lambda a: pl.genes(a, adjusted=True), "no stored factors"),
        (lambda a: pl.heatmap(a, annotate="donors"), "Did you mean 'donor'"),
        (lambda a: pl.heatmap(a, adjusted="yes"), "not allowed"),
        (lambda a: pl.samples(a, color="hour"), "Did you mean 'hours'"),
        (lambda a: pl.ma(a, shrunk=True), "tl.shrink"),
        (lambda a: pl.effects(a, contrast="6 vs 0"), "With one contrast"),
    ],
)
def test_refusals_leave_no_figure(course, call, message):
    with quiet(), pytest.raises(InputError, match=message):
        call(course)
    assert not pyplot.get_fignums()


SETS = {
    f"KIND_{name}": [f"g{i}" for i in range(10 * k, 10 * k + 10)]
    for k, name in enumerate(["early", "late", "$\\x$", "flat"])
}


def test_one_comparisons_gene_sets_are_bars(course):
    rows = get.gene_sets(course, SETS, contrast="6 vs 0")
    ax = pl.gene_sets(course, SETS, contrast="6 vs 0", top=3, fdr=1e-6)
    ax.figure.draw_without_rendering()
    rows = rows[:3].sort_values("log_fc", ascending=False)
    assert words(ax.get_yticklabels()) == ["early", "late", r"\$\x\$"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], rows["log_fc"])
    assert [to_hex(bar.get_facecolor()).upper() for bar in ax.patches] == [RED, GREY, BLUE]
    assert words(ax.texts) == [f"adj. p = {p:.2g}, 10 genes" for p in rows["adj_p_value"]]
    assert ax.get_title() == "6 vs 0\n2 of 4 KIND sets at FDR 1e-06"


def test_several_comparisons_gene_sets_are_a_grid(course):
    ax = pl.gene_sets(course, SETS)
    rows = get.gene_sets(course, SETS).set_index(["contrast", "set"])
    sets = ["KIND_" + name.replace("\\$", "$") for name in words(ax.get_yticklabels())]
    assert words(ax.get_xticklabels()) == ["6 vs 0", "12 vs 0", "24 vs 0"]
    rows, drawn = rows.loc[words(ax.get_xticklabels()), sets, :], ax.collections[0]
    np.testing.assert_allclose(drawn.get_array(), rows["log_fc"])
    assert list(drawn.get_sizes() == drawn.get_sizes().max()) == list(rows["adj_p_value"] < 0.001)


@pytest.mark.parametrize(("transform", "gap"), [("intensities", 0), ("log_intensities", np.nan)])
def test_missing_values_are_never_drawn(transform, gap):
    adata = study({"drug": ["no", "yes"] * 6}, n_genes=200)
    log2, missing = np.log2(adata.X), np.random.default_rng(1).random(adata.shape) < 0.1
    missing[:, 0], missing[:, -1] = np.isin(np.arange(12), [0, 2, 5]), True
    adata.X = np.where(missing, gap, 2**log2 if gap == 0 else log2)
    table("ruv_adaptive", adata, "~ drug", q=1, transform=transform)
    seen = pd.DataFrame(log2 - np.log2(adata.obsm["ruv_adaptive_size_factors"]), adata.obs_names).mask(missing)
    ax = pl.genes(adata, genes="g0")
    dots_of(ax, seen[0].dropna())
    assert ax.get_title().endswith("3 of 12 missing")
    assert ax.get_ylabel() == "normalised log2 intensity"
    assert len(dots(pl.genes(adata, genes="g0", adjusted=True))) == 9
    ax = pl.heatmap(adata, genes=["g0", "g1", "g2"], adjusted=True)
    np.testing.assert_array_equal(ax.images[0].get_array().mask.T, seen.isna().loc[words(ax.get_xticklabels()), :2])
    pairs = pl.samples(adata)[2]
    both = seen.loc[words(pairs.get_yticklabels())[:2]].dropna(axis=1)
    assert pairs.images[0].get_array()[0, 1] == pytest.approx(stats.pearsonr(*both.to_numpy()).statistic)
    ax = pl.rle(adata)[0]
    medians = (seen - seen.median()).median(axis=1)[words(ax.get_xticklabels())]
    np.testing.assert_allclose([segment[0, 1] for segment in ax.collections[-1].get_segments()], medians, atol=1e-9)


def test_shares_of_variance_are_boxes_in_the_order_of_their_medians(fitted):
    ax = pl.variance_explained(fitted, ["age", "group", "batch"])
    labels = words(ax.get_yticklabels())
    shares = 100 * get.variance_explained(fitted, ["age", "group", "batch"])[labels]
    assert (labels[0], labels[-1]) == ("batch", "residual")
    quartiles = [(box.get_x(), box.get_x() + box.get_width()) for box in ax.patches]
    np.testing.assert_allclose(quartiles, shares.quantile([0.25, 0.75]).T, atol=1e-9)
    assert words(ax.texts) == [f"median {median:.1f}%" for median in shares.median()]
    for place, (_, own) in enumerate(shares.items()):
        np.testing.assert_allclose(dots(ax)["x"][dots(ax)["y"].round() == place], own[own > own.quantile(0.95)])


def test_a_contrast_finds_its_term_after_a_run_of_several():
    obs = pd.DataFrame({"sex": np.repeat(["f", "m"], 8), "drug": ["no", "yes"] * 8})
    adata = study(obs, [3 * (obs["sex"] == "m"), 3 * (obs["drug"] == "yes")], n_genes=300)
    with quiet():
        out = ruv_sc.run(adata, "~ sex + drug", term=["sex", "drug"], quiet=True, n_jobs=1)
    for contrast, gene, column in ((None, "g0", "sex"), ("yes vs no", "g1", "drug")):
        ax = pl.genes(out, genes=1, contrast=contrast)
        assert (ax.get_title().splitlines()[0], ax.get_xlabel()) == (gene, column)
        assert words(pl.volcano(out, contrast=contrast, label=1).texts) == [gene]
    assert words(pl.gene_sets(out, SETS).get_xticklabels()) == ["m vs f", "yes vs no"]
