"""Options for standard errors that the R answers do not cover, and plugged-in parts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.decomposition import FactorAnalysis
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge

import ruv_sc
from ruv_sc._core.inference import shrinkage
from ruv_sc._core.inference.moderation import moderate
from ruv_sc._core.linear.imputation import hard_impute

from helpers import METHODS, run, small, table, takes, three_levels

CALIBRATED = [method for method in METHODS if takes(method, "calibrate")]


@pytest.mark.parametrize("method", CALIBRATED)
def test_mad_calibration(method):
    adata = three_levels()
    plain, scaled = (table(method, adata, "dose", calibrate=how) for how in (None, "mad"))
    factor = 1.4826 * plain["stat"].abs().groupby(plain["contrast"]).transform("median")
    assert_allclose(scaled["se"], plain["se"] * factor)


@pytest.mark.parametrize("method", METHODS)
def test_joint_test_of_one_column_is_the_t_test(method):
    adata = small()
    for options in [{}, {"calibrate": "mad"}] if method in CALIBRATED else [{}]:
        result, joint = run(method, adata, **options), ruv_sc.get.joint_test(adata)
        assert_allclose(joint["stat"], result["stat"] ** 2, rtol=1e-6)
        assert_allclose(joint[["p_value", "adj_p_value"]], result[["p_value", "adj_p_value"]])


@pytest.mark.parametrize("method", [m for m in METHODS if m != "ols"])
def test_null_tests_hold_their_level(method):
    """Where the factor model is true: a confounded term of two levels, and the joint test of a null one of three."""
    covered, rejected = [], []
    for seed in range(6):
        adata = ruv_sc.datasets.simulated(n_samples=24, n_genes=400, n_controls=120, rng=seed)
        adata.obs["null"] = np.resize(list("xyz"), 24)
        result, truth = table(method, adata, q=3), adata.var["true_log_fc"].to_numpy()
        covered.append(((result["ci_low"] < truth) & (truth < result["ci_high"]))[~result["is_control"]].mean())
        table(method, adata, "~ group + null", q=3)
        rejected.append((ruv_sc.get.joint_test(adata)["p_value"][~result["is_control"]] < 0.05).mean())
    assert 0.92 < np.mean(covered) < 0.975
    assert 0.02 < np.mean(rejected) < 0.08


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((m, {"moderate": "before"}) for m in CALIBRATED if m not in ("ruv3", "cate")),
        *((m, {"calibrate": c}) for m in ("ruvb", "ruv_star", "ruvfun") for c in ("controls", "mle")),
        ("ruvb", {"likelihood": "draws", "calibrate": "mad"}),
        ("ruvb", {"likelihood": "draws", "moderate": "trend"}),
        ("ruv_star", {"likelihood": "draws"}),
        ("ruv_star", {"prior": np.abs}),
        ("ols", {"calibrate": "controls", "controls": None}),
        ("ruv4", {"moderate": 1}),
        ("ruv4", {"calibrate": True}),
        ("ruv4", {"level": 95}),
        ("ruv4", {"factor_analysis": "pca"}),
        ("ruv4", {"factor_analysis": lambda y, q: y}),
        ("ruv4", {"factor_analysis": lambda y, q: (np.ones((len(y), q)), y[:q], np.ones(y.shape[1]))}),
        ("ruv_star", {"imputer": lambda y: y}),
        ("ruv_star", {"imputer": lambda y: np.zeros((1, 120))}),
        ("ruv_star", {"imputer": lambda y: np.stack([np.nan_to_num(y)] * 3)}),
        ("ruv_star", {"imputer": KNNImputer}),
        ("ruvfun", {"predictor": "ridge"}),
    ],
)
def test_what_means_nothing_is_refused(method, options):
    with pytest.raises(ruv_sc.InputError):
        run(method, small(), **options)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"mean": np.arange(20_000.0)}])
def test_moderation_finds_a_known_prior(options):
    rng = np.random.default_rng(0)
    assert np.median(moderate(rng.f(4, 6, 20_000), 4, **options)[1]) == pytest.approx(4 + 6, abs=0.6)
    s2, df = moderate(2 * stats.chi2.ppf(rng.uniform(0.05, 0.95, 20_000), 4) / 4, 4, **options)
    assert df.min() > 1e5
    assert_allclose(s2, 2, rtol=0.15)


def test_scikit_learn_objects():
    adata = small(20, 300, 60)
    ruv4 = run("ruv4", adata)
    other = ~ruv4["is_control"]
    predictor = LinearRegression(fit_intercept=False)
    assert_allclose(run("ruvfun", adata, predictor=predictor)["log_fc"][other], ruv4["log_fc"][other], atol=1e-9)
    assert not hasattr(predictor, "coef_")

    def analyse(y, q):
        model = FactorAnalysis(q).fit(np.vstack([y, -y]))  # it centres the rows, and these have no mean
        return model.transform(y), model.components_, model.noise_variance_

    theirs, ours = (run("cate", adata, factor_analysis=how)["log_fc"] for how in (analyse, "ml"))
    assert_allclose(theirs, ours, atol=1e-3)
    ridge = run("ruvfun", adata, predictor=Ridge(fit_intercept=False))
    assert np.corrcoef(ridge["log_fc"][other], ruv4["log_fc"][other])[0, 1] > 0.999


def test_a_poor_imputer_gets_honest_standard_errors():
    adata = small(20, 300, 60)
    with pytest.warns(ruv_sc.DataWarning, match="depth differs"):
        ols = run("ols", adata)
    with pytest.warns(ruv_sc.DataWarning, match="depth differs"):  # this imputer removes nothing either
        poor = run("ruv_star", adata, imputer=SimpleImputer(strategy="constant", fill_value=0))
    other = ~ols["is_control"]
    assert_allclose(poor["log_fc"][other], ols["log_fc"][other], atol=1e-9)
    assert (poor["se"] / ols["se"]).median() > 0.9


def test_hard_impute_reaches_the_textbook_fixed_point():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 40)) + 0.3 * rng.normal(size=(12, 40))
    y[:2, 15:] = np.nan
    filled = np.nan_to_num(y)
    for _ in range(1000):
        u, d, vt = np.linalg.svd(filled, full_matrices=False)
        filled = np.where(np.isnan(y), u[:, :2] * d[:2] @ vt[:2], y)
    assert_allclose(hard_impute(y, 2), filled, atol=1e-5)


def test_a_stack_of_imputations_is_summarised_as_draws():
    adata = small()
    noise = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None, None]

    def imputer(y):
        return np.where(np.isnan(y), noise, y)

    ols, sd = run("ols", adata), np.sqrt(1 / 6 + 1 / 6)  # of the effect, when the rotated row has unit noise
    other = ~ols["is_control"]
    mean = ols["log_fc"][other]
    for likelihood in ("draws", "normal"):
        result = run("ruv_star", adata, imputer=imputer, likelihood=likelihood, moderate=False)[other]
        assert_allclose(result["log_fc"], mean, atol=1e-9)
        assert_allclose(result["ci_high"], mean + 1.96 * sd, atol=0.005)
        assert_allclose(result["lfsr"], stats.norm.sf(mean.abs() / sd), atol=0.001)
    with pytest.warns(ruv_sc.PriorWarning):
        result = run("ruv_star", adata, imputer=imputer, likelihood="draws", prior=stats.norm(0, sd).logpdf)[other]
    assert_allclose(result["log_fc"], mean / 2, atol=0.01)


class TestShrink:
    @pytest.mark.parametrize("df", [1.5, 4, 60])
    def test_t_likelihood_against_direct_integration(self, df):
        coef, se, tau2 = np.array([0.1, -1.0, 6.0]), np.array([0.3, 0.4, 0.5]), np.array([0, 0.05, 1, 20])
        b = np.linspace(-40, 40, 160_001)
        for j in range(3):
            gene = coef[[j]], *shrinkage._error_variances(coef[[j]], se[[j]], np.array([df])), tau2
            likelihood, (mean, _, wrong) = shrinkage._joint(*gene).sum(axis=(0, 2)), shrinkage._moments(*gene)[:, 0]
            joint = stats.t.pdf(coef[j], df, b, se[j]) * stats.norm.pdf(b, 0, np.sqrt(tau2[1:, None]))
            mass = integrate.trapezoid(joint, b)
            expected = np.r_[stats.t.pdf(coef[j], df, 0, se[j]), mass]
            assert_allclose(likelihood / likelihood.sum(), expected / expected.sum(), atol=1e-5)
            assert_allclose(mean[2:], (integrate.trapezoid(joint * b, b) / mass)[1:], atol=1e-4)
            assert_allclose(wrong[2:], (integrate.trapezoid(joint * (b * coef[j] < 0), b) / mass)[1:], atol=1e-3)

    def test_heavy_tails_are_not_mistaken_for_effects(self):
        coef, ones = np.random.default_rng(0).standard_t(3, 3000), np.ones(3000)
        assert (shrinkage.shrink(coef, ones, 3 * ones).lfsr < 0.05).sum() == 0
        assert (shrinkage.shrink(coef, ones, np.inf * ones).lfsr < 0.05).sum() > 30

    @pytest.mark.parametrize("method", METHODS)
    def test_shrinking_any_result_brings_it_nearer_the_truth(self, method):
        adata = small(12, 300, 60)
        table(method, adata)
        ruv_sc.tl.shrink(adata)
        result, truth = ruv_sc.get.results(adata), adata.var["true_log_fc"].to_numpy()
        assert ((result["log_fc_shrunk"] - truth) ** 2).mean() < ((result["log_fc"] - truth) ** 2).mean()
        assert (result["s_value"] <= result["lfsr_shrunk"] + 1e-12).equals(result["se"].notna())


class TestRemoveUnwanted:
    @pytest.mark.parametrize("method", ["ruv2", "ruv4", "cate"])
    def test_least_squares_on_the_layer_gives_the_fitted_effects(self, method):
        adata = small()
        adata.obs["w"] = np.linspace(1, 3, 12)
        expected = table(method, adata, "~ age + group", weights="w")
        ruv_sc.pp.remove_unwanted(adata)
        found = run("ols", adata, "~ age + group", layer="adjusted", transform="none", weights="w")
        assert_allclose(found["log_fc"], expected["log_fc"], atol=1e-9)

    @pytest.mark.parametrize("method", ["ruv3", "ruvb", "ruv_adaptive"])
    def test_the_true_factors_are_gone_from_all_genes(self, method):
        adata = small(30, 400, 80)
        table(method, adata, mask_var=np.arange(400) >= 10)
        ruv_sc.pp.remove_unwanted(adata)
        null = (adata.var["true_log_fc"] == 0).to_numpy()
        x = np.c_[adata.obsm["true_factors"], np.ones(30)]
        before, after = (
            np.linalg.lstsq(x, y[:, null])[0][:2] for y in (np.log2(adata.X + 1.0), adata.layers["adjusted"])
        )
        assert np.abs(after).max() < 0.25 * np.abs(before).max()

    @pytest.mark.parametrize("use", [ruv_sc.pp.remove_unwanted, ruv_sc.pl.rle, ruv_sc.pl.controls])
    def test_counts_that_changed_after_the_fit_are_noticed(self, use):
        adata = small()
        run("ruv4", adata)
        for changed in (adata.X * 1.1, np.log1p(adata.X)):
            adata.X = changed
            with pytest.raises(ruv_sc.InputError, match="changed since"):
                use(adata)
        with pytest.raises(ruv_sc.InputError, match=r"changed since|Only 11 of the 12"):
            use(adata[1:].copy())

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"key": "ols"}, "no stored factors"),
            ({"key": "ruv4", "n_factors": 2}, "means nothing"),
            ({"key": "ruv4", "key_added": "counts"}, "overwrite the counts"),
            ({"method": "ruvg"}, "n_factors"),
            ({"method": "ruviii", "n_factors": 1}, "replicates"),
        ],
    )
    def test_refusals(self, options, message):
        adata = small()
        adata.layers["counts"] = adata.X
        run("ols", adata)
        run("ruv4", adata, layer="counts")
        with pytest.raises(ruv_sc.InputError, match=message):
            ruv_sc.pp.remove_unwanted(adata, **options)
