import re

import pandas as pd

from ruv_sc._cli import main


def test_demo_shows_the_gain_and_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ruv-sc-demo.tsv").write_text("mine")
    assert main(["demo"]) == 0
    ols, ruvb = map(int, re.search(r"false discoveries +(\d+) +(\d+)", capsys.readouterr().out).groups())
    table = pd.read_csv(tmp_path / "ruv-sc-demo-2.tsv", sep="\t")
    assert ((table["adj_p_value"] < 0.05) & (table["true_log_fc"] == 0)).sum() == ruvb < ols / 10
    assert (tmp_path / "ruv-sc-demo-2.png").read_bytes().startswith(b"\x89PNG")
    called = (table["adj_p_value"] < 0.05).sum()
    assert f"{called} of 900 genes differ" in (tmp_path / "ruv-sc-demo-2.html").read_text("utf-8")
    assert (tmp_path / "ruv-sc-demo.tsv").read_text() == "mine"
