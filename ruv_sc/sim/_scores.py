"""An answer, measured against the truth."""

import numpy as np
from scipy import special

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import InputError
from ruv_sc.sim._answers import Answer
from ruv_sc.sim._truth import Truth

SCORES = (
    "auc",
    "coverage",
    "width",
    "fdp",
    "power",
    "false_positive_rate",
    "rmse",
    "n_discoveries",
    "n_tested",
    "n_factors",
)
REPLICATION_SCORES = (
    "called",
    "wrong_sign",
    "rmse",
    "slope",
    "coverage",
    "width",
    "n_discoveries",
    "n_tested",
    "n_factors",
)


def score(answer: Answer, truth: Floats, control: Mask, level: float, fdr: float) -> dict[str, float]:
    """Over the genes that are not controls, because some methods have no estimates for those."""
    tested = _tested(answer, control)
    real, null = ~control & (truth != 0), ~control & (truth == 0)
    found = ~control & (answer.adj_p_value <= fdr)
    bounded = ~control & ~np.isnan(answer.ci_low) & ~np.isnan(answer.ci_high)
    ranked = np.where(tested, answer.p_value, np.inf)  # leaving out the hard genes must not pay
    return {
        "auc": auc(ranked[real], ranked[null]),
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
    """Against a truth that is itself an estimate, and that is known only up to a shift common to all genes."""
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


def auc(real: Floats, null: Floats) -> float:
    """How often a real effect has a smaller p-value than a null gene; a tie counts half."""
    if not (len(real) and len(null)):
        return np.nan
    from scipy import stats  # slow to import

    return float(stats.mannwhitneyu(null, real, method="asymptotic").statistic / (len(real) * len(null)))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
