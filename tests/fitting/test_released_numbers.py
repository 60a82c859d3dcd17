"""Promise 1: calls that version 0.1.0 took keep their numbers.

`tests/data/released_numbers.npz` is what this file wrote when it was run as a script against that version.
"""

from functools import partial

import numpy as np
import pytest

import ruv_sc

from helpers import DATA, METHODS, NUMBERS, quiet, reference, table, takes

RECORD = DATA / "released_numbers.npz"
EVERY = 29  # one row in so many is recorded

FITS = {
    "defaults": {"design": "~ batch + treatment", "q": None},
    "numeric term": {"design": "~ treatment + scale(age)"},
    "curve": {"design": "~ bs(age, df=4) + treatment", "transform": "log2cpm"},
    "interaction": {"design": "~ site * treatment", "term": "treatment", "weights": "precision"},
    "contrasts": {"design": "~ dose", "contrasts": [("mid", "low"), ("low", "high")], "mask_var": "some"},
    "logged": {"design": "~ dose", "reference": "low", "layer": "logged", "transform": "none", "level": 0.8},
    "groups": {"design": "~ age + dose", "groupby": "site", "transform": "log2cpm", "weights": "precision", "q": 1},
    "trend": {"design": "~ treatment", "moderate": "trend", "calibrate": "mad"},
    "robust": {"design": "~ treatment", "moderate": "robust"},
}


def data():
    adata = reference("covariates")[0][:, :300].copy()
    adata.var["control"] = np.arange(adata.n_vars) % 5 == 0
    adata.var["some"] = np.arange(adata.n_vars) % 7 != 3
    adata.obs["dose"] = np.resize(["low", "mid", "high"], adata.n_obs)
    adata.obs["site"] = np.resize(["x", "x", "y", "y"], adata.n_obs)
    adata.obs["precision"] = 1 + np.arange(adata.n_obs) % 5 / 2
    adata.X[:, 1], adata.X[:, 2] = 0, 7
    adata.layers["logged"] = np.log2(adata.X + 0.5)
    return adata


def fit(method, options):
    return table(method, data(), **options)[["log_fc", "se", "mcse"] if method == "ruvb" else NUMBERS][::EVERY]


def joint():
    table("cate", adata := data(), "~ batch + dose")
    return ruv_sc.get.joint_test(adata)[["stat", "p_value", "adj_p_value", "df"]][::EVERY]


def sweep(**options):
    found = ruv_sc.tl.sweep_factors(data(), "~ treatment", method="ruv4", **options)
    return found.select_dtypes(["number", "bool"])


def study():
    methods = ["ols", "ruv2", "ruv4 moderated mad", "cate before", partial(ruv_sc.tl.ruv3, transform="log2cpm")]
    found = ruv_sc.sim.study(data(), methods, n_samples=10, n_controls=40, n_replicates=2, n_genes=200, n_jobs=1)
    return found[["auc", "coverage", "width", "power", "rmse", "n_tested", "n_factors"]]


def empirical(**options):
    ruv_sc.pp.flag_controls(adata := data(), "empirical", design="~ age + dose", **options)
    return np.flatnonzero(adata.var["control"])


def layer(options):
    table("ruv4", adata := data(), **options)
    ruv_sc.pp.remove_unwanted(adata)
    return adata.layers["adjusted"][::3, ::EVERY]


def layer_by(method, **options):
    ruv_sc.pp.remove_unwanted(adata := data(), method=method, **options)
    return adata.layers["adjusted"][::3, ::EVERY]


CASES = {
    **{
        f"{method}, {name}": partial(fit, method, options)
        for method in METHODS
        for name, options in FITS.items()
        # The adaptive method's numbers were corrected.
        if method != "ruv_adaptive" and all(takes(method, option) for option in options.keys() - {"q"})
    },
    **{f"layer, {name}": partial(layer, FITS[name]) for name in ("defaults", "curve", "contrasts", "groups")},
    "layer, ruv1": partial(layer_by, "ruv1", transform="log2cpm"),
    "layer, ruvg": partial(layer_by, "ruvg", n_factors=2),
    "joint test": joint,
    "n_factors": lambda: [ruv_sc.tl.n_factors(data(), "~ treatment", how) for how in ("parallel", "bcv")],
    "sweep": sweep,
    "sweep by group": partial(sweep, groupby="site", n_factors=[0, 2, 50], transform="log2cpm"),
    "study": study,
    "empirical controls": empirical,
    "empirical controls by group": partial(empirical, groupby="site", mask_var="some", n_controls=30),
}


def numbers(name):
    with quiet():
        return np.asarray(CASES[name](), dtype=np.float64)


@pytest.mark.parametrize("name", CASES)
def test_the_release_gave_the_same_numbers(name):
    with np.load(RECORD) as record:
        then, now = record[name], numbers(name)
    if not name.startswith("ruvb"):
        np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-9)
        return
    gap = (now[:, 0] - then[:, 0]) / np.hypot(now[:, 2], then[:, 2])
    assert np.array_equal(np.isnan(now), np.isnan(then))
    assert np.sqrt(np.nanmean(gap**2)) < 3
    np.testing.assert_allclose(now[:, 1], then[:, 1], rtol=0.1)


if __name__ == "__main__":
    with RECORD.open("xb") as file:
        np.savez_compressed(file, **{name: numbers(name) for name in CASES})
