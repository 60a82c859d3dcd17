"""Transcripts summed to genes."""

import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import DataWarning, InputError
from ruv_sc.io import read_counts

SHEET = pd.DataFrame({"sample": ["a", "b", "c"]})
NAMES = ["T1.2", "T2.1", "T3.7", "T4.1", "T5.1"]
# Each transcript's effective length, TPM and count. G2 is absent from sample c, and G3 from all.
SAMPLES = {
    "a": [(100, 3, 30), (500, 1, 50.5), (200, 5, 100), (300, 0, 0), (500, 0, 0)],
    "b": [(110, 0, 0), (510, 2, 102), (800, 1, 80), (300, 0, 0), (500, 0, 0)],
    "c": [(100, 1, 10), (500, 1, 50), (250, 0, 0), (300, 0, 0), (500, 0, 0)],
}
COUNTS = [[80.5, 100, 0], [102, 80, 0], [60, 0, 0]]
LENGTHS = [[200, 200, 400], [510, 800, 400], [300, 400, 400]]
PAIRS = list(zip(NAMES, ["G1", "G1", "G2", "G3", "G3"], strict=True))
TOOLS = {
    "{}/quant.sf": ("Name\tLength\tEffectiveLength\tTPM\tNumReads", "{0}\t999\t{1}\t{2}\t{3}"),
    "{}/abundance.tsv": ("target_id\tlength\teff_length\test_counts\ttpm", "{0}\t999\t{1}\t{3}\t{2}"),
    "{}.isoforms.results": (
        "transcript_id\tgene_id\tlength\teffective_length\texpected_count\tTPM\tFPKM\tIsoPct",
        "{0}\tG\t999\t{1}\t{3}\t{2}\t1\t1",
    ),
}


def folder(path, tool="{}/quant.sf", ending=""):
    header, row = TOOLS[tool]
    for sample, values in SAMPLES.items():
        (file := path / tool.format(sample)).parent.mkdir(exist_ok=True)
        rows = [row.format(name + ending, *own) for name, own in zip(NAMES, values, strict=True)]
        file.write_text("\n".join([header, *rows[:: -1 if sample == "b" else 1]]))
    return path


def assert_summed(adata):
    assert list(adata.var_names) == ["G1", "G2", "G3"]
    np.testing.assert_array_equal(adata.X, COUNTS)
    np.testing.assert_allclose(adata.layers["length"], LENGTHS)


@pytest.mark.parametrize("ending", ["", "|G9|-|-|NAME-201|"])
@pytest.mark.parametrize("tool", TOOLS)
def test_counts_and_lengths(tmp_path, tool, ending):
    assert_summed(read_counts(folder(tmp_path, tool, ending), SHEET, tx2gene=dict(PAIRS)))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t}\t{g}"),
        ("", "{t}\t{g}\tname{g}"),
        ("TXNAME,GENEID\n", "{bare},{g}"),
        ('"","tx","gene"\n', '"{i}","{t}","{g}"'),
        ("transcript_id\tgene_id\tgene_name\n", "{t}\t{g}\tname{g}"),
        ("Exported today\nGene name,Gene stable ID,Transcript stable ID\n", "name{g},{g},{bare}"),
        ("", "{g}\t{t}"),
    ],
)
def test_tables_of_transcripts(tmp_path, header, row):
    pairs = enumerate([("T9.1", "G9"), *PAIRS[::-1], PAIRS[0]], 1)
    rows = [row.format(i=i, t=t, g=g, bare=t.partition(".")[0]) for i, (t, g) in pairs]
    (tmp_path / "tx2gene.txt").write_text(header + "\n".join(rows))
    adata = read_counts(folder(tmp_path), SHEET, tx2gene=tmp_path / "tx2gene.txt")
    assert_summed(adata)
    assert adata.var.to_numpy().tolist() == [[f"nameG{i}"] * ("name" in row) for i in (1, 2, 3)]


def test_one_table_of_all_samples_has_no_lengths():
    table = pd.DataFrame({name: [count for *_, count in values] for name, values in SAMPLES.items()}, index=NAMES)
    adata = read_counts(table, SHEET, tx2gene=pd.DataFrame(PAIRS))
    assert (adata.X.tolist(), "length" in adata.layers) == (COUNTS, False)


def test_transcripts_without_a_gene_are_named(tmp_path):
    with pytest.warns(DataWarning, match=r"no gene for 1 of the 5 transcripts, with up to 55\.4%.*'T3.7'"):
        adata = read_counts(folder(tmp_path), SHEET, tx2gene=pd.Series(dict(PAIRS)).drop("T3.7"))
    assert list(adata.var_names) == ["G1", "G3"]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([*PAIRS, ("T1.2", "G2")], r"more than one gene for 'T1\.2'"),
        ([("U1", "G1"), ("U2", "G1")], "None of the 5 transcripts"),
        ([(f"{t}_{i}", t) for t in NAMES for i in (1, 2)], "already of genes"),
        ([(t,) for t in NAMES], "not a table of transcripts"),
    ],
)
def test_refusals(tmp_path, pairs, message):
    with pytest.raises(InputError, match=message):
        read_counts(folder(tmp_path), SHEET, tx2gene=pd.DataFrame(pairs))


@pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")
def test_lengths_as_offsets_tell_an_isoform_switch_from_a_change(tmp_path):
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(6)]
    for i, name in enumerate(names):
        tpm, length = np.tile([1.0, 0.0], 100), np.tile([1000, 4000], 100)
        tpm[:2] = (0, 1) if i >= 3 else (1, 0)
        quant = pd.DataFrame({"EffectiveLength": length, "TPM": tpm, "NumReads": rng.poisson(tpm * length)})
        quant.set_axis(pd.Index([f"t{j}" for j in range(200)], name="Name")).to_csv(tmp_path / f"{name}.csv")
    sheet = pd.DataFrame({"sample": names, "group": list("aaabbb")})
    adata = read_counts(tmp_path, sheet, tx2gene={f"t{j}": f"g{j // 2}" for j in range(200)})
    for offsets, expected in ((None, 2), ("length", 0)):
        ruv_sc.tl.ols(adata, "group", transform="counts", offsets=offsets)
        assert ruv_sc.get.results(adata)["log_fc"][0] == pytest.approx(expected, abs=0.15)
