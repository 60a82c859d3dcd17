import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ruv_sc
from ruv_sc import InputError
from ruv_sc.sim import thin

from helpers import snapshot, with_counts


@pytest.fixture(scope="module")
def adata():
    data = ruv_sc.datasets.simulated(n_samples=24, n_genes=400, changed=0.0)
    data.obs["donor"] = np.repeat([f"d{i}" for i in range(8)], 3)
    return data


def before(adata, data):
    return adata[data.obs_names, data.var_names].X


def test_null_genes_are_untouched_and_the_others_lose_reads_in_one_group(adata):
    saved = snapshot(adata)
    data = thin(adata, n_samples=10, effect_share=0.5, n_controls=40)
    truth, in_b, x = data.var["true_log_fc"].to_numpy(), (data.obs["group"] == "b").to_numpy(), before(adata, data)
    assert (in_b.sum(), (truth != 0).sum(), data.var["control"].sum()) == (5, 200, 40)
    assert not truth[data.var["control"]].any()
    thinned = np.where(in_b[:, None], truth < 0, truth > 0)
    np.testing.assert_array_equal(data.X[~thinned], x[~thinned])
    assert (data.X[thinned] <= x[thinned]).all()
    assert data.X.dtype.kind == "i"
    assert snapshot(adata) == saved


def test_the_fold_change_is_the_intended_one_on_average():
    counts = np.random.default_rng(0).poisson(500, (40, 1000))
    data = thin(ad.AnnData(counts), effect_share=0.5)
    truth, in_b = data.var["true_log_fc"].to_numpy(), (data.obs["group"] == "b").to_numpy()
    a, b = data.X[~in_b].sum(axis=0), data.X[in_b].sum(axis=0)
    z = ((np.log2(b / a) - truth) * np.log(2) / np.sqrt(1 / a + 1 / b))[truth != 0]
    # Thinned Poisson counts are Poisson, so these are standard normal. The limits are four standard errors.
    assert abs(z.mean()) < 4 / np.sqrt(500)
    assert abs((z * np.sign(truth[truth != 0])).mean()) < 4 / np.sqrt(500)
    assert abs(z.std() - 1) < 4 / np.sqrt(1000)
    assert abs(truth[truth != 0].std() - 0.8) < 4 * 0.8 / np.sqrt(1000)


def test_fractional_counts_keep_their_mean_and_are_not_rounded():
    counts = np.random.default_rng(0).uniform(0, 2, (40, 2000))
    counts[:, 0] += 100
    data = thin(ad.AnnData(counts), effects=lambda rng, n: np.full(n, -1), effect_share=0.5, n_genes=None, min_count=0)
    thinned = np.outer(data.obs["group"] == "b", data.var["true_log_fc"] != 0)
    np.testing.assert_array_equal(data.X[~thinned], counts[~thinned])
    assert data.X[thinned].sum() / counts[thinned].sum() == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize(("effects", "signs"), [("up", {0, 1}), ("down", {-1, 0}), ("normal", {-1, 0, 1})])
def test_one_sided_effects(adata, effects, signs):
    assert set(np.sign(thin(adata, effects=effects).var["true_log_fc"])) == signs


def test_wrong_controls_come_on_top(adata):
    var = thin(adata, n_controls=50, wrong_controls=0.2).var
    assert (var["true_log_fc"] != 0).groupby(var["control"]).sum().to_dict() == {False: 40, True: 10}


def test_own_controls(adata):
    own = set(adata.var_names[:30])
    assert set(thin(adata, controls=list(own)).var.query("control").index) == own
    assert set(thin(adata, controls=list(own), n_controls=10).var.query("control").index) < own


@pytest.mark.parametrize("factor", [1, 2])
def test_confounding_follows_the_chosen_component(adata, factor):
    y = np.log2(adata.X + 1.0)
    component = np.linalg.svd(y - y.mean(axis=0), full_matrices=False)[0][:, factor - 1]

    def agreement(confounding, seed):
        in_b = thin(adata, confounding=confounding, factor=factor, rng=seed).obs["group"] == "b"
        return abs(2 * (in_b == (component > np.median(component))).mean() - 1)

    chance, partly, fully = (np.mean([agreement(c, seed) for seed in range(8)]) for c in (0, 0.8, 1))
    assert chance < 0.35 < partly < 0.85
    assert fully == 1


@pytest.mark.parametrize("paired", [True, "donor"])
def test_each_pair_has_one_sample_in_each_group(adata, paired):
    obs = thin(adata, n_samples=12, paired=paired, confounding=0.5).obs
    assert obs.index.is_unique
    np.testing.assert_array_equal(pd.crosstab(obs["pair"], obs["group"]), np.ones((6, 2)))
    if paired == "donor":
        assert (obs.groupby("pair", observed=True)["donor"].nunique() == 1).all()


def test_matching_finds_true_partners():
    random = np.random.default_rng(0)
    donor = random.permutation(np.repeat(np.arange(6), 2))
    counts = random.poisson(random.lognormal(6, 0.5, (6, 300))[donor] * random.uniform(1, 4, (12, 1)))
    obs = thin(ad.AnnData(counts, {"donor": donor}), paired=True).obs
    assert (obs.groupby("pair", observed=True)["donor"].nunique() == 1).all()


def test_within_never_mixes_levels(adata):
    drawn = [set(thin(adata, within="group", n_samples=6, rng=seed).obs["source_group"]) for seed in range(10)]
    assert set(map(frozenset, drawn)) == {frozenset("a"), frozenset("b")}
    assert list(thin(adata, within={"group": "b"}).obs_names) == list(adata.obs_names[12:])


def test_genes_are_the_most_expressed(adata):
    mean = pd.Series(adata.X.mean(axis=0), adata.var_names)
    assert set(thin(adata, n_genes=50).var_names) == set(mean.nlargest(50).index)
    assert set(thin(adata, n_genes=None, min_count=300).var_names) == set(mean.index[mean >= 300])


def test_a_seed_gives_the_same_data_from_any_storage(adata, tmp_path):
    first = thin(adata, n_samples=8, rng=3)
    layered = with_counts(adata, np.log1p(adata.X))
    layered.layers["counts"] = sparse.csc_matrix(adata.X.astype(np.float32))
    adata.copy().write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    np.testing.assert_array_equal(thin(layered, layer="counts", n_samples=8, rng=3).X, first.X)
    np.testing.assert_array_equal(thin(backed, n_samples=8, rng=3).X, first.X)
    backed.file.close()
    assert not np.array_equal(thin(adata, n_samples=8, rng=4).X, first.X)
    first.write_h5ad(tmp_path / "b.h5ad")


def test_logged_values_are_refused(adata):
    with pytest.raises(InputError, match="Only counts can be thinned"):
        thin(with_counts(adata, np.log1p(adata.X)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_samples": 25}, "only 24 samples"),
        ({"n_samples": 13, "within": "group"}, "only 12 samples"),
        ({"n_samples": 3}, "at least 4"),
        ({"n_samples": 7, "paired": True}, "even"),
        ({"n_samples": 18, "paired": "donor"}, "only 16 samples"),
        ({"paired": "age"}, "two donors"),
        ({"within": "grup"}, "Did you mean 'group'"),
        ({"within": {"group": "c"}}, "no level 'c'"),
        ({"within": "donor"}, "no level with that many"),
        ({"within": ["group"]}, "within must be"),
        ({"effect_share": 0.9}, "do not fit into the 400 genes"),
        ({"effect_share": 10}, "from 0 to 1"),
        ({"effects": "left"}, "'up'"),
        ({"effects": lambda rng, n: 1.0}, "n finite"),
        ({"controls": "control", "n_controls": 101}, "100 of the controls"),
        ({"min_count": 1e9}, "Lower min_count"),
        ({"factor": 24}, "from 1 to 23"),
    ],
)
def test_refusals(adata, options, message):
    with pytest.raises(InputError, match=message):
        thin(adata, **options)
