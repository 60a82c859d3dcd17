"""One file of counts for each sample."""

import numpy as np
import pandas as pd
import pytest

from ruv_sc import DataWarning, InputError
from ruv_sc.io import read_counts

from helpers import gives
from shared_data import bulk, shared

SHEET = pd.DataFrame({"sample": ["s10", "s1"], "group": ["b", "a"]})
STAR = "N_unmapped\t9\t9\t9\nN_multimapping\t9\t9\t9\nN_noFeature\t9\t9\t9\nN_ambiguous\t9\t9\t9\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize(
    ("name", "template"),
    [
        ("{}.counts", "x\t{}\ny\t{}\n__no_feature\t9\n__ambiguous\t9\n"),
        ("{}_L001.bam.txt", "x\tX\t{}\ny\tY\t{}\nno_feature\t\t9\n"),
        ("{}.csv", "gene,007\nx,{}\ny,{}\n"),
        ("{}ReadsPerGene.out.tab", STAR + "x\t{}\t1\t1\ny\t{}\t1\t1\n"),
        ("{}/ReadsPerGene.out.tab", STAR + "x\t{}\t1\t1\ny\t{}\t1\t1\n"),
        ("{}.txt", "# Program:featureCounts\nGeneid\tChr\tStart\tLength\ta.bam\nx\t1\t5\t7\t{}\ny\t1\t6\t8\t{}\n"),
        ("{}/quant.sf", "Name\tLength\tEffectiveLength\tTPM\tNumReads\nx\t9\t8.1\t7.5\t{}.000\ny\t9\t8\t7\t{}.000\n"),
        ("{}/abundance.tsv", "target_id\tlength\teff_length\test_counts\ttpm\nx\t9\t8\t{}\t7\ny\t9\t8\t{}\t7\n"),
        (
            "{}.genes.results",
            "gene_id\ttranscript_id(s)\tlength\texpected_count\tTPM\nx\tt1,t2\t9.00\t{}.00\t7\ny\tt3\t9.00\t{}.00\t7\n",
        ),
    ],
)
def test_tool_formats(tmp_path, name, template):
    files = {name.format("s1"): template.format(1, 2), name.format("s10"): template.format(3, 4)}
    write(tmp_path, {**files, "README": "Counts\n", "controls.txt": "x\n", "s1.log": "x\t1\n", ".DS_Store": "x\t1\n"})
    for source in (tmp_path, [tmp_path / file for file in files]):
        adata = read_counts(source, SHEET)[["s1", "s10"]]
        assert adata.X.tolist() == [[1, 2], [3, 4]]
        assert (list(adata.var_names), list(adata.obs["group"])) == (["x", "y"], ["a", "b"])
        assert not {"TPM", "tpm"} & set(adata.var)


def test_genes_are_matched_by_name_and_the_sheet_may_lie_among_the_files(tmp_path):
    write(
        tmp_path, {"a.txt": "x\t1\ny\t2\n", "b.txt": "y\t4\nx\t3\n", "sheet.csv": "file,dose\nd/b.txt,2\nd/a.txt,1\n"}
    )
    adata = read_counts(tmp_path, tmp_path / "sheet.csv")
    assert (adata.X.tolist(), list(adata.obs["dose"])) == ([[1, 2], [3, 4]], [1, 2])


def test_tpm_is_not_taken_for_counts(tmp_path):
    write(tmp_path, {"s1.txt": "NumReads\tTPM\tName\n10\t1.5\tx\n20\t2.5\ty\n"})
    assert read_counts(tmp_path, SHEET[1:]).X.tolist() == [[10, 20]]
    with gives("normalised-column") as given:
        read_counts(write(tmp_path, {"s1.txt": "Name\tTPM\nx\t1.5\ny\t2.5\n"}), SHEET[1:])
    assert given["normalised-column"].values["column"] == "TPM"


def test_stranded_star_files(tmp_path):
    write(tmp_path, {"s1_ReadsPerGene.out.tab": STAR + "x\t50\t1\t52\ny\t20\t0\t21\n", "s1_SJ.out.tab": "1\t2\t3\n"})
    sheet = SHEET[1:]
    with gives("other-strand-fits") as given:
        assert read_counts(tmp_path, sheet).X.tolist() == [[50, 20]]
    assert given["other-strand-fits"].values["best"] == "reverse"
    assert read_counts(tmp_path, sheet, strand="reverse").X.tolist() == [[52, 21]]
    with gives("other-strand-fits") as given:
        assert read_counts(tmp_path, sheet, strand="forward").X.tolist() == [[1, 0]]
    assert given["other-strand-fits"].values["read"] == "forward"


@pytest.mark.parametrize(("odd", "kind"), [("980\t20", "forward"), ("500\t500", "unstranded")])
@pytest.mark.parametrize("strand", [None, "reverse"])
def test_one_library_of_another_kit(tmp_path, strand, odd, kind):
    names = [f"s{i}" for i in range(12)]
    reads = dict.fromkeys(names, "20\t980") | {"s7": odd}
    write(tmp_path, {f"{name}_ReadsPerGene.out.tab": STAR + f"x\t1000\t{reads[name]}\n" for name in names})
    with pytest.warns(DataWarning, match=f"reverse in 11 of them, but {kind} in 's7'.*the unstranded counts"):
        read_counts(tmp_path, pd.DataFrame({"sample": names}), strand=strand)
    assert (read_counts(tmp_path, pd.DataFrame({"sample": names}), strand="unstranded").X == 1000).all()


def test_one_library_counted_on_the_wrong_strand(tmp_path):
    write(tmp_path, {"s1.txt": "x\t90000\n__no_feature\t10000\n", "s10.txt": "x\t3000\n__no_feature\t97000\n"})
    with gives("few-reads-in-genes") as given:
        read_counts(tmp_path, SHEET)
    assert given["few-reads-in-genes"].values["samples"] == ["s10"]


@pytest.mark.parametrize(
    ("name", "companion", "failed"),
    [
        ("{}/quant.sf", "{}/cmd_info.json", {"s3/cmd_info.json": ""}),
        ("{}.counts", "README", {"s3.counts": ""}),
        ("{}_ReadsPerGene.out.tab", "{}_Log.out", {"s3_Log.out": ""}),
    ],
)
def test_a_sample_whose_job_has_failed_is_named(tmp_path, name, companion, failed):
    write(
        tmp_path, {form.format(s): "x\t1\ny\t2\n" * (form == name) for form in (name, companion) for s in ("s1", "s10")}
    )
    with pytest.warns(DataWarning, match="Read no counts from 's3"):
        assert read_counts(write(tmp_path, failed), SHEET).shape == (2, 2)
    with pytest.warns(DataWarning) as seen:
        read_counts(tmp_path, pd.DataFrame({"sample": ["s1", "s10", "s4"]}))
    assert "no counts for 1 of the 3 samples in the samples DataFrame: 's4'" in str(seen[0].message)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"s10.txt": "x\t3\n"}, "only one of them has 'y'"),
        ({"s10.txt": ""}, "s10.txt is empty"),
        ({"s10.txt": "x\t3\t1\ny\t4\t1\n"}, "2 columns of numbers"),
        ({"s100.txt": "x\t3\ny\t4\n"}, "not in column 'sample'.*'s100.txt'"),
        ({"s1_again.txt": "x\t3\ny\t4\n"}, "'s1.txt', 's1_again.txt' .* all match 's1'"),
    ],
)
def test_refusals(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_counts(write(tmp_path, {"s1.txt": "x\t1\ny\t2\n", **files}), SHEET)


def test_no_files(tmp_path):
    for source in (tmp_path, []):
        with pytest.raises(InputError, match="Found no count files"):
            read_counts(source, SHEET)


def test_yeast_files_equal_the_published_table():
    with gives("samples-without-counts") as given:
        adata = read_counts(shared("data/tool_outputs/htseq_old"), shared("data/yeast48/samples.tsv"))
    assert given["samples-without-counts"].values["n_samples"] == 96
    expected = bulk("yeast48")[adata.obs_names]
    assert adata.shape == (6, 7126)
    assert list(adata.var_names) == list(expected.var_names)
    np.testing.assert_array_equal(adata.X, expected.X)


@pytest.mark.parametrize(
    ("pattern", "gene", "count", "last"),
    [
        ("htseq/counts.tsv", "NIST_ConsensusVector", 1859, "NIST_ConsensusVector"),
        ("htseq/WTCHG*", "gene-PSHA_RS00005", 4473, "gene-PSHA_p0013"),
        ("htseq/Count.*", "ENSG00000000003", 1456, "ENSG00000273493"),
        ("gct/*", "ENSG00000227232.4", 10, "ENSG00000210196.2"),
    ],
)
def test_real_files(pattern, gene, count, last):
    (path,) = shared("data/tool_outputs").glob(pattern)
    adata = read_counts([path], pd.DataFrame({"file": [path.name]}))
    assert (adata[:, gene].X.item(), adata.var_names[-1]) == (count, last)


def test_real_featurecounts_and_star():
    folder = shared("data/tool_outputs")
    sheet = pd.DataFrame({"sample": [f"{kind}_{i}" for kind in ("UHR", "HBR") for i in (1, 2, 3)]})
    adata = read_counts(folder / "featurecounts/featureCounts.txt", sheet)
    assert adata[["HBR_1", "UHR_3"], "ERCC-00171"].X.ravel().tolist() == [864, 1558]
    assert list(adata.var) == ["Chr", "Start", "End", "Strand", "Length"]
    star = read_counts(folder / "star", pd.DataFrame({"run": ["ERR458837"]}), strand="forward")
    expected = pd.read_csv(next((folder / "star").iterdir()), sep="\t", header=None, skiprows=4)
    np.testing.assert_array_equal(star.X[0], expected[2])
