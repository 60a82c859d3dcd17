"""The truth of a data set, and the scores of a method's answer against it."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from scipy import special

from ruv_sc import tl
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._design.formula import Formula
from ruv_sc._errors import InputError

_COUNTS = ("n_discoveries", "n_tested", "n_factors")
SCORES = ("auc", "coverage", "width", "fdp", "power", "false_positive_rate", "rmse", *_COUNTS)
REPLICATION_SCORES = ("called", "wrong_sign", "rmse", "slope", "coverage", "width", *_COUNTS)


@dataclass(frozen=True)
class Answer:
    """One value for each gene, NaN where the method has none."""

    log_fc: Floats
    p_value: Floats
    adj_p_value: Floats
    ci_low: Floats
    ci_high: Floats
    n_factors: float = np.nan


@dataclass(frozen=True)
class Truth:
    """Effects that are estimated from many samples, by least squares on median-centred log counts."""

    log_fc: Floats
    se: Floats


def centred(counts: Floats) -> Floats:
    """Return the log2 counts, each sample less its median distance from the genes' means."""
    y = np.log2(counts + 0.5)
    return y - np.median(y - y.mean(axis=0), axis=1, keepdims=True)


def baseline(adata: AnnData, design: Formula, *, level: float) -> AnnData:
    """Fit the truth's own method to a few samples, and return the data with the result."""
    adata.X = centred(np.asarray(adata.X))
    tl.ols(adata, design, transform="none", moderate="trend", level=level, n_jobs=1)
    return adata


def least_squares(y: Floats, x: Floats, contrast: Floats) -> Truth:
    """Return the estimates of `contrast`, which weighs the last columns of `x`, which has full rank.

    The standard error is the one known as HC2. It is Welch's for two groups, and the paired t test's for pairs.
    """
    inverse = np.linalg.pinv(x)
    weights, leverage = contrast @ inverse[-len(contrast) :], np.einsum("ij,ji->i", x, inverse)
    squares = (y - x @ (inverse @ y)) ** 2
    # A sample with a column to itself has a leverage of 1, and a residual of 0.
    return Truth(weights @ y, np.sqrt(weights**2 / np.maximum(1 - leverage, 1e-8) @ squares))


def score(answer: Answer, truth: Floats, control: Mask, level: float, fdr: float) -> dict[str, float]:
    """Return the scores over the genes that are not controls, because some methods do not estimate those."""
    tested = _tested(answer, control)
    real, null = ~control & (truth != 0), ~control & (truth == 0)
    found = ~control & (answer.adj_p_value <= fdr)
    bounded = ~control & ~np.isnan(answer.ci_low) & ~np.isnan(answer.ci_high)
    ranked = np.where(tested, answer.p_value, np.inf)  # leaving out the hard genes must not pay
    return {
        "auc": _auc(ranked[real], ranked[null]),
        "coverage": _mean(((answer.ci_low <= truth) & (truth <= answer.ci_high))[bounded]),
        "width": _mean(answer.ci_high[bounded] - answer.ci_low[bounded]),
        "fdp": (found & null).sum() / max(found.sum(), 1),
        "power": _mean(found[real]),
        "false_positive_rate": _mean(answer.p_value[null & tested] < 1 - level),
        "rmse": _mean((answer.log_fc - truth)[~control & ~np.isnan(answer.log_fc)] ** 2) ** 0.5,
        "n_discoveries": found.sum(),
        "n_tested": tested.sum(),
        "n_factors": answer.n_factors,
    }


def replication_score(answer: Answer, truth: Truth, control: Mask, level: float, fdr: float) -> dict[str, float]:
    """Return the scores against a truth that is itself an estimate, and known only up to a shift of all genes."""
    tested = _tested(answer, control)
    found, estimated = ~control & (answer.adj_p_value <= fdr), ~control & np.isfinite(answer.log_fc)
    if not estimated.any():
        raise InputError("The method gave no log_fc for any gene that is not a control.")
    estimate, true = answer.log_fc[estimated], truth.log_fc[estimated]
    error = estimate - true - np.median(estimate - true)
    half = (answer.ci_high - answer.ci_low)[estimated] / 2
    bounded, allowed = ~np.isnan(half), np.hypot(half, special.ndtri((1 + level) / 2) * truth.se[estimated])
    spread = true - true.mean()
    return {
        "called": found.sum() / (~control).sum(),
        "wrong_sign": (np.sign(answer.log_fc) != np.sign(truth.log_fc))[found].sum() / max(found.sum(), 1),
        "rmse": _mean(error**2) ** 0.5,
        "slope": spread @ estimate / (spread @ spread) if spread.any() else np.nan,
        "coverage": _mean((np.abs(error) <= allowed)[bounded]),
        "width": 2 * _mean(half[bounded]),
        "n_discoveries": found.sum(),
        "n_tested": tested.sum(),
        "n_factors": answer.n_factors,
    }


def _tested(answer: Answer, control: Mask) -> Mask:
    tested = ~control & ~np.isnan(answer.p_value)
    if not tested.any():
        raise InputError("The method gave no p-value for any gene that is not a control.")
    return tested


def _auc(real: Floats, null: Floats) -> float:
    """Return how often a real effect has a smaller p-value than a null gene; a tie counts half."""
    if not (len(real) and len(null)):
        return np.nan
    from scipy import stats  # slow to import

    return float(stats.mannwhitneyu(null, real, method="asymptotic").statistic / (len(real) * len(null)))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
