"""An answer, measured against the truth."""

import numpy as np

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import InputError
from ruv_sc.sim._answers import Answer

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


def score(answer: Answer, truth: Floats, control: Mask, level: float, fdr: float) -> dict[str, float]:
    """Over the genes that are not controls, because some methods have no estimates for those."""
    tested = ~control & ~np.isnan(answer.p_value)
    if not tested.any():
        raise InputError("The method gave no p-value for any gene that is not a control.")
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


def auc(real: Floats, null: Floats) -> float:
    """How often a real effect has a smaller p-value than a null gene; a tie counts half."""
    if not (len(real) and len(null)):
        return np.nan
    real = np.sort(real)
    return float((real.searchsorted(null, "left") + real.searchsorted(null, "right")).mean() / (2 * len(real)))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
