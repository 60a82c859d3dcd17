"""Controls and numbers of factors as users give them, for every method that takes them."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import ruv_sc

from helpers import METHODS, NEED_CONTROLS, WITH_Q, assert_same, gives, run, small, table

WITH_FACTORS = ["ruv2", "ruv3", "ruv4", "cate", "ruvb"]


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    @pytest.mark.parametrize(
        ("change", "hint"),
        [(lambda name: f"ENSG{name}", r"\.var\['id'\]"), (lambda name: f"{name}.3", "version"), (str.upper, "case")],
    )
    def test_no_name_matches(self, method, change, hint):
        adata = small()
        adata.var["id"] = [f"ENSG{name}" for name in adata.var_names]
        names = [change(name) for name in adata.var_names[:20]]
        with pytest.raises(ruv_sc.InputError, match=f"{names[0]}.*{adata.var_names[0]}.*{hint}"):
            run(method, adata, controls=names)

    def test_some_names_match(self, method):
        adata = small()
        with gives("genes-not-found") as found:
            result = run(method, adata, controls=[*adata.var_names[adata.var["control"]], "x", "y"])
        assert (found["genes-not-found"].values["found"], found["genes-not-found"].values["listed"]) == (30, 32)
        assert_same(result, run(method, adata))

    def test_flags_are_read_as_meant(self, method):
        adata = small()
        flag, expected = adata.var["control"].to_numpy(), run(method, adata)
        gaps = np.where(flag, True, None)
        texts = [np.where(flag, yes, no) for yes, no in (("True", "False"), ("TRUE", "false"), ("1", "0"))]
        for values in (
            flag * 1,
            np.where(flag, 1, np.nan),
            gaps,
            pd.array(gaps, "boolean"),
            pd.Categorical(texts[0]),
            *texts,
        ):
            adata.var["flag"] = values
            assert_same(run(method, adata, controls="flag"), expected)
        for given in (flag, list(flag), flag * 1, adata.var["control"][::-1], set(adata.var_names[flag])):
            assert_same(run(method, adata, controls=given), expected)

    @pytest.mark.parametrize(
        ("controls", "message"),
        [("true_log_fc", "True or False"), ([True, False], "2 flags"), ("nope", "no column"), (3, "must be a column")],
    )
    def test_bad_flags(self, method, controls, message):
        with pytest.raises(ruv_sc.InputError, match=message):
            run(method, small(), controls=controls)

    def test_unusable_controls_are_dropped(self, method):
        adata = small()
        constant, masked = np.flatnonzero(adata.var["control"])[:2]
        adata.X[:, constant] = 3
        with gives("controls-dropped") as found:
            run(method, adata, mask_var=np.arange(150) != masked)
        assert (found["controls-dropped"].values["dropped"], found["controls-dropped"].values["controls"]) == (2, 30)
        assert adata.uns[method]["tests"]["n_controls"].iloc[0] == 28

    def test_every_gene_a_control(self, method):
        with pytest.raises(ruv_sc.InputError, match="150 controls among 150 genes"):
            run(method, small(), controls=np.ones(150, bool))

    def test_controls_are_left_out_of_the_adjustment(self, method):
        from scipy.stats import false_discovery_control

        result = run(method, small())
        control = result["is_control"]
        assert result["adj_p_value"][control].isna().all()
        np.testing.assert_allclose(
            result["adj_p_value"][~control], false_discovery_control(result["p_value"][~control])
        )
        reported = method not in ("ruv3", "ruvb", "ruv_star", "ruvfun")
        assert set(result["status"][control]) == {"ok" if reported else "control gene"}
        assert set(result["log_fc"][control].notna()) == {reported}


@pytest.mark.parametrize("method", NEED_CONTROLS)
def test_controls_are_needed(method):
    adata = small()
    for controls in (None, np.zeros(150, bool)):
        with pytest.raises(ruv_sc.InputError, match="flag_controls"):
            run(method, adata, controls=controls)
    del adata.var["control"]
    with pytest.raises(ruv_sc.InputError, match="flag_controls"):
        run(method, adata)


@pytest.mark.parametrize("method", [*NEED_CONTROLS, "ruv_adaptive"])
def test_a_control_that_responds_is_named(method):
    adata = small(20, 300, 60)
    gene = np.flatnonzero(adata.var["control"])[5]
    adata.X[(adata.obs["group"] == "b").to_numpy(), gene] *= 4
    with gives("controls-respond") as found:
        run(method, adata)
    assert found["controls-respond"].values["first"] == [adata.var_names[gene]]


@pytest.mark.filterwarnings("ignore:Sequencing depth differs")  # it does, and such controls cannot remove it
def test_controls_that_mostly_respond_are_reported():
    adata = small(20, 300, 60)
    block = np.ix_(adata.obs["group"] == "b", adata.var["control"])
    adata.X[block] = adata.X[block] * np.resize([4, 1, 0.67, 0.25], 60)
    with pytest.warns(ruv_sc.ControlWarning, match=r"[3-6]\d of the 60 controls.*choose other controls"):
        run("ruv4", adata)


def test_sound_controls_seldom_raise_the_alarm():
    alarms = 0
    for seed in range(100):
        adata = small(6 + seed % 20, 200, 10 + seed, rng=seed)
        table("ruv4", adata)
        alarms += "respond" in str(adata.uns["ruv4"]["diagnostics"].get("warnings"))
    assert alarms <= 2


@pytest.mark.parametrize("method", WITH_Q)
class TestNumberOfFactors:
    @pytest.mark.parametrize("q", [0, 1, 9])
    def test_extremes(self, method, q):
        adata = small()
        result = table(method, adata, q=q)
        assert np.isfinite(result["se"][~result["is_control"]]).all()
        assert adata.uns[method]["tests"]["n_factors"].iloc[0] == q
        shape = adata.obsm[f"X_{method}"].shape if f"X_{method}" in adata.obsm else None
        assert shape == ((12, q) if method in WITH_FACTORS else None)

    def test_too_many(self, method):
        with pytest.raises(ruv_sc.InputError, match="largest allowed is 9"):
            run(method, small(), q=10)
        with pytest.raises(ruv_sc.InputError, match="n_factors=3 is too many for 3 controls"):
            run(method, small(n_controls=3), q=3)
        for q in (-1, 1.5, True, "many"):
            with pytest.raises(ruv_sc.InputError, match="n_factors"):
                run(method, small(), q=q)

    def test_automatic_is_capped(self, method):
        adata = small(30, 600, 2)
        with pytest.warns(ruv_sc.RuvWarning) as caught:
            run(method, adata, q=None)
        assert any("2 controls the number was capped at 1" in str(w.message) for w in caught)

    def test_automatic_is_repeatable_and_recorded(self, method):
        adata = small(20)
        automatic, q = run(method, adata, q=None), adata.uns[method]["params"]["n_factors"]
        assert q == ruv_sc.tl.n_factors(adata, "~ group") > 0
        assert automatic.equals(run(method, adata, q=None))
        assert automatic.equals(run(method, adata, q=q))


@pytest.mark.parametrize("how", ["parallel", "bcv"])
@pytest.mark.parametrize(("n", "p", "q"), [(30, 400, 0), (30, 400, 4), (400, 60, 3)])
def test_known_number_of_factors(how, n, p, q):
    adata, rng = small(n, p), np.random.default_rng(0)
    adata.X = rng.normal(size=(n, q)) @ rng.normal(size=(q, p)) + rng.normal(size=(n, p)) * rng.uniform(0.5, 1.5, p)
    assert ruv_sc.tl.n_factors(adata, "~ group", how, transform="none") == q


@pytest.mark.parametrize("how", ["parallel", "bcv"])
def test_tiny_matrices_have_a_number_of_factors(how):
    for n, p in product(range(4, 9), range(2, 7)):
        assert 0 <= ruv_sc.tl.n_factors(small(n, p, 1), "~ group", how) < min(n - 2, p)


def test_ruvinv_names_the_way_out_with_few_controls():
    with pytest.raises(ruv_sc.InputError, match="ruvrinv"):
        run("ruvinv", small(n_controls=5))


def test_ruvrinv_with_more_samples_than_controls_matches_the_full_inverse():
    adata = small(40, 60, 8)
    result, y, control = run("ruvrinv", adata), np.log2(adata.X + 1.0), adata.var["control"].to_numpy()
    basis, r = np.linalg.qr(np.c_[np.ones(40), adata.obs["group"] == "b"], mode="complete")
    y2, y3 = np.split((basis.T @ y)[1:], [1])
    g = y3[:, control] @ y3[:, control].T + adata.uns["ruvrinv"]["diagnostics"]["ridge"] * np.eye(38)
    expected = (y2 - y2[:, control] @ y3[:, control].T @ np.linalg.solve(g, y3)) / r[1, 1]
    np.testing.assert_allclose(result["log_fc"], expected[0], atol=1e-9)
