"""After any edit of a fitted AnnData, a reader gives the fitted answer or says why not."""

import warnings
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ruv_sc
from ruv_sc import InputError, get, pl, pp, tl

from helpers import DATA, gives, quiet, small, snapshot, table

FITS = {
    "plain": ("ruv4", "~ age + dose", {}),
    "no factors": ("ols", "~ age + dose", {"weights": "weight", "contrasts": [("mid", "low")]}),
    "groups": ("ruv4", "~ center(age) * dose", {"groupby": "site", "term": "dose", "transform": "log2cpm"}),
    "cell types": ("ruv4", "~ dose", {"groupby": "site", "transform": "counts"}),
    "counts": ("ruv2", "~ dose + (1|donor)", {"transform": "counts", "mask_var": np.arange(40) > 3}),
}


@cache
def study(fit, rng=0):
    """The columns "id" are no part of the fit. They tell the test which sample and gene it has before it."""
    adata, (method, design, options) = small(24, 40, 16, rng), FITS[fit]
    adata.obs = adata.obs[["age"]].assign(
        dose=pd.Categorical(np.resize(["low", "mid", "high"], 24), ["low", "mid", "high"]),
        site=np.repeat(["x", "y"], 12),
        donor=np.arange(24) % 12 // 3 + 4 * (fit == "counts") * (np.arange(24) // 12),
        weight=np.linspace(1, 2, 24),
        id=np.arange(24) + 100 * rng,
    )
    adata.var["id"] = np.arange(40) + 100 * rng
    table(method, adata, design, q=1, key_added="k", **options)
    return adata


def axes(adata):
    """Panels for the first test, or the first group, that are cheaper than pyplot's."""
    chosen = {"group": "x"} if "group" in get.results(adata) else {}
    return chosen | {"ax": Figure().add_subplot()}


def by_gene(rows, adata, names):
    ids = np.resize(adata.var["id"], len(rows))
    return dict(zip(zip(ids, *(rows[n] for n in names if n in rows), strict=True), rows["stat"], strict=True))


def adjusted(adata):
    layer = pp.remove_unwanted(adata, copy=True).layers["adjusted"]
    return {(adata.obs["id"].iloc[i], adata.var["id"].iloc[j]): value for (i, j), value in np.ndenumerate(layer)}


def controls(adata):
    ax = pl.controls(adata, contrast=get.results(adata)["contrast"][0], **axes(adata))
    heights = np.concatenate([[], *(c.get_offsets()[:, 1] for c in ax.collections if hasattr(c, "get_sizes"))])
    return {(ax.get_title().splitlines()[0], i): y for i, y in enumerate(np.sort(heights))}


def factors(adata):
    ax = pl.factors(adata, **axes(adata))
    shown = zip(ax.get_yticklabels(), ax.images[0].get_array()[:, 0], strict=True) if ax.images else []
    return {label.get_text(): x for label, x in shown if "(" in label.get_text() or "depth" in label.get_text()}


def ranked(adata):
    entry = get.rank_genes_groups(adata, contrast=get.results(adata)["contrast"][0])
    ids = dict(zip(adata.var_names, adata.var["id"], strict=True))
    fields = entry["names"].dtype.names
    return {(f, ids[g]): x for f in fields for g, x in zip(entry["names"][f], entry["scores"][f], strict=True)}


def shrunk(adata):
    rows = get.results(tl.shrink(adata, likelihood="normal", copy=True))
    return by_gene(rows.assign(stat=rows["log_fc_shrunk"]), adata, ["contrast", "group"])


def one_gene(plot, shown):
    def read(adata):
        gene = adata.var_names[adata.var["id"].to_numpy().argmin()]
        values = np.sort(np.ravel(shown(plot(adata, genes=gene, **axes(adata)))))
        return {(adata.var["id"].min(), i): y for i, y in enumerate(values)}

    return read


def correlations(adata):
    pairs = pl.samples(adata, **axes(adata) | {"ax": Figure().subplots(3)})[2]
    return dict(enumerate(np.sort(pairs.images[0].get_array().compressed()))) if pairs.images else {}


READERS = {
    "genes": one_gene(pl.genes, lambda ax: [c.get_offsets()[:, 1] for c in ax.collections if hasattr(c, "get_sizes")]),
    "heatmap": one_gene(pl.heatmap, lambda ax: [image.get_array() for image in ax.images[:1]]),
    "samples": correlations,
    "results": lambda adata: by_gene(get.results(adata), adata, ["contrast", "group"]),
    "joint_test": lambda adata: by_gene(get.joint_test(adata), adata, ["term", "group"]),
    "adjusted": adjusted,
    "controls": controls,
    "factors": factors,
    "ranked": ranked,
    "shrunk": shrunk,
    "differences": lambda adata: by_gene(get.group_differences(adata, n_jobs=1), adata, ["contrast"]),
}


def answer(reader, adata):
    """None if the reader refuses or warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ruv_sc.RuvWarning)
        try:
            return READERS[reader](adata)
        except (InputError, ruv_sc.RuvWarning):
            return None


@cache
def fitted_answer(reader, fit):
    return answer(reader, study(fit))


def assign(slot, value):
    return lambda adata, rng, other: setattr(adata, slot, value(adata, rng))


def column(name, value):
    return lambda adata, rng, other: (
        adata.obs.__setitem__(name, value(adata.obs[name], rng)) if name in adata.obs else None
    )


def swapped(values, rng):
    order = np.arange(len(values))
    order[[0, -1]] = order[[-1, 0]]
    return values.array[order]


def joined(merge, uns_merge, **options):
    def edit(adata, rng, other):
        return ad.concat([adata, other], merge=merge, uns_merge=uns_merge, **options)

    return edit


def rejoined(adata, rng, other):
    return ad.concat([adata[1::2], adata[::2]], merge="same", uns_merge="first")


HARMLESS = {
    "shuffle samples": lambda adata, rng, other: adata[rng.permutation(adata.n_obs)],
    "shuffle genes": lambda adata, rng, other: adata[:, rng.permutation(adata.n_vars)],
    "rename samples": assign("obs_names", lambda adata, rng: [f"new{i}" for i in range(adata.n_obs)]),
    "rename genes": assign("var_names", lambda adata, rng: [f"new{i}" for i in range(adata.n_vars)]),
    "reorder levels": column("dose", lambda v, rng: pd.Categorical(v, sorted(set(v), reverse=True))),
    "levels as text": column("dose", lambda v, rng: v.astype(str)),
    "rename levels": column("dose", lambda v, rng: v.astype(str) + "!"),
    "rename groups": column("site", lambda v, rng: v.astype(str).str.upper()),
    "change units": column("age", lambda v, rng: 12 * v + 1),
    "rename a column": assign("obs", lambda adata, rng: adata.obs.rename(columns={"dose": "arm"})),
    "split and join": rejoined,
}
EDITS = HARMLESS | {
    "drop a sample": lambda adata, rng, other: adata[:-1],
    "drop a level": lambda adata, rng, other: adata[adata.obs["id"] % 3 != 0],
    "keep one site": lambda adata, rng, other: adata[adata.obs["id"] % 100 < 12],
    "repeat a sample": lambda adata, rng, other: adata[np.r_[0, 0 : adata.n_obs - 1]],
    "drop genes": lambda adata, rng, other: adata[:, :-5],
    "shuffle names": assign("obs_names", lambda adata, rng: rng.permutation(adata.obs_names)),
    "shuffle counts": assign("X", lambda adata, rng: rng.permutation(adata.X)),
    "change a gene": assign("X", lambda adata, rng: adata.X * (1 + (np.arange(adata.n_vars) == 7))),
    "swap two labels": column("dose", swapped),
    "swap two ages": column("age", swapped),
    "swap two groups": column("site", swapped),
    "swap level names": column("dose", lambda v, rng: v.astype(str).replace({"low": "mid", "mid": "low"})),
    "change weights": column("weight", lambda v, rng: v**2),
    "add a study": joined("first", "first", index_unique="-"),
    "add a study, keep what is the same": joined("first", "same"),
    "take the other study": lambda *args: joined("first", "first")(*args)[args[0].n_obs :],
    "add genes": joined("first", "first", axis="var", index_unique="-", join="outer"),
}


def edited(fit, names, seed=0):
    adata, rng = study(fit).copy(), np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # anndata's, on names that repeat
        for name in names:
            try:
                changed = EDITS[name](adata, rng, study(fit, 1))
            except (ValueError, pd.errors.InvalidIndexError):  # anndata cannot join along names that repeat
                continue
            adata = adata if changed is None or 0 in changed.shape else changed.copy()
    return adata


def assert_fitted(found, expected):
    assert found.keys() <= expected.keys()
    np.testing.assert_allclose(list(found.values()), [expected[name] for name in found], atol=1e-6)


@settings(max_examples=30)
@given(st.sampled_from(list(FITS)), st.lists(st.sampled_from(list(EDITS)), min_size=1, max_size=3), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:.* names are not unique")
def test_no_reader_is_silently_wrong(fit, names, seed):
    adata = edited(fit, names, seed)
    for reader in READERS:
        if (found := answer(reader, adata)) is not None:
            assert_fitted(found, fitted_answer(reader, fit))


@pytest.mark.parametrize("fit", FITS)
def test_harmless_edits_keep_every_answer(fit, tmp_path):
    # Without factors to know them by, samples cannot lose both their names and their labels.
    adata = edited(fit, [name for name in HARMLESS if (fit, name) != ("no factors", "rename samples")])
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "a.h5ad")
    for reader in READERS:
        found, expected = answer(reader, ad.read_h5ad(tmp_path / "a.h5ad")), fitted_answer(reader, fit)
        assert (expected is None) == (
            (fit == "no factors" and reader in ("adjusted", "factors"))
            or (fit != "cell types" and reader == "differences")
        )
        if expected is not None:
            assert len(found) == len(expected)
            assert_fitted(found, expected)


@pytest.mark.parametrize(
    ("fit", "names", "reader"),
    [
        ("groups", ["keep one site", "drop genes"], "adjusted"),
        ("counts", ["drop genes"], "adjusted"),
        ("no factors", ["shuffle samples", "rename samples"], "controls"),
        ("plain", ["drop a level", "drop genes"], "ranked"),
    ],
)
def test_parts_keep_their_answer(fit, names, reader):
    assert_fitted(READERS[reader](edited(fit, names)), fitted_answer(reader, fit))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("drop a sample", "Only 23 of the 24 samples"),
        ("swap two labels", "'dose' has changed for 'sample_00', 'sample_23'"),
        ("swap level names", "'dose' has changed"),
        ("swap two ages", "'age' has changed"),
        ("shuffle counts", r"values in \.X have changed"),
        ("change a gene", r"values in \.X have changed"),
        ("add a study", "fitted to 24 samples.*anndata.concat"),
        ("take the other study", "cannot be found among them"),
        ("add a study, keep what is the same", "incomplete"),
        ("add genes", "not all from the fit"),
    ],
)
def test_refusals_name_the_cause(edit, cause):
    with pytest.raises(InputError, match=cause):
        pp.remove_unwanted(edited("plain", [edit]))


def test_scanpy_gets_no_levels_that_mean_something_else_now():
    with pytest.raises(InputError, match="'dose' has changed"):
        get.rank_genes_groups(edited("plain", ["swap level names"]))


def test_results_of_the_release_are_checked_as_far_as_they_can_be():
    adata = ad.read_h5ad(DATA / "format1.h5ad")
    for key in ("ruv4", "ruvb"):
        with pytest.raises(InputError, match="added or relabelled"):
            pp.remove_unwanted(ad.concat([adata, adata], merge="first", uns_merge="first", index_unique="-"), key)
        with quiet():
            assert all(np.size(plot(adata, key)) for plot in (pl.controls, pl.factors, pl.rle))
    with gives("samples-dropped"):
        pp.remove_unwanted(adata[1:].copy(), "ruv4")
    old = study("plain").copy()
    del old.uns["k"]["fitted_to"]
    old.obs["dose"] = old.obs["dose"].cat.reorder_categories(["low", "high", "mid"])
    assert_fitted(controls(old), fitted_answer("controls", "plain"))


@pytest.mark.parametrize("merges", [{}, {"merge": "first"}, {"merge": "same"}, {"merge": "same", "uns_merge": "same"}])
def test_a_refit_replaces_what_concat_left(merges):
    parts = [small(rng=rng) for rng in (0, 1)]
    fresh = ad.concat(parts, index_unique="-", **merges)
    for part in parts:
        table("ruv4", part)
    both = ad.concat(parts, index_unique="-", **merges)
    for adata in (fresh, both):
        table("ruv4", adata, controls=parts[0].var["control"])
    assert snapshot(both) == snapshot(fresh)


def test_the_users_arrays_are_never_overwritten():
    adata = small()
    table("ols", adata)
    adata.varm["ols_svalue"] = adata.varm["ruvb_ess"] = adata.varm["ruv4_coef"] = np.ones((150, 4))
    adata.obsm["X_ols"] = adata.obsm["X_ruv2"] = np.arange(24.0).reshape(12, 2)
    before = snapshot(adata)
    for method, key in (("ruv4", "ruv4"), ("ruvb", "ruvb"), ("ruv2", "ruv2"), ("ruv4", "ols")):
        with pytest.raises(InputError, match="would be overwritten"):
            table(method, adata, key_added=key)
    with pytest.raises(InputError, match="ols_svalue"):
        tl.shrink(adata)
    with pytest.raises(InputError, match="no stored factors"):
        pp.remove_unwanted(adata)
    table("ols", adata)
    assert snapshot(adata) == before


@pytest.fixture
def filtered():
    adata = small(24)
    adata.obs["type"], adata.obs["group"] = np.repeat(["B", "T"], 12), np.resize(["a", "b"], 24)
    adata.X[:12, :20] = adata.X[12:, 10:40] = np.arange(12)[:, None] % 2
    pp.filter_expressed(adata, "group", groupby="type", min_count=2)
    return adata


def fitted_genes(adata, groupby="type"):
    tl.ols(adata, "group", groupby=groupby, mask_var="expressed", controls=None)
    return {group: set(np.flatnonzero(rows["status"] == "ok")) for group, rows in get.results(adata).groupby("group")}


def test_a_groups_genes_follow_its_samples(filtered):
    b, t = set(range(20, 150)), set(range(150)) - set(range(10, 40))
    assert fitted_genes(filtered) == {"B": b, "T": t}
    filtered.obs["kind"] = filtered.obs["type"] = np.repeat(["T", "other"], 12)
    assert fitted_genes(filtered) == fitted_genes(filtered, "kind") == {"T": b, "other": t}
    filtered.obs["type"] = "merged"
    with gives("group-without-filter") as found:
        assert fitted_genes(filtered) == {"merged": b | t}
    assert found["group-without-filter"].values["groups"] == ["merged"]


def test_edits_of_var_reach_every_group(filtered):
    before = fitted_genes(filtered)
    filtered.var.loc[filtered.var_names[[15, 100]], "expressed"] = [True, False]
    with gives("genes-added-to-filter") as found:
        assert fitted_genes(filtered) == {group: (genes | {15}) - {100} for group, genes in before.items()}
    assert found["genes-added-to-filter"].values["n_genes"] == 1


def test_a_refit_says_that_concat_dropped_the_controls():
    both = ad.concat([tl.ruv4(small(rng=rng), "group", n_factors=1, copy=True) for rng in (0, 1)], index_unique="-")
    with pytest.raises(InputError, match=r"no column 'control'.*anndata\.concat drops"):
        tl.ruv4(both, "group")


@pytest.mark.parametrize("fit", ["plain", "groups"])
def test_a_reports_heading_counts_the_samples_that_were_fitted(fit, tmp_path):
    ruv_sc.report(edited(fit, ["drop a sample"]), tmp_path / "a.html")
    assert "· 24 samples" in (tmp_path / "a.html").read_text("utf-8")
