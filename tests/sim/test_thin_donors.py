"""`donor=` deals whole donors into the groups."""

import numpy as np
import pytest

import ruv_sc

from donor_data import counts, sheet


def source():
    obs = sheet(12, 4)
    return counts(obs[np.arange(48) % 4 <= np.arange(48) // 4 % 4], 400)  # one to four samples of each


@pytest.mark.parametrize("confounding", [0, 0.8])
@pytest.mark.parametrize("n_donors", [None, 6, 7])
def test_donors_are_drawn_whole_and_stay_in_one_group(n_donors, confounding):
    adata = source()
    data = ruv_sc.sim.thin(adata, donor="donor", n_samples=n_donors, confounding=confounding)
    assert list(data.obs_names) == list(adata.obs_names[adata.obs["donor"].isin(data.obs["donor"])])
    groups = data.obs[["donor", "group"]].drop_duplicates()
    assert groups["donor"].is_unique
    assert len(groups) == (n_donors or 12)
    assert (groups["group"] == "a").sum() == len(groups) // 2


def test_donors_with_one_sample_each_are_samples():
    adata = counts(sheet(12, 1))
    with_donors, without = (ruv_sc.sim.thin(adata, n_samples=8, confounding=0.5, donor=d) for d in ("donor", None))
    np.testing.assert_array_equal(with_donors.X, without.X)


@pytest.mark.slow
def test_a_study_holds_its_level_only_with_the_random_term():
    def forgetful(data, design):
        ruv_sc.tl.ols(data, "~ group")

    methods = {"ols": "ols", "forgetful": forgetful}
    table = ruv_sc.sim.study(source(), methods, donor="donor", n_samples=12, effect_share=0, n_replicates=30, n_jobs=1)
    rates = table.groupby("method", observed=True)["false_positive_rate"].mean()
    assert 0.03 < rates["ols"] < 0.07 < 0.1 < rates["forgetful"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"donor": "donor", "paired": "donor"}, "only one of them"),
        ({"donor": "donor", "n_samples": 13}, "only 12 donors"),
        ({"donor": "disease"}, "at least 4 donors"),
        ({"donor": "donr"}, "Did you mean 'donor'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ruv_sc.InputError, match=message):
        ruv_sc.sim.thin(source(), **options)
