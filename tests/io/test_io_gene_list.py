"""Lists of control genes."""

import pandas as pd
import pytest

from ruv_sc import InputError
from ruv_sc.io._gene_list import read_gene_list

GENES = ["ACTB", "NA", "HLA-A"]


@pytest.mark.parametrize(
    "text",
    [
        "ACTB\nNA\nHLA-A\n",
        "\ufeffACTB \r\n\r\nNA\r\nHLA-A\r\nACTB",
        "# from a paper, table 2\nMy control genes\nGene symbol\nACTB\nNA\nHLA-A\n",
        "ACTB, NA, HLA-A",
        "ACTB NA HLA-A\n",
        "ACTB,\nNA,\nHLA-A\n",
        "'ACTB', 'NA', 'HLA-A'\n",
        '"","x"\n"1","ACTB"\n"2","NA"\n"3","HLA-A"\n',
        '"x"\n"1" "ACTB"\n"2" "NA"\n"3" "HLA-A"\n',
        ",0\n0,ACTB\n1,NA\n2,HLA-A\n",
        "Ensembl;Gene.name\nENST1;ACTB\nENST2;NA\nENST3;HLA-A\n",
        "gene\tis_control\nACTB\tTRUE\nXIST\tFALSE\nNA\tTRUE\nHLA-A\tTRUE\n",
    ],
)
def test_forms(tmp_path, text):
    (tmp_path / "genes.txt").write_bytes(text.encode())
    assert read_gene_list(tmp_path / "genes.txt") == GENES


def test_workbook_and_gmt(tmp_path):
    pd.DataFrame({"entrez": [60, 2597]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_gene_list(tmp_path / "a.xlsx") == ["60", "2597"]
    (tmp_path / "a.gmt").write_text("SET\thttps://example.org/set\tACTB\tNA\tHLA-A\n")
    assert read_gene_list(tmp_path / "a.gmt") == GENES


@pytest.mark.parametrize("text", ["INS\nIDS\nB2M\n", "INS,11,1.5\nIDS,X,0\nB2M,15,2\n"])
def test_genes_are_not_taken_for_headings(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_gene_list(tmp_path / "a.csv") == ["INS", "IDS", "B2M"]


def test_known_names_choose_the_column(tmp_path):
    (tmp_path / "a.csv").write_text("symbol,id\nACTB,E1\nB2M,E2\n")
    assert read_gene_list(tmp_path / "a.csv", known=["E1", "E2", "E3"]) == ["E1", "E2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [("gene\n", "names no genes"), ("gene,de\nACTB,no\nXIST,yes\n", "unclear which rows are controls")],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_gene_list(tmp_path / "a.csv")
