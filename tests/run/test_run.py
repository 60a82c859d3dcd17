"""`ruv_sc.run`: what it finds, chooses, refuses and prints."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ruv_sc
from ruv_sc._data.gene_names import ensembl_table

from helpers import quiet, small, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")
PAIRED = {"design": "~ condition + (1|donor)", "sample": ["donor", "condition"], "groupby": "cell_type"}


@pytest.fixture(scope="module")
def _cells():
    return ruv_sc.datasets.simulated_cells()


@pytest.fixture
def cells(_cells):
    return _cells.copy()


def bare(**options):
    adata = small(n_genes=300, **options)
    del adata.var["control"]
    return adata


def logged(x):
    x = x.toarray() if sparse.issparse(x) else x
    return np.log1p(1e4 * x / x.sum(axis=1, keepdims=True))


def results(out):
    return ruv_sc.get.results(out, "de")


def choices(out):
    return " ".join(out.uns["de"]["params"]["run"]["choices"])


def assert_repeats(out, printed, **names):
    """What was printed is a script that gives the same numbers."""
    scope = {"ruv_sc": ruv_sc, **names}
    exec(printed, scope)
    for key in {"de", "ruvb"} & set(out.uns):
        again = ruv_sc.get.results(scope["out"], key, ranked=True)
        pd.testing.assert_frame_equal(ruv_sc.get.results(out, key)[again.columns], again)


def test_from_cells_it_finds_the_truth_and_prints_how(cells, capsys, tmp_path):
    before = snapshot(cells)
    out = ruv_sc.run(cells, **PAIRED)
    printed = capsys.readouterr().out
    assert snapshot(cells) == before
    assert len(printed.splitlines()) <= 8
    assert "ruvb" in out.uns
    assert_repeats(out, printed, adata=cells)

    table = results(out)
    assert table["p_value"].is_monotonic_increasing
    assert table[["log_fc", "log_fc_shrunk", "p_value"]].notna().all(axis=None)
    assert len(ruv_sc.get.results(out, "de", ranked=False)) == cells.n_vars * out.obs["cell_type"].nunique()
    called = table[table["adj_p_value"] < 0.05]
    truth = cells.varm["true_log_fc"].stack().loc[list(zip(called["variable"], called["group"], strict=True))]
    assert len(called) > 30
    assert (np.sign(truth.to_numpy()) == np.sign(called["log_fc"])).mean() > 0.9

    out.write_h5ad(tmp_path / "out.h5ad")
    pd.testing.assert_frame_equal(results(again := ad.read_h5ad(tmp_path / "out.h5ad")), table)
    ruv_sc.report(again, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "were summed into 48 samples" in page
    assert "RUVB, which relies on the controls alone" in page


def in_layer(name):
    def move(adata):
        adata.layers[name], adata.layers["scaled"], adata.X = adata.X, -logged(adata.X), logged(adata.X)
        return adata

    return move


def in_raw(adata):
    """As after scanpy's tutorial: a few variable genes, scaled."""
    adata.raw = adata.copy()
    adata.layers["counts"], adata.X = adata.X, logged(adata.X) - 1
    return adata[:, :40].copy()


@pytest.mark.parametrize("from_cells", [False, True])
@pytest.mark.parametrize(
    ("move", "where"),
    [(in_layer("counts"), "layers['counts']"), (in_layer("mine"), "layers['mine']"), (in_raw, ".raw")],
)
def test_it_finds_the_counts(move, where, from_cells, cells, capsys):
    adata, options = (cells, PAIRED | {"groupby": None}) if from_cells else (bare(), {"design": "~ group"})
    expected = ruv_sc.run(adata, **options, controls=False, quiet=True)
    out = ruv_sc.run(moved := move(adata), **options, controls=False)
    assert f"came from {where}," in choices(out)
    np.testing.assert_array_equal(out.X, expected.X)
    pd.testing.assert_frame_equal(results(out), results(expected))
    assert_repeats(out, capsys.readouterr().out, adata=moved)


@pytest.mark.parametrize("storage", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
def test_counts_on_disk(storage, tmp_path):
    adata = bare()
    expected = results(ruv_sc.run(adata, "group", quiet=True))
    adata.X = storage(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    pd.testing.assert_frame_equal(results(ruv_sc.run(backed, "group", quiet=True)), expected)
    backed.file.close()


def test_estimated_counts_come_before_a_layer_of_lengths():
    adata = bare()
    adata.layers["length"] = np.random.default_rng(0).integers(1000, 1200, adata.shape)
    adata.X = adata.X + np.random.default_rng(0).random(adata.shape)
    out = ruv_sc.run(adata, "group", offsets="length", quiet=True)
    np.testing.assert_array_equal(out.X, adata.X)
    assert out.uns["de"]["params"]["offsets"] == "length"


def test_values_that_are_no_counts_are_refused():
    adata = bare()
    counts, adata.X = adata.X, logged(adata.X)
    adata.raw = adata.copy()
    with pytest.raises(ruv_sc.InputError, match=r"No raw counts were found.*logged"):
        ruv_sc.run(adata, "group")
    adata.layers["spliced"], adata.layers["unspliced"] = counts, counts // 3
    with pytest.raises(ruv_sc.InputError, match="'spliced', 'unspliced' all might"):
        ruv_sc.run(adata, "group")


@pytest.mark.parametrize("n_cells", [200, None])
@pytest.mark.parametrize("groupby", [None, "cell_type"])
def test_cells_are_refused_without_sample(cells, n_cells, groupby):
    some = cells[np.random.default_rng(0).permutation(cells.n_obs)[:n_cells]]
    with pytest.raises(ruv_sc.InputError, match=r"look like cells.*sample=.*'donor'"):
        ruv_sc.run(some, "~ condition", groupby=groupby)


def test_samples_are_not_taken_for_cells(cells):
    cohort = ruv_sc.datasets.simulated(n_samples=1200, n_genes=200, n_controls=20)
    assert ruv_sc.run(cohort, "group", method="ols", quiet=True).n_obs == 1200
    assert ruv_sc.run(cells[::20], "condition", method="ols", sample=False, min_count=1, quiet=True).n_obs == 200


def test_sums_are_not_summed_again_and_barcodes_are_no_samples(cells):
    sums = ruv_sc.pp.pseudobulk(cells, sample=PAIRED["sample"], groupby="cell_type")
    out = ruv_sc.run(sums, **PAIRED, method="ols", quiet=True)
    pd.testing.assert_frame_equal(out.obs, sums.obs)
    cells.obs["barcode"] = cells.obs_names
    with pytest.raises(ruv_sc.InputError, match="not single cells"):
        ruv_sc.run(cells, "condition", sample="barcode")


def test_a_column_of_cell_numbers_does_not_make_cells_samples(cells):
    cells.obs["n_cells"] = cells.obs.groupby("donor", observed=True)["age"].transform("size")
    with pytest.raises(ruv_sc.InputError, match="look like cells"):
        ruv_sc.run(cells, "condition")


def test_sums_as_shallow_as_cells_are_not_called_cells(cells):
    sums = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    sums.X = np.random.default_rng(0).binomial(sums.X.astype(int), 0.01)
    out = ruv_sc.run(sums, "condition", sample=["donor", "condition"], min_count=1, quiet=True)
    assert "48 of 48 rows were summed into 16 samples" in out.uns["de"]["params"]["run"]["choices"][0]


def test_lanes_are_summed_however_few():
    adata = bare()
    lanes = ad.concat([adata, adata[:5]], index_unique="-")
    lanes.obs["library"] = [*adata.obs_names, *adata.obs_names[:5]]
    out = ruv_sc.run(lanes, "group", sample="library", quiet=True)
    np.testing.assert_array_equal(out[adata.obs_names].X, adata.X * np.where(np.arange(12) < 5, 2, 1)[:, None])


@pytest.mark.parametrize("kind", ["column", "mask", "ids", "symbols", "file"])
def test_every_way_to_give_controls(kind, capsys, tmp_path):
    adata = small(n_genes=300)
    flags = adata.var["stable"] = adata.var.pop("control")
    symbols = adata.var["gene_name"] = "S" + adata.var_names
    (tmp_path / "list.txt").write_text("\n".join(symbols[flags]))
    ways = {"column": "stable", "mask": list(flags), "ids": adata.var_names[flags], "symbols": set(symbols[flags])}
    controls = ways.get(kind, tmp_path / "list.txt")
    out = ruv_sc.run(adata, "group", controls=controls, method="ruv4")
    table = results(out)
    assert set(table.loc[table["is_control"], "variable"]) == set(adata.var_names[flags])
    assert (table["gene_name"] == "S" + table["variable"]).all()
    assert_repeats(out, capsys.readouterr().out, adata=adata, controls=controls)


def test_flags_are_carried_over_to_the_genes_of_raw():
    adata = in_raw(bare())
    adata.var["control"] = np.arange(40) < 25
    out = ruv_sc.run(adata, "group", method="ruv4", quiet=True)
    assert (out.n_vars, list(np.flatnonzero(out.var["control"]))) == (300, list(range(25)))


@pytest.mark.parametrize("genes", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("change", ["controls added", "controls dropped", "offsets", "fitted before"])
def test_the_printed_calls_carry_over_what_changed_since_raw(change, genes, capsys):
    adata = small(n_genes=300)
    flags = adata.var["control"] if change == "controls dropped" else adata.var.pop("control")
    adata.layers["length"] = np.random.default_rng(0).uniform(500, 2000, adata.shape)
    options = {"offsets": "length"} if change == "offsets" else {}
    expected = ruv_sc.run(adata, "group", quiet=True, **options)
    adata = expected.copy() if change == "fitted before" else adata
    adata.raw, adata.X = adata.copy(), logged(adata.X)
    if change == "controls added":
        adata.var["control"] = flags
    elif change == "controls dropped":
        del adata.var["control"]
    adata = adata[:, genes].copy()
    out = ruv_sc.run(adata, "group", **options)
    assert_repeats(out, capsys.readouterr().out, adata=adata)
    if change == "offsets":
        pd.testing.assert_frame_equal(results(out), results(expected))


@pytest.mark.parametrize("n_genes", [300, 40])
@pytest.mark.parametrize("kind", ["numbers", "words", "unlabelled", "reversed"])
def test_the_printed_calls_read_flags_as_run_did(kind, n_genes, capsys):
    adata = bare()
    adata.raw, adata.X = adata.copy(), logged(adata.X)
    adata = adata[:, :n_genes].copy()
    flags = pd.Series(np.arange(n_genes) < 25, adata.var_names)
    adata.var["numbers"], adata.var["words"] = flags.astype(int), np.where(flags, "yes", "no")
    controls = {"unlabelled": flags.reset_index(drop=True), "reversed": flags[::-1]}.get(kind, kind)
    out = ruv_sc.run(adata, "group", controls=controls, method="ruv4")
    assert set(results(out).query("is_control")["variable"]) == set(adata.var_names[:25])
    assert_repeats(out, capsys.readouterr().out, adata=adata, controls=controls)


@pytest.mark.parametrize("storage", [sparse.csr_matrix, np.asarray])
def test_the_printed_calls_read_raw_from_disk(storage, tmp_path, capsys):
    adata = bare()
    adata.raw, adata.X = ad.AnnData(storage(adata.X), var=adata.var), logged(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert_repeats(ruv_sc.run(backed, "group"), capsys.readouterr().out, adata=backed)
    backed.file.close()


@pytest.mark.parametrize(("n_types", "given", "borrows"), [(3, None, True), (2, None, False), (3, False, False)])
def test_it_borrows_by_the_number_of_groups(cells, n_types, given, borrows):
    some = cells[cells.obs["cell_type"].isin(["T", "monocyte", "B"][:n_types])]
    out = ruv_sc.run(some, **PAIRED, controls=False, borrow=given, quiet=True)
    assert out.uns["de"]["params"]["borrow"] == borrows == ("learnt from all groups" in choices(out))


def test_a_refit_is_no_longer_runs():
    out = ruv_sc.run(bare(), "group", quiet=True)
    ruv_sc.tl.ols(out, "group", key_added="de")
    assert list(results(out)["variable"]) == list(out.var_names)


def test_warnings_take_a_line_each_and_are_stored_whole(cells, tmp_path):
    lone = (cells.obs["cell_type"] != cells.obs["cell_type"].iloc[0]) & (cells.obs["condition"] == "control")
    with pytest.warns(ruv_sc.RuvWarning) as given:
        out = ruv_sc.run(cells[~lone], **PAIRED, controls=False, quiet=True)
    [unfitted] = [str(warning.message) for warning in given if "were not fitted" in str(warning.message)]
    assert unfitted.count("allow no test") == 1
    assert not any("\n" in str(warning.message) for warning in given)
    assert " ".join(out.uns["de"]["diagnostics"]["warnings"]).count("allow no test") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "~ gruop"}, "Did you mean 'group'"),
        ({"method": "shrink"}, "method='shrink' is not allowed"),
        ({"method": "ruv4"}, "controls"),
        ({"method": "ols", "borrow": True}, "applies only to"),
        ({"trust_controls": True}, "controls"),
        ({"min_cells": 3}, "only when cells are summed"),
        ({"layer": "count"}, "no layer 'count'"),
        ({"controls": 3}, "controls must be"),
        ({"controls": [False] * 300}, "flags no gene"),
        ({"gene_symbols": "name"}, "no column 'name'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ruv_sc.InputError, match=message):
        ruv_sc.run(bare(), **{"design": "group"} | options)


def test_the_symbols_and_a_later_shrink_reach_every_reader(cells, tmp_path):
    cells.var["symbol"] = [f"S{i}" for i in range(cells.n_vars)]
    out = ruv_sc.run(cells[:, :150], **PAIRED, controls=False, quiet=True)
    ruv_sc.tl.shrink(out, "de", across="groups")
    differences = ruv_sc.get.group_differences(out, "de")
    assert list(differences["symbol"]) == list(out.var.loc[differences["variable"], "symbol"])
    for genes in (["S7", "S3"], out.var_names[[7, 3]]):
        assert [text.get_text() for text in ruv_sc.pl.effects(out, genes=genes)[0].get_yticklabels()] == ["S7", "S3"]
    best = results(out).iloc[0]
    for name in best[["variable", "symbol"]]:
        assert [text.get_text() for text in ruv_sc.pl.volcano(out, group=best["group"], label=name).texts] == [
            best.symbol
        ]
    ruv_sc.report(out, tmp_path / "report.html")
    assert "shrink(out, &#39;de&#39;, across=&#39;groups&#39;" in (tmp_path / "report.html").read_text("utf-8")


def test_it_says_when_the_counts_lack_genes():
    adata = bare()
    adata.raw = ad.AnnData(logged(adata.X), var=adata.var)
    assert "They hold 100 of the 300 genes of .raw." in choices(ruv_sc.run(adata[:, :100], "group", quiet=True))


@pytest.mark.parametrize("x", [None, np.zeros, np.ones])
def test_whole_numbers_that_count_no_reads_are_passed_over(x):
    """scanpy.get.aggregate writes such layers."""
    adata = bare()
    sums = adata.X
    adata.layers.update(count_nonzero=np.minimum(sums, 30), median=sums // 30, mean=sums / 37, sum=sums)
    adata.X = x and x(sums.shape)
    np.testing.assert_array_equal(ruv_sc.run(adata, "group", method="ols", quiet=True).X, sums)
    if x is None:
        del adata.layers["sum"]
        with pytest.raises(ruv_sc.InputError, match=r"No raw counts.*'mean'.*means over cells.*name it with layer="):
            ruv_sc.run(adata, "group")


def test_the_table_of_an_untested_group_says_why_it_is_empty(cells):
    rare = cells.obs["cell_type"].iloc[0]
    kept = (cells.obs["cell_type"] != rare) | (cells.obs["condition"] == "control")
    out = ruv_sc.run(cells[kept, :100], **PAIRED, controls=False, quiet=True)
    with pytest.warns(ruv_sc.DataWarning, match="no rows for .*allow no test"):
        assert ruv_sc.get.results(out, "de", group=rare).empty


DAYS = pd.to_datetime(["2020-01-01", "2020-02-01"])


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("group", {"contrasts": list(np.array([["a", "b"]]))}),
        ("group", {"contrasts": {"x": pd.Series({"a": 1, "b": -1})}}),
        ("group", {"contrasts": {f"a comparison with a long name, number {i}": "b - a" for i in range(9)}}),
        ("~ C(day)", {"reference": DAYS[1]}),
        ("~ group + C(day)", {"term": ["group", "day"], "reference": ["b", DAYS[1]]}),
        ("group", {"controls": (np.arange(1000) < 100).astype(int)}),
    ],
)
def test_the_printed_calls_take_arguments_of_any_type(design, options, capsys):
    adata = ruv_sc.datasets.simulated()
    adata.obs["day"] = np.resize(DAYS, adata.n_obs)
    with quiet():
        out = ruv_sc.run(adata, design, **{"controls": False} | options)
        exec(capsys.readouterr().out, scope := {"ruv_sc": ruv_sc, "adata": adata})
    np.testing.assert_array_equal(scope["out"].varm["de_pvalue"], out.varm["de_pvalue"])


def test_controls_may_be_symbols_of_the_ensembl_ids(capsys):
    adata = ruv_sc.datasets.simulated()
    genes = ensembl_table("human").drop_duplicates("id", keep=False).drop_duplicates("symbol", keep=False)[:1000]
    adata.var_names, flags = genes["id"].tolist(), adata.var.pop("control").to_numpy()
    with quiet():
        out = ruv_sc.run(adata, "group", controls=genes["symbol"][flags].tolist())
        exec(capsys.readouterr().out, scope := {"ruv_sc": ruv_sc, "adata": adata})
    assert out.var["control"].tolist() == scope["out"].var["control"].tolist() == flags.tolist()
