from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib import colors, pyplot
from scipy import stats

import ruv_sc
from ruv_sc import InputError, pl
from ruv_sc.pl._intervals import median_interval, share_interval
from ruv_sc.sim._variants import PAPER

PLOTS = [pl.coverage, pl.auc, pl.miscalibration]


def made_up(methods=("ols", "ruvb"), sizes=(6,), n=21):
    random = np.random.default_rng(0)
    table = pd.DataFrame(product(sizes, range(n), methods), columns=["n_samples", "replicate", "method"])
    scores = {"auc": random.uniform(0.6, 0.9, len(table)), "coverage": random.uniform(0.85, 1, len(table))}
    return table.assign(level=0.95, status="ok", **scores)


def points(ax):
    return [line for line in ax.lines if line.get_marker() == "o"]


def test_coverage_draws_the_medians_beside_their_labels():
    table = made_up()
    ax = pl.coverage(table, methods=["ruvb", "ols"])
    labels = [label.get_text() for label in ax.get_yticklabels()]
    drawn = {labels[point.get_ydata()[0]]: point.get_xdata()[0] for point in points(ax)}
    assert labels == ["ruvb", "ols"]
    assert drawn == table.groupby("method")["coverage"].median().to_dict()


def test_boxes_span_the_quartiles():
    table = made_up(["ols"])
    box = pl.coverage(table, kind="box").containers[0][0]
    np.testing.assert_allclose([box.get_x(), box.get_x() + box.get_width()], table["coverage"].quantile([0.25, 0.75]))


def test_auc_is_paired_by_data_set_even_when_rows_are_shuffled_or_failed():
    table = made_up()
    wide = table.pivot(index="replicate", columns="method", values="auc").iloc[1:]
    table.loc[1, ["auc", "status"]] = np.nan, "failed"
    ax = pl.auc(table.sample(frac=1, random_state=0), "ruvb", methods=["ols", "ruvb"])
    interval = stats.ttest_rel(wide["ols"], wide["ruvb"]).confidence_interval()
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], interval)
    assert [text.get_text() for text in ax.texts] == ["1 failed"]


def test_miscalibration_counts_strictly_under_and_over():
    table = made_up(["ols"], n=5).assign(coverage=[0.5, 810 / 900, 0.975, 0.98, 1.0])
    assert [bars[0].get_width() for bars in pl.miscalibration(table).containers] == [-0.2, 0.4]
    assert [bars[0].get_width() for bars in pl.miscalibration(table, low=0.4, high=0.9).containers] == [0, 0.6]


@pytest.mark.parametrize("n", [200, 201])
def test_intervals_agree_with_their_definitions(n):
    values = np.random.default_rng(0).normal(size=n)
    resampled = np.median(np.random.default_rng(1).choice(values, (5000, n)), axis=1)
    _, low, high = median_interval(values)
    assert (resampled <= low).mean() > 0.01
    assert (resampled >= high).mean() > 0.01
    assert max((resampled < low).mean(), (resampled > high).mean()) < 0.04
    share, *ends = share_interval(values > 1)  # at Wilson's ends, the share is 1.96 of their standard errors away
    np.testing.assert_allclose([abs(share - p) / np.sqrt(p * (1 - p) / n) for p in ends], 1.959964, rtol=1e-6)


def test_a_method_has_one_colour_in_every_plot():
    table = made_up(["ols", "mine", "ruvb", "RUVB, short"])
    colour = [colors.to_hex(point.get_color()) for point in points(pl.coverage(table))]
    assert len(set(colour)) == 3
    assert colors.to_hex(points(pl.auc(table, methods="mine"))[0].get_color()) == colour[1]
    assert colors.to_hex(pl.miscalibration(table, methods="ruvb").containers[0][0].get_facecolor()) == colour[2]


def test_46_labels_do_not_overlap():
    ax = pl.coverage(made_up(PAPER, n=3))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 46
    assert not any(box.count_overlaps(boxes[i + 1 :]) for i, box in enumerate(boxes))


@pytest.mark.parametrize("plot", PLOTS)
def test_a_real_study_with_odd_labels_after_a_round_trip(plot, tmp_path):
    adata = ruv_sc.datasets.simulated(n_genes=100, changed=0.0)
    methods = {r"$\bad{$": "ols", "_x": "ruv4"}
    table = ruv_sc.sim.study(adata, methods, n_samples=8, effect_share=[0, 0.2], n_replicates=2, n_jobs=1)
    table.to_csv(tmp_path / "study.csv", index=False)
    axes = np.ravel(plot(pd.read_csv(tmp_path / "study.csv")))
    axes[0].figure.canvas.draw()
    assert len(axes) == (1 if plot is pl.auc else 2)


def test_joined_studies_are_split_with_by_on_given_axes():
    table = pd.concat([made_up().assign(tissue=name) for name in ("liver", "muscle")])
    with pytest.raises(InputError, match="by="):
        pl.coverage(table)
    axes = pyplot.subplots(2)[1]
    assert list(pl.coverage(table, by="tissue", ax=axes)) == list(axes)
    assert [ax.get_title() for ax in axes] == ["tissue: liver", "tissue: muscle"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: pl.coverage(ruv_sc.datasets.simulated()), "sim.study"),
        (lambda t: pl.coverage(t.iloc[:0]), "no 'coverage' to draw"),
        (lambda t: pl.coverage(t.drop(columns="coverage")), "no column 'coverage'"),
        (lambda t: pl.coverage(t, kind="violin"), "'box'"),
        (lambda t: pl.coverage(t, methods="ruv"), "Did you mean 'ruvb'"),
        (lambda t: pl.coverage(made_up(sizes=range(130), n=1)), "130 scenarios"),
        (lambda t: pl.auc(t, "cate"), "no method 'cate'"),
        (lambda t: pl.auc(t.assign(auc=t["auc"].where(t["method"] != "ols"))), "Every fit of 'ols' failed"),
        (lambda t: pl.miscalibration(t, low=0.99), "above high"),
    ],
)
def test_refusals_leave_no_figure(call, message):
    with pytest.raises(InputError, match=message):
        call(made_up())
    assert not pyplot.get_fignums()
