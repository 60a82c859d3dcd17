import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc import ControlWarning, InputError
from ruv_sc._runtime import download as _download
from ruv_sc.pp import flag_controls

import shared_data
from helpers import gives


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    monkeypatch.setattr(_download, "HOST", "no-network:")


@pytest.fixture(params=["human", "mouse"])
def atlas(request, monkeypatch):
    """An independent table of the housekeeping genes, with the download already in the cache."""
    monkeypatch.setenv("RUV_SC_CACHE", str(shared_data.shared("data/downloads")))
    return pd.read_csv(shared_data.shared(f"data/gene_lists/hrt_atlas_{request.param}.tsv"), sep="\t").dropna()


def named(names, **columns):
    var = pd.DataFrame({name: list(values) for name, values in columns.items()}, index=list(names))
    return ad.AnnData(np.ones((2, len(var))), var=var)


def flags(adata, *source, **options):
    return flag_controls(adata, *source, copy=True, **options).var["control"].tolist()


def test_housekeeping_genes_by_symbol_or_id(atlas):
    others = ["ISG15", "Isg15", "ENSG00000187608", "ENSMUSG00000035692"]
    for names, share in (
        (atlas["symbol"], 1),
        (atlas["ensembl_gene_id"].drop_duplicates() + ".12", 0.99),
        (atlas["ensembl_transcript_ids"].str.split(";").str[0], 1),
    ):
        found = flags(named([*others, *names]), "housekeeping")
        assert not any(found[:4])
        assert np.mean(found[4:]) >= share


def test_housekeeping_genes_in_a_column(atlas):
    numbers = map(str, range(len(atlas) + 1))
    adata = named(numbers, symbol=[*atlas["symbol"], atlas["symbol"].iloc[0]])
    with pytest.raises(InputError, match="column='symbol'"):
        flag_controls(adata, "housekeeping")
    assert all(flags(adata, "housekeeping", column="symbol"))
    with pytest.raises(InputError, match="column='id'"):
        flag_controls(named("01", id=atlas["ensembl_gene_id"][:2]), "housekeeping")


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (["381", "4074"], "Entrez IDs"),
        (["0", "1"], "row numbers"),
        (["ARF5|381", "M6PR|4074"], "symbols joined to Entrez IDs"),
        (["1007_s_at", "1053_at"], "microarray probe IDs"),
        (["FBgn0000003", "FBgn0000008"], "FlyBase IDs"),
    ],
)
def test_names_that_the_list_lacks_are_told_by_their_kind(atlas, names, kind):
    with pytest.raises(InputError, match=f"named by {kind}, "):
        flag_controls(named(names), "housekeeping")


def test_few_housekeeping_genes_or_the_wrong_organism(atlas):
    adata = named(atlas["symbol"][200:230])
    with gives("few-housekeeping-genes") as given:
        flag_controls(adata, "housekeeping")
    assert given["few-housekeeping-genes"].values["n_found"] == 30
    right, wrong = ("human", "mouse") if len(atlas) < 3000 else ("mouse", "human")
    with pytest.raises(InputError, match=f"organism='{right}'"):
        flag_controls(adata, "housekeeping", organism=wrong)


def test_spike_ins_are_not_the_ercc_genes():
    names = ["ERCC-00002", "ERCC_00130", "gSpikein_ERCC-00171", "ERCC1", "ERCC6L2", "Ercc5"]
    assert flags(named(names), "ERCC") == [True] * 3 + [False] * 3
    with pytest.raises(InputError, match="column='name'"):
        flag_controls(named("abcdef", name=names), "ercc")
    with pytest.raises(InputError, match="the data has 'ERCC1'"):
        flag_controls(named(names[3:]), "ercc")


def test_a_list_or_a_file(tmp_path):
    adata = named("abc", symbol=["ACTB", "NA", "MX1"])
    (path := tmp_path / "genes.txt").write_text("ACTB\nNA\n")
    for source in (path, str(path), ("NA", "ACTB")):
        assert flags(adata, source, column="symbol") == [True, True, False]
    assert "control" not in adata.var
    with pytest.warns(ControlWarning, match="1 of the 2"):
        flag_controls(adata, ["c", "d"], key_added="mine")
    assert adata.var["mine"].tolist() == [False, False, True]


def test_empirical_controls_do_nearly_as_well_as_true_ones():
    adata = ruv_sc.datasets.simulated(changed=0.2)
    with pytest.warns(ControlWarning, match="250 empirical controls.*circular"):
        flag_controls(adata, "empirical", design="~ group", key_added="empirical")
    assert not adata.uns
    assert (adata.var["true_log_fc"][adata.var["empirical"]] != 0).mean() < 0.04
    errors = {}
    for key in ("control", "empirical"):
        ruv_sc.tl.ruv4(adata, "~ group", controls=key)
        errors[key] = np.abs(adata.varm["ruv4_coef"][:, 0] - adata.var["true_log_fc"]).mean()
    assert errors["empirical"] < 1.1 * errors["control"]


def test_empirical_controls_are_quiet_in_every_group():
    cells = ruv_sc.datasets.simulated_cells(n_genes=300, effect_size=2)
    bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    with gives("empirical-controls") as given:
        flag_controls(bulk, "empirical", design="~ donor + condition", groupby="cell_type", n_controls=60)
    assert given["empirical-controls"].values == {"n_controls": 60}
    assert cells.varm["true_log_fc"][bulk.var["control"]].any(axis=1).mean() < 0.05


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("houskeeping", {}, "Did you mean 'housekeeping'"),
        ("housekeeping", {"organism": "fly"}, "'human', 'mouse'"),
        ("ercc", {"design": "~ group"}, "only to source='empirical'"),
        ("empirical", {}, "Give its design"),
        ([True, False], {}, "flags, not gene names"),
        (None, {}, "source must be"),
        (["a"], {"column": "symbols"}, "Did you mean 'symbol'"),
        (["A"], {"column": "symbol", "key_added": "symbol"}, "overwrite"),
    ],
)
def test_refusals_change_nothing(source, options, message):
    adata = named("ab", symbol="AB")
    with pytest.raises(InputError, match=message):
        flag_controls(adata, source, **options)
    assert adata.var.to_dict("list") == {"symbol": ["A", "B"]}
