"""Other tools on a two-group problem, called as their manuals say. Each returns log2 fold changes, p-values and the
ends of 95% intervals."""

import contextlib
import io
from functools import lru_cache, partial

import numpy as np
from scipy import stats

from studies import r_packages


def _design(problem):
    return np.c_[np.ones(len(problem.obs)), problem.obs["group"]]


def _with_interval(log_fc, p_value, se, df):
    half = stats.t.ppf(0.975, df) * se
    return log_fc, p_value, log_fc - half, log_fc + half


@lru_cache(1)
def _confounders(problem):
    import causarray

    y, a, x, x_a = causarray.prep_causarray_data(problem.counts, problem.obs[["group"]].to_numpy())
    with contextlib.redirect_stdout(io.StringIO()):
        fit = causarray.fit_gcate(y, x, a, len(y) // 4, offset=True, n_jobs=1)[1]
    return (y, np.c_[x, fit["U"]], a, np.c_[x_a, fit["U"]]), np.log(fit["kwargs_glm"]["size_factor"])


def causarray(problem, variance="pooled"):
    """With a factor for every four samples. Its manual offers the "unequal" variance for a few donors."""
    import causarray

    data, offset = _confounders(problem)
    table = causarray.LFC(*data, offset=offset, usevar=variance, n_jobs=1)[0]
    columns = (table[name].to_numpy(float) for name in ("log2fc", "pvalue", "log2fc_se"))
    return _with_interval(*columns, len(offset) - 2)


def in_r(tool, problems):
    """One of R's own packages on many problems. The intervals are those that agree with its tests."""
    for log_fc, p_value, df in r_packages.answers(tool, [(problem.counts, _design(problem)) for problem in problems]):
        t = np.maximum(stats.t.isf(np.clip(p_value / 2, 1e-300, 0.5), df), 1e-100)
        yield _with_interval(log_fc, p_value, np.abs(log_fc) / t, df)


CAUSARRAY = {"causarray": causarray, "causarray, unequal variances": partial(causarray, variance="unequal")}
