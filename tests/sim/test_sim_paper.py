"""Where the reproduction disagrees with the paper, RUV2 and RUV4 written out from their definitions do so too."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruv_sc

from shared_data import bulk


def literal(adata, design, *, method, q):
    y, control = np.log2(adata.X + 1), adata.var["control"].to_numpy()
    x = np.column_stack([np.ones(adata.n_obs), adata.obs["group"] == "b"])
    if method == "ruv2":
        z = np.linalg.svd((y - y.mean(axis=0))[:, control], full_matrices=False)[0][:, :q]
    else:
        beta = np.linalg.lstsq(x, y)[0]
        u, d, v = np.linalg.svd(y - x @ beta, full_matrices=False)
        alpha = d[:q, None] * v[:q]
        z = u[:, :q] + np.outer(x[:, 1], np.linalg.lstsq(alpha[:, control].T, beta[1, control])[0])
    full, df = np.hstack([x, z]), adata.n_obs - 2 - q
    coef, rss = np.linalg.lstsq(full, y)[:2]
    se = np.sqrt(rss / df * np.linalg.inv(full.T @ full)[1, 1])
    low, high = stats.t.interval(0.95, df, coef[1], se)
    p_value = 2 * stats.t.sf(np.abs(coef[1] / se), df)
    return pd.DataFrame({"log_fc": coef[1], "p_value": p_value, "ci_low": low, "ci_high": high})


@pytest.mark.parametrize(("method", "n_samples", "q"), [("ruv2", 6, 1), ("ruv4", 40, 6)])
def test_few_controls_on_muscle(method, n_samples, q):
    ours = partial(getattr(ruv_sc.tl, method), n_factors=q, moderate=False)
    methods = {"ours": ours, "literal": partial(literal, method=method, q=q)}
    scenario = {"n_samples": n_samples, "n_controls": 10, "effect_share": 0.5}
    table = ruv_sc.sim.study(bulk("gtex_muscle"), methods, **scenario, n_replicates=3, n_jobs=1)
    scores = table[["auc", "coverage", "width", "rmse", "power"]].to_numpy()
    np.testing.assert_allclose(scores[::2], scores[1::2], rtol=1e-6, equal_nan=False)
