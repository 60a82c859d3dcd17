import os
import signal
import subprocess
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path

import anndata as ad
import numpy as np
import openpyxl
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._cli import loading, main
from ruv_sc._cli.messages import for_command_line
from ruv_sc._cli.parser import build_parser
from ruv_sc._cli.workbook import sheet_name

from helpers import quiet, small

TABLES = ["run", "counts.tsv", "--samples", "samples.csv", "--design", "group", "--out", "out"]


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = small(n_genes=300)
    counts = adata.to_df().T
    counts.insert(0, "gene_name", "S" + adata.var_names)
    counts.to_csv("counts.tsv", sep="\t", index_label="gene_id")
    adata.obs.to_csv("samples.csv")
    return adata


def assert_written(expected, tmp_path):
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"report.html", "results.h5ad", "results.tsv"}
    table = pd.read_csv("out/results.tsv", sep="\t")
    for found in (table, ruv_sc.get.results(ad.read_h5ad("out/results.h5ad"), "de")):
        pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    return table


def test_from_tables(adata, tmp_path, capsys):
    assert main([*TABLES, "--reference", "b"]) == 0
    said = capsys.readouterr()
    assert said.out == ""
    warning, *summary = said.err.splitlines()
    assert "'sample_09' lies far" in warning
    assert len(summary) <= 8
    with quiet():
        expected = ruv_sc.get.results(ruv_sc.run(adata, "group", reference="b", controls=False), "de")
    table = assert_written(expected, tmp_path)
    assert (table["gene_name"] == "S" + table["variable"]).all()
    assert f"{(table['adj_p_value'] < 0.05).sum()} of 300 genes differ" in said.err


def test_from_cells_whose_counts_are_in_raw(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cells, design = ruv_sc.datasets.simulated_cells(), "~ condition + (1|donor)"
    with quiet():
        out = ruv_sc.run(cells, design, sample=["donor", "condition"], groupby="cell_type", controls=False)
    cells.raw, cells.X = cells.copy(), cells.X.log1p()
    cells[:, :50].write_h5ad("cells.h5ad")
    command = ["run", "cells.h5ad", "--groupby", "cell_type", "--design", design, "--controls", "none", "--out", "out"]
    assert main(command) == 2
    assert "--sample donor" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "--sample", "donor", "--sample", "condition", "--quiet"]) == 0
    assert_written(ruv_sc.get.results(out, "de"), tmp_path)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--out", "results.tsv"], "must name a folder"),
        (["--out", "samples.csv"], "must name a folder"),
        (["--min-cells", "3"], "Give --sample"),
        (["--sample", "batch", "--no-sum"], "Give one of them"),
        (["--controls", "nowhere.txt"], "nowhere.txt"),
        (["--method", "ols", "--borrow", "yes"], "--borrow applies only to --method ruv_adaptive"),
    ],
)
def test_refusals(adata, more, message, capsys):
    assert main([*TABLES, *more]) == 2
    assert message in capsys.readouterr().err


def test_it_starts_without_the_heavy_libraries(adata):
    heavy = {"numba", "matplotlib", "scanpy", "sklearn", "plotly"}
    code = f"import sys, ruv_sc._cli as c; print(c.main({TABLES}), sorted({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "0 []\n", done.stderr


def test_its_advice_names_only_options_that_it_has():
    advice = "Look at pl.controls, sum with pp.pseudobulk(sample='a'), and set min_count=5 or n_factors=2."
    assert for_command_line(advice, Namespace(command="run")) == (
        "Look at the report, sum with --sample, and set --min-count 5 or ruv-sc fit --n-factors 2."
    )


@pytest.mark.parametrize("failing", ["write_h5ad", "write_table"])
def test_no_file_takes_its_place_unless_all_are_written(failing, adata, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    assert main(TABLES) == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    monkeypatch.setattr(f"ruv_sc._cli.run_command.{failing}", fail)
    assert main([*TABLES, "--reference", "b"]) != 0
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.fixture
def interruptible():
    """A shell starts a job in the background with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop", ["failure", signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize(("owner", "step"), [(os, "fsync"), (Path, "replace")])
@pytest.mark.parametrize("command", ["run", "fit"])
def test_the_folder_holds_one_run_wherever_writing_stops(command, owner, step, stop, adata, monkeypatch):
    arguments = [command, *TABLES[1:], "--method", "ols", "--quiet"]
    if command == "fit":
        arguments += ["--out", "out/results.tsv", "--h5ad", "out/results.h5ad"]
    assert main(arguments) == 0
    fitted = ad.read_h5ad("out/results.h5ad")  # only the writing is repeated, since the rest is slow
    monkeypatch.setattr(ruv_sc, "run", lambda *_, **__: fitted)
    monkeypatch.setattr(ruv_sc, "report", lambda _, path: path.write_text("page"))
    paths, real = sorted(Path("out").iterdir()), getattr(owner, step)

    def stopping(*args):
        if next(calls) == stop_at:
            if stop == "failure":
                raise OSError(28, "No space left on device")
            signal.raise_signal(stop)
        return real(*args)

    for stop_at in count():
        calls = count()
        for path in paths:
            path.write_bytes(b"earlier")
        with monkeypatch.context() as patch:
            patch.setattr(owner, step, stopping)
            try:
                status = main(arguments)
            except SystemExit as error:
                status = error.code
        assert sorted(Path("out").iterdir()) == paths
        [kept] = {path.read_bytes() == b"earlier" for path in paths}
        if next(calls) <= stop_at:
            break
        assert status == (1 if stop == "failure" else 128 + stop)
        assert kept or stop != "failure"
    assert (status, kept) == (0, False)
    assert stop_at >= len(paths)


def test_each_repeated_term_is_tested_or_refused(adata, capsys):
    adata.obs["site"] = ["x", "y"] * 6
    adata.obs.to_csv("samples.csv")
    both = [*TABLES[1:4], "--design", "~ site + group", "--term", "site", "--term", "group", "--method", "ols"]
    assert main(["run", *both, "--out", "out", "--reference", "y", "--reference", "b"]) == 0
    table = pd.read_csv("out/results.tsv", sep="\t")
    assert set(zip(table["term"], table["contrast"], strict=True)) == {("site", "x vs y"), ("group", "a vs b")}
    assert main(["fit", *both, "--out", "fit.tsv"]) == 2
    assert "ruv-sc run, which tests several" in capsys.readouterr().err


def test_an_overruled_option_is_told(adata, capsys):
    assert main([*TABLES, "--method", "ruv4", "--method", "ols", "--seed", "1", "--seed", "1", "--quiet"]) == 0
    [line] = [line for line in capsys.readouterr().err.splitlines() if "more than once" in line]
    assert "--method was given more than once, and only its last value, 'ols'," in line


def test_the_threshold_holds_in_the_table_the_report_and_the_summary(adata, capsys):
    assert main([*TABLES, "--min-log-fc", "0.4"]) == 0
    out, table = ad.read_h5ad("out/results.h5ad"), pd.read_csv("out/results.tsv", sep="\t")
    pd.testing.assert_series_equal(table["p_value"], ruv_sc.get.results(out, min_log_fc=0.4)["p_value"])
    called = (table["adj_p_value"] < 0.05).sum()
    assert 0 < called < (ruv_sc.get.results(out)["adj_p_value"] < 0.05).sum()
    assert f"{called} of 300 genes differ" in capsys.readouterr().err
    assert f"{called} of 300 genes differ" in Path("out/report.html").read_text("utf-8")


def test_the_workbook_has_a_sheet_for_each_comparison_and_keeps_text(adata):
    names = ["MARCH1", "=A1", "#N/A", "1-Sep", "007"]
    adata.var_names = [*names, *adata.var_names[len(names) :]]
    adata.X[:, : len(names)] += 100
    adata.obs["dose"] = [f"a[1]/{'long ' * 8}{i % 3}" for i in range(adata.n_obs)]
    adata.write_h5ad("in.h5ad")
    command = ["run", "in.h5ad", "--design", "dose", "--controls", "none", "--out", "out", "--quiet"]
    assert main([*command, "--xlsx"]) == 0
    book, table = openpyxl.load_workbook("out/results.xlsx"), ruv_sc.get.results(ad.read_h5ad("out/results.h5ad"))
    assert book.sheetnames == ["any change", "a 1 long long long long long lo", "a 1 long long long long lon (2)"]
    for sheet, (_, expected) in zip(book.worksheets[1:], table.groupby("contrast"), strict=True):
        assert {cell.data_type for cell in sheet["A"]} == {"s"}
        header, *rows = sheet.values
        found = pd.DataFrame(rows, columns=header)
        assert set(names) < set(found["variable"])
        pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), check_dtype=False)

    # A later run takes the workbook away, unless the user has worked in it.
    assert main(command) == 0
    assert not Path("out/results.xlsx").exists()
    book.save("out/results.xlsx")
    assert main(command) == 0
    assert Path("out/results.xlsx").exists()


@pytest.mark.parametrize("label", ["History", "'a'", "", "[]", "\x01", "A", "😀" * 40])
def test_sheet_names_are_valid(label):
    name = sheet_name(label, ["a"])
    assert 0 < len(name.encode("utf-16-le")) <= 62
    assert name.lower() not in ("a", "history")
    assert name.isprintable()
    assert not set(name) & set("'[]")


def test_leftovers_of_a_killed_run_are_cleared_and_those_of_a_running_one_stay(adata):
    code = "from pathlib import Path; from ruv_sc._runtime.writing import atomic\n"
    code += "with atomic(Path('out/other.tsv')) as path: path.write_text('half'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert main(TABLES) == 0
        assert [path.read_text() for path in Path("out").glob(".*/*")] == ["half"]
        writer.kill()
    assert main(TABLES) == 0
    assert not list(Path("out").glob(".*"))


def test_the_memory_check_covers_the_files_and_its_advice_works(adata, monkeypatch, capsys):
    wide = ad.AnnData(np.c_[adata.X, np.zeros((adata.n_obs, 200_000), int)], adata.obs)
    wide.write_h5ad("wide.h5ad")
    monkeypatch.setattr("ruv_sc._runtime.memory.available_memory", lambda: 150e6)
    with quiet():
        ruv_sc.run(wide, "group", quiet=True)
    assert main(["run", "wide.h5ad", "--design", "group", "--out", "out"]) == 2
    assert "take the 200,000 genes that are too rarely counted out" in capsys.readouterr().err
    wide[:, :300].copy().write_h5ad("wide.h5ad")
    assert main(["run", "wide.h5ad", "--design", "group", "--out", "out"]) == 0


def test_gene_sets_get_a_table_that_goes_with_its_run(adata, capsys):
    Path("sets.gmt").write_text(
        "".join(f"set {i}\t\t" + "\t".join("S" + adata.var_names[i::9]) + "\n" for i in range(9))
    )
    assert main([*TABLES, "--gene-sets", "sets.gmt"]) == 0
    expected = ruv_sc.get.gene_sets(ad.read_h5ad("out/results.h5ad"), "sets.gmt").drop(columns="group")
    found = pd.read_csv("out/gene_sets.tsv", sep="\t").drop(columns="group")
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert main(TABLES) == 0
    assert not Path("out/gene_sets.tsv").exists()
    assert main([*TABLES, "--gene-sets", "missing.gmt"]) == 2
    assert "missing.gmt" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--contrast", "(b + c)/2 - a", "--contrast", "b", "a", "in.h5ad"], ["(b + c)/2 - a", ("b", "a")]),
        (["in.h5ad", "--contrast=-a+b", "--contrast", "-1", "0"], ["-a+b", ("-1", "0")]),
        (["in.h5ad", "--contrast", "-a + b", "-q"], ["-a + b"]),
    ],
)
def test_a_contrast_is_a_pair_or_an_expression(words, expected):
    arguments = build_parser().parse_args(["run", *words, "--design", "dose", "--out", "out"])
    assert (arguments.counts, loading.contrasts(arguments)) == (["in.h5ad"], {"contrasts": expected})
