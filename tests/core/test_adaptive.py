"""The adaptive method on arrays whose truth is known."""

from concurrent.futures import CancelledError
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from ruv_sc import ControlWarning, InputError
from ruv_sc._core.adaptive import across_genes, adaptive
from ruv_sc._core.adaptive.across_genes import Mixture
from ruv_sc._core.adaptive.tails import draw_scores, shuffle
from ruv_sc._core.adaptive.whitening import VariancePrior, fit_prior, whiten
from ruv_sc._core.inference import reference
from ruv_sc._core.inference.moderation import moderate
from ruv_sc._core.rotation import Rotation, rotate
from ruv_sc._errors import hold_warnings
from ruv_sc._runtime.workers import one_blas_thread

from helpers import gives


@pytest.fixture(autouse=True)
def _one_thread():
    with one_blas_thread:
        yield


def noise(rng, n, p=1000, n_factors=None):
    """Unwanted variation of full rank, and genes of unequal variance. Also the factors' loadings."""
    strengths = 1.5 / np.arange(1, 1 + (2 * n if n_factors is None else n_factors))
    sd = 0.2 * np.sqrt(8 / rng.chisquare(8, p))
    loadings = strengths[:, None] * rng.standard_normal((len(strengths), p)) * sd
    hidden = rng.standard_normal((n, len(strengths))) @ loadings + rng.normal(0, 0.3, (n, 1))
    return rng.normal(8, 1, p) + hidden + rng.standard_normal((n, p)) * sd, loadings


def groups(n, levels=2):
    return np.c_[np.ones(n), np.eye(levels)[np.arange(n) % levels, 1:]]


def first(m, p=1000):
    return np.arange(p) < m


def sparse(rng, control, share=0.1):
    return np.where((rng.random(len(control)) < share) & ~control, rng.normal(0, 0.8, len(control)), 0)


def rotated(y, x, control, k2=1, contrasts=None, weights=None):
    return rotate(y.copy(), Rotation.of(x, k2, weights), control, np.eye(k2) if contrasts is None else contrasts)


def fit(*args, trust_controls=False, answer="specific", **options):
    data = rotated(*args, **options)
    return adaptive(data, np.random.default_rng(0), trust_controls=trust_controls).chosen(answer, data.control.sum())


def fit_effect(y, effect, control, **options):
    x = groups(len(y))
    return fit(y + np.outer(x[:, 1], effect), x, control, **options)


def coverage(result, truth):
    return (np.abs(result.coef - truth) < reference.quantile(result.df, 0.975, result.rare.max()) * result.se).mean(
        axis=1
    )


def rms(a):
    return np.sqrt(np.mean(a**2))


@pytest.mark.parametrize(("n", "share", "one_sided"), [(8, 0, False), (20, 0.1, False), (20, 0.5, True)])
def test_each_data_set_is_covered(n, share, one_sided):
    rng, control, covered = np.random.default_rng(n), first(20), []
    for _ in range(12):
        effect = sparse(rng, control, share)
        effect = np.abs(effect) if one_sided else effect
        covered.append(coverage(fit_effect(noise(rng, n)[0], effect, control), effect)[0])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.012)
    assert np.std(covered) < 0.02


def test_the_error_is_near_that_of_knowing_the_samples_covariance():
    rng, n, x = np.random.default_rng(0), 16, groups(16)
    hidden = rng.standard_normal((n, 30)) * 2 / np.arange(1, 31) + 0.5 * x[:, 1:] * first(2, 30)
    cov = 0.04 * (hidden @ hidden.T + np.eye(n))
    effect = sparse(rng, first(20))
    y = 8 + np.linalg.cholesky(cov) @ rng.standard_normal((n, 1000)) + np.outer(x[:, 1], effect)
    weighted = np.linalg.solve(cov, x)
    result = fit(y, x, first(20))
    best = np.linalg.solve(x.T @ weighted, weighted.T @ y)[1]
    assert rms(result.coef[0] - effect) < 1.05 * rms(best - effect) < 0.8 * rms(np.linalg.lstsq(x, y)[0][1] - effect)
    assert np.median(result.se) == pytest.approx(np.sqrt(np.linalg.inv(x.T @ weighted)[1, 1]), rel=0.1)


@pytest.mark.parametrize("shift", [-0.5, 1, 5])
def test_a_shift_of_all_genes_but_the_controls_is_recovered(shift):
    control = first(40)
    result = fit_effect(noise(np.random.default_rng(1), 12)[0], shift * ~control, control)
    assert result.coef[0, ~control].mean() == pytest.approx(shift, abs=0.08)
    assert result.diagnostics["overruled_probability"] > 0.99
    assert result.diagnostics["overruled_by"] > 2


def test_controls_rescue_dense_effects_that_follow_the_factors():
    rng, control = np.random.default_rng(2), first(60)
    slopes = []
    for _ in range(6):
        y, loadings = noise(rng, 20)
        effect = (np.array([2, -3, 3]) @ loadings[:3] + rng.normal(0, 0.4, 1000)) * ~control
        result = fit_effect(y, effect, control)
        slopes.append(np.polyfit(effect, result.coef[0], 1)[0])
        assert result.diagnostics["leak_share"] > 0.5
        assert coverage(result, effect) > 0.9
    assert np.mean(slopes) == pytest.approx(1, abs=0.05)


def treatment(rng, loadings):
    """Moves every gene, mostly along the pathways in which replicates differ."""
    return np.array([2, -3, 3]) @ loadings[:3] + rng.normal(0, 0.6, loadings.shape[1])


@pytest.mark.parametrize("m", [0, 100], ids=["no controls", "controls that respond"])
@pytest.mark.parametrize("design", ["two groups", "paired", "numeric", "three levels"])
def test_a_strong_treatment_is_kept(design, m):
    rng, n = np.random.default_rng(13), 12
    y, loadings = noise(rng, n)
    effect, k2 = treatment(rng, loadings), 2 if design == "three levels" else 1
    x = {
        "paired": np.c_[np.eye(6).repeat(2, axis=0), np.arange(n) % 2],
        "numeric": np.c_[np.ones(n), np.linspace(0, 1.6, n)],
    }.get(design, groups(n, k2 + 1))
    y += np.outer(x[:, -1], effect)
    with hold_warnings():
        result = fit(y, x, first(m), k2, answer="total")
    least_squares = np.linalg.lstsq(x, y)[0][-1]
    assert np.polyfit(effect, result.coef[-1], 1)[0] == pytest.approx(np.polyfit(effect, least_squares, 1)[0], abs=0.06)
    assert np.std(result.coef[-1] - effect) < 1.1 * np.std(least_squares - effect)
    assert coverage(result, effect)[-1] > 0.85
    assert result.diagnostics["broad_kept"][-1] == 1
    if k2 == 2:  # the untreated levels do not differ
        assert result.diagnostics["broad_kept"][0] < 1
        assert coverage(result, 0)[0] > 0.92


def test_trusted_controls_remove_a_batch_that_coincides_with_the_groups():
    rng, control = np.random.default_rng(14), first(100)
    y, loadings = noise(rng, 12)
    y += np.outer(groups(12)[:, 1], treatment(rng, loadings))
    effect = 4 * sparse(rng, control)
    result = fit_effect(y, effect, control, trust_controls=True, answer="total")
    assert coverage(result, effect) > 0.92
    assert result.diagnostics["broad_kept"] == 0
    assert coverage(fit_effect(y, effect, control, answer="total"), effect) < 0.6


def test_the_share_of_responding_controls_is_learnt():
    rng, control = np.random.default_rng(15), first(200)
    y, effect = noise(rng, 20)[0], sparse(rng, control, 0.3)
    assert fit_effect(y, effect, control).diagnostics["controls_responding"] < 0.05
    with hold_warnings():
        result = fit_effect(y, effect + rng.normal(0, 0.8, 1000) * first(40), control)
    assert result.diagnostics["controls_responding"] > 0.14


def test_weak_genes_do_not_hide_a_strong_treatment():
    rng, p = np.random.default_rng(16), 4000
    level, x = np.r_[np.full(3000, 1.0), np.full(1000, 10.0)] + rng.normal(0, 0.3, p), groups(8)
    log_mean = level + np.outer(x[:, 1], rng.normal(0, 0.2, p)) + rng.normal(0, 0.1, (8, p))
    figures = fit(np.log2(rng.poisson(2**log_mean) + 1), x, first(0, p), answer="total").diagnostics
    assert figures["broad_kept"] == 1
    assert figures["noise_scale"] < 2


def test_confounding_that_the_factors_explain_is_no_treatment():
    rng, n, x = np.random.default_rng(17), 200, groups(200)
    hidden = rng.standard_normal((n, 10)) + 1.2 * x[:, 1:]
    result = fit(
        8 + hidden @ rng.normal(0, 0.3, (10, 2000)) + rng.normal(0, 0.2, (n, 2000)), x, first(50, 2000), answer="total"
    )
    assert result.diagnostics["noise_scale"] > 3
    assert coverage(result, 0) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(("n", "p"), [(120, 300), (400, 100)])
def test_panels_with_few_genes_are_covered(n, p):
    rng, control, covered = np.random.default_rng(n), first(20, p), []
    for _ in range(3000 // p):
        effect = sparse(rng, control)
        with hold_warnings():
            covered.append(coverage(fit_effect(noise(rng, n, p, 8)[0], effect, control), effect))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_erratic_genes_are_not_pulled_down_to_the_others():
    rng, df, p = np.random.default_rng(18), 6, 6000
    erratic = rng.random(p) < 0.2
    true = np.where(erratic, 3 * 4 / rng.chisquare(4, p), 30 / rng.chisquare(30, p))
    squares = true * rng.chisquare(df, p)
    noisiest = squares > np.quantile(squares, 0.95)

    def false_calls(variance, posterior_df):
        """The exact share of their null estimates that would get p < 0.001."""
        return (2 * stats.norm.sf(stats.t.isf(0.0005, posterior_df) * np.sqrt(variance / true)))[noisiest].mean()

    assert false_calls(*fit_prior(squares, df, rng.random(p)).posterior(squares, df)) < 0.0015
    assert false_calls(*moderate(squares / df, df)) > 0.0015


@pytest.mark.parametrize("gap", [1, 10, 300, 1e6])
def test_one_distribution_stands_for_kinds_of_variance_however_far_apart(gap):
    prior, rng = VariancePrior(np.full((2, 1), 0.5), np.array([[1.0], [gap]])), np.random.default_rng(0)
    logs = np.log([30 / rng.chisquare(30, 10**5), gap * 4 / rng.chisquare(4, 10**5)])
    scale, df = prior.posterior(np.zeros(1), 0)  # without data it is the prior
    matched = np.log(scale * df / 2) - stats.loggamma(df / 2).mean(), stats.loggamma(df / 2).std()
    assert matched[0] == pytest.approx(logs.mean(), abs=0.01)
    assert 0.98 < matched[1] / logs.std() < 1.42  # a very wide one errs on the safe side, by at most √2


def test_sound_controls_leave_a_sound_fit_alone():
    rng, control = np.random.default_rng(3), first(100)
    figures = fit_effect(noise(rng, 20)[0], sparse(rng, control), control).diagnostics
    assert figures["overruled_by"] < 0.2
    assert figures["effective_controls"] > 70


def test_controls_with_factors_of_their_own_count_for_less():
    rng, control = np.random.default_rng(4), first(600, 3000)
    y = noise(rng, 12, 3000)[0]
    y[:, control] += rng.standard_normal((12, 3)) @ rng.normal(0.1, 0.15, (3, 600))
    with hold_warnings():
        assert fit(y, groups(12), control).diagnostics["effective_controls"] < 100


def test_a_few_wrong_controls_do_little_harm():
    rng, control = np.random.default_rng(5), first(100)
    y, effect = noise(rng, 20)[0], sparse(rng, control)
    sound, spoilt = (fit_effect(y, effect + 3 * first(wrong), control) for wrong in (0, 4))
    assert rms(((sound.coef - spoilt.coef) / sound.se)[0, ~control]) < 0.15
    np.testing.assert_allclose(spoilt.se, sound.se, rtol=0.1)


def test_controls_that_respond_are_reported():
    rng = np.random.default_rng(6)
    with pytest.warns(ControlWarning, match=r"controls disagree with the other genes: \d+ of 100"):
        fit_effect(noise(rng, 20)[0], rng.normal(0, 1, 1000) * first(40), first(100))


def test_controls_picked_for_showing_no_difference_are_reported():
    # Only where the factors are weak: strong ones leave such controls as much spread as noise would.
    y = noise(np.random.default_rng(7), 12, n_factors=0)[0]
    y -= y.mean(axis=1, keepdims=True)
    quiet = np.abs(stats.ttest_ind(y[::2], y[1::2]).statistic).argsort().argsort() < 100
    with gives("quiet-controls"):
        fit(y, groups(12), quiet)


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_one_sample_in_two_groups_is_reported(jitter):
    rng = np.random.default_rng(0)
    y = noise(rng, 12)[0]
    y[1] = y[0] + rng.normal(0, jitter, 1000)
    with hold_warnings() as held:
        fit(y, groups(12), first(50))
    assert "sample-in-two-groups" in [warning.notice.code for warning in held]


def test_an_unfinished_regression_is_reported(monkeypatch):
    monkeypatch.setattr(across_genes, "_MOST_STEPS", 1)
    with gives("regression-unsettled"):
        fit(noise(np.random.default_rng(0), 8)[0], groups(8), first(50))


def test_tails_are_heavier_when_genes_are_noisier_in_some_contrasts():
    rng = np.random.default_rng(8)
    y = noise(rng, 30, n_factors=0)[0]
    plain = fit(y, groups(30), first(50)).diagnostics["tail_df"]
    y[:, -30:] += rng.standard_normal((30, 1)) * rng.normal(0, 3, 30)  # a factor of a few genes
    assert plain > 20
    assert fit(y, groups(30), first(50)).diagnostics["tail_df"] < plain


@pytest.mark.parametrize("df", [3, 8, 25, 400])
def test_the_reported_degrees_of_freedom_give_the_mixture_s_p_value(df):
    t = np.linspace(0, 25, 200)
    found = stats.t.logsf(t, reference.equivalent_df(np.full(200, float(df)), t))
    exact = np.logaddexp(np.log(0.99) + stats.t.logsf(t, df), np.log(0.01) + stats.t.logsf(t, max(df / 5, 3)))
    np.testing.assert_allclose(found, exact, rtol=0.04)
    assert (np.diff(found) < 0).all()


@pytest.mark.parametrize("share", [0.8, 0.975, 0.9999])
def test_the_quantile_and_the_tail_are_the_mixture_s(share):
    df = np.geomspace(1, 1e4, 100)
    t = reference.quantile(df, share, 0.01)
    exact = 0.99 * stats.t.sf(t, df) + 0.01 * stats.t.sf(t, np.minimum(df, np.maximum(df / 5, 3)))
    np.testing.assert_allclose(exact, 1 - share, rtol=1e-4)
    np.testing.assert_allclose(reference.tail(t, df, 0.01), exact)
    np.testing.assert_allclose(reference.f_tail(t**2, 1, df, 0.01), 2 * exact)


def test_a_gene_s_degrees_of_freedom_do_not_follow_its_statistic():
    y = noise(np.random.default_rng(0), 20)[0]
    without, large = (fit_effect(y - size / 2 * first(5), size * first(5), ~first(900)) for size in (0, 4))
    assert (large.coef / large.se)[0, :5].min() > 10
    change = (1 / large.df - 1 / without.df)[0]  # the shuffles, and with them the excess of all genes, are others
    np.testing.assert_allclose(change[:5], np.median(change), atol=1e-9)


@pytest.mark.parametrize("n", [4, 6, 12, 40])
def test_the_test_of_chance_holds_its_level(n):
    rng = np.random.default_rng(n)
    with hold_warnings():
        found = [fit(noise(rng, n, 300)[0], groups(n), first(0, 300)).diagnostics["broad_p_value"] for _ in range(100)]
    assert np.mean(np.array(found) <= 0.04) < 0.04 + 3 * np.sqrt(0.04 * 0.96 / 100)
    assert 0.3 < np.mean(found) < 0.7


def test_an_effect_along_the_factors_is_in_the_total_answer_alone():
    rng = np.random.default_rng(20)
    y, loadings = noise(rng, 30)
    with hold_warnings():
        total, specific = (fit_effect(y, 3 * loadings[0], first(0), answer=name) for name in ("total", "specific"))
    assert np.polyfit(loadings[0], total.coef[0], 1)[0] == pytest.approx(3, abs=1)  # chance adds 0.37 SD
    assert np.polyfit(loadings[0], specific.coef[0], 1)[0] == pytest.approx(0, abs=0.2)
    assert total.diagnostics["broad_p_value"] < 0.001


def test_a_balanced_batch_costs_the_total_answer_little():
    rng = np.random.default_rng(21)
    y, loadings = noise(rng, 24)
    batch = np.outer(np.arange(24) < 12, rng.normal(0, 4, 1000))
    effect = treatment(rng, loadings) / 2
    clean, hidden = (fit_effect(y + added, effect, first(0), answer="total") for added in (0, batch))
    plain = stats.sem((y + batch)[::2]) * np.sqrt(2)
    assert np.median(hidden.se) < 1.5 * np.median(clean.se) < np.median(plain) / 2
    assert coverage(hidden, effect) > 0.9


def test_intervals_hold_at_low_and_high_counts():
    rng, n, p = np.random.default_rng(9), 20, 4000
    level = np.linspace(3, 12, p)
    log_mean = level + rng.standard_normal((n, 6)) @ rng.normal(0, 0.15, (6, p)) + rng.normal(0, 0.05, (n, p))
    result = fit(np.log2(rng.poisson(2**log_mean) + 1), groups(n), np.arange(p) % 40 == 0)
    covered = np.abs(result.coef[0]) < stats.t.isf(0.025, result.df[0]) * result.se[0]
    np.testing.assert_allclose(covered.reshape(4, -1).mean(axis=1), 0.95, atol=0.025)


def test_shuffles_swap_within_pairs_and_keep_unequal_group_sizes():
    rng = np.random.default_rng(0)

    def shuffles(x):
        data = rotated(noise(rng, 12, 200)[0], x, first(20, 200))
        return shuffle(data, whiten(data.y3, data.mean), np.ones(1), draw_scores(data, rng))

    paired = shuffles(np.c_[np.eye(6).repeat(2, axis=0), np.arange(12) % 2])
    np.testing.assert_allclose(paired[::2], -paired[1::2])
    np.testing.assert_allclose(np.abs(paired), 12**-0.5)
    assert np.unique(np.sign(paired), axis=1).shape[1] > 50
    unequal = shuffles(np.c_[np.ones(12), np.arange(12) < 3])
    assert set((unequal > 0).sum(axis=0)) in ({3}, {9})


def test_the_scores_are_the_derivatives_of_the_likelihood():
    rng = np.random.default_rng(0)
    residual, s2, h = rng.normal(0, 3, 50), rng.uniform(0.5, 2, 50), 1e-6
    mixture = Mixture(rng.dirichlet(np.ones(13)), 0.7, 0.9, 6.0)
    scores = mixture.scores(residual, s2, np.ones(50))

    def change(other, moved=0.0):
        return np.log(other.density(residual - moved, s2) / mixture.density(residual, s2)) / h

    np.testing.assert_allclose(scores.by_fitted, change(mixture, h), atol=1e-4)
    np.testing.assert_allclose(scores.by_log_scale, change(replace(mixture, scale=0.7 * np.exp(h))), atol=1e-4)
    np.testing.assert_allclose(
        scores.by_shares[3], change(replace(mixture, shares=mixture.shares + h * np.eye(13)[3])), rtol=1e-3
    )
    area = integrate.quad(lambda r: mixture.density(np.array([r]), s2[:1])[0], -2000, 2000, points=[-20, 0, 20])[0]
    assert area * stats.t.pdf(0, 6) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("answer", ["total", "specific"])
def test_several_contrasts_add_up_and_are_each_covered(answer):
    rng, x, control = np.random.default_rng(10), groups(18, 3), first(50)
    effects = np.array([sparse(rng, control, 0.4), np.zeros(1000)])
    contrasts = np.array([[1.0, 0], [0, 1], [-1, 1]])
    result = fit(noise(rng, 18)[0] + x[:, 1:] @ effects, x, control, 2, contrasts, answer=answer)
    np.testing.assert_allclose(result.coef[2], result.coef[1] - result.coef[0], atol=1e-12)
    np.testing.assert_allclose(coverage(result, contrasts @ effects), 0.95, atol=0.03)
    p_values = stats.f.sf(result.f_stat, 2, result.f_df)
    assert np.mean(p_values[effects[0] == 0] < 0.05) == pytest.approx(0.05, abs=0.03)
    assert (p_values[np.abs(effects[0]) > 1.2] < 0.01).mean() > 0.9


def test_many_arms_are_covered_and_threads_change_nothing():
    rng, x = np.random.default_rng(19), groups(40, 10)
    data = rotated(noise(rng, 40, 400)[0], x, first(40, 400), 9)
    one, two = (adaptive(data, np.random.default_rng(0), n_jobs=n_jobs).total for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.se, two.se)
    assert coverage(one, 0).mean() == pytest.approx(0.95, abs=0.02)


def test_a_worker_that_was_told_to_stop_does_so(monkeypatch):
    monkeypatch.setattr(across_genes, "checkpoint", Mock(side_effect=CancelledError))
    with pytest.raises(CancelledError):
        fit(noise(np.random.default_rng(0), 8)[0], groups(8), first(50))


def test_the_joint_test_of_one_coefficient_is_its_t_test():
    result = fit(noise(np.random.default_rng(0), 8)[0], groups(8), first(50))
    np.testing.assert_allclose(result.f_stat, (result.coef[0] / result.se[0]) ** 2)
    np.testing.assert_allclose(result.f_df, result.df[0])


def test_the_leading_factors_span_the_hidden_ones():
    rng, x = np.random.default_rng(11), groups(20)
    hidden = rng.standard_normal((20, 2)) + x[:, 1:]
    y = 8 + hidden @ rng.normal(0, 0.5, (2, 1000)) + rng.normal(0, 0.2, (20, 1000))
    data = rotated(y + np.outer(x[:, 1], sparse(rng, first(50))), x, first(50))
    found = data.rotation.unrotate(adaptive(data, rng).specific.factors)
    centred = hidden - hidden.mean(axis=0)
    assert found.shape == (20, 2)
    assert rms(centred - found @ np.linalg.lstsq(found, centred)[0]) < 0.05 * rms(centred)


@pytest.mark.parametrize("answer", ["total", "specific"])
@pytest.mark.parametrize("design", ["unequal", "paired", "numeric", "three levels", "duplicate"])
def test_order_coding_and_units_do_not_matter(design, answer):
    rng, n, p = np.random.default_rng(12), 12, 300
    nuisance = np.eye(6).repeat(2, axis=0) if design == "paired" else np.c_[np.ones(n), rng.standard_normal(n)]
    term = {"unequal": first(4, n)[:, None], "numeric": rng.gamma(1, 1, (n, 1)), "three levels": groups(n, 3)[:, 1:]}
    term = term.get(design, groups(n)[:, 1:]).astype(float)
    k2, control, weights = term.shape[1], first(30, p), rng.uniform(0.5, 2, n) if design == "numeric" else np.ones(n)
    y = noise(rng, n, p)[0] + np.outer(term[:, 0], sparse(rng, control))
    if design == "duplicate":
        y[1] = y[0]
    rows, genes = rng.permutation(n), rng.permutation(p)
    coding = -rng.uniform(1, 2, (k2, k2)) - np.eye(k2)
    other = np.c_[nuisance * np.geomspace(1e-3, 1e6, nuisance.shape[1]), term @ coding + 1]
    with hold_warnings():
        a = fit(y, np.c_[nuisance, term], control, k2, weights=weights, answer=answer)
        b = fit(1e3 * y[rows][:, genes], other[rows], control[genes], k2, coding / 1e3, weights[rows], answer=answer)
    for name in ("coef", "se", "df", "f_stat", "f_df"):
        np.testing.assert_allclose(getattr(b, name), getattr(a, name)[..., genes], rtol=1e-6, atol=1e-7)


@given(
    n=st.integers(3, 8),
    m=st.sampled_from([0, 1, 10, 59]),
    flaw=st.sampled_from(["copy", "copy across groups", "exact genes", "one varies", "no difference", "huge", "few"]),
    seed=st.integers(0, 100),
)
def test_small_and_degenerate_problems_give_finite_results(n, m, flaw, seed):
    rng, x = np.random.default_rng(seed), groups(n)
    y = noise(rng, n, 60)[0]
    if flaw.startswith("copy"):
        y[2 if flaw == "copy" else 1] = y[0]
    elif flaw in ("exact genes", "one varies"):
        exact = 40 if flaw == "exact genes" else 59
        y[:, :exact] = x @ rng.standard_normal((2, exact))
    elif flaw == "no difference":
        y -= x @ np.linalg.lstsq(x, y)[0]
    elif flaw == "huge":
        y[:, ::7] += 1e6 * x[:, 1:]
    else:
        y = np.log2(1 + rng.poisson(0.5, y.shape))
    if flaw == "copy" and n == 3:
        with pytest.raises(InputError, match="no noise to learn from"):
            fit(y, x, first(m, 60))
        return
    with hold_warnings():
        result = fit(y, x, first(m, 60), answer="total" if seed % 2 else "specific")
    for values in (result.coef, result.se, result.df, result.f_stat, result.factors, *result.diagnostics.values()):
        assert np.isfinite(values).all()
    assert (result.se > 0).all()


@pytest.mark.parametrize(("n", "p", "words"), [(6, 49, "at least 50"), (5003, 60, "pseudobulk")])
def test_too_few_genes_and_too_many_rows_are_refused(n, p, words):
    with pytest.raises(InputError, match=rf"{words}.*tl\.ruvb"):
        fit(np.random.default_rng(0).standard_normal((n, p)), groups(n), first(10, p))
