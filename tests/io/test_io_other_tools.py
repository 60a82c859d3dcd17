"""Tables and sheets as R, nf-core, GEO, SRA, biomaRt and GCT writers leave them."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import ruv_sc
from ruv_sc import InputError
from ruv_sc.io import read_counts

from helpers import gives

COUNTS = "gene,s1,s2,s3\nx,1,2,3\ny,40,50,60\nz,7,8,9\n"
SHEET = "sample,group\ns1,a\ns2,b\ns3,b\n"
X = [[1, 40, 7], [2, 50, 8], [3, 60, 9]]


@pytest.mark.parametrize(
    "sheet",
    [
        '"","group","age"\n"s1","NA",1.5\n"s2",NA,NA\n"s3","b",3\n',
        '"";"group";"age"\r\n"s1";"NA";1,5\r\n"s2";NA;NA\r\n"s3";"b";3\r\n',
        '"group" "age"\n"s1" "NA" 1.5\n"s2" NA NA\n"s3" "b" 3\n',
        '"id"\t"age"\t"ok"\t"group"\n"s1"\t1.5\tTRUE\t"NA"\n"s2"\tNA\tFALSE\tNA\n"s3"\t3\tNA\t"b"',
        "sample,group,age\ns1,NA,1.5\ns2,#N/A,#N/A\ns3,b,3\n",
    ],
)
def test_missing_values_of_r_and_excel_are_no_group(read_texts, sheet):
    obs = read_texts(COUNTS, sheet).obs
    assert (obs["group"].isna().tolist(), obs["group"]["s1"]) == ([False, True, False], "NA")
    np.testing.assert_array_equal(obs["age"], [1.5, np.nan, 3])


@pytest.mark.parametrize("mark", ["NA", "nan", "N/A"])
def test_a_level_that_may_mean_missing_is_named_by_the_fit(read_texts, mark):
    """readr and fwrite quote nothing, so the file cannot tell."""
    counts = ruv_sc.datasets.simulated(n_samples=8, n_genes=60).to_df().set_axis([f"s{i}" for i in range(8)])
    groups = [*"aaabbb", mark, mark]
    adata = read_texts(counts.to_csv(), "id,group\n" + "".join(f"s{i},{x}\n" for i, x in enumerate(groups)))
    with pytest.warns(ruv_sc.DesignWarning, match=f"'group' is '{mark}' for 's6', 's7'"):
        ruv_sc.tl.ols(adata, "~ group", transform="log2cpm")
    ruv_sc.tl.ols(adata, "~ C(group)", transform="log2cpm")


@pytest.mark.parametrize(
    ("in_counts", "in_sheet"),
    [
        (["X1.ctl", "X2.ctl", "X10.ctl"], ["1-ctl", "2-ctl", "10-ctl"]),
        (["X007", "X8", "s3"], ["007", "8", "s3"]),
        (["WT.rep.1", "KO..1.", "X.dox"], ["WT rep 1", "KO (1)", "+dox"]),
        (["WT_1", "WT_2", "KO_1"], ["WT 1", "WT 2", "KO 1"]),
        (["1-ctl", "2-ctl", "3-ctl"], ["X1.ctl", "X2.ctl", "X3.ctl"]),
        (["s1_count", "s2_count", "s3_count"], ["s1", "s2", "s3"]),
        (["X1.a.bam", "X2.a.bam", "X3.a.bam"], ["1-a", "2-a", "3-a"]),
    ],
)
def test_renamed_samples_are_matched(read_texts, in_counts, in_sheet):
    sheet = "sample,n\n" + "".join(f"{in_sheet[i]},{i + 5}\n" for i in (2, 0, 1))
    with gives("samples-renamed"):
        adata = read_texts(COUNTS.replace("s1,s2,s3", ",".join(in_counts)), sheet)
    assert (list(adata.obs_names), list(adata.obs["n"]), adata.X.tolist()) == (in_sheet, [5, 6, 7], X)


@pytest.mark.parametrize(("in_counts", "in_sheet"), [("CD4.,CD4..1", "CD4+\nCD4-"), ("CD4+,s2", "CD4-\ns2")])
def test_names_that_renaming_confuses_are_refused(read_texts, in_counts, in_sheet):
    with pytest.raises(InputError, match=r"not in column 'sample'.*CD4"):
        read_texts(f"gene,{in_counts}\nx,1,2\ny,3,4\n", f"sample\n{in_sheet}\n")


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("run_accession,read_count", "SRR10{i},{i}000"),
        ("Run,Bytes,AvgSpotLen,ReleaseDate", "ERR10{i},{i}5,7{i},2020-01-0{i}"),
        ("lane,fastq_1", "L{lane},s{i}.fq.gz"),
        ("Comment[ENA_RUN],Scan Name", "ERR10{i},scan{i}"),
        ("fastq_1,md5_1", "s{i}.fastq.gz,ab{i}"),
    ],
)
def test_a_row_for_each_run(read_texts, columns, values):
    rows = zip(["s3,b", "s1,a", "s1,a", "s2,b", "s3,b"], "11212", strict=True)
    sheet = f"sample,group,{columns}\n"
    sheet += "".join(f"{row},{values.format(i=i, lane=lane)}\n" for i, (row, lane) in enumerate(rows, 1))
    with gives("rows-of-runs"):
        assert read_texts(COUNTS, sheet).obs.to_dict("list") == {"group": ["a", "b", "b"]}
    with pytest.raises(InputError, match=r"'s1' more than once.*'group'"):
        read_texts(COUNTS, sheet.replace("s1,a", "s1,b", 1))


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "headings",
    [
        ["chromosome_name", "start_position", "end_position"],
        ["Gene start (bp)", "Gene % GC content", "NCBI gene (formerly Entrezgene) ID"],
        ["entrezgene_id", "percentage_gene_gc_content", "transcript_count"],
        ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"],
        ["logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B"],
        ["logCPM", "F", "PValue", "FDR"],
        ["s1_fpkm", "s2_fpkm", "s3_fpkm"],
        ["TPM.s1", "s2 (RPKM)", "s3_normalized"],
    ],
)
def test_numbers_that_describe_genes_go_to_var(read_texts, headings, first):
    table = pd.DataFrame(np.transpose(X), index=pd.Index(list("xyz"), name="gene"), columns=["s1", "s2", "s3"])
    parts = [table, pd.DataFrame(dict.fromkeys(headings, (11, 12, 13)), index=table.index)]
    adata = read_texts(pd.concat(parts[:: -1 if first else 1], axis=1).to_csv(), SHEET)
    assert (adata.X.tolist(), list(adata.var_names), list(adata.var)) == (X, list("xyz"), headings)


def test_annotation_has_the_decimal_mark_of_the_counts(read_texts):
    adata = read_texts("gene;Length;padj;s1;s2;s3\nx;1.500;0,5;1,5;2;3\ny;900;NA;4;5;6\n", SHEET)
    np.testing.assert_array_equal(adata.var, [[1500, 0.5], [900, np.nan]])


@pytest.mark.parametrize("name", ["s4", "B", "ctl", "Total RNA 2", "mock"])
def test_a_sample_that_the_sheet_lacks_is_never_annotation(read_texts, name):
    with pytest.raises(InputError, match=f"1 of the 4 samples .*'{name}'"):
        read_texts(f"gene,s1,s2,s3,{name}\nx,1,2,3,4\ny,5,6,7,8\n", SHEET)


SERIES = """!Series_title\t"A study, of sorts"
!Series_sample_id\t"GSM1 GSM2 GSM3 "

!Sample_title\t"s1"\t"s2"\t"s3"
!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"
!Sample_characteristics_ch1\t"age: 30"\t"treatment: drug: 5 uM"\t"age: 52"
!Sample_characteristics_ch1\t"treatment: none"\t""\t"treatment: drug: 5 uM"
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"
{}!series_matrix_table_end
"""


@pytest.mark.parametrize("counts", [COUNTS, COUNTS.replace(",s", ",GSM"), SERIES.format("x\t1\t2\t3\ny\t40\t50\t60\n")])
def test_geo_series_matrix(read_texts, counts):
    adata = read_texts(counts, gzip.compress(SERIES.format("").encode()))
    assert list(adata.obs["treatment"]) == ["none", "drug: 5 uM", "drug: 5 uM"]
    np.testing.assert_array_equal(adata.obs["age"], [30, np.nan, 52])
    assert adata.X[:, :2].tolist() == [row[:2] for row in X]


def test_geo_series_matrix_without_counts(read_texts):
    with pytest.raises(InputError, match=r"holds no counts.*supplementary"):
        read_texts(SERIES.format(""), SHEET)


@pytest.mark.parametrize(
    "top",
    [
        "#1.2\n3\t3\nName\tDescription\ts1\ts2\ts3\n",
        "#1.2\t\t\t\t\n3\t3\t\t\t\nName\tDescription\ts1\ts2\ts3\n",
        "#1.2\n3\t3\nA title\nName\tDescription\ts1\ts2\ts3\n",
        "#1.3\n3\t3\t1\t2\nid\trank\ts1\ts2\ts3\nage\t-666\t1\t2\t3\nsex\t-666\tf\tm\tf\n",
    ],
)
def test_gct_is_believed_and_verified(read_texts, top):
    rows = "x\t11\t1\t2\t3\ny\t12\t40\t50\t60\nz\t13\t7\t8\t9\n"
    adata = read_texts(top + rows, SHEET)
    assert (adata.X.tolist(), list(adata.var_names), adata.var.shape[1]) == (X, list("xyz"), 1)
    with gives("declared-size-differs") as given:
        read_texts(top + rows.partition("z")[0], SHEET)
    assert given["declared-size-differs"].values["found"] == 2


@pytest.mark.parametrize(
    ("value", "shown", "message"),
    [
        (2750, "d-mmm", "formatted as a date"),
        (0, "d-mmm", "formatted as a date"),
        (12, "h:mm", "formatted as a date"),
        (12, "[h]:mm:ss", "formatted as a date"),
        (9_000_000, "yyyy-mm-dd", "formatted as a date"),
        (datetime.date(2024, 5, 1), "d-mmm", "took the number for one"),
        ("#DIV/0!", "General", "formula has failed"),
        ("=1+1", "General", "formula"),
    ],
)
def test_a_count_that_a_spreadsheet_has_spoilt(tmp_path, value, shown, message):
    book = Workbook()
    for row in (["gene", "s1", "s2"], ["x", 1, 2], ["y", value, 4], ["z", 5, 6]):
        book.active.append(row)
    book.active["B3"].number_format = shown
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=rf"row 3 \('y', 's1'\).*{message}"):
        read_counts(tmp_path / "a.xlsx", pd.DataFrame({"sample": ["s1", "s2"]}))


def test_a_mudata_is_told_to_give_one_modality():
    mdata = type("MuData", (), {"mod": {"atac": None, "rna": None}})()
    for call in (lambda: read_counts(mdata, pd.DataFrame()), lambda: ruv_sc.tl.ols(mdata, "group")):
        with pytest.raises(InputError, match=r"MuData.*mdata\['rna'\]"):
            call()


@pytest.mark.parametrize("below", ["#q2:types\tcategorical", "#s0\tb", "#s0\tb\n#s9\ta"])
def test_a_comment_below_a_header_with_a_hash_is_not_the_header(read_texts, below):
    obs = read_texts(COUNTS, f"#SampleID\tgroup\n{below}\ns1\ta\ns2\tb\ns3\tb\n").obs
    assert obs.to_dict("list") == {"group": ["a", "b", "b"]}


@pytest.mark.parametrize("heading", ["out/{}.genes.results", "{}/quant.sf"])
def test_columns_headed_by_the_paths_of_rsem_and_salmon(read_texts, heading):
    counts = COUNTS.replace("s1,s2,s3", ",".join(map(heading.format, ["s1", "s2", "s3"])))
    assert read_texts(counts, SHEET).to_df().T.to_dict("list") == dict(zip(["s1", "s2", "s3"], X, strict=True))


def in_folders(tmp_path, name, text):
    (tmp_path / "sheet.csv").write_text(SHEET)
    for sample, counts in zip(["s1", "s2", "s3"], X, strict=True):
        (tmp_path / sample).mkdir()
        (tmp_path / sample / name.format(sample)).write_text(text(dict(zip("xyz", counts, strict=True))))
        (tmp_path / sample / "annotations.txt").write_text("id\tnotes\n1\tnone\n")
    return read_counts(tmp_path, tmp_path / "sheet.csv")


@pytest.mark.parametrize("name", ["counts.txt", "{}.htseq.counts"])
def test_any_count_files_may_lie_in_a_folder_each(tmp_path, name):
    adata = in_folders(tmp_path, name, lambda counts: pd.Series(counts).to_csv(header=False))
    assert (adata.X.tolist(), list(adata.obs_names)) == (X, ["s1", "s2", "s3"])


def test_the_gdcs_star_files(tmp_path):
    def text(counts):
        header = "gene_id gene_name unstranded stranded_first stranded_second tpm_unstranded fpkm_unstranded fpkm_uq"
        summary = [f"N_{kind}  5 5 5   " for kind in ("unmapped", "noFeature")]
        rows = [f"{gene} {gene.upper()} {n} {n // 2} {n - n // 2} 1.5 2.5 3.5" for gene, n in counts.items()]
        return "# gene-model: GENCODE v36\n" + "\n".join([header, *summary, *rows]).replace(" ", "\t")

    adata = in_folders(tmp_path, "id-{}.rna_seq.augmented_star_gene_counts.tsv", text)
    assert (adata.X.tolist(), adata.var.to_dict("list")) == (X, {"gene_name": ["X", "Y", "Z"]})


def test_a_file_that_calls_its_fractions_fpkm_gets_a_warning(tmp_path):
    (tmp_path / "sheet.csv").write_text(SHEET)
    (path := tmp_path / "GSE1_FPKM.csv").write_text(COUNTS)
    read_counts(path, tmp_path / "sheet.csv")
    (pd.read_csv(path, index_col=0) / 3.7).to_csv(path)
    with gives("normalised-file") as given:
        read_counts(path, tmp_path / "sheet.csv")
    assert given["normalised-file"].values["unit"] == "FPKM"


def test_a_long_table_is_named(read_texts):
    rows = "".join(f"g{gene},s{sample},{gene * sample}\n" for gene in range(9) for sample in (1, 2, 3))
    with pytest.raises(InputError, match="is a long table"):
        read_texts("gene,sample,count\n" + rows, SHEET)
