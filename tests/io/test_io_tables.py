"""A count table and a sample sheet, in the forms that people save them."""

import gzip

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from ruv_sc import DataWarning, InputError
from ruv_sc.io import read_counts

from helpers import gives
from shared_data import bulk, shared

COUNTS = "gene,007,b,c\nACTB,1200,2.5,3\nNA,0,5,6\nNone,7,8,12345.25\nGé,1,0,2\n"
SHEET = "sample,group,age\n007,NA,30.5\nb,traité,41\nc,None,52\n"
TWO = "sample\nb\nc\n"
X = [[1200, 0, 7, 1], [2.5, 5, 8, 0], [3, 6, 12345.25, 2]]


@pytest.fixture
def read(read_texts):
    return lambda counts=COUNTS, sheet=SHEET, **options: read_texts(counts, sheet, **options)


def assert_clean(adata):
    assert list(adata.obs_names) == ["007", "b", "c"]
    assert list(adata.var_names) == ["ACTB", "NA", "None", "Gé"]
    np.testing.assert_array_equal(adata.X, X)
    assert adata.obs.to_dict("list") == {"group": ["NA", "traité", "None"], "age": [30.5, 41, 52]}


def workbook(path, **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([float(c) if c[:1].isdigit() and c != "007" else c or None for c in line.split(",")])
    book.save(path)
    return path


FORMS = {
    "clean": lambda t: t,
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", "  "),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "cp1252": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "separate accents": lambda t: t.replace("é", "e\u0301"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "thousands": lambda t: t.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("12345", "12 345"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n,,\n  \n"),
    "title": lambda t: "My experiment, May\n\n" + t,
    "export details": lambda t: "Exported by,me\nRows,4\n" + t,
    "comments": lambda t: "# made by a, b, c, d, e\n" + t,
    "sep line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "stray spaces": lambda t: t.replace(",", " , ").replace("\n", "\xa0\n"),
    "quoted": lambda t: "".join('"' + line.replace(",", '","') + '"\n' for line in t.splitlines()),
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "R's missing corner": lambda t: t.partition(",")[2].replace(",", "\t"),
    "R's empty corner": lambda t: '"",' + t.partition(",")[2],
    "columns reversed": lambda t: "".join(",".join(line.split(",")[::-1]) + "\n" for line in t.splitlines()),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(read, form):
    assert_clean(read(FORMS[form](COUNTS), FORMS[form](SHEET))[["007", "b", "c"]])


def test_result_survives_saving(read, tmp_path):
    read().write_h5ad(tmp_path / "a.h5ad")
    assert_clean(ad.read_h5ad(tmp_path / "a.h5ad"))


def test_workbooks(tmp_path):
    counts = workbook(tmp_path / "c.xlsx", Notes="Read me", Counts="Title\n\n" + COUNTS)
    both = workbook(tmp_path / "both.xlsx", Counts=COUNTS, Samples=SHEET)
    assert_clean(read_counts(counts, f"{both}::Samples"))
    with pytest.warns(DataWarning, match="Read the sheet 'Counts'.*::Samples"):
        assert_clean(read_counts(both, f"{both}::Samples"))
    with pytest.raises(InputError, match="Did you mean 'Samples'"):
        read_counts(counts, f"{both}::sample")


def test_stored_number_is_never_read_as_thousands(tmp_path):
    adata = read_counts(workbook(tmp_path / "c.xlsx", A="gene,a,b\nx,1.234,5\ny,7,8"), pd.DataFrame({"id": ["a", "b"]}))
    assert adata.X[0, 0] == 1.234


def test_data_frames_keep_their_types_and_are_unchanged():
    counts = pd.DataFrame({"a": [1 / 3, 1.234], "b": [2e-20, 4.0]}, index=["x", "y"])
    sheet = pd.DataFrame({"dose": pd.Categorical([10, 5, 1], [10, 5, 1])}, index=["b", "z", "a"])
    before = counts.copy(), sheet.copy()
    for table in (counts, counts.T, counts.reset_index()):
        with gives("samples-without-counts") as given:
            adata = read_counts(table, sheet)
        assert given["samples-without-counts"].values["samples"] == ["z"]
        np.testing.assert_array_equal(adata.X, counts.T)
        assert list(adata.obs["dose"]) == [1, 10]
        assert adata.obs["dose"].cat.categories[0] == 10
    assert counts.equals(before[0])
    assert sheet.equals(before[1])


def test_row_numbers_left_by_a_filter_are_ignored():
    counts = pd.DataFrame({"gene": ["x", "y"], "a": [1, 2], "b": [3, 4]}, index=[3, 8])
    adata = read_counts(counts, pd.DataFrame({"sample": ["a", "b"], "dose": [1, 2]}, index=[5, 2]))
    assert (list(adata.var_names), list(adata.obs), list(adata.var)) == (["x", "y"], ["dose"], [])


def test_sheet_is_matched_by_name(read):
    with gives("samples-without-counts") as given:
        assert_clean(read(sheet="sample,group,age\nzz,other,unknown\n c ,None,52\n007,NA,30.5\n7,x,1\nb,traité,41\n"))
    assert given["samples-without-counts"].values["samples"] == ["zz", "7"]


def test_padded_r_header(read):
    assert_clean(read(COUNTS.replace("gene,007,b,c", "007,b,c,")))
    with pytest.raises(InputError, match="one column to the left"):
        read(sheet=SHEET.replace("sample,group,age", "group,age,"))


def test_genes_in_columns(read):
    turned = "".join(",".join(row) + "\n" for row in zip(*(x.split(",") for x in COUNTS.splitlines()), strict=True))
    assert_clean(read(turned))
    with gives("covariates-in-counts") as given:
        adata = read("id,age,x,y\n007,30.5,1,2\nb,41,3,4\nc,52,5,6\n")
    assert given["covariates-in-counts"].values["columns"][0] == "age"
    assert adata.X.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert list(read("id,KRAS,y\nb,30,4\nc,50,6\n", "id,KRAS\nb,0\nc,1\n").var_names) == ["KRAS", "y"]


def test_ambiguous_orientation(read):
    square = ",b,c\nb,1,2\nc,3,4\n"
    with pytest.raises(InputError, match=r"ambiguous.*genes_in="):
        read(square, TWO)
    assert read(square, TWO, genes_in="rows").X.tolist() == [[1, 3], [2, 4]]
    assert read(square, TWO, genes_in="columns").X.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("corner", ["gene,", ",", "", "Title\nentrez,"])
def test_numeric_names_on_both_sides(read, corner):
    adata = read(corner + "2,1\n1,10,20\n100,30,40\n2,50,60\n", "sample,group\n1,a\n2,b\n")
    assert (list(adata.var_names), list(adata.obs["group"])) == (["1", "100", "2"], ["b", "a"])
    assert adata.X.tolist() == [[10, 30, 50], [20, 40, 60]]


def test_r_row_numbers_are_not_genes(read):
    adata = read('"","symbol","b","c"\n"1","x",1,2\n"2","y",3,4\n', TWO)
    assert (list(adata.var_names), adata.var.shape[1], adata.X.tolist()) == (["x", "y"], 0, [[1, 3], [2, 4]])


def test_annotation_goes_to_var(read):
    adata = read(
        "Geneid\tChr\tStart\tLength\t/x/b.sorted.bam\t/x/c.bam\nx\t1;1\t5;9\t70\t1\t2\ny\t2\t7\t80\t3\t4\n", TWO
    )
    assert adata.var.to_dict("list") == {"Chr": ["1;1", "2"], "Start": ["5;9", "7"], "Length": [70, 80]}
    assert (list(adata.obs_names), adata.X.tolist(), adata.X.dtype) == (["b", "c"], [[1, 3], [2, 4]], np.int64)


@pytest.mark.parametrize("top", ["#1.2\n2\t2\nName\tDesc\tb\tc\n", "#1.3\n2\t2\t1\t1\nid\tDesc\tb\tc\nage\tna\t9\t9\n"])
def test_gct(read, top):
    adata = read(top + "x\tX\t1\t2\ny\tY\t3\t4\n", TWO)
    assert (list(adata.var["Desc"]), adata.X.tolist()) == (["X", "Y"], [[1, 3], [2, 4]])


def test_summary_and_total_rows_are_not_genes(read):
    assert_clean(read(COUNTS + "__no_feature,1,1,1\nno_feature,1,1,1\nN_unmapped,1,1,1\n"))
    with gives("total-row") as given:
        assert_clean(read(COUNTS + "Total,1208,15.5,12356.25\n"))
    assert given["total-row"].values["names"] == ["Total"]


@pytest.mark.parametrize("name", ["2-Sep", "Mar-01", "2024-03-01", "01/03/2024", "1. Mär", "45352"])
def test_dates_among_gene_names(read, name):
    with gives("genes-like-dates") as given:
        read(COUNTS + "".join(f"{gene},1,2,3\n" for gene in (name, "SEPT2", "Oct-4", "sep-1", "MARCH1", "DEC1", "a")))
    assert given["genes-like-dates"].values["names"] == [name]


def test_repeated_genes_are_kept(read):
    with gives("genes-repeated-in-file") as given:
        assert read(COUNTS + "ACTB,1,2,3\n").X[0].tolist() == [1200, 0, 7, 1, 1]
    assert given["genes-repeated-in-file"].values["names"] == ["ACTB"]


def test_column_types(read):
    obs = read(sheet="sample,donor,dose,n,sex\n007,01,NA,1,\nb,1,2.5,2,f\nc,02,3,3,m\n").obs
    assert list(obs["donor"]) == ["01", "1", "02"]
    np.testing.assert_array_equal(obs["dose"], [np.nan, 2.5, 3])
    assert (obs["n"].dtype, obs["sex"].isna().tolist()) == (np.int64, [True, False, False])


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        (SHEET.replace("41", "#DIV/0!"), "'age'.*groups, not numbers, because row 3 has '#DIV/0!'"),
        (SHEET.replace("None", "Traité"), "'traité', 'Traité', which count as different groups"),
        (SHEET.replace("\nb,", "\nB,"), "Letter case was ignored"),
    ],
)
def test_suspicious_sheets_warn(read, sheet, message):
    with pytest.warns(DataWarning, match=message):
        read(sheet=sheet)


def test_options_settle_ambiguous_files(read):
    counts = "gene;b;c\nx;1.234;5\ny;7;8\n"
    with pytest.raises(InputError, match=r"may mean 1\.234 or 1234.*decimal="):
        read(counts, TWO)
    assert [read(counts, "id\nb\nc", decimal=mark).X[0, 0] for mark in ".,"] == [1.234, 1234]
    adata = read(counts, "id,age\nb,2.5\nc,1.125", decimal=",")
    assert (adata.X[0, 0], list(adata.obs["age"])) == (1234, [2.5, 1.125])

    sheet = SHEET.replace("traité", "опыт").encode("cp1251")
    with pytest.raises(InputError, match=r"line 3.*encoding="):
        read(sheet=sheet)
    assert read(sheet=sheet, encoding="cp1251").obs["group"]["b"] == "опыт"

    sheet = "old,new,group\n007,007,x\nb,c,y\nc,b,z\n"
    with pytest.raises(InputError, match=r"'old' and 'new'.*sample_column="):
        read(sheet=sheet)
    assert list(read(sheet=sheet, sample_column="new").obs["group"]) == ["x", "z", "y"]


@pytest.mark.parametrize(
    ("counts", "sheet", "message"),
    [
        (COUNTS, SHEET.replace("\nc,", "\nd,"), "1 of the 3 samples .* column 'sample' .*: 'c'.*'d'"),
        (COUNTS, SHEET.replace("007", "7"), "leading zeros"),
        (COUNTS, SHEET + "b,other,41\n", r"'b' more than once \(rows 3, 5\).*'group'"),
        (COUNTS, SHEET.partition("\n")[2], "Add a first row"),
        ("gene,1,2\nx,5,6\ny,7,8\n", ",sample,group\n1,s2,a\n2,s1,b\n", "only column number 1"),
        ("gene,1,2\nx,5,6\ny,7,8\n", "sample,replicate\ns2,1\ns1,2\n", "only column 'replicate'"),
        (COUNTS.replace(",c\n", ",b\n"), SHEET, "more than one sample called 'b'"),
        (COUNTS.replace(",5,", ",,"), SHEET, r"an empty cell .* row 3 \('NA', 'b'\)"),
        (COUNTS.replace(",5,", ",inf,"), SHEET, "'inf' where a count should be"),
        (COUNTS.replace(",5,", ',"5,5",'), SHEET, "same decimal mark"),
        (COUNTS[:-3], SHEET, "cut short"),
        ("gene,b,c\nx,1,n.d.\ny,2,n.d.\n", TWO, "'n.d.' where a count should be"),
        (COUNTS.replace("None", ""), SHEET, "Row 4 .* no gene name"),
        (COUNTS.replace("\nNA", '\n"NA'), SHEET, "quotation mark"),
        (COUNTS.replace("\nNA", '\n"NA').replace("Gé", '"Gé'), SHEET, "quotation mark"),
        ("007,b,c\n1,2,3\n4,5,6\n", SHEET, "no column of gene names"),
        (COUNTS, "sample,007,b,c\nx,1,2,3\ny,4,5,6\n", "They are in its header"),
        ("x\t1\ny\t2\n", SHEET, "give the folder"),
        (COUNTS.partition("\n")[0], SHEET, "no counts"),
        ("", SHEET, "is empty"),
        (gzip.compress(COUNTS.encode(), mtime=0)[:-12], SHEET, "incomplete gzip"),
        (b"\xd0\xcf\x11\xe0abc", SHEET, "Save it as .xlsx"),
        (b"PK\x03\x04abc", SHEET, "damaged workbook"),
        (bytes(range(1, 256)), SHEET, "neither text nor"),
    ],
)
def test_refusals_name_the_cause(read, counts, sheet, message):
    with pytest.raises(InputError, match=message):
        read(counts, sheet)


def test_wrong_arguments(read, tmp_path):
    read()
    with pytest.raises(InputError, match=r"no file.*Did you mean 'counts'"):
        read_counts(tmp_path / "count", tmp_path / "sheet")
    with pytest.raises(InputError, match="a path, a list of paths or a DataFrame, not ndarray"):
        read_counts(np.ones((2, 2)), tmp_path / "sheet")


def test_damaged_files_are_read_or_refused(read):
    @given(st.booleans(), st.integers(0, len(COUNTS)), st.integers(0, 30), st.text('\n\t,;"#. 1a', max_size=4))
    def check(in_counts, start, length, inserted):
        text = COUNTS if in_counts else SHEET
        text = text[:start] + inserted + text[start + length :]
        try:
            adata = read(text, SHEET) if in_counts else read(COUNTS, text)
        except (InputError, DataWarning):
            return
        assert np.isfinite(adata.X).all()

    check()


@pytest.mark.parametrize("name", ["zebrafish", "yeast48"])
def test_public_tables(name):
    adata = read_counts(shared(f"data/{name}/counts.tsv.gz"), shared(f"data/{name}/samples.tsv"))
    expected = bulk(name)
    np.testing.assert_array_equal(adata.X, expected.X)
    assert list(adata.var_names) == list(expected.var_names)
    assert list(adata.obs.iloc[:, 0]) == list(expected.obs.iloc[:, 0])


def test_pasilla_sheet_is_told_what_to_change():
    folder = shared("data/downloads")
    with pytest.raises(InputError, match="remove the ending 'fb' from the names in the sheet"):
        read_counts(folder / "pasilla_gene_counts.tsv", folder / "pasilla_sample_annotation.csv")


@pytest.mark.parametrize(
    ("file", "names", "column", "values"),
    [
        ("E-GEUV-1.sdrf.txt", ["NA20828", "HG00096"], "Characteristics[population]", ["TSI", "GBR"]),
        ("SraRunInfo_SRP033351.csv", ["SRR1039511", "SRR1039508"], "spots", [21938637, 22935521]),
        ("airway_sample_table.csv", ["GSM1275863", "GSM1275862"], "dex", ["trt", "untrt"]),
    ],
)
def test_archives_sheets(file, names, column, values):
    counts = pd.DataFrame([[1, 2], [3, 4]], index=["x", "y"], columns=names)
    with pytest.warns(DataWarning, match="has no counts for"):
        assert list(read_counts(counts, shared(f"data/tool_outputs/sample_sheets/{file}")).obs[column]) == values


@pytest.mark.parametrize(
    ("counts", "sheet", "code", "values"),
    [
        ("gene,a,b,z\ng,1,2,-3\nh,4,5,6\n", "sample\na\nb\n", "negative-columns", {"columns": ["z"]}),
        ("gene,A,b\ng,1,2\nh,4,5\n", "sample\na\nb\n", "sample-case-ignored", {"name": "A", "label": "a"}),
        ("gene,a,b\ng,1,2\n", "sample,kind\na,wt\nb,WT\n", "levels-spelled-apart", {"levels": ["wt", "WT"]}),
        ("gene,a,b,c\ng,1,2,3\n", "sample,x\na,1\nb,2\nc,3-Mar\n", "text-among-numbers", {"row": 4, "damage": "date"}),
    ],
)
def test_a_notice_holds_its_facts(read_texts, counts, sheet, code, values):
    with gives(code) as given:
        read_texts(counts, sheet)
    assert values.items() <= given[code].values.items()
