import tracemalloc

import numba
import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import signal, stats

import ruv_sc
from ruv_sc._core.inference.moderation import moderate
from ruv_sc._core.ruvb import chains, variates
from ruv_sc._core.ruvb.diagnostics import monte_carlo_variance, split_r_hat

import shared_data
from helpers import gives, quiet, reference, run, small, table, three_levels
from literal_sampler import literal_effects


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "m", "q"),
    [pytest.param(9, 25, 5, 2, id="wide"), pytest.param(30, 9, 4, 2, id="more samples than genes")],
)
def test_posterior_is_that_of_the_papers_sampler(n, p, m, q, monkeypatch):
    """Small enough for the priors and every move along the ridge to matter, and for the slow sampler to mix."""
    adata = ruv_sc.datasets.simulated(n_samples=n, n_genes=p, n_controls=m, n_factors=2, confounding=0.8)
    control, y = adata.var["control"].to_numpy(), np.log2(adata.X + 1.0)
    run_length = {"n_iter": 41_000, "burn_in": 1000, "thin": 1}
    draws = literal_effects(y, adata.obs["group"] == "b", control, q, np.random.default_rng(0), **run_length)
    for n_refreshes in (0, 3):  # so small a data set would get none
        monkeypatch.setattr(chains, "_n_refreshes", lambda _, count=n_refreshes: count)
        assert_same_posterior(table("ruvb", adata, q=q, likelihood="draws", n_draws=8000)[~control], draws)


def assert_same_posterior(ours, draws):
    batches = draws.reshape(40, -1, draws.shape[-1])
    for column, summary, ours_error in (
        ("log_fc", lambda d: d.mean(axis=-2), ours["mcse"]),
        ("se", lambda d: d.std(axis=-2), ours["mcse"]),
        ("ci_low", lambda d: np.quantile(d, 0.025, axis=-2), 0.02 * ours["se"]),
        ("ci_high", lambda d: np.quantile(d, 0.975, axis=-2), 0.02 * ours["se"]),
    ):
        error = np.hypot(summary(batches).std(axis=0, ddof=1) / np.sqrt(40), ours_error)
        assert np.abs((ours[column] - summary(draws)) / error).max() < 4, column
        assert (error / ours["se"]).median() < 0.08, "the comparison must be sharp enough to fail"


@numba.njit
def _variates(shape, size, seed):
    out, stream = np.empty((2, 400, size)), np.array([seed], np.uint64)
    for i in range(400):
        variates.fill_normal(out[0, i], stream)
        variates.fill_gamma(out[1, i], shape, stream)
    return out


@pytest.mark.parametrize(("shape", "size"), [(0.15, 1000), (0.55, 1), (1.0, 999), (19.05, 1000), (1e5, 3)])
def test_random_variates(shape, size):
    normal, gamma = _variates(shape, size, 1)
    uniform = np.hstack([stats.norm.cdf(normal), stats.gamma.cdf(gamma, shape)])
    for half in np.hsplit(uniform, 2):
        assert stats.kstest(half.ravel(), "uniform").pvalue > 1e-3
        assert stats.binomtest(int((np.abs(half - 0.5) > 0.4995).sum()), half.size, 0.001).pvalue > 1e-3
    # Neighbours, the two halves of a Box-Muller pair, and successive calls are unrelated, in value and in size.
    for values in (uniform.ravel(), np.abs(uniform.ravel() - 0.5)):
        for lag in {1, size - size // 2, size, 2 * size}:
            assert stats.pearsonr(values[:-lag], values[lag:]).pvalue > 1e-4


def test_without_factors_the_posterior_is_the_t_of_least_squares():
    adata = small()
    ours, ols = table("ruvb", adata, q=0, likelihood="draws"), table("ols", adata, moderate=False)
    other = ~ours["is_control"]
    assert_allclose(ours["log_fc"][other], ols["log_fc"][other], atol=1e-10)
    assert_allclose((ours["ci_high"] - ours["ci_low"])[other], (ols["ci_high"] - ols["ci_low"])[other], rtol=0.03)
    assert_allclose(ours["p_value"][other], ols["p_value"][other], atol=0.01)


def test_the_four_summaries():
    adata = reference("two_groups")[0]
    other = ~adata.var["control"].to_numpy()
    draws, normal, t = (table("ruvb", adata, likelihood=x, moderate=False)[other] for x in ("draws", "normal", "t"))
    default = table("ruvb", adata)[other]
    for summary in (normal, t):
        assert_allclose(summary[["log_fc", "se"]], draws[["log_fc", "se"]])
    assert_allclose(normal["lfsr"], stats.norm.sf(normal["stat"].abs()))
    assert_allclose(t["lfsr"], stats.t.sf(t["stat"].abs(), 12 - 2 - 2))
    assert_allclose(t["ci_high"], t["log_fc"] + stats.t.ppf(0.975, 8) * t["se"])
    assert_allclose([default["se"] ** 2, default["df"]], moderate(t["se"].to_numpy() ** 2, 8))


def test_three_against_three_makes_few_false_discoveries():
    """On 2 degrees of freedom the paper's moderation alone gives all genes one variance, and false discoveries."""
    adata, rng, splits_with_discoveries = small(6, 500, 50), np.random.default_rng(0), 0
    for _ in range(30):
        sd = rng.lognormal(0, 0.4, 500)
        adata.X = (rng.normal(size=(6, 2)) @ rng.normal(size=(2, 500)) + rng.normal(size=(6, 500))) * sd
        result = table("ruvb", adata, transform="none", n_draws=64)
        assert result["df"].max() < 10
        splits_with_discoveries += result["adj_p_value"].min() < 0.05
    assert splits_with_discoveries <= 4


def test_kept_draws_agree_with_the_summaries_and_with_arviz():
    adata = three_levels()
    result = table("ruvb", adata, "~ dose", likelihood="draws", n_draws=1000, keep_draws=True, level=0.8)
    other = ~result["is_control"].to_numpy()
    assert adata.varm["ruvb_draws"].shape == (150, 2, 4, 1000)
    draws, result = adata.varm["ruvb_draws"].swapaxes(0, 1).reshape(300, 4, 1000)[other], result[other]
    flat = draws.reshape(len(draws), -1)
    for column, value in (("log_fc", flat.mean(1)), ("se", flat.std(1)), ("ci_low", np.quantile(flat, 0.1, axis=1))):
        assert np.abs((value - result[column]) / result["se"]).max() < 0.13  # 4 to 8 times the error of 4,000 draws
    assert_allclose(np.minimum((flat < 0).mean(1), (flat > 0).mean(1)), result["lfsr"], atol=0.04)
    assert_allclose(result["r_hat"], array_stats.rhat(draws, method="split"), atol=0.005)


@pytest.mark.parametrize(("correlation", "offset"), [(0.0, 0), (0.8, 0), (0.97, 0), (0.5, 1.0)])
def test_diagnostics_against_arviz(correlation, offset):
    noise = np.random.default_rng(0).normal(size=(300, 4, 1600))
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[..., 576:]
    series[:, 0] += offset
    batch_means = series.reshape(300, 4, 16, 64).mean(axis=-1).transpose(1, 2, 0)
    variance, error = series.var(axis=(1, 2)), monte_carlo_variance(batch_means)
    assert_allclose(split_r_hat(batch_means, variance), array_stats.rhat(series, method="split"), atol=2e-3)
    assert np.median(np.sqrt(error) / array_stats.mcse(series, method="mean")) == pytest.approx(1, rel=0.12)
    assert np.median(array_stats.ess(series, method="mean") * error / variance) == pytest.approx(1, rel=0.25)


def test_reported_error_is_the_spread_between_seeds():
    adata = small(n_controls=8)
    runs = [table("ruvb", adata, n_draws=128, rng=seed).dropna(subset="mcse") for seed in range(40)]
    spread = np.var([r["log_fc"] for r in runs], axis=0, ddof=1)
    reported = np.mean([r["mcse"] ** 2 for r in runs], axis=0)
    assert 0.7 < np.sqrt(np.median(spread / reported)) < 1.2


def test_run_length_follows_the_error():
    lengths = []
    for n_controls in (100, 4):
        adata = small(n_controls=n_controls)
        result = run("ruvb", adata)
        assert (result["ess"] ** -0.5).quantile(0.95) <= 0.03
        lengths.append(adata.uns["ruvb"]["diagnostics"]["n_draws"][0])
    assert lengths[0] < lengths[1]


def test_refreshing_l2_keeps_the_posterior_and_lowers_the_error(monkeypatch):
    """With three levels, and so many samples that the controls fill two blocks and the starts use a basis.

    The error falls only where the controls are a small share of the genes, so that L3 does not follow them.
    """
    adata = ruv_sc.datasets.simulated(n_samples=150, n_genes=2000, n_controls=250, confounding=0.8)
    adata.obs["dose"] = np.where(np.arange(150) < 30, "c", adata.obs["group"])
    runs = []
    for n_refreshes in (0, 10):
        monkeypatch.setattr(chains, "_n_refreshes", lambda _, count=n_refreshes: count)
        runs.append(table("ruvb", adata, "~ dose", q=3, n_draws=128, moderate=False).dropna(subset="mcse"))
    plain, refreshed = runs
    gap = (plain["log_fc"] - refreshed["log_fc"]) / np.hypot(plain["mcse"], refreshed["mcse"])
    assert np.sqrt((gap**2).mean()) < 2
    assert_allclose(plain["se"], refreshed["se"], rtol=0.02)
    assert refreshed["mcse"].mean() < plain["mcse"].mean() / 1.5


def test_chains_that_disagree_are_reported(monkeypatch):
    sound = chains.start

    def scattered(model, mode, rng):
        loadings, phi = sound(model, mode, rng)
        loadings[: model.k2] += rng.normal(scale=300, size=model.q)
        return loadings, phi

    monkeypatch.setattr(chains, "start", scattered)
    with pytest.warns(ruv_sc.ConvergenceWarning, match="chains disagree"):
        run("ruvb", small(), n_draws=32, burn_in=0)


def test_a_short_run_is_reported():
    with gives("sampler-unsettled"):
        run("ruvb", small(), n_draws=5)


def test_a_seed_gives_one_result_whatever_the_threads():
    adata = small()
    one, two, three = (table("ruvb", adata, n_factors=None, rng=7, n_jobs=jobs) for jobs in (1, 2, 3))
    assert one.equals(two)
    assert one.equals(three)
    assert not one.equals(table("ruvb", adata, n_factors=None, rng=8))


@pytest.mark.parametrize("rng", [lambda: np.random.default_rng(3), lambda: None, lambda: 2**100])
def test_the_stored_seed_reproduces_the_run(rng):
    adata = small()
    first = table("ruvb", adata, rng=rng())
    assert first.equals(table("ruvb", adata, rng=int(adata.uns["ruvb"]["params"]["rng"])))


def test_memory_does_not_grow_with_the_draws():
    adata, peaks = small(), []
    for n_draws in (200, 200, 10_000):
        tracemalloc.start()
        table("ruvb", adata, n_draws=n_draws, likelihood="draws", n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_progress_is_shown_for_a_long_run(bars):
    run("ruvb", small(), n_jobs=2)
    assert "4 chains on 2 threads" in bars()


def test_hyperparameters_take_effect():
    adata = small()
    loose, tight = (table("ruvb", adata, moderate=False, hyperparameters=h) for h in (None, {"rho": 1000}))
    assert np.log(tight["se"]).std() < np.log(loose["se"]).std() / 2
    with pytest.raises(ruv_sc.InputError, match="Did you mean 'rho'"):
        run("ruvb", adata, hyperparameters={"rho0": 1})


class TestPrior:
    def test_gene_by_gene_matches_numerical_integration(self):
        """Without factors each gene's likelihood is a known t."""
        adata = small(30)
        flat = table("ruvb", adata, q=0, likelihood="draws").dropna(subset="se")
        with quiet(), pytest.warns(ruv_sc.PriorWarning, match="approximation"):
            found = run("ruvb", adata, q=0, likelihood="draws", prior=stats.norm(0, 0.4).logpdf).loc[flat.index]
        grid, nu = np.linspace(-3, 3, 2001)[:, None], 28.1
        density = stats.t.pdf(grid, nu, flat["log_fc"], flat["se"] * np.sqrt(1 - 2 / nu)) * stats.norm.pdf(grid, 0, 0.4)
        mean = (grid * density).sum(axis=0) / density.sum(axis=0)
        sharp = found["ess"] >= 400  # the rest are reported as unreliable
        assert np.abs((found["log_fc"] - mean) / found["mcse"])[sharp].max() < 4
        assert np.abs((flat["log_fc"] - mean) / found["mcse"])[sharp].max() > 8

    def test_a_joint_prior_that_collapses_is_reported(self):
        adata = small()
        with pytest.warns(ruv_sc.PriorWarning, match="effective sample size"):
            result = run("ruvb", adata, prior=lambda effects: -0.5 * (effects**2).sum() / 0.01**2)
        assert adata.uns["ruvb"]["diagnostics"]["prior_ess"][0] < 2
        assert result["se"].isna().all()
        assert "too few draws" in result["status"][~result["is_control"]].iloc[0]

    def test_a_flat_prior_changes_nothing(self):
        adata = small()
        flat, weighted = run("ruvb", adata), run("ruvb", adata, prior=lambda effects: 0.0)
        assert ((weighted["log_fc"] - flat["log_fc"]) / flat["se"]).abs().max() < 0.15

    @pytest.mark.parametrize("prior", [lambda b: np.nan, lambda b: b[:3], lambda b: -np.inf])
    def test_a_bad_prior_is_refused(self, prior):
        with pytest.raises(ruv_sc.InputError, match="prior"):
            run("ruvb", small(), prior=prior)


@pytest.mark.parametrize(("n", "p"), [(30, 400), (120, 400), (300, 60)])
def test_stored_factors_span_the_true_ones(n, p):
    adata = ruv_sc.datasets.simulated(n_samples=n, n_genes=p)
    table("ruvb", adata, q=3)
    truth = adata.obsm["true_factors"] - adata.obsm["true_factors"].mean(axis=0)
    left = np.linalg.lstsq(adata.obsm["X_ruvb"], truth)[1] / (truth**2).sum(axis=0)
    assert left.max() < 0.06


def test_sex_genes_in_islets():
    adata = shared_data.islets()
    found = {}
    for method in ("ols", "ruvb"):
        with quiet():
            top = run(method, adata, "~ sex", q=10).nsmallest(50, "p_value")["variable"]
        found[method] = adata.var.loc[top, "sex_gene"].sum()
    assert found["ruvb"] >= 24 > found["ols"]
