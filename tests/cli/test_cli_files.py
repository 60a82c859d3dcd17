"""What the command reads besides tables, and how it writes on machines that are not at their best."""

import inspect
import os
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ruv_sc
from ruv_sc._cli import loading, main
from ruv_sc._cli.parser import METHODS, build_parser
from ruv_sc._runtime.writing import atomic

pytestmark = pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning", "ignore:.*[Zz]arr")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's locales, limits and devices")


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson(np.geomspace(5, 500, 40), (60, 40))
    donors = np.repeat(np.arange(6), 10)
    obs = pd.DataFrame({"donor": [f"d{i}" for i in donors], "group": np.where(donors < 3, "a", "b")})
    adata = ad.AnnData(counts, obs.set_axis([f"c{i}" for i in range(60)]))
    with ad.settings.override(allow_write_nullable_strings=True):
        yield adata


@pytest.fixture
def fit(capsys):
    def fit(*arguments, status=0):
        code = main(["fit", "--design", "group", "--method", "ols", "--out", "out.tsv", *map(str, arguments)])
        said = capsys.readouterr().err
        assert code == status, said
        return said

    return fit


def save(adata, name):
    (adata.write_zarr if name.endswith("zarr") else adata.write_h5ad)(name)


def assert_fit(adata, *saved):
    ruv_sc.tl.ols(adata, "group")
    for table in (pd.read_csv("out.tsv", sep="\t"), *(ruv_sc.get.results(ad.read_h5ad(name)) for name in saved)):
        np.testing.assert_allclose(table["stat"], ruv_sc.get.results(adata)["stat"], rtol=1e-10)


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("name", ["in.h5ad", "in.zarr"])
@pytest.mark.parametrize("where", ["sum", "raw"])
def test_counts_outside_x(adata, fit, where, name, summed):
    if where == "raw":
        stored = ad.AnnData(sparse.csr_matrix(np.log1p(adata.X)), adata.obs)
        stored.raw = ad.AnnData(sparse.csr_matrix(adata.X), adata.obs)
    else:
        stored = ad.AnnData(None, adata.obs, adata.var, layers={"sum": adata.X})
    save(stored, name)
    flags = ["--pseudobulk", "donor"] * summed
    assert ("--layer raw" if where == "raw" else "'sum'") in fit(name, *flags, status=0 if where == "raw" else 2)
    fit(name, *flags, "--layer", where, "--h5ad", "out.h5ad")
    assert_fit(ruv_sc.pp.pseudobulk(adata, sample="donor") if summed else adata, "out.h5ad")
    if not summed:
        saved = ad.read_h5ad("out.h5ad")
        np.testing.assert_array_equal(saved.raw.X.toarray() if where == "raw" else saved.layers["sum"], adata.X)


def test_cells_that_are_summed_stay_on_disk(adata):
    large = np.ones((60, 20_000))
    ad.AnnData(large, adata.obs, layers={"counts": large}, obsm={"embedding": large}).write_h5ad("in.h5ad")
    arguments = build_parser().parse_args(["fit", "in.h5ad", "--design=group", "--pseudobulk=donor", "--out=-"])
    tracemalloc.start()
    try:
        with loading.load(arguments) as cells:
            assert cells.layers["counts"].shape == large.shape
            assert tracemalloc.get_traced_memory()[1] < large.nbytes
    finally:
        tracemalloc.stop()


def test_anndata_is_told_by_its_content(adata, fit):
    adata.write_h5ad("in.h5ad")
    fit(Path("in.h5ad").rename("in.h5"))
    assert_fit(adata)


@pytest.mark.parametrize("sheet", [[], ["--samples", "sheet.csv"]])
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5mu", ["obs", "var", "mod/atac", "mod/rna"], r"MuData, with the modalities 'atac', 'rna'.*\['rna'\]"),
        ("a.h5ad", ["obs", "var", "mod/rna"], "is a MuData"),
        ("a.h5", ["matrix/barcodes"], "Cell Ranger.*read_10x_h5.*--pseudobulk"),
        ("a.loom", ["row_attrs", "col_attrs"], "a loom file"),
        ("a.h5seurat", ["assays"], "a Seurat object"),
        ("a.mtx", b"%%MatrixMarket matrix", "Matrix Market"),
        ("a.rds", b"X\n\x00\x00\x00\x03", "an R object"),
        ("runs/s1/outs/filtered_feature_bc_matrix/matrix.mtx.gz", b"", "Cell Ranger.*read_10x_mtx"),
    ],
)
def test_other_formats_are_named(adata, fit, name, content, message, sheet):
    Path("sheet.csv").write_text("sample,group\ns1,a\n")
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        Path(name).write_bytes(content)
    else:
        with h5py.File(name, "w") as file:
            for group in content:
                file.create_group(group)
    assert re.search(message, fit(Path(name).parts[0], *sheet, status=2))


@pytest.mark.parametrize("column", ["mg/kg", ".", "_index"])
def test_any_heading_can_be_saved(adata, fit, column):
    adata.to_df().T.to_csv("counts.csv")
    adata.obs.assign(**{column: 1, "mg|kg": 2}).to_csv("sheet.csv")
    assert repr(column) in fit("counts.csv", "--samples", "sheet.csv", "--h5ad", "out.h5ad")
    assert ad.read_h5ad("out.h5ad").obs.iloc[0].tolist() == ["d0", "a", 1, 2]
    assert ad.read_h5ad("out.h5ad").obs.columns[-1] == "mg|kg"
    assert_fit(adata, "out.h5ad")


def process(*arguments, **options):
    command = [sys.executable, "-m", "ruv_sc", "fit", "--method", "ols", "--quiet", *arguments]
    return subprocess.run(command, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options})


def undecoded(name, encoding="utf-8"):
    """An argument as Python gets it in an ASCII locale."""
    return name.encode(encoding).decode("ascii", "surrogateescape")


@on_linux
@pytest.mark.parametrize("command", ["fit", "run"])
@pytest.mark.parametrize(
    "controls",
    [
        [undecoded("kö.txt")],
        [undecoded("kö.txt", "latin-1")],
        [undecoded("bücher.xlsx::Kö")],
        [undecoded("kö")],
        ["russian.txt", "--encoding", "cp1251"],
    ],
    ids=["file", "file that is not UTF-8", "sheet", "column", "code page"],
)
def test_both_commands_take_the_same_controls(adata, command, controls):
    adata = adata[25:35].copy()
    adata.var_names, adata.var["kö"] = [f"g{i}" for i in range(40)], np.arange(40) >= 20
    save(adata, "in.h5ad")
    genes = pd.Series(adata.var_names[20:], name="gene")
    for encoding in ("utf-8", "latin-1"):
        Path(undecoded("kö.txt", encoding)).write_text("\n".join(genes))
    Path("russian.txt").write_text("\n".join(["Контрольные гены", *genes]), "cp1251")
    genes.to_excel(undecoded("bücher.xlsx"), sheet_name="Kö", index=False)
    out = ["--out", "out"] if command == "run" else ["--out", "out.tsv", "--h5ad", "out/results.h5ad"]
    named = ["--weighted-contrast", undecoded("ö", "latin-1"), "a=1", "b=-1"]
    assert (
        main([command, "in.h5ad", "--design", "group", "--method", "ols", *named, *out, "--controls", *controls]) == 0
    )
    table = ruv_sc.get.results(ad.read_h5ad("out/results.h5ad"))
    assert set(table["variable"][table["is_control"]]) == set(genes)
    assert set(table["contrast"]) == {r"\xf6"}


def test_the_column_of_names_is_not_said_to_be_absent(adata, fit):
    adata.to_df().T.to_csv("counts.csv")
    adata.obs.rename_axis("library").to_csv("sheet.csv")
    said = fit("counts.csv", "--samples", "sheet.csv", "--pseudobulk", "library", status=2)
    assert "'library' holds the names of the rows of the sample sheet" in said


@on_linux
def test_names_in_an_ascii_locale(adata):
    Path("counts").mkdir()
    names = [f"Jörg{i}" for i in range(6)]
    for name, counts in zip(names, adata.X, strict=False):
        pd.Series(counts).add_prefix("g").to_csv(os.fsdecode(f"counts/{name}.txt".encode()), header=False)
    pd.DataFrame({"sample": names, "größe": ["groß", "ünter"] * 3}).to_csv("sheet.csv", index=False)
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    flags = "counts --samples sheet.csv --design größe --reference ünter --out -".encode().split()
    done = process(*flags, env=os.environ | locale)
    assert done.stdout.decode().count("groß vs ünter") == 40, done.stderr


@on_linux
@pytest.mark.parametrize(
    ("flags", "place", "unbuffered"),
    [
        ("--out out.tsv --h5ad out.h5ad", "out.h5ad", ""),
        ("--out -", "the table to standard output", "1"),
        pytest.param("--out -", "the table to standard output", "", marks=pytest.mark.slow),
    ],
)
def test_full_disk_gives_one_line(adata, flags, place, unbuffered):
    import resource

    adata[::10].copy().write_h5ad("in.h5ad")
    with Path("log").open("wb") as log:
        done = process(
            *f"in.h5ad --design group {flags}".split(),
            stdout=log,
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONUNBUFFERED": unbuffered},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        )
    (line,) = done.stderr.decode().splitlines()
    assert (done.returncode, line.split(": ")[2]) == (1, f"Cannot write {place}")
    assert sorted(path.name for path in Path().iterdir()) == ["in.h5ad", "log"]


@pytest.mark.parametrize("command", ["fit", "run"])
def test_help_gives_the_defaults_that_are_used(command):
    functions = [getattr(ruv_sc.tl, name) for name in METHODS] + [ruv_sc.pp.pseudobulk, ruv_sc.pp.filter_expressed]
    functions = functions if command == "fit" else [ruv_sc.run, ruv_sc.pp.pseudobulk]
    (commands,) = build_parser()._subparsers._group_actions
    compared = set()
    for option in commands.choices[command]._actions:
        if shown := re.search(r"\(default: ([\w.]+)", option.help or ""):
            # The filter tells only counts from intensities, so its default for the scale is not the fit's.
            own = [f for f in functions if (option.dest, f) != ("transform", ruv_sc.pp.filter_expressed)]
            found = (inspect.signature(function).parameters.get(option.dest) for function in own)
            used = {argument.default for argument in found if argument} - {None}
            if used and option.dest != "controls":
                assert {"yes" if value is True else str(value) for value in used} == {shown[1]}, option.dest
                compared.add(option.dest)
    assert compared >= {"min_cells", "min_count", "rng"}


def test_a_failed_write_names_the_file_that_was_asked_for(tmp_path):
    path = tmp_path / "report.html"
    with pytest.raises(OSError, match=re.escape(f"Cannot write {path}: No")), atomic(path) as outer, atomic(outer):
        raise OSError(28, "No space left on device")


def test_a_name_may_start_with_a_tilde(adata, fit):
    adata.to_df().T.to_csv("./~counts.csv")
    adata.obs.to_csv("./~sheet.csv")
    fit("~counts.csv", "--samples", "~sheet.csv", "--h5ad", "~out.h5ad")
    assert_fit(adata, "./~out.h5ad")


def test_a_long_text_is_no_file_of_controls(adata, fit):
    save(adata, "in.h5ad")
    assert "is not a file" in fit("in.h5ad", "--controls", "ACTB," * 100, status=2)


def test_a_refusal_of_run_comes_with_the_warnings_before_it(adata, capsys):
    save(adata[25:35].copy(), "in.h5ad")
    Path("controls.txt").write_text("39\nACTB\nGAPDH")
    assert main(["run", "in.h5ad", "--design=group", "--reference=c", "--controls=controls.txt", "--out=out"]) == 2
    assert "1 of the 3 controls" in capsys.readouterr().err
