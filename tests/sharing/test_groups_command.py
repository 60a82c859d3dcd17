"""The command's options for all groups together."""

import shlex
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._cli import main

from cell_type_problems import simulated
from helpers import quiet

FIT = "fit a.h5ad --design arm --method ruv_adaptive --transform counts --out out.tsv "

pytestmark = pytest.mark.filterwarnings("ignore::ruv_sc.RuvWarning")


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = simulated(types=3, genes=300)
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("a.h5ad")
    return adata


def test_the_tables_are_those_of_the_library(adata):
    together = "--borrow --shrink-across groups --differences d.csv --between 'type 02' 'type 00' --specimen donor"
    assert main(shlex.split(f"{FIT} --groupby cell_type {together}")) == 0
    with quiet():
        ruv_sc.tl.ruv_adaptive(adata, "~ arm", groupby="cell_type", transform="counts", borrow=True)
    ruv_sc.tl.shrink(adata, across="groups")
    np.testing.assert_allclose(pd.read_csv("out.tsv", sep="\t")["s_value"], ruv_sc.get.results(adata)["s_value"])
    expected = ruv_sc.get.group_differences(adata, groups=["type 02", "type 00"])
    np.testing.assert_allclose(pd.read_csv("d.csv")["stat"], expected["stat"])


@pytest.mark.slow
def test_the_plot_joins_the_others(adata):
    assert main(shlex.split(f"{FIT} --groupby cell_type --shrink-across groups --plots p")) == 0
    assert Path("p/ruv_adaptive_effects.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--borrow", "needs --groupby"),
        ("--differences d.tsv", "needs --groupby"),
        ("--groupby cell_type --between a b", "only with --differences"),
        ("--groupby cell_type --differences out.tsv", "both name"),
        ("--groupby cell_type --differences d.tsv --between 'type 00' B", "no group 'B'"),
    ],
)
def test_a_refusal_writes_nothing(adata, capsys, options, message):
    assert main(shlex.split(FIT + options)) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["a.h5ad"]
