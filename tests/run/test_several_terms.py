"""Several terms in one run, and the test of any change."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import get

from helpers import three_levels

pytestmark = pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")
DESIGN = "~ group + dose"


def of_term(table, term, like):
    return table[table["term"] == term][like.columns].reset_index(drop=True)


@pytest.mark.parametrize("method", ["ruv_adaptive", "ruv4"])
def test_each_term_has_the_numbers_of_its_own_run(method, capsys, tmp_path):
    adata = three_levels()
    out = ruv_sc.run(adata, DESIGN, term=["dose", "group", "dose"], method=method, controls=method == "ruv4" and None)
    scope = {"ruv_sc": ruv_sc, "adata": adata}
    exec(capsys.readouterr().out, scope)
    np.testing.assert_array_equal(scope["out"].varm["de_2_pvalue"], out.varm["de_2_pvalue"])
    out.write_h5ad(tmp_path / "out.h5ad")
    out = ad.read_h5ad(tmp_path / "out.h5ad")
    assert get.results(out)["p_value"].is_monotonic_increasing
    for term in ("dose", "group"):
        alone = ruv_sc.run(adata, DESIGN, term=term, method=method, controls=method == "ruv4" and None, quiet=True)
        for read, key in [(get.results, "de"), (get.results, "specific"), (get.joint_test, "de")]:
            expected = read(alone, key)
            pd.testing.assert_frame_equal(of_term(read(out, key), term, expected), expected)
    assert set(get.results(out, contrast="b vs a")["term"]) == {"group"}
    with pytest.raises(ruv_sc.InputError, match="no contrast 'c vs a'"):
        get.results(out, contrast=["b vs a", "c vs a"])


def test_references_and_contrasts_go_to_their_terms(capsys):
    adata = three_levels()
    options = {"term": ["dose", "group"], "controls": False}
    out = ruv_sc.run(adata, DESIGN, reference=["b", "low"], **options)
    assert set(get.results(out)["contrast"]) == {"a vs b", "mid vs low", "high vs low"}
    scope = {"ruv_sc": ruv_sc, "adata": adata}
    exec(capsys.readouterr().out, scope)
    assert set(get.results(scope["out"], "de_2")["contrast"]) == {"a vs b"}
    for contrasts, of_group in [([("mid", "low")], "b vs a"), ([("mid", "low"), ("a", "b")], "a vs b")]:
        table = get.results(ruv_sc.run(adata, DESIGN, contrasts=contrasts, **options))
        assert set(table["contrast"]) == {"mid vs low", of_group}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": []}, "empty list"),
        ({"term": ["dose", "grop"]}, "not a term"),
        ({"reference": "lo"}, "no level in the design"),
        ({"reference": ["low", "mid"]}, "all levels of 'dose'"),
        ({"contrasts": [("mid", "low"), ("a", "low")]}, "belongs to none of the terms"),
        ({"controls": "empirical"}, "chosen for one term"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ruv_sc.InputError, match=message):
        ruv_sc.run(three_levels(), DESIGN, **{"term": ["dose", "group"]} | options)


def test_any_change_comes_first_and_adds_no_row():
    adata = three_levels()
    adata.var["symbol"] = "S" + adata.var_names
    out = ruv_sc.run(adata, DESIGN, controls=False, quiet=True)
    table, joint = get.results(out), get.joint_test(out)
    assert list(table.columns[2:6]) == ["contrast", "any_change_p_value", "any_change_adj_p_value", "log_fc"]
    assert len(table) == 2 * len(joint)
    assert joint["p_value"].is_monotonic_increasing
    assert (joint["symbol"] == "S" + joint["variable"]).all()
    by_gene = joint.set_index("variable")["adj_p_value"]
    np.testing.assert_array_equal(table["any_change_adj_p_value"], by_gene[table["variable"]])
    assert list(get.joint_test(out, ranked=False)["variable"]) == list(adata.var_names)


@pytest.mark.parametrize("read", [get.results, get.joint_test])
def test_a_table_costs_what_it_holds(read):
    adata = three_levels()
    wide = ad.AnnData(np.c_[adata.X, np.zeros((adata.n_obs, 100_000), int)], adata.obs)
    out = ruv_sc.run(wide, DESIGN, quiet=True)

    def peak(**options):
        tracemalloc.start()
        read(out, **options)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak() < peak(ranked=False) / 2  # choosing the rows last would cost more than the whole table


def test_ensembl_ids_get_symbols_and_every_term_its_gene_sets(capsys, tmp_path):
    adata = three_levels()
    known = {"ENSG00000141510.4": "TP53", "ENSG00000111640": "GAPDH", "ENSG00000157601": "MX1"}
    adata.var_names = [*known, *(f"ENSG09{i:09}" for i in range(adata.n_vars - len(known)))]
    sets = {"named": list(known.values()), "others": list(adata.var_names[10:40])}
    out = ruv_sc.run(adata, DESIGN, term=["dose", "group"], gene_sets=sets, controls=False)
    exec(capsys.readouterr().out, {"ruv_sc": ruv_sc, "adata": adata, "gene_sets": sets})
    assert dict(get.results(out).query("symbol != ''")[["variable", "symbol"]].to_numpy()) == known
    ruv_sc.tl.shrink(out, "de")
    out.write_h5ad(tmp_path / "out.h5ad")
    for key, term in [("de", "dose"), ("de_2", "group")]:
        stored = ad.read_h5ad(tmp_path / "out.h5ad").uns[key]["gene_sets"].reset_index(drop=True)
        pd.testing.assert_frame_equal(stored, of_term(get.gene_sets(out, sets), term, stored), check_dtype=False)


def test_gene_sets_that_cannot_be_tested_do_not_cost_the_fit():
    adata = three_levels()
    with pytest.raises(ruv_sc.InputError, match="None of the 3 genes of the sets"):
        ruv_sc.run(adata, DESIGN, gene_sets={"foreign": ["x", "y", "z"]})
    with pytest.warns(ruv_sc.DataWarning, match="gene sets were not tested"):
        out = ruv_sc.run(adata, DESIGN, gene_sets={"tiny": adata.var_names[:2]}, controls=False)
    assert len(get.results(out))


def test_a_doubtful_sample_is_named_once_for_all_terms():
    adata = ruv_sc.datasets.simulated(n_genes=500)
    adata.obs["drug"] = ["no", "yes"] * 10
    adata.X[3] = np.random.default_rng(0).permutation(adata.X[3])
    with pytest.warns(ruv_sc.DataWarning) as given:
        out = ruv_sc.run(adata, "~ drug + group", term=["drug", "group"], controls=False, quiet=True)
    (named,) = [own.message.notice for own in given if own.message.notice.code == "suspect-samples"]
    assert named.values["contrast"] == out.uns["de_2"]["tests"]["contrast"].item()  # the term that has calls to lose
    assert all(adata.obs_names[3] in " ".join(out.uns[key]["diagnostics"]["warnings"]) for key in ("de", "de_2"))
