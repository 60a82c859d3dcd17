"""`(1|donor)` against the split-plot analysis of variance, the mixed model, fixed donors and a known truth."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import ruv_sc

from donor_data import counts, normal, sheet
from helpers import METHODS, NUMBERS, assert_same, gives, quiet, run, table, with_counts

PLAIN = {"transform": "none", "moderate": False}
MISSING = [1, 5, 6, 14, 22]


def unbalanced(n_donors=8):
    obs = sheet(n_donors)
    obs["rin"] = np.random.default_rng(0).normal(size=len(obs))
    obs["age"] = np.repeat(np.random.default_rng(1).normal(size=n_donors), 3)
    return obs.drop(obs.index[MISSING])


def broken_pairs(whole=8, single=6):
    obs = sheet(whole + single, 2)
    return obs.drop(obs.index[2 * np.arange(single) + np.arange(single) % 2])


def sizes(healthy, ill):
    donor = np.repeat(np.arange(len(healthy + ill)), healthy + ill)
    disease = np.where(donor < len(healthy), "healthy", "ill")
    return pd.DataFrame({"donor": donor, "disease": disease}, index=[f"s{i}" for i in range(len(donor))])


class TestSplitPlot:
    """The textbook's sums of squares, for 2 groups × 4 donors × 3 visits."""

    adata = normal(sheet(), 50)
    y = adata.X.reshape(2, 4, 3, -1)
    donors, cells, groups = y.mean(2, keepdims=True), y.mean(1, keepdims=True), y.mean((1, 2), keepdims=True)
    between = 3 * ((donors - groups) ** 2).sum((0, 1, 2)) / 6
    within = ((y - donors - cells + groups) ** 2).sum((0, 1, 2)) / 12
    means = cells[:, 0]

    def check(self, design, log_fc, variance, df, **options):
        found = table("ols", self.adata, design, **PLAIN, **options).iloc[:50]
        np.testing.assert_allclose(found["log_fc"], log_fc, rtol=1e-9)
        np.testing.assert_allclose(found["se"], np.sqrt(variance), rtol=1e-9)
        np.testing.assert_allclose(found["p_value"], 2 * stats.t.sf(abs(log_fc) / np.sqrt(variance), df), rtol=1e-8)

    @pytest.mark.parametrize("design", ["~ disease + (1|donor)", "~ (1 | donor) + visit + disease"])
    def test_between(self, design):
        self.check(design, (self.means[1] - self.means[0]).mean(0), self.between / 6, 6)

    def test_within(self):
        self.check("~ disease / visit + (1|donor)", self.means[0, 1] - self.means[0, 0], self.within / 2, 12)

    def test_interaction(self):
        change = self.means[:, 1] - self.means[:, 0]
        self.check("~ disease * visit + (1|donor)", change[1] - change[0], self.within, 12)
        gaps = self.means - self.means.mean(0) - self.means.mean(1, keepdims=True) + self.means.mean((0, 1))
        f = 4 * (gaps**2).sum((0, 1)) / 2 / self.within
        np.testing.assert_allclose(ruv_sc.get.joint_test(self.adata)["p_value"], stats.f.sf(f, 2, 12), rtol=1e-8)

    def test_pure_contrasts_of_a_term_that_spans_both(self):
        design = "~ disease:visit + (1|donor)"
        mean = {f"{group}:v{i}": sign / 3 for group, sign in (("ill", 1), ("healthy", -1)) for i in range(3)}
        self.check(design, (self.means[1] - self.means[0]).mean(0), self.between / 6, 6, contrasts={"mean": mean})
        self.check(design, self.means[1, 2] - self.means[1, 0], self.within / 2, 12, contrasts=[("ill:v2", "ill:v0")])

    @pytest.mark.parametrize(
        ("design", "options"),
        [
            ("~ visit * disease + (1|donor)", {"term": "disease"}),
            ("~ visit / disease + (1|donor)", {}),
            ("~ disease:visit + (1|donor)", {"contrasts": [("ill:v0", "healthy:v0")]}),
        ],
    )
    def test_the_effect_at_one_visit_takes_satterthwaites_df(self, design, options):
        upper, lower = self.between / 6, self.within / 3
        df = (upper + lower) ** 2 / (upper**2 / 6 + lower**2 / 12)
        self.check(design, self.means[1, 0] - self.means[0, 0], upper + lower, df, **options)


UNBALANCED = {
    "between": (unbalanced(), "visit + age + rin + disease", "disease[T.ill]"),
    "within": (unbalanced(), "disease + rin + visit", "visit[T.v1]"),
    "interaction": (unbalanced(), "disease * visit", "disease[T.ill]:visit[T.v1]"),
    "spanning": (unbalanced(), "visit / disease", "visit[v0]:disease[T.ill]"),
    "broken pairs": (broken_pairs(), "visit", "visit[T.v1]"),
    "unequal donors": (sizes([1] * 12, [6] * 3), "disease", "disease[T.ill]"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["between", "spanning", "broken pairs"])
def test_statistics_follow_the_mixed_model(case):
    """Where REML holds the donor variance at zero, the analysis of variance does not, and so the two part."""
    obs, fixed, coefficient = UNBALANCED[case]
    adata = normal(obs, 15)
    found = table("ols", adata, f"~ {fixed} + (1|donor)", **PLAIN).iloc[:15]
    with warnings.catch_warnings(action="ignore"):
        fits = [smf.mixedlm(f"y ~ {fixed}", obs.assign(y=y), groups="donor").fit() for y in adata.X.T]
    inside = np.array([fit.converged and fit.cov_re.iloc[0, 0] > 0.01 * fit.scale for fit in fits])
    theirs = np.array([fit.tvalues[coefficient] for fit in fits])
    assert inside.sum() >= 10
    assert np.corrcoef((found["log_fc"] / found["se"])[inside], theirs[inside])[0, 1] >= 0.98


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("case", UNBALANCED)
def test_unbalanced_designs_hold_their_level(case, weighted):
    obs, fixed, _ = UNBALANCED[case]
    obs = obs.assign(w=np.exp(np.random.default_rng(0).normal(size=len(obs)) * weighted))
    adata = normal(obs, 10_000, weights=obs["w"])
    found = table("ols", adata, f"~ {fixed} + (1|donor)", weights="w", **PLAIN)
    for p_values in (found["p_value"], ruv_sc.get.joint_test(adata)["p_value"]):
        assert 0.035 < (p_values < 0.05).mean() < 0.065
        assert (p_values < 0.001).mean() < 0.003


@pytest.mark.parametrize("case", UNBALANCED)
def test_effects_of_the_model_come_back_whole(case):
    """Whatever the weights of the strata are, the other terms' effects must not leak into the tested one."""
    obs, fixed, coefficient = UNBALANCED[case]
    model = smf.ols(f"y ~ {fixed}", obs.assign(y=0.0))
    beta = np.random.default_rng(0).normal(0, 1e4, (model.exog.shape[1], 100))
    adata = normal(obs, 100)
    adata.X = adata.X + model.exog @ beta
    found = table("ols", adata, f"~ {fixed} + (1|donor)", **PLAIN).iloc[:100]
    assert (abs(found["log_fc"] - beta[model.exog_names.index(coefficient)]) < 8 * found["se"]).all()
    assert found["se"].max() < 5


def test_the_effect_at_one_visit_holds_its_far_tail_with_moderation():
    p_values = table("ols", normal(sheet(), 30_000), "~ visit / disease + (1|donor)", transform="none")["p_value"]
    assert 0.04 < (p_values < 0.05).mean() < 0.06
    assert (p_values < 0.001).mean() < 0.0012


def test_single_samples_add_precision_to_pairs():
    adata = normal(broken_pairs(6, 12), 2000)
    random, fixed = (
        table("ols", adata, design, transform="none") for design in ("~ visit + (1|donor)", "~ donor + visit")
    )
    assert (random["log_fc"] ** 2).mean() < 0.9 * (fixed["log_fc"] ** 2).mean()


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_complete_pairs_equal_fixed_donors(self, method):
        adata = counts(sheet(8, 2))
        assert_same(table(method, adata, "~ visit + (1|donor)"), table(method, adata, "~ donor + visit"), method)

    def test_a_term_between_donors_equals_the_fit_of_their_means(self, method):
        adata = counts(sheet(10, 2))
        adata.X = np.log2(adata.X + 1.0)
        means = with_counts(adata[::2], adata.X.reshape(10, 2, -1).mean(axis=1))
        found = table(method, adata, "~ visit + disease + (1|donor)", transform="none")
        assert_same(found, table(method, means, "~ disease", transform="none"), method)

    def test_copies_of_a_sample_count_as_one(self, method):
        adata = counts(sheet(10, 1))
        with warnings.catch_warnings(action="ignore"):  # of repeated names
            copies = adata[np.repeat(np.arange(10), [1, 2, 3, 4, 2] * 2)].copy()
        copies.obs_names_make_unique()
        assert_same(table(method, copies, "~ disease + (1|donor)"), table(method, adata, "~ disease"), method)

    def test_one_sample_of_each_donor_changes_nothing(self, method):
        adata = counts(sheet(10, 1))
        adata.obs["w"] = np.arange(1, 11)
        found = table(method, adata, "~ disease + (1|donor)", weights="w")
        pd.testing.assert_frame_equal(found, table(method, adata, "~ disease", weights="w"))

    def test_both_strata_in_any_order_of_samples(self, method):
        adata, design = counts(unbalanced(12)), "~ visit / disease + (1|donor)"
        found = table(method, adata, design, q=1)
        assert np.isfinite(found.loc[np.tile(~adata.var["control"], 3), NUMBERS]).all(axis=None)
        shuffled = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
        assert_same(found, table(method, shuffled, design, q=1), method)


@pytest.mark.parametrize("method", ["ols", "cate", "ruv_adaptive"])
def test_another_reference_changes_only_the_sign(method):
    adata = counts(unbalanced(12))
    one, other = (table(method, adata, "~ visit + (1|donor)", reference=level).iloc[:300] for level in ("v0", "v1"))
    np.testing.assert_allclose(one[["log_fc", "se"]] * [-1, 1], other[["log_fc", "se"]], rtol=1e-6)


def test_groups_equal_their_subsets():
    adata = counts(sheet(12, 4))
    adata.obs["tissue"] = np.tile(["a", "a", "a", "b"], 12)  # in "b" each donor has one sample
    design = "~ disease + (1|donor)"
    together = table("ruv4", adata, design, groupby="tissue")
    for tissue in "ab":
        alone = table("ruv4", adata[adata.obs["tissue"] == tissue].copy(), design)
        assert_same(together[together["group"] == tissue], alone)


def test_labels_that_start_again_in_each_group():
    adata = counts(sheet())
    adata.obs["mouse"] = np.tile(np.repeat([1, 2, 3, 4], 3), 2)
    found = table("ols", adata, "~ disease + (1|disease:mouse)")
    assert_same(found, table("ols", adata, ["disease", "(1|donor)"]))


def test_factors_are_chosen_and_stored_at_the_level_of_the_term():
    adata = counts(sheet(16, 3), 600)
    with quiet():
        ruv_sc.tl.ruv4(adata, "~ visit + (1|donor)", key_added="within")
        ruv_sc.tl.ruv4(adata, "~ disease + (1|donor)", key_added="between")
    within, between = (np.asarray(adata.obsm[f"X_{key}"]) for key in ("within", "between"))
    assert (within.shape[1], between.shape[1]) == (1, 2)  # the donors' own factor cancels within them
    np.testing.assert_allclose(within.reshape(16, 3, -1).sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(np.ptp(between.reshape(16, 3, -1), axis=1), 0, atol=1e-9)


def test_both_strata_warn_once_of_the_data_and_by_name_of_their_own_fit():
    adata, design = counts(broken_pairs(8, 8)), "~ visit + (1|donor)"
    with pytest.warns(ruv_sc.RuvWarning) as caught:
        ruv_sc.tl.ruv_adaptive(adata, design, controls=None)
    assert [str(warning.message)[:21] for warning in caught] == ["Without control genes"]
    with pytest.warns(ruv_sc.DesignWarning) as caught:
        ruv_sc.tl.ruv4(counts(broken_pairs(6, 40)), design, n_factors=6)
    capped, few_left = (str(warning.message) for warning in caught)
    assert capped.startswith("Within donors: With 5 residual degrees of freedom, n_factors=6")
    assert few_left.startswith("Within donors: Only 1 residual degree")


def test_a_design_with_no_residuals_at_either_level_is_refused():
    obs = sheet(4).iloc[[0, 1, 2, 7, 9, 10]].assign(batch=list("abaabb"))
    with pytest.raises(ruv_sc.InputError, match="no residual degrees of freedom"):
        table("ols", normal(obs), "~ batch + visit + (1|donor)", transform="none")


def uneven_regions():
    """Of five regions, r4 has a single sample. Only the last donor's three samples give residuals within donors."""
    regions = [[0]] * 3 + [[1]] * 3 + [[2]] * 3 + [[3]] * 2 + [[1, 2], [0, 1], [3, 4], [0, 0, 0]]
    rows = [(f"D{donor:02}", f"r{region}") for donor, own in enumerate(regions) for region in own]
    return pd.DataFrame(rows, columns=["donor", "region"], index=[f"s{i}" for i in range(len(rows))])


@pytest.mark.parametrize("method", ["ols", "ruv_adaptive"])
@pytest.mark.parametrize("rng", range(3))
def test_weak_genes_keep_the_fold_changes_that_their_counts_show(method, rng):
    obs, random, n_genes = uneven_regions(), np.random.default_rng(rng), 3000
    donor, depth = pd.factorize(obs["donor"])[0], np.exp(random.normal(0, 0.7, (len(obs), 1)))
    noise = random.normal(0, 0.3, (donor.max() + 1, n_genes))[donor] + random.normal(0, 0.3, (len(obs), n_genes))
    adata = ad.AnnData(random.poisson(depth * np.exp(random.normal(0, 2, n_genes) + noise)), obs=obs)
    mixed, plain = (
        table(method, adata, design, transform="counts", controls=None).set_index(["variable", "contrast"])["log_fc"]
        for design in ("~ region + (1|donor)", "~ region")
    )
    # No gene differs, so both are errors. Donors vary little beside counting, so allowing for them changes little.
    assert mixed.abs().max() < 1.25 * plain.abs().max()


def test_few_df_within_donors_warn_even_if_the_tests_lie_mostly_between_them():
    with gives("few-df", "single-sample", "technical-replicates") as found:
        run("ols", normal(uneven_regions()), "~ region + (1|donor)", transform="none")
    assert found["few-df"].values == {"df": 2}
