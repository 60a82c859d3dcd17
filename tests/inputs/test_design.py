"""Designs as users write them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ruv_sc

from helpers import METHODS, assert_same, gives, run, small, snapshot, table, three_levels


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_odd_names_work_and_survive_saving(self, method, tmp_path):
        adata = three_levels()
        expected = table(method, adata.copy(), "~ age + batch + group + dose")
        adata.obs["dose"] = adata.obs["dose"].map({"high": "CD4+/CD8-", "low": "VISIT 01", "mid": "é"})
        adata.obs = adata.obs.rename(columns={"age": "1st", "batch": "b-foo", "group": "class", "dose": "cell type"})
        for design in ("~ 1st + b-foo + class + cell type", "~ `1st` + `b-foo` + C(`class`) + `cell type`"):
            assert_same(table(method, adata, design), expected)
        result = table(method, adata, ["1st", "b-foo", "class", "cell type"])
        assert list(result["contrast"].unique()) == ["VISIT 01 vs CD4+/CD8-", "é vs CD4+/CD8-"]
        adata.write_h5ad(tmp_path / "a.h5ad")
        pd.testing.assert_frame_equal(ruv_sc.get.results(ad.read_h5ad(tmp_path / "a.h5ad")), result)

    def test_ways_to_code_two_groups(self, method):
        adata = small()
        expected, b = run(method, adata), (adata.obs["group"] == "b").to_numpy()
        unused = pd.Categorical(adata.obs["group"], ["never", "a", "b", "nor"])
        for values in (
            b,
            b.astype(int),
            b.astype(float),
            b + 1,
            pd.array(b, "boolean"),
            pd.array(b * 1, "Int64"),
            unused,
        ):
            adata.obs["coded"] = values
            assert_same(run(method, adata, "coded"), expected)
        for design in ("~ 0 + group", "~ group - 1", "group", ["group"], "~ 1 + C(group)"):
            assert_same(run(method, adata, design), expected)

    def test_few_integers_are_a_line_with_a_note(self, method):
        adata = small()
        adata.obs["day"] = np.resize([1, 2, 7], 12)
        with gives("straight-line") as found:
            assert set(run(method, adata, "~ group + day")["contrast"]) == {"day"}
        assert found["straight-line"].values["column"] == "day"
        assert set(run(method, adata, "~ group + C(day)")["contrast"]) == {"2 vs 1", "7 vs 1"}
        adata.obs["day"] = adata.obs["day"].astype("category")
        assert set(run(method, adata, "~ group + day", reference=7)["contrast"]) == {"1 vs 7", "2 vs 7"}

    @pytest.mark.parametrize(
        ("design", "options", "message"),
        [
            ("~ gruop", {}, "Did you mean 'group'"),
            ("~ group", {"reference": "B"}, "Did you mean 'b'"),
            ("~ group", {"term": "grup"}, "Did you mean 'group'"),
            ("~ group", {"contrasts": [("b", "c")]}, "'c' is not a level"),
            ("~ group", {"contrasts": [("b", "b")]}, "with itself"),
            ("~ group", {"contrasts": {"x": {"a": 1, "b": 1}}}, "sum to zero"),
            ("~ gap + group", {}, "sample03"),
            ("~ blank + group", {}, "sample03"),
            ("~ twin + age + group", {}, "'group' is aliased with 'twin':"),
            ("~ one", {}, "only one level"),
            ("~ id + group", {}, "residual degrees of freedom"),
            ("~ poly(age, 10) + group", {}, "residual degrees of freedom"),
            ("~ age", {"reference": 1}, "numeric"),
            ("~ group", {"weights": "signed"}, "positive"),
        ],
    )
    def test_refusals(self, method, design, options, message):
        adata = small()
        obs = adata.obs
        obs.index = [f"sample{i:02}" for i in range(12)]
        obs["gap"], obs["blank"] = obs["age"].mask(obs.index == "sample03"), np.where(obs.index == "sample03", " ", "x")
        obs["twin"], obs["one"], obs["id"], obs["signed"] = obs["group"], "x", list("abcdefghijkl"), obs["age"] - 45
        before = snapshot(adata)
        with pytest.raises(ruv_sc.InputError, match=message):
            run(method, adata, design, **options)
        assert snapshot(adata) == before

    def test_aliased_nuisance_is_dropped(self, method):
        adata = small()
        adata.obs["site"] = adata.obs["batch"]
        with gives("aliased-nuisance"):
            assert_same(run(method, adata, "~ batch + site + group"), run(method, adata, "~ batch + group"), method)

    @pytest.mark.parametrize("groups", ["aabb", "aaaaab"])
    def test_very_few_samples(self, method, groups):
        adata = small(len(groups))
        adata.obs["group"] = list(groups)
        with pytest.warns(ruv_sc.RuvWarning) as caught:
            result = run(method, adata, q=1)
        assert any("of freedom" in str(w.message) for w in caught)
        assert np.isfinite(result.loc[~result["is_control"], ["ci_low", "ci_high"]]).all(axis=None)

    def test_reference_and_order_of_levels_change_only_signs(self, method):
        adata = three_levels()
        pairs = [("low", "high"), ("mid", "high"), ("mid", "low")]
        expected, joint = table(method, adata, "~ group + dose", contrasts=pairs), ruv_sc.get.joint_test(adata)
        by_mid = table(method, adata, "~ group + dose", reference="mid")
        assert list(by_mid["contrast"].unique()) == ["high vs mid", "low vs mid"]
        assert_allclose(-by_mid["log_fc"], expected["log_fc"][150:], atol=1e-7)
        adata.obs["dose"] = pd.Categorical(adata.obs["dose"], ["mid", "low", "high"])
        assert_same(table(method, adata, "~ group + dose", contrasts=pairs), expected, method)
        assert_allclose(
            ruv_sc.get.joint_test(adata)["stat"], joint["stat"], *((0.1, 0.1) if method == "ruvb" else (1e-5,))
        )

    def test_scale_of_covariates(self, method):
        adata = small()
        adata.obs["x"] = np.random.default_rng(0).normal(size=12)
        expected = table(method, adata, "~ age + group + x")
        adata.obs["age"], adata.obs["x"] = adata.obs["age"] * 1e9 + 1e12, adata.obs["x"] * 1e-3
        result = table(method, adata, "~ age + group + x")
        result[["log_fc", "se", "ci_low", "ci_high"]] *= 1e-3
        assert_same(result, expected, method)

    @pytest.mark.parametrize("design", ["~ donor + group", "~ time * group"])
    def test_pairs_and_interactions_find_a_planted_effect(self, method, design):
        adata = small(24, 300, 60)
        adata.obs["donor"], adata.obs["time"] = np.resize(list("abcdefghijkl"), 24), np.resize(["t0", "t1"], 24)
        gene = np.flatnonzero(~adata.var["control"] & (adata.var["true_log_fc"] == 0))[0]
        hit = (adata.obs["group"] == "b") & ((adata.obs["time"] == "t1") | ("donor" in design))
        adata.X[hit.to_numpy(), gene] *= 16
        row = table(method, adata, design).iloc[gene]
        assert row["log_fc"] == pytest.approx(4, abs=1)
        assert row["adj_p_value"] < 0.05


@pytest.mark.parametrize(
    ("design", "options", "theirs", "tested"),
    [
        ("~ dose + age", {}, None, ["age"]),
        ("~ age + dose", {"term": "age"}, None, ["age"]),
        ("~ dose + age + dose", {}, None, ["dose[T.low]", "dose[T.mid]"]),
        ("~ group * dose", {}, None, ["group[T.b]:dose[T.low]", "group[T.b]:dose[T.mid]"]),
        ("~ group * dose", {"term": "group"}, None, ["group[T.b]"]),
        ("~ (age + group)**2", {}, None, ["age:group[T.b]"]),
        ("~ group / age", {}, None, ["group[a]:age", "group[b]:age"]),
        ("~ dose + dose:group", {}, None, [f"dose[{x}]:group[T.b]" for x in ("high", "low", "mid")]),
        ("~ age + I(age**2) + group", {}, None, ["group[T.b]"]),
        ("~ poly(age, 2) + group", {}, "~ age + I(age**2) + group", ["group[T.b]"]),
        ("~ bs(age, df=4) + group", {}, None, ["group[T.b]"]),
        ("~ cr(age, df=3) + group", {}, "~ cr(age, df=3, constraints='center') + group", ["group[T.b]"]),
        ("~ group + np.log2(age)", {}, None, ["np.log2(age)"]),
        ("~ group + I(age > 45)", {}, None, ["I(age > 45)[T.True]"]),
        ("~ group + I(dose == 'low')", {}, None, ["I(dose == 'low')[T.True]"]),
        ("~ group * age - group:age", {}, None, ["age"]),
    ],
)
def test_formulas_against_statsmodels(design, options, theirs, tested):
    adata = three_levels()
    ours = table("ols", adata, design, moderate=False, **options)[::150]
    fit = smf.ols("y " + (theirs or design), adata.obs.assign(y=np.log2(adata.X[:, 0] + 1.0))).fit()
    expected = np.c_[fit.params[tested], fit.bse[tested], fit.conf_int().loc[tested]]
    assert_allclose(ours[["log_fc", "se", "ci_low", "ci_high"]], expected, rtol=1e-7)


def test_labels_say_what_was_tested():
    adata = three_levels()

    def labels(design, **options):
        return list(table("ols", adata, design, **options)["contrast"].unique())

    assert labels("~ dose * group", term="group") == ["b vs a at dose = high"]
    assert labels("~ group * dose", reference="mid") == [f"group[b vs a]:dose[{x} vs mid]" for x in ("high", "low")]
    assert labels("~ group:dose", contrasts=[("b:low", "a:low")]) == ["b:low vs a:low"]


def test_weighted_contrasts():
    adata = three_levels()
    pairs = table("ruv4", adata, "dose")["log_fc"].to_numpy().reshape(2, -1)
    weights = {"low": 0.5, "mid": 0.5, "high": -1}
    for contrasts in ({"rest": weights}, weights, {"rest": [-1, 0.5, 0.5]}):
        assert_allclose(table("ruv4", adata, "dose", contrasts=contrasts)["log_fc"], pairs.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "design",
    [
        "~ group + open('ran', 'w')",
        "~ group + I(__import__('pathlib').Path('ran').touch())",
        "~ group + {age.to_csv('ran')}",
        "~ group + np.save('ran', age)",
        "~ group + I([open('ran', 'w') for _ in age])",
        "~ group + C(batch, open('ran', 'w'))",
        "~ group + poly(age, degree=open('ran', 'w'))",
    ],
)
def test_formulas_run_no_python(design, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = small()
    with pytest.raises(ruv_sc.InputError):
        run("ols", adata, design)
    run("ruv4", adata)
    adata.uns["ruv4"]["params"]["design"] = design
    with pytest.raises(ruv_sc.InputError):
        ruv_sc.pp.remove_unwanted(adata)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("", "no term"),
        ("~ 1", "no term"),
        ([], "no term"),
        (None, "must be a formula"),
        ("y ~ group", "before '~'"),
        ("~ group + 1 | batch", "brackets of its own"),
        ("~ group +", "can be read"),
        ("~ (group", "can be read"),
        ("~ .", "can be read"),
        ("grou p", "Did you mean 'group'"),
        ("~ group + age**2", r"I\(age\*\*2\)"),
        ("~ group - bach", "does not contain"),
        ("~ log(group)", "must hold numbers"),
        ("~ group + log(age - 50)", "not a finite number"),
        ("~ group + I(9**9**9**9 * age)", "not a finite number"),
        ("~ group + poly(age, 1000000000)", "N from 1 to 20"),
        (["age + group"], "no column 'age \\+ group'"),
        ("~ " + "(" * 2000 + "group" + ")" * 1999, "can be read"),
    ],
)
def test_bad_formulas(design, message):
    with pytest.raises(ruv_sc.InputError, match=message):
        run("ols", small(), design)


def test_an_ambiguous_hyphen_is_refused():
    adata = small()
    adata.obs["age-group"] = adata.obs["batch"]
    with pytest.raises(ruv_sc.InputError, match="backticks"):
        run("ols", adata, "~ batch + age-group")


@pytest.mark.parametrize(
    ("values", "code"),
    [(["x", "X ", "y"], "near-identical-levels"), (["1.5", "2.5", "3", "4", "5", "6", "7"], "numbers-as-text")],
)
def test_doubtful_levels_get_a_warning(values, code):
    adata = small()
    adata.obs["odd"] = np.resize(values, 12)
    with gives(code) as found:
        run("ols", adata, "~ odd + group")
    assert found[code].values["column"] == "odd"
