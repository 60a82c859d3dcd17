import numpy as np
import pandas as pd
import pytest

from ruv_sc import ControlWarning, InputError
from ruv_sc._data.gene_names import ensembl_symbols, match_genes

VAR = pd.DataFrame(
    {"symbol": ["ACTB", "NA", None, "TWICE", "TWICE"], "entrez": [60, 7, np.nan, 8, 9], "length": [1, 2, 3, 4, 5]},
    index=["ENSG01.5", "ENSG02.11", "ENSG03.1", "ENSG04.1", "ENSG05.1"],
)


@pytest.mark.parametrize(
    ("names", "column"),
    [(["ENSG02.11", "ENSG01.5", "ENSG01.5"], None), ({"NA", "ACTB"}, "symbol"), (np.array([7, 60]), "entrez")],
)
def test_names_match_in_the_index_or_a_column(names, column):
    assert match_genes(VAR, names, column=column).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("ACTB", r"1 would match .var\['symbol'\]: .*column='symbol'"),
        ("ENSG01", "without version suffixes"),
        ("Actb", r"'symbol'\] if letter case were ignored"),
        ("60", "'entrez'"),
        ("3", "named by human Ensembl gene IDs, and the list's by Entrez IDs"),
        ("None", "the list's by gene symbols.*add a column of gene symbols"),
        ("ENSMUSG01", "the list's by mouse Ensembl gene IDs"),
        ("NM_001101.5", "the list's by RefSeq"),
        ("ENSG09", "same kind of name"),
    ],
)
def test_no_match_shows_both_sides_and_what_would_match(name, hint):
    with pytest.raises(InputError, match=f"'{name}'; the data has 'ENSG01.5'.*{hint}"):
        match_genes(VAR, [name])


def test_a_partial_match_says_how_many():
    with pytest.warns(ControlWarning, match="1 of the 3 controls.*'GAPDH', 'na'.*letter case"):
        assert match_genes(VAR, ["ACTB", "GAPDH", "na"], column="symbol").sum() == 1


@pytest.mark.parametrize(("names", "message"), [(["TWICE"], "more than one gene"), ([], "empty"), ([None], "empty")])
def test_ambiguous_and_empty_lists_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        match_genes(VAR, names, column="symbol")


def test_ensembl_ids_get_their_newest_symbols():
    ids = ["ENSG00000141510.17", "ENSG00000099785", "ENSG00000010165", "ENSMUSG00000059552", "ENSG09999999999", "GFP"]
    assert ensembl_symbols(pd.Index(ids)) == ["TP53", "MARCHF2", "EEF1AKNMT", "Trp53", "", ""]


@pytest.mark.parametrize("names", [[], ["TP53", "ACTB", "ENSG00000141510"], ["ENSDARG00000035559"], ["7157"]])
def test_other_names_get_no_symbols(names):
    assert ensembl_symbols(names) is None
