"""`ruv-sc fit`, as a pipeline calls it."""

import shlex
import signal
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._cli import main, output
from ruv_sc._cli.messages import for_command_line
from ruv_sc._cli.parser import METHODS, PLOTS

from shared_data import shared

TABLES = "fit counts.csv --samples sheet.tsv --controls controls.txt --design '~ age + group' "
FIT = TABLES + "--method ruv4 --n-factors 2 --out out.tsv "

pytestmark = pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")


@pytest.fixture
def adata(tmp_path, monkeypatch):
    """Simulated data, and its files in the working directory."""
    monkeypatch.chdir(tmp_path)
    adata = ruv_sc.datasets.simulated()
    adata = adata[
        :, np.r_[np.flatnonzero(adata.var["control"])[:40], np.flatnonzero(~adata.var["control"])[:260]]
    ].copy()
    adata.obs["dose"] = pd.Categorical(np.resize(["-drug", "=1+1", "$5<"], adata.n_obs))
    adata.to_df().T.to_csv("counts.csv")
    adata.obs[::-1].to_csv("sheet.tsv", sep="\t")
    Path("controls.txt").write_text("\n".join(adata.var_names[adata.var["control"]]))
    return adata


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def assert_table(path, adata):
    table = pd.read_csv(path, sep="," if ".csv" in path else "\t")
    expected = ruv_sc.get.results(adata)
    assert np.isfinite(expected["p_value"]).any()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-7)


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_table_of_the_library(adata, run, method):
    flags, options = ("--n-draws 50 --burn-in 9", {"n_draws": 50, "burn_in": 9}) if method == "ruvb" else ("", {})
    printed = run(f"{TABLES} --method {method} --seed 3 --n-jobs 1 {flags} --out out.tsv")
    getattr(ruv_sc.tl, method)(adata, "~ age + group", rng=3, n_jobs=1, **options)
    assert_table("out.tsv", adata)
    assert printed.out == ""
    assert f"b vs a: {(ruv_sc.get.results(adata)['adj_p_value'] < 0.05).sum()} of 260 genes" in printed.err


@pytest.mark.parametrize(
    ("method", "flags", "options"),
    [
        ("cate", "--inflate --moderate before --level 0.9", {"inflate": True, "moderate": "before", "level": 0.9}),
        (
            "ruv4",
            "--moderate no --calibrate mad --reference b",
            {"moderate": False, "calibrate": "mad", "reference": "b"},
        ),
        ("ruv2", "--term age --weights age --n-factors 1", {"term": "age", "weights": "age", "n_factors": 1}),
        ("ols", "--contrast a b --transform log2cpm", {"contrasts": [("a", "b")], "transform": "log2cpm"}),
        ("ols", "--weighted-contrast half a=-0.5 b=0.5", {"contrasts": {"half": {"a": -0.5, "b": 0.5}}}),
        (
            "ruvb",
            "--n-draws 40 --n-chains 2 --likelihood normal --hyperparameter rho=2",
            {"n_draws": 40, "n_chains": 2, "likelihood": "normal", "hyperparameters": {"rho": 2}},
        ),
    ],
)
def test_options_reach_the_method(adata, run, method, flags, options):
    run(f"{TABLES} --method {method} {flags} --out new/out.csv.gz")
    getattr(ruv_sc.tl, method)(adata, "~ age + group", **options)
    assert_table("new/out.csv.gz", adata)


def test_filter_shrink_and_h5ad_out(adata, run):
    adata.obs.rename(columns={"dose": "mg/kg"}).to_csv("sheet.tsv", sep="\t")
    least = np.median(adata.X)
    assert "'mg/kg'" in run(f"{FIT} --filter-expressed --min-count {least} --shrink --h5ad out.h5ad").err
    ruv_sc.pp.filter_expressed(adata, "~ age + group", min_count=least)
    assert not adata.var["expressed"].all()
    ruv_sc.tl.ruv4(adata, "~ age + group", n_factors=2, mask_var="expressed")
    ruv_sc.tl.shrink(adata)
    assert_table("out.tsv", adata)
    assert_table("out.tsv", ad.read_h5ad("out.h5ad"))


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("name", ["in.h5ad", "in.zarr"])
def test_anndata_in(adata, run, name):
    stored = ad.AnnData(
        np.log1p(adata.X), adata.obs, adata.var.rename(columns={"control": "hk"}), layers={"n": adata.X}
    )
    (stored.write_h5ad if name.endswith("h5ad") else stored.write_zarr)(name)
    before = files()
    run(f"fit {name} --design group --layer n --controls hk --method ruv2 --out out.tsv --h5ad out.h5ad")
    assert before.items() <= files().items()
    ruv_sc.tl.ruv2(adata, "group")
    assert_table("out.tsv", adata)
    saved = ad.read_h5ad("out.h5ad")
    assert_table("out.tsv", saved)
    np.testing.assert_array_equal(saved.X, stored.X)
    for target in (
        f"--h5ad {name}",
        f"--h5ad in.zarr/../{name}",
        "--plots in.zarr/X" if "zarr" in name else "--h5ad ./in.h5ad",
    ):
        assert "over the input" in run(f"fit {name} --design group --out out.tsv {target}", 2).err


@pytest.mark.parametrize(
    ("flags", "names", "start"),
    [
        ("--method ruvb --n-draws 50", [f"ruvb_{name}.png" for name in PLOTS], b"\x89PNG"),
        (
            "--method ols --plot-format pdf",
            ["ols_pvalue_histogram.pdf", "ols_volcano.pdf", "ols_controls.pdf"],
            b"%PDF",
        ),
    ],
)
def test_plots_that_apply_are_saved(adata, run, flags, names, start):
    assert "left out" not in run(f"{TABLES} {flags} --out out.tsv --plots plots").err
    assert {path.name: path.read_bytes()[:4] for path in Path("plots").iterdir()} == dict.fromkeys(names, start)


def test_pseudobulk(adata, run):
    cells = ruv_sc.datasets.simulated_cells()
    cells.write_h5ad("cells.h5ad")
    run(
        "fit cells.h5ad --pseudobulk donor --pseudobulk condition --groupby cell_type --min-cells 5 "
        "--design '~ donor + condition' --method ruv4 --n-factors 1 --out out.tsv"
    )
    bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type", min_cells=5)
    ruv_sc.tl.ruv4(bulk, "~ donor + condition", groupby="cell_type", n_factors=1)
    assert_table("out.tsv", bulk)


def test_folder_can_be_run_twice_in_place(adata, run):
    for name, counts in adata.to_df().iterrows():
        counts.to_csv(f"{name}.txt", sep="\t", header=False)
    command = "fit . --samples sheet.tsv --controls controls.txt --design group --method ols --out "
    run(command + "out.tsv")
    run(command + "out.tsv")
    assert len(pd.read_csv("out.tsv", sep="\t")) == adata.n_vars
    assert "over the input" in run(f"{command} {adata.obs_names[0]}.txt", 2).err


def test_quiet_run_to_standard_output(adata, run):
    run(FIT)
    printed = run(FIT + "--out - --quiet")
    assert (printed.out, printed.err) == (Path("out.tsv").read_text(), "")


def test_labels_stay_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+x", "-drug vs +drug", "@a", " =1", "a\r=1", "-1", "NA", "$5<"]
    table = pd.DataFrame({"=head": labels, "level": pd.Categorical(labels), "x": -1 / 3, "gap": np.nan})
    output.write_table(table, tmp_path / "a.csv")
    back = pd.read_csv(tmp_path / "a.csv", keep_default_na=False, float_precision="round_trip")
    expected = ["'=1+1", "'+x", "'-drug vs +drug", "'@a", "' =1", "a =1", "-1", "NA", "$5<"]
    assert list(back["'=head"]) == list(back["level"]) == expected
    assert (set(back["x"]), set(back["gap"])) == ({-1 / 3}, {"NA"})
    assert list(table["=head"]) == labels


@pytest.mark.parametrize("name", ["a.tsv", "a.csv"])
def test_table_is_the_one_that_pandas_writes(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ruv_sc._cli.table_text._ROWS_AT_ONCE", 3)
    labels = ["a,b", "a\tb", 'say "x"', "two\nlines", "é", "", None, "plain"]
    numbers = np.array([1e-5, 1e16, 1 / 3, 5e-324, 2, np.inf, np.nan, 1 / 3])
    table = pd.DataFrame({"a,\tb": labels, "x": numbers, "y": numbers.astype("f4"), "n": 7, "flag": numbers > 1})
    output.write_table(table, tmp_path / name)
    expected = table.to_csv(sep=output.separator(Path(name)), index=False, na_rep="NA", lineterminator="\n")
    assert (tmp_path / name).read_bytes() == expected.encode()


def test_numbers_of_every_size_keep_their_digits(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=5000) * 10.0 ** rng.integers(-8, 19, 5000)})
    table["whole"] = table["x"].round()
    output.write_table(table, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == table.to_csv(index=False, lineterminator="\n")


def test_odd_levels_through_the_command(adata, run):
    run(FIT + "--design dose --reference=-drug")
    assert set(pd.read_csv("out.tsv", sep="\t")["contrast"]) == {"$5< vs -drug", "'=1+1 vs -drug"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--design grop", "no column 'grop' in the sample sheet. Did you mean 'group'"),
        ("--design \"~ I(open('made', 'w')) + group\"", "Formulas run no Python"),
        ("--design \"~ {__import__('os').mkdir('made')} + group\"", "Formulas run no Python"),
        ("--design ~ age + group", "Put a formula in quotes"),
        ("--reference c", "'c' is not a level of 'group'"),
        ("--n-factors 500", "--n-factors"),
        ("--n-factors two", "give a whole number"),
        ("--level 95", "--level must be"),
        ("--seed -1", "--seed"),
        ("--n-draws 10", "--n-draws does not apply to ruv4, only to ruvb"),
        ("--min-cells 3", "only with --pseudobulk"),
        ("--weighted-contrast x a b", "an equals sign and a number"),
        ("--method ruv5", "invalid choice"),
        ("--controls control.txt", "Did you mean 'controls.txt'"),
        ("--controls sheet.tsv", "None of the"),
        ("--controls ercc", "ERCC"),
        ("--samples nothing.csv", "There is no file nothing.csv"),
        ("--sample-column id", "--sample-column id is not a column"),
        ("--out counts.csv", "would write over the input"),
        ("--out controls.txt", "would write over the input"),
        ("--out link.tsv", "would write over the input"),
        ("--out hard.tsv", "would write over the input"),
        ("--out out.xlsx", "End its name in .tsv or .csv"),
        ("--out .", "is a folder"),
        ("--out counts.csv/out.tsv", "Cannot write --out"),
        ("--h5ad out.tsv", "both name"),
        ("--plots out.tsv", "folder of another output"),
    ],
)
def test_bad_input_gives_one_line_and_changes_nothing(adata, run, change, message):
    Path("link.tsv").symlink_to("sheet.tsv")
    Path("hard.tsv").hardlink_to("sheet.tsv")
    before = files()
    (line,) = run(f"{FIT} --quiet {change}", 2).err.splitlines()
    assert line.startswith("ruv-sc: error: ")
    assert message in line
    assert files() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("counts.csv", "needs --samples"),
        ("counts.csv --samples sheet.tsv", "needs negative control genes"),
        ("broken.h5ad", "Cannot read broken.h5ad as an AnnData"),
        ("broken.h5ad --samples sheet.tsv", "--samples is for tables"),
        ("count.csv", "Did you mean 'counts.csv'"),
    ],
)
def test_missing_pieces(adata, run, command, message):
    Path("broken.h5ad").write_text("no")
    assert message in run(f"fit {command} --design group --out out.tsv", 2).err


def test_outputs_are_checked_before_anything_is_read(adata, run):
    Path("counts.csv").write_text("")
    assert "End its name" in run(FIT + "--out out.doc", 2).err


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (OSError(28, "No space left on device"), 1),
        (KeyboardInterrupt(), 130),
        pytest.param(signal.SIGTERM, 128 + signal.SIGTERM, id="SIGTERM"),
    ],
)
def test_failed_write_leaves_the_old_files(adata, run, monkeypatch, stop, status):
    def fail(table, separator):
        yield "half"
        if stop is signal.SIGTERM:
            signal.raise_signal(stop)
        raise stop

    Path("out.tsv").write_text("old")
    Path("out.h5ad").write_text("old")
    before = files()
    monkeypatch.setattr(output, "pieces", fail)
    run(FIT + "--h5ad out.h5ad", status)
    assert files() == before


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Name it with layer=, or pass transform='none'.", "Name it with --layer, or pass --transform none."),
        ("Set n_factors=3, or moderate=False.", "Set --n-factors 3, or --moderate no."),
        ("Sum with ruv_sc.pp.pseudobulk, or use tl.ols.", "Sum with --pseudobulk, or use --method ols."),
        ('Give decimal="," or lower min_cells.', 'Give --decimal "," or lower --min-cells.'),
        ("The gene's 'n_factors=' in n_draws/mask_var.csv", "The gene's 'n_factors=' in n_draws/mask_var.csv"),
        ("Each sample must have a level.", "Each sample must have a level."),
    ],
)
def test_messages_name_options(python, shell):
    assert for_command_line(python, Namespace()) == shell


@pytest.mark.parametrize(
    ("arguments", "text"), [("--version", f"ruv-sc {ruv_sc.__version__}"), ("fit --help", "--pseudobulk COLUMN")]
)
def test_help_and_version_import_nothing_heavy(arguments, text):
    command = [sys.executable, "-X", "importtime", "-m", "ruv_sc", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert text in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "anndata"}


def test_public_data(tmp_path, monkeypatch, run):
    data = shared("data")
    monkeypatch.chdir(tmp_path)
    run(
        f"fit {shared('data/tool_outputs/htseq_old')} --samples {data}/yeast48/samples.tsv --design genotype "
        "--reference WT --method ols --out yeast.tsv"
    )
    assert pd.read_csv("yeast.tsv", sep="\t", index_col=0).loc["YOR290C", "log_fc"] < -4  # SNF2, the deleted gene
    run(
        f"fit {shared('data/zebrafish/counts.tsv.gz')} --samples {data}/zebrafish/samples.tsv --design condition "
        "--controls ercc --filter-expressed --method ruv2 --n-factors 1 --out fish.tsv"
    )
    table = pd.read_csv("fish.tsv", sep="\t")
    assert len(table) == 32561
    assert set(table.loc[table["is_control"], "variable"].str[:5]) == {"ERCC-"}
