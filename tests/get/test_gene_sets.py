"""The manual's hand-off to decoupler, run as it is written there."""

import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc

import shared_data
from helpers import table

pytest.importorskip("decoupler", reason="decoupler is not installed; it needs Python 3.12")

pytestmark = pytest.mark.slow  # decoupler compiles its kernels

MANUAL = (Path(__file__).parents[2] / "docs" / "handoffs.md").read_text("utf-8")
RECIPE = MANUAL[MANUAL.index("import decoupler") :].partition("```")[0]


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("The hand-off must work offline."))


def hand_over(results, sets):
    net = pd.DataFrame([(name, gene) for name, genes in sets.items() for gene in genes], columns=["source", "target"])
    names = {"pd": pd, "table": results, "sets": net}
    exec(RECIPE, names)
    return names["found"]


def test_planted_sets_are_found_with_their_signs_in_each_group():
    adata = ruv_sc.datasets.simulated(n_samples=40, n_genes=400)
    adata.obs["half"] = np.resize(["x", "x", "y", "y"], 40)
    truth, names = adata.var["true_log_fc"], adata.var_names
    sets = {"up": names[truth > 0], "down": names[truth < 0], "unchanged": names[truth == 0][::8]}
    adata.X[(adata.obs["half"] == "x").to_numpy(), names.get_loc(sets["up"][0])] = 0  # tested in one group alone
    results = table("ruv4", adata, q=3, groupby="half")
    found = hand_over(results, sets)
    assert set(found["test"]) == {"x, b vs a", "y, b vs a"}
    assert (found.loc["up", "score"] > 5).all()
    assert (found.loc["down", "score"] < -5).all()
    assert (found.loc["unchanged", "adj_p_value"] > 0.05).all()
    # The score is a two-sample t statistic of the tested genes alone.
    own = results.query("group == 'x' and status == 'ok' and ~is_control")
    inside = own["variable"].isin(sets["up"])
    expected = stats.ttest_ind(own["stat"][inside], own["stat"][~inside]).statistic
    assert found.loc["up", "score"].iloc[0] == pytest.approx(expected, rel=1e-4)


def test_the_interferon_response_leads_on_real_data():
    adata = shared_data.bulk("kang_bcells")
    rng = np.random.default_rng(0)
    sets = {f"random {i}": rng.choice(adata.var_names, 20, replace=False) for i in range(20)}
    sets["interferon"] = ["ISG15", "IFI6", "IFIT1", "IFIT3", "MX1", "ISG20"]
    found = hand_over(table("ols", adata, "~ donor + condition", transform="counts"), sets)
    assert found["score"].idxmax() == "interferon"
    assert found.loc["interferon", "adj_p_value"] < 1e-6
