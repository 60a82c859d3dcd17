"""The numbers of the default analysis, so that no change moves them unnoticed.

Running this file as a script writes `tests/data/pinned_numbers.npz`. Do that only for a change that is meant to move
the numbers, and that the changelog tells users of.
"""

from functools import partial

import numpy as np
import pytest

import ruv_sc

from helpers import DATA, NUMBERS, quiet, reference, table

RECORD = DATA / "pinned_numbers.npz"
EVERY = 7  # one row in so many is recorded


def data():
    """Counts from a file, since another NumPy may simulate others. Two cell types share the donors."""
    whole = reference("covariates")[0]
    adata, rows = whole[:, :400].copy(), np.arange(whole.n_obs)
    adata.var["control"] = np.arange(adata.n_vars) % 5 == 0
    adata.obs = adata.obs.assign(donor=(rows // 4).astype(str), visit=rows % 2, type=rows // 2 % 2, weight=1 + rows % 5)
    adata.obs["arm"], adata.obs["dose"] = rows // 4 % 2, np.resize(["low", "mid", "high"], adata.n_obs)
    adata.obs["depth"] = adata.X.sum(axis=1)
    adata.layers["length"] = 1 + (rows[:, None] + np.arange(adata.n_vars)) % 3 / 4
    return adata


def run(design, **options):
    options = {"controls": False, "weights": None} | options
    found = ruv_sc.get.results(ruv_sc.run(data(), design, **options, quiet=True), ranked=False)
    return found[[*NUMBERS, "df", "specific_log_fc", "specific_adj_p_value"]]


def fit(method, design, **options):
    adata = data()
    found = table(method, adata, design, **{"transform": "counts"} | options)
    return np.r_[found[NUMBERS], ruv_sc.get.joint_test(adata)[["p_value"] * len(NUMBERS)]]


def across_groups():
    adata = data()
    table("ruv_adaptive", adata, "~ donor + visit", transform="counts", groupby="type", borrow=True)
    return ruv_sc.get.group_differences(adata, sample=["donor", "visit"])[["log_fc", "se", "p_value"]]


CASES = {
    "run": partial(run, "~ age + treatment"),
    "run, learnt weights": partial(run, "~ age + treatment", weights="auto"),
    "run, controls": partial(run, "~ batch + treatment", controls="control"),
    "run, size factors and offsets": partial(run, "~ treatment", size_factors="depth", offsets="length"),
    "run, within donors": partial(run, "~ visit + (1|donor)"),
    "run, borrowing": partial(run, "~ treatment", groupby="type", borrow=True),
    "adaptive, log2": partial(fit, "ruv_adaptive", "~ dose", transform="log2"),
    "adaptive, both strata": partial(fit, "ruv_adaptive", "~ arm * visit + (1|donor)", term="arm"),
    "ols, weights": partial(fit, "ols", "~ age + dose", weights="weight"),
    "ols, between donors": partial(fit, "ols", "~ arm + (1|donor)"),
    "ruv4": partial(fit, "ruv4", "~ treatment", calibrate="empirical"),
    "differences": across_groups,
}


def numbers(name):
    with quiet():
        return np.asarray(CASES[name](), dtype=np.float64)[::EVERY]


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_the_pinned_ones(name):
    with np.load(RECORD) as record:
        assert np.isfinite(record[name]).mean() > 0.8
        np.testing.assert_allclose(numbers(name), record[name], rtol=1e-5, atol=1e-8)


if __name__ == "__main__":
    np.savez_compressed(RECORD, **{name: numbers(name) for name in CASES})
