"""Only a table's first rows are held as text. Every check must hold for the others too."""

import numpy as np
import pandas as pd
import pytest

from ruv_sc import InputError
from ruv_sc.io import read_counts

from helpers import gives

N, LATE = 1000, 900
SHEET = "sample\na\nb\nc\n"
COUNTS = np.random.default_rng(0).poisson(2000, (N, 3))


@pytest.fixture(autouse=True, params=[300, 9000], ids=["short blocks", "long blocks"])
def _blocks(monkeypatch, request):
    monkeypatch.setattr("ruv_sc.io._text.delimited._BLOCK_BYTES", request.param)


def table(late=None, separator="\t"):
    rows = [separator.join([f"g{i}", *map(str, row)]) for i, row in enumerate(COUNTS)]
    if late is not None:
        rows[LATE] = late.replace("\t", separator)
    return "\n".join([separator.join(["gene", *"abc"]), *rows]) + "\n"


@pytest.mark.parametrize("separator", "\t,;| ")
@pytest.mark.parametrize(
    ("late", "name", "values"),
    [
        ("NA\t1\t2\t3", "NA", [1, 2, 3]),
        ("007\t1\t2.5\t1e3", "007", [1, 2.5, 1000]),
        ('"g,\t1"\t"1"\t+2\t3', None, [1, 2, 3]),
        ("\n\t\t\t\n# a remark\nGé\t1\t2\t3", "Gé", [1, 2, 3]),
        ("'=x\t1\t2\t3\t", "=x", [1, 2, 3]),
        ("x\t0.1000000000000000055511\t99999999999999999999\t123456.78901234567", "x", [0.1, 1e20, 123456.78901234567]),
    ],
)
def test_late_rows_are_read_like_early_ones(read_texts, separator, late, name, values):
    adata = read_texts(table(late.replace("a remark", "remark"), separator), SHEET)
    assert (adata.var_names[LATE], adata.X[:, LATE].tolist()) == (name or f"g,{separator}1", values)
    np.testing.assert_array_equal(np.delete(adata.X.T, LATE, axis=0), np.delete(COUNTS, LATE, axis=0))


@pytest.mark.parametrize("cell", ["", "NA", "nan", "inf", "1e999", "True", "1_000", "0x10", "1d3", "3-Mar", "1 2"])
def test_a_late_cell_that_is_no_count(read_texts, cell):
    with pytest.raises(InputError, match=rf"where a count should be, in row {LATE + 2} \('x', 'b'\)"):
        read_texts(table(f"x\t1\t{cell}\t3"), SHEET)


@pytest.mark.parametrize(
    ("late", "message"), [("x\t1\t2", "cut short"), ("\t1\t2\t3", "no gene name"), ('"x\t1\t2\t3', "quotation mark")]
)
def test_a_late_row_that_is_damaged(read_texts, late, message):
    with pytest.raises(InputError, match=message):
        read_texts(table(late), SHEET)


@pytest.mark.parametrize(
    ("late", "code"),
    [
        ("2-Sep\t1\t2\t3", "genes-like-dates"),
        ("g1\t1\t2\t3", "genes-repeated-in-file"),
        ("Total\t1\t2\t3", "total-row"),
        ("x\t1\t2\t3\t4", "shifted-rows"),
    ],
)
def test_a_late_row_that_is_doubtful(read_texts, late, code):
    with gives(code):
        read_texts(table(late), SHEET)


def test_the_decimal_mark_is_one_for_the_whole_table(read_texts):
    text = table("x;1.234;2;3", ";")
    with pytest.raises(InputError, match="decimal="):
        read_texts(text, SHEET)
    assert read_texts(text + "y;2,5;1;1\n", SHEET).X[0, [LATE, N]].tolist() == [1234, 2.5]
    assert read_texts(text + "y;2.5;1;1\n", SHEET).X[0, [LATE, N]].tolist() == [1.234, 2.5]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("numbers", [COUNTS / 7, (COUNTS / 7).round(9), (COUNTS / 7).round(3) * 1e-30])
def test_fractions_keep_every_digit(read_texts, numbers, turned):
    values = pd.DataFrame(numbers, columns=list("abc")).rename(index="g{}".format)
    sheet = pd.DataFrame({"sample": values.index if turned else values.columns})
    for adata in (read_texts(values.to_csv(), sheet.to_csv(index=False)), read_counts(values, sheet)):
        np.testing.assert_array_equal(adata.X, values if turned else values.T)
