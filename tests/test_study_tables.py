"""The helper with which the studies write the manual's tables."""

import numpy as np
import pandas as pd
import pytest

from studies.tables import markdown, write_table


def test_cells_and_alignment():
    table = pd.DataFrame({"Design": ["(1|donor)", "b"], "Genes": [1200, 3], "FDR": [0.04321, np.nan]})
    assert markdown(table.set_index("Design")).splitlines() == [
        "| Design | Genes | FDR |",
        "|---|--:|--:|",
        r"| (1\|donor) | 1,200 | 0.0432 |",
        "| b | 3 |  |",
    ]


def test_only_the_marked_place_is_replaced(tmp_path):
    page = tmp_path / "README.md"
    other = "<!-- table: ab -->\nkept\n<!-- end of table -->\n"
    page.write_text(f"Before\n<!-- table: a -->\nold\n<!-- end of table -->\nAfter\n{other}")
    for _ in range(2):
        write_table("a", [{"x": 1}], root=tmp_path)
    assert (
        page.read_text() == f"Before\n<!-- table: a -->\n\n| x |\n|--:|\n| 1 |\n\n<!-- end of table -->\nAfter\n{other}"
    )


@pytest.mark.parametrize("text", ["", "<!-- table: a -->\nprose\n<!-- table: b -->\n<!-- end of table -->"])
def test_a_missing_mark_loses_nothing(tmp_path, capsys, text):
    (tmp_path / "README.md").write_text(text)
    with pytest.raises(LookupError, match="table: a"):
        write_table("a", [{"x": 1}], root=tmp_path)
    assert (tmp_path / "README.md").read_text() == text
    assert "| 1 |" in capsys.readouterr().out
