"""Gene sets: exact answers where there are any, calibration where genes are correlated, and every way to give sets."""

import gzip
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ruv_sc
from ruv_sc import InputError
from ruv_sc._data.gene_names import ensembl_table
from ruv_sc.get import gene_sets

import shared_data
from donor_data import sheet
from helpers import METHODS, gives, quiet, small, table

SIZE = 20


def programmes(obs, n_sets, effect=0.0, rng=0):
    """Each set's genes follow a programme of their own, which varies between donors and between their samples.

    The first set rises by `effect` in the ill. Controls come last, and follow only the two hidden factors.
    """
    random, donor = np.random.default_rng(rng), pd.factorize(obs["donor"])[0]
    n, p = len(obs), n_sets * SIZE + 100
    levels = 0.4 * (random.normal(size=(n, n_sets)) + random.normal(size=(n, n_sets))[donor])
    levels[:, 0] += effect * (obs["disease"] == "ill").to_numpy()
    y = np.pad(np.repeat(levels, SIZE, axis=1), ((0, 0), (0, 100))) + random.normal(8, 0.5, (n, p))
    adata = ad.AnnData(y + random.normal(size=(n, 2)) @ random.normal(0, 0.7, (2, p)), obs=obs.copy())
    adata.var["control"] = np.arange(p) >= p - 100
    return adata, {f"set {i}": adata.var_names[i * SIZE : (i + 1) * SIZE] for i in range(n_sets)}


def test_least_squares_gives_the_t_test_of_each_samples_score():
    adata, sets = programmes(sheet(10, 1), 5, effect=1)
    table("ols", adata, "~ disease", transform="none", moderate=False)
    found, ill = gene_sets(adata, sets).set_index("set"), (adata.obs["disease"] == "ill").to_numpy()
    for name, genes in sets.items():
        y = adata[:, genes].X
        score = (y / y.std(axis=0)).sum(axis=1)
        expected = stats.ttest_ind(score[ill], score[~ill])
        assert_allclose(found.loc[name, ["stat", "p_value"]].astype(float), expected[:2], rtol=1e-6)
        assert found.loc[name, "log_fc"] == pytest.approx(y[ill].mean() - y[~ill].mean())
    assert_allclose(found["adj_p_value"], stats.false_discovery_control(found["p_value"]))


def assert_calibrated(p_values, method=None):
    """A test that took the genes as independent would put about half of the p-values under 0.05."""
    if method == "ruv_adaptive":  # as they were before the total answer paid for its two chances
        p_values = 1 - np.sqrt(1 - p_values)
    assert stats.binomtest(int((p_values < 0.05).sum()), len(p_values), 0.05, alternative="greater").pvalue > 0.001
    assert (p_values < 0.5).mean() > 0.3


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_one_set_that_differs(method):
    adata, sets = programmes(sheet(16, 1), 150, effect=3)
    table(method, adata, "~ disease", transform="none")
    found = gene_sets(adata, sets)
    assert found["set"][0] == "set 0"
    assert found["stat"][0] > 0
    assert found["adj_p_value"][0] < 0.05
    assert_calibrated(found["p_value"][1:], method)


@pytest.mark.parametrize("method", ["ols", "ruv4", "ruv_adaptive"])
@pytest.mark.parametrize(
    ("design", "term"),
    [
        ("~ visit + disease + (1|donor)", "disease"),
        ("~ visit + disease + (1|donor)", "visit"),
        ("~ visit * disease + (1|donor)", "disease"),
        ("~ batch + (1|donor)", "batch"),
    ],
)
def test_donors_are_allowed_for(method, design, term):
    obs = sheet(12, 3).assign(batch=np.random.default_rng(0).choice(["x", "y"], 36))
    adata, sets = programmes(obs, 150)
    table(method, adata, design, term=term, transform="none")
    for _, own in gene_sets(adata, sets).groupby("contrast"):
        assert_calibrated(own["p_value"], method)


@pytest.mark.parametrize("transform", ["counts", "log2", "log2cpm", "intensities"])
def test_every_scale_is_calibrated(transform):
    adata, sets = programmes(sheet(16, 1), 150, effect=3)
    adata.X = np.random.default_rng(1).poisson(2 ** (adata.X - np.resize([0, 2, 4], adata.n_vars)))
    if transform == "intensities":
        adata.X = np.where(adata.X < 10, np.nan, adata.X + 0.5)
    table("ruv4", adata, "~ disease", transform=transform)
    found = gene_sets(adata, sets)
    assert found["set"][0] == "set 0"
    assert_calibrated(found["p_value"][1:])


def test_what_the_fit_removed_stays_removed():
    random, obs = np.random.default_rng(0), sheet(24, 1)
    batch = 3 * (obs["disease"] == "ill").to_numpy() + random.normal(size=24)
    loadings = np.r_[np.ones(SIZE), random.normal(0, 1, 980)]
    adata = ad.AnnData(np.outer(batch, loadings) + random.normal(8, 0.5, (24, 1000)), obs=obs)
    p_values = {}
    for effect in ("total", "specific"):
        table("ruv_adaptive", adata, "~ disease", transform="none", effect=effect)
        p_values[effect] = gene_sets(adata, {"follows the batch": adata.var_names[:SIZE]})["p_value"][0]
    assert p_values["total"] < 1e-4
    assert p_values["specific"] > 0.01


def test_each_group_and_contrast_is_tested_as_if_alone():
    adata, sets = programmes(sheet(8, 3), 6)
    adata.X[(adata.obs["disease"] == "ill").to_numpy(), 0] = 0
    table("ruv4", adata, "~ visit", transform="none", groupby="disease")
    found = gene_sets(adata, sets)
    assert len(found) == 6 * 2 * 2
    assert found.query("set == 'set 0'").groupby("group")["n_genes"].max().to_dict() == {"healthy": 20, "ill": 19}
    alone = adata[adata.obs["disease"] == "ill"].copy()
    table("ruv4", alone, "~ visit", transform="none", contrasts="v2 - v0", key_added="alone")
    chosen = gene_sets(adata, sets, group="ill", contrast="v2 vs v0")
    assert_allclose(chosen[["stat", "adj_p_value"]], gene_sets(alone, sets, "alone")[["stat", "adj_p_value"]])


def test_every_term_of_a_run_is_tested():
    adata = small(16, 300)
    sets = {"rising": adata.var_names[adata.var["true_log_fc"] > 0], "first": adata.var_names[:40]}
    with quiet():
        out, alone = (ruv_sc.run(adata, "~ age + group", term=term, quiet=True) for term in (["group", "age"], "age"))
    found = gene_sets(out, sets)
    assert found["term"].value_counts().to_dict() == {"group": 2, "age": 2}
    assert_allclose(gene_sets(out, sets, contrast="age")["stat"], gene_sets(alone, sets)["stat"])
    assert "term" not in gene_sets(alone, sets)
    assert set(gene_sets(out, sets, "specific")["term"]) == {"group", "age"}


@cache
def human():
    """A fit whose genes have versioned Ensembl IDs, their symbols, and three sets by symbol."""
    adata, _ = programmes(sheet(10, 1), 3, effect=3)
    genes = ensembl_table("human").drop_duplicates("id", keep=False).drop_duplicates("symbol", keep=False)
    adata.var_names, symbols = [f"{name}.7" for name in genes["id"][: adata.n_vars]], genes["symbol"][: adata.n_vars]
    table("ols", adata, "~ disease", transform="none")
    return adata, symbols.tolist(), {f"set {i}": symbols[i * SIZE : (i + 1) * SIZE].tolist() for i in range(3)}


def test_every_form_of_sets_and_of_names_gives_the_same_table(tmp_path):
    adata, symbols, sets = human()
    expected = gene_sets(adata, sets)
    assert list(expected["n_genes"]) == [SIZE] * 3
    strongest = np.argsort(-ruv_sc.get.results(adata)["stat"].to_numpy()[:SIZE])[:10]
    assert expected["leading_genes"][0] == ", ".join(symbols[i] for i in strongest)

    text = "".join("\t".join([name, "", *genes, ""]) + "\n" for name, genes in sets.items())
    (tmp_path / "a.gmt").write_text(text)
    (tmp_path / "b.gmt.gz").write_bytes(gzip.compress(text.encode()))
    quoted = "\r\n\r\n".join("\t".join(f'"{cell}"' for cell in line.split("\t")) for line in text.splitlines())
    (tmp_path / "c.txt").write_bytes(f"# saved by a spreadsheet\r\n\t\t\r\n{quoted}".encode("utf-16"))
    net = pd.DataFrame([(name, gene) for name, genes in sets.items() for gene in genes], columns=["source", "target"])
    ids = dict(zip(symbols, adata.var_names.str.removesuffix(".7"), strict=True))
    by_id = {name: [ids[gene] for gene in genes] for name, genes in sets.items()}
    twice = {name: [*genes, *genes[:3], by_id[name][5], "unknown", None] for name, genes in sets.items()}
    for given in (*tmp_path.iterdir(), net, net.assign(weight=2.0).astype({"source": "category"}), by_id, twice):
        pd.testing.assert_frame_equal(gene_sets(adata, given), expected)

    renamed = adata.copy()
    renamed.var_names = symbols
    pd.testing.assert_frame_equal(gene_sets(renamed, by_id), expected)
    renamed.var_names, renamed.var["gene_name"] = [f"feature {i}" for i in range(adata.n_vars)], symbols
    pd.testing.assert_frame_equal(gene_sets(renamed, sets), expected)


def test_a_negative_weight_turns_a_gene_round():
    adata, _, sets = human()
    turned = adata.copy()
    turned.X[:, :5] *= -1
    table("ols", turned, "~ disease", transform="none")
    net = pd.DataFrame({"source": "set 0", "target": sets["set 0"], "weight": np.where(np.arange(SIZE) < 5, -1, 1)})
    pd.testing.assert_frame_equal(gene_sets(turned, net), gene_sets(adata, {"set 0": sets["set 0"]}))


def test_sets_that_are_left_out_are_named():
    adata, symbols, sets = human()
    with gives("small-gene-sets") as notices:
        assert len(gene_sets(adata, sets | {"pair": symbols[:2], "controls": symbols[-9:], "none": []})) == 3
    assert notices["small-gene-sets"].values["names"] == ["pair", "controls", "none"]


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        ({"a": ["7157", "60", "61"]}, "None of the 3 genes of the sets.*Entrez"),
        ({"a": ["Tspan6", "Tnmd", "Dpm1x", "Scyl3", "CFH"]}, "differ from its names in case alone"),
        ({"a": ["TSPAN6", "TNMD"]}, "None of the 1 gene sets has 3 tested genes"),
        ({}, "list no genes"),
        ({"a": "TSPAN6"}, "list of gene names"),
        (["TSPAN6"], "sets is a list"),
        (pd.DataFrame({"set": ["a"], "gene": ["TNMD"]}), "'source'"),
        (pd.DataFrame({"source": ["a"], "target": ["TNMD"], "weight": [np.nan]}), "weights"),
        (b"a,about,TSPAN6,TNMD\n", "Line 1 .* tabs"),
        (b"a\tTSPAN6\nb\tTNMD\n", "lists no genes"),
        (b"a\t\tTSPAN6\na\t\tTNMD\n", "two different sets named 'a'"),
    ],
)
def test_sets_that_cannot_be_tested_are_refused(sets, cause, tmp_path):
    if isinstance(sets, bytes):
        (tmp_path / "a.gmt").write_bytes(sets)
    with pytest.raises(InputError, match=cause):
        gene_sets(human()[0], tmp_path / "a.gmt" if isinstance(sets, bytes) else sets)


def test_a_shuffled_and_saved_run_gives_the_same_table(tmp_path):
    adata, sets = programmes(sheet(10, 2), 6, effect=1)
    adata.X, random = np.random.default_rng(0).poisson(2**adata.X), np.random.default_rng(1)
    with quiet():
        out = ruv_sc.run(adata, "~ visit + disease + (1|donor)", quiet=True)
    with ad.settings.override(allow_write_nullable_strings=True):
        out[random.permutation(out.n_obs), random.permutation(out.n_vars)].copy().write_h5ad(tmp_path / "a.h5ad")
    pd.testing.assert_frame_equal(gene_sets(ad.read_h5ad(tmp_path / "a.h5ad"), sets), gene_sets(out, sets), rtol=0.05)


def test_counts_that_changed_since_the_fit_are_refused():
    adata, _, sets = human()
    changed = adata.copy()
    changed.X = changed.X / 2
    with pytest.raises(InputError, match="have changed"):
        gene_sets(changed, sets)


def test_the_interferon_responses_rise_most_in_tuberculosis():
    with quiet():
        out = ruv_sc.run(shared_data.bulk("tb_london"), "~ status", reference="latent", quiet=True)
    top = gene_sets(out, shared_data.shared("data/gene_lists/hallmark.gmt")).nlargest(2, "log_fc")
    assert top["set"].str.contains("INTERFERON").all()
    assert (top["adj_p_value"] < 1e-3).all()


def test_the_order_of_the_samples_does_not_matter_and_dropped_genes_are_refused():
    adata, stats = ruv_sc.datasets.simulated(n_samples=10, changed=0.5), []
    sets = {str(i): adata.var_names[100 + i :: 3] for i in range(3)}
    for order in (np.arange(10), np.random.default_rng(0).permutation(10)):
        out = ruv_sc.run(adata[order].copy(), "~ group", controls=False, quiet=True)
        stats.append(ruv_sc.get.gene_sets(out, sets).set_index("set")["stat"].sort_index())
    np.testing.assert_allclose(*stats, rtol=1e-6)
    with pytest.raises(ruv_sc.InputError, match="Genes were dropped"):
        ruv_sc.get.gene_sets(out[:, sets["0"]], sets)
