"""Every column of the R packages' answers. `tests/data/README.md` says which R call made each file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ruv_sc
from ruv_sc._core.linear import factor_analysis

from helpers import quiet, reference, table

CASES = {
    "two_groups": ("~ group", 2),
    "covariates": ("~ age + batch + treatment", 3),
    "zebrafish": ("~ condition", 1),
    "islets": ("~ age + bmi + sex", 5),
}
SYNTHETIC = ["two_groups", "covariates"]
PLAIN = {"moderate": False}

# R's column: our arguments and our column.
COLUMNS = {
    "coef": (PLAIN, "log_fc"),
    "se": (PLAIN, "se"),
    "df": (PLAIN, "df"),
    "p": (PLAIN, "p_value"),
    "se_moderated": ({}, "se"),
    "df_moderated": ({}, "df"),
    "p_moderated": ({}, "p_value"),
    "se_trend": ({"moderate": "trend"}, "se"),
    "se_robust": ({"moderate": "robust"}, "se"),
    "se_controls": (PLAIN | {"calibrate": "controls"}, "se"),
    "se_mle": (PLAIN | {"calibrate": "mle"}, "se"),
    "coef_before": ({"moderate": "before"}, "log_fc"),
    "se_before": ({"moderate": "before"}, "se"),
    "df_before": ({"moderate": "before"}, "df"),
}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["ols", "ruv2", "ruv3", "ruv4", "cate", "ruvinv", "ruvrinv"])
def test_closed_forms(case, method):
    (adata, answers), (design, q) = reference(case), CASES[case]
    expected = answers(method)
    if method == "ruv3":  # R lists degrees of freedom for the controls, which have no estimates
        expected.loc[expected["coef"].isna(), ["df", "df_before"]] = np.nan
    if method == "cate" and case == "covariates":  # R pairs residuals with the wrong genes here
        assert expected.pop("se_mle").isna().all()
    for column in expected.columns.drop(["gene", "coefficient"]):
        options, ours = COLUMNS.get(column, (PLAIN, None))
        result = table(method, adata, design, q, **options)
        assert list(result["variable"]) == list(expected["gene"])
        if column == "f_p":
            found = np.resize(ruv_sc.get.joint_test(adata)["p_value"], len(expected))
        elif column == "ridge":
            found = np.resize(adata.uns[method]["diagnostics"]["ridge"], len(expected))
        else:
            found = result[ours]
        assert_allclose(found, expected[column], rtol=1e-6, atol=1e-12, err_msg=column)


def cate_parts(case, name):
    """CATE's plain table, its inflation, and the Y3 and σ² of its factor analysis."""
    adata, (design, q), seen = reference(case)[0], CASES[case], []

    def spy(y, q):
        seen.append(y)
        return getattr(factor_analysis, name)(y, q)

    plain = table("cate", adata, design, q, factor_analysis=name, **PLAIN)
    inflated = table("cate", adata, design, q, factor_analysis=spy, inflate=True, **PLAIN)
    return plain, (inflated["se"] / plain["se"]) ** 2, seen[0], spy(seen[0], q)[2]


@pytest.mark.parametrize("case", [*SYNTHETIC, "islets"])
def test_cate_package_with_principal_components(case):
    expected, (plain, inflation, y3, sigma2) = reference(case)[1]("cate_package_pc"), cate_parts(case, "svd")
    assert_allclose(plain["log_fc"], expected["coef"], rtol=1e-6)
    assert_allclose(inflation, expected["inflation"], rtol=1e-6)
    # R divides by n3, not by n3 − q.
    assert_allclose(sigma2 * (1 - CASES[case][1] / len(y3)), expected["sigma2"][: len(sigma2)], rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_cate_package_with_maximum_likelihood(case):
    """R's EM stops while variances near zero still creep, so ours must be close to it and at least as likely."""
    expected, (plain, inflation, y3, sigma2) = reference(case)[1]("cate_package_ml"), cate_parts(case, "ml")
    theirs, q = expected["sigma2"].to_numpy()[: len(sigma2)], CASES[case][1]

    def deviance(variances):
        values = np.linalg.svd(y3 / np.sqrt(variances), compute_uv=False) ** 2 / len(y3)
        return len(y3) * (np.log(variances).sum() + np.log(values[:q]).sum() + values[q:].sum())

    assert 0 < deviance(theirs) - deviance(sigma2) < 0.1
    assert rms((plain["log_fc"] - expected["coef"]) / plain["se"]) < 0.01
    assert rms(inflation / expected["inflation"] - 1) < 0.02
    assert rms(sigma2 / theirs - 1) < 0.02


@pytest.mark.parametrize("case", SYNTHETIC)
@pytest.mark.parametrize("seed", range(3))
def test_ruvb(case, seed):
    (adata, answers), (design, q) = reference(case), CASES[case]
    expected, found = answers("ruvb"), table("ruvb", adata, design, q, likelihood="draws", rng=seed)
    sd = expected["sd"]
    assert list(found["log_fc"].isna()) == list(sd.isna())
    assert rms((found["log_fc"] - expected["coef"]) / sd) < 0.04
    assert abs((found["se"] / sd).median() - 1) < 0.02
    # R's two chains tell its error in the mean. A 2.5% quantile's is 2.7 times that, a tail area's at most half.
    theirs, ours = rms(expected["chain_gap"] / sd) / 2, rms(found["mcse"] / sd)
    for end, column in (("ci_low", "lower"), ("ci_high", "upper")):
        assert rms((found[end] - expected[column]) / sd) < 2 * np.hypot(2.7 * theirs, ours)
    assert rms(found["lfsr"] - expected["lfsr"]) < np.hypot(theirs, ours)


@pytest.mark.parametrize("case", CASES)
def test_adaptive_shrinkage(case):
    adata, answers = reference(case)
    expected = answers("ash")
    table("ols", adata, CASES[case][0])
    ruv_sc.tl.shrink(adata, likelihood="normal")
    found = ruv_sc.get.results(adata)[: adata.n_vars]
    assert_allclose(found[["log_fc", "se"]], expected[["coef", "se"]], rtol=1e-6, atol=1e-12)
    ours = ["log_fc_shrunk", "se_shrunk", "lfsr_shrunk", "s_value"]
    assert_allclose(found[ours], expected[["posterior_mean", "posterior_sd", "lfsr", "s_value"]], atol=2e-4)


@pytest.mark.parametrize("case", SYNTHETIC)
@pytest.mark.parametrize("method", ["ruv1", "ruvg", "ruviii"])
def test_adjusted_data(case, method):
    (adata, answers), (design, q) = reference(case), CASES[case]
    options = {"ruv1": {}, "ruvg": {"n_factors": q}, "ruviii": {"n_factors": q, "replicates": design.split()[-1]}}
    ruv_sc.pp.remove_unwanted(adata, method=method, **options[method])
    assert_allclose(adata.layers["adjusted"].T, answers(f"adjusted_{method}").iloc[:, 1:], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("case", "num_sv"), [("two_groups", 1), ("covariates", 3), ("zebrafish", 2), ("islets", 8)])
def test_parallel_analysis_finds_what_sva_does(case, num_sv):
    with quiet():
        assert ruv_sc.tl.n_factors(reference(case)[0], CASES[case][0]) == num_sv
