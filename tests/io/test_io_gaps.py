"""Tables of intensities may have gaps; tables of counts may not. A sheet may lie on its side."""

import numpy as np
import pandas as pd
import pytest

from ruv_sc import InputError
from ruv_sc.io import read_counts

SHEET = pd.DataFrame({"sample": ["a", "b", "c"], "group": ["x", "y", "y"]})


def with_gaps(kind, n=900):
    random = np.random.default_rng(0)
    logs = random.normal(24, 2, (n, 3))
    counts = random.poisson(2 ** random.normal(3, 4, (n, 3))) * 1.0
    values = {"logs": logs, "centred": logs - 24, "raw": np.round(2**logs), "counts": counts, "salmon": counts * 1.013}
    frame = pd.DataFrame(values[kind].round(4), pd.Index([f"p{i}" for i in range(n)], name="id"), list("abc"))
    return frame.mask(random.random(frame.shape) < [0.3, 0.3, 0.7])


@pytest.mark.parametrize("kind", ["logs", "centred", "raw"])
@pytest.mark.parametrize("gap", ["", "NA", "NaN", "-Inf", None])
def test_gaps_among_intensities_are_missing(tmp_path, kind, gap):
    frame = with_gaps(kind)
    frame.to_csv(path := tmp_path / "values.tsv", sep="\t", na_rep=gap or "")
    np.testing.assert_array_equal(read_counts(frame if gap is None else path, SHEET).X, frame.T)


def test_samples_in_rows(tmp_path):
    frame = with_gaps("logs").dropna(how="all")
    frame.T.to_csv(path := tmp_path / "values.csv")
    np.testing.assert_array_equal(read_counts(path, SHEET).X, frame.T)


@pytest.mark.parametrize("kind", ["counts", "salmon"])
def test_gaps_among_counts_are_refused_unless_they_are_said_to_be_intensities(kind):
    frame = with_gaps(kind)
    with pytest.raises(InputError, match="transform='intensities'"):
        read_counts(frame, SHEET)
    np.testing.assert_array_equal(read_counts(frame, SHEET, transform="intensities").X, frame.T)
    with pytest.raises(InputError, match="where a count should be"):
        read_counts(with_gaps("logs"), SHEET, transform="counts")


@pytest.mark.parametrize("n", [20, 900])
@pytest.mark.parametrize(("end", "message"), [("z,1.5,#DIV/0!,2\n", "#DIV/0!"), ("z,1.5,2.", "cut short")])
def test_damage_is_no_gap(tmp_path, n, end, message):
    (path := tmp_path / "values.csv").write_text(with_gaps("logs", n).to_csv() + end)
    with pytest.raises(InputError, match=message):
        read_counts(path, SHEET, transform="log_intensities")


@pytest.mark.parametrize("corner", ["sample,", ",", ""])
@pytest.mark.parametrize("turn_counts", [False, True])
def test_a_sheet_with_samples_in_columns(tmp_path, corner, turn_counts):
    (path := tmp_path / "samples.csv").write_text(f"{corner}c,a,b\ngroup,y,x,y\nage,3,1,2\n")
    counts = with_gaps("counts", 30).fillna(0)
    for sheet in (path, pd.read_csv(path, index_col=0)):
        obs = read_counts(counts.T if turn_counts else counts, sheet).obs
        assert (obs.index.tolist(), obs["group"].tolist(), obs["age"].tolist()) == (list("abc"), list("xyy"), [1, 2, 3])


def test_a_sheet_on_its_side_keeps_true_apart_from_one_and_names_a_missing_sample():
    sheet = pd.DataFrame({"treated": [True, False, True], "dose": [0, 1, 2]}, index=list("abc"))
    counts = with_gaps("counts", 30).fillna(0)
    assert read_counts(counts, sheet.T).obs["dose"].tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"1 of the 3 samples .*'c'"):
        read_counts(counts, sheet.T.iloc[:, :2])
