"""What the report says, and the data that it carries."""

import base64
import html
import json
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import ruv_sc
from ruv_sc._results.sample_values import components

import sample_problems
from helpers import DATA, METHODS, quiet, small, snapshot, table, three_levels


class Page:
    def __init__(self, adata, folder, *args, **options):
        ruv_sc.report(adata, folder / "report.html", *args, **options)
        self.source = (folder / "report.html").read_text("utf-8")
        body = self.source[self.source.index("<body>") : self.source.index("<script")]
        self.text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())

    def block(self, name):
        def array(item):
            return np.frombuffer(base64.b64decode(item["base64"]), item["dtype"]) if "base64" in item else item

        return json.loads(re.search(f'id="data-{name}">(.*?)</script>', self.source)[1], object_hook=array)


@pytest.mark.parametrize("method", METHODS)
def test_it_shows_the_stored_numbers_and_changes_nothing(method, tmp_path):
    adata = small()
    results = table(method, adata)
    before = snapshot(adata)
    page = Page(adata, tmp_path, fdr=0.2)
    assert snapshot(adata) == before
    test = page.block("test-0")
    shown = results.iloc[test["gene"]]
    assert len(shown) == results["p_value"].notna().sum()
    assert shown["p_value"].is_monotonic_increasing
    np.testing.assert_allclose(test["effect"], shown["log_fc"], rtol=1e-6)
    np.testing.assert_allclose(10.0 ** -test["logFdr"].astype(float), shown["adj_p_value"], rtol=1e-4)
    called = results[results["adj_p_value"] < 0.2]
    up, down = (called["log_fc"] > 0).sum(), (called["log_fc"] < 0).sum()
    assert (f"{up} higher and {down} lower in b than in a" if len(called) else "None of 120 genes") in page.text
    group = page.block("group-0")
    np.testing.assert_array_equal(group["values"].reshape(-1, adata.n_obs), adata.X[:, group["genes"]].T)


def test_each_contrast_has_its_answer(tmp_path):
    adata = three_levels()
    adata.X[adata.obs["dose"] == "mid", np.flatnonzero(~adata.var["control"])[:10, None]] *= 30
    called = table("ruv4", adata, "~ group + dose", reference="low").query("adj_p_value < 0.05")
    signs = np.sign(called.query("contrast == 'mid vs low'")["log_fc"]).tolist()
    text = Page(adata, tmp_path).text
    assert signs.count(1) >= 10
    assert f"{signs.count(1)} higher and {signs.count(-1)} lower in mid than in low" in text
    assert "It compares 5 samples of high with 5 of low." in text
    assert "of 5% holds within each comparison, not for all together" in text
    assert re.search(r"any change 15 samples .* high vs low 5 vs 5 samples", text)


def test_it_tells_of_an_outlier_and_of_responding_controls(tmp_path):
    adata = ruv_sc.datasets.simulated()
    table("ruv4", adata, q=None)
    assert "Read with care" not in Page(adata, tmp_path).text
    adata.X[3] = np.random.default_rng(0).permutation(adata.X[3])
    adata.X[np.ix_(adata.obs["group"] == "b", np.flatnonzero(adata.var["control"])[:15])] *= 8
    table("ruv4", adata, q=None)
    text = Page(adata, tmp_path).text
    assert "Read with care" in text
    assert f"'{adata.obs_names[3]}' lies far from the others." in text
    assert re.search(r"1[3-7] of the 100 controls seem to respond", text)


def test_the_factor_follows_a_planted_batch(tmp_path):
    adata, rng = ruv_sc.datasets.simulated(), np.random.default_rng(0)
    adata.obs["batch"] = rng.choice(["x", "y"], adata.n_obs)
    batch = (adata.obs["batch"] == "y").to_numpy()
    adata.X = np.rint(adata.X * 2 ** np.outer(batch, 3 * rng.normal(size=adata.n_vars)))
    table("ruv4", adata, q=None)
    group = Page(adata, tmp_path).block("group-0")
    assert dict(zip(*group["factors"].values(), strict=True))["batch"][0] > 0.9
    before, after = (abs(np.corrcoef(group[stage]["x"], batch)[0, 1]) for stage in ("before", "after"))
    assert after < 0.6 < 0.95 < before


@pytest.mark.parametrize(
    ("design", "paired"), [("~ donor + condition", True), ("~ condition + (1|donor)", True), ("~ condition", False)]
)
def test_lines_join_the_designs_pairs(design, paired, tmp_path):
    adata = small()
    adata.obs["donor"], adata.obs["condition"] = np.repeat(list("uvwxyz"), 2), ["a", "b"] * 6
    table("ols", adata, design)
    pairs = Page(adata, tmp_path).block("group-0")["pairs"]
    assert (list(pairs) == list(np.repeat(range(6), 2))) if paired else pairs is None


def test_the_components_are_scanpys():
    import scanpy as sc

    y = np.log2(small().X + 1.0)
    found, theirs = components(y), sc.pp.pca(ad.AnnData(y), n_comps=2, copy=True)
    np.testing.assert_allclose(np.abs([found["x"], found["y"]]), np.abs(theirs.obsm["X_pca"].T), atol=1e-3)
    np.testing.assert_allclose(found["shares"], theirs.uns["pca"]["variance_ratio"], rtol=1e-4)


def test_changed_counts_are_not_drawn(tmp_path):
    adata = small()
    table("ruv4", adata)
    adata.X = np.log1p(adata.X)
    page = Page(adata, tmp_path)
    assert "The samples could not be checked" in page.text
    assert "values" not in page.block("group-0")
    assert len(page.block("test-0")["gene"]) > 100


def test_it_says_what_the_adjustment_did_and_when_genes_are_gone(tmp_path):
    adata = ruv_sc.datasets.simulated()
    called = (table("ruv4", adata, q=None)["adj_p_value"] < 0.05).sum()
    assert f"would be called without the adjustment, and {called} with it" in Page(adata, tmp_path).text
    assert "describes the genes that are left" in Page(adata[:, :500], tmp_path).text


def test_the_releases_results_open(tmp_path):
    adata = ad.read_h5ad(DATA / "format1.h5ad")
    keys = [key for key, entry in adata.uns.items() if "format" in entry]
    assert len(keys) > 1
    for key in keys:
        assert "The samples could not be checked" not in Page(adata, tmp_path, key).text


def test_symbols_are_found_and_text_stays_text(tmp_path):
    adata = small()
    adata.var["Gene name"] = [f"<i>{i}</script>" for i in range(adata.n_vars)]
    table("ols", adata)
    page = Page(adata, tmp_path, title="{{ 1 + 1 }} <u>")
    assert page.block("study")["symbols"] == list(adata.var["Gene name"])
    assert "{{ 1 + 1 }} <u>" in page.text
    assert "<i>1</script>" not in page.source


def test_refusals_write_nothing(tmp_path):
    adata = small()
    with pytest.raises(ruv_sc.InputError, match="holds no result"):
        ruv_sc.report(adata, tmp_path / "report.html")
    with quiet():
        ruv_sc.tl.ols(adata, "group")
    with pytest.raises(ruv_sc.InputError, match=r"End it in \.html"):
        ruv_sc.report(adata, tmp_path / "counts.h5ad")
    assert list(tmp_path.iterdir()) == []


def test_a_numeric_column_is_told_as_it_was_fitted(tmp_path):
    adata = three_levels()
    adata.obs["hours"] = adata.obs["dose"].map({"low": 0, "mid": 6, "high": 24}).astype(int)
    adata.X[adata.obs["hours"] == 24, np.flatnonzero(~adata.var["control"])[:10, None]] *= 30
    table("ruv4", adata, "~ C(hours)")
    text = Page(adata, tmp_path).text
    assert "lower in 24 than in 0" in text
    assert "It compares 5 samples of 6 with 5 of 0." in text
    table("ruv4", adata, "~ I(hours)")
    text = Page(adata, tmp_path).text
    assert "as I(hours) rises" in text
    assert "for each unit of I(hours)" in text


def test_donors_are_the_replicates(tmp_path):
    adata = ruv_sc.datasets.simulated(n_genes=200)
    place = adata.obs.groupby("group", observed=True).cumcount()
    adata.obs["donor"] = np.where(adata.obs["group"] == "a", "a", "b") + (place // 2).astype(str)
    adata.obs.loc[adata.obs["group"] == "b", "donor"] = np.repeat(["b0", "b1"], 5)
    table("ruv_adaptive", adata, "~ group + (1|donor)", controls=None)
    assert "They come from 2 and 5 donors ('donor'). With so few" in Page(adata, tmp_path).text


def test_a_warning_stands_only_by_the_contrast_that_it_concerns(tmp_path):
    adata = ruv_sc.datasets.simulated(n_genes=300)
    adata.obs["dose"] = ["lone", *["low"] * 7, *["same"] * 6, *["strong"] * 6]
    rng = np.random.default_rng(0)
    means = np.full(adata.shape, 200.0)
    means[-6:] *= 2 ** rng.normal(0, 1.5, adata.n_vars)
    adata.X = rng.poisson(means * rng.gamma(30, 1 / 30, adata.shape))
    table("ruv_adaptive", adata, "~ dose", controls=None, reference="low")
    source = Page(adata, tmp_path).source
    assert ["Few samples" in row for row in re.findall(r"(?s)<tr data-test.*?</tr>", source)] == [
        False,
        True,
        False,
        False,
    ]
    sections = re.findall(r"(?s)<section data-answer.*?</section>", source)
    assert ['"note">The groups differ broadly' in section for section in sections] == [False, False, False, True]


def test_an_empty_list_says_when_it_proves_little(tmp_path, capsys):
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], 15)
    hidden = np.outer(1.5 * group + rng.normal(size=30), rng.normal(0, 0.5, 300))
    counts = rng.poisson(200 * 2**hidden * rng.gamma(30, 1 / 30, hidden.shape))
    adata = ad.AnnData(counts, obs={"group": np.array(["a", "b"])[group]})
    with pytest.warns(ruv_sc.DataWarning, match="removed most of the effect.*use effect='total'"):
        out = ruv_sc.run(adata, "~ group", effect="specific")
    assert "four times in five" not in Page(out, tmp_path).source
    assert "Without the adjustment" in capsys.readouterr().out
    assert re.search(r'"caution">At a false discovery rate[^<]*Either unwanted variation', Page(out, tmp_path).source)
    noisy = adata[12:18].copy()
    noisy.X = rng.poisson(2000 * 2 ** rng.normal(0, 2, noisy.shape))
    assert '"weak">A gene that is not called' in Page(ruv_sc.run(noisy, "~ group"), tmp_path).source


def test_the_check_against_ruvb_says_whether_the_directions_agree(tmp_path):
    with quiet():
        out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", quiet=True)
    assert re.search(r'"good">RUVB, [^<]* gives 100% of these calls the same', Page(out, tmp_path).source)
    out.varm["ruvb_coef"] = -out.varm["ruvb_coef"]
    assert re.search(r'"caution">RUVB, [^<]* gives 0% of these calls the same', Page(out, tmp_path).source)


def test_a_shortened_report_keeps_the_best_genes(tmp_path, monkeypatch):
    monkeypatch.setattr("ruv_sc._report.rendering._MOST_ROWS", 110)
    monkeypatch.setattr("ruv_sc._report.sample_views._MOST_VALUES", 12 * 25)
    adata = small(n_genes=300)
    best = table("ruv4", adata)["p_value"].sort_values().index
    page = Page(adata, tmp_path)
    np.testing.assert_array_equal(page.block("test-0")["gene"], best[:110])
    assert set(page.block("group-0")["genes"]) == set(best[:25])


@pytest.mark.parametrize("code", ["", "from-a-later-release"])
def test_a_warning_without_a_known_code_is_a_caution_in_general_words(code, tmp_path):
    adata = three_levels()
    adata.obs.loc[adata.obs_names[0], "dose"] = "lone"
    table("ruv4", adata, "~ dose", reference="low")
    notices = adata.uns["ruv4"]["notices"]
    notices["code"], notices["text"] = code, "Something is amiss, in these words."
    page = Page(adata, tmp_path)
    rows = re.findall(r"(?s)<tr data-test.*?</tr>", page.source)
    assert ["Read with care" in row and "See the warnings." in row for row in rows] == [True] * 4
    assert "Something is amiss, in these words." in page.text


def factorial(sizes):
    """Counts with these numbers of samples in the cells of genotype × hours. The first gene has an interaction."""
    cells = [(genotype, hours) for genotype in ("ko", "wt") for hours in (0, 6, 24)]
    obs = pd.DataFrame(np.repeat(np.array(cells, object), sizes, axis=0), columns=["genotype", "hours"])
    obs = obs.astype({"genotype": str, "hours": int}).rename(index=str)
    rng = np.random.default_rng(0)
    log2 = rng.normal(8, 1, 200) + rng.normal(0, 0.2, (len(obs), 200))
    log2[:, 0] += 3 * ((obs["genotype"] == "ko") & (obs["hours"] == 24))
    return ad.AnnData(rng.poisson(2**log2), obs=obs)


def test_each_comparison_of_each_term_has_its_own_samples(tmp_path):
    terms = ["genotype:C(hours)", "C(hours)", "genotype"]
    with quiet():
        out = ruv_sc.run(factorial([3, 4, 5, 6, 7, 8]), "~ genotype * C(hours)", term=terms, reference="wt", quiet=True)
    page = Page(out, tmp_path)
    rows = re.findall(r"(?s)<tr data-test.*?<small>(.*?) samples", page.source)
    assert rows == ["33", "20", "22", "21", "7 vs 6", "8 vs 6", "3 vs 6"]
    assert "the change of 24 vs 0 is higher in ko than in wt for 1" in page.text
    for term in page.block("study")["terms"]:
        assert (term["axis"]["levels"], term["split"]["levels"]) == (["0", "6", "24"], ["wt", "ko"])
    joint, shown = ruv_sc.get.joint_test(out).query("term == @terms[0]"), page.block("test-0")
    assert list(out.var_names[shown["gene"]]) == list(joint["variable"])
    np.testing.assert_allclose(10.0 ** -shown["logFdr"].astype(float), joint["adj_p_value"], rtol=1e-4)
    assert shown["effect"][0] == pytest.approx(3, abs=0.6)


@pytest.mark.parametrize("options", [{"reference": "mid"}, {"contrasts": [("low", "mid")]}])
def test_the_reference_is_drawn_first(options, tmp_path):
    adata = three_levels()
    table("ols", adata, "~ dose", **options)
    axis = Page(adata, tmp_path).block("study")["terms"][0]["axis"]
    assert axis["levels"][0] == "mid"
    assert [axis["levels"][int(code)] for code in axis["values"]] == list(adata.obs["dose"])


def test_few_samples_are_a_caution_only_where_genes_are_called(tmp_path):
    adata = factorial([2, 2, 2, 2, 2, 2])[:6].copy()
    with quiet():
        source = Page(ruv_sc.run(adata, "~ C(hours)", quiet=True), tmp_path).source
    assert re.findall(r'(?s)<tr data-test.*?"verdict (\w+)', source) == ["caution", "weak", "caution"]


def test_it_carries_the_weights_and_names_the_samples_in_doubt(tmp_path):
    adata = ruv_sc.datasets.simulated()
    adata.X[3] = np.random.default_rng(0).permutation(adata.X[3])
    with quiet():
        out = ruv_sc.run(adata, "~ group", controls=False, quiet=True)
    group = Page(out, tmp_path).block("group-0")
    np.testing.assert_allclose(group["weights"], ruv_sc.get.sample_checks(out)["weight"], rtol=1e-6)
    assert [doubt["at"] for doubt in group["doubted"]] == [3]


@pytest.mark.parametrize("transform", ["counts", "log2cpm"])
def test_the_variance_is_that_of_log_values_at_equal_depth(transform, tmp_path):
    adata = sample_problems.counts(np.resize(["a", "b"], 24), changed=1, depth=np.geomspace(0.3, 10, 24), n_genes=500)
    adata.obs["depth"] = adata.X.sum(axis=1)
    table("ols", adata, transform=transform)
    shown = Page(adata, tmp_path).block("group-0")["variance"]
    medians = dict(zip(shown["names"], shown["quantiles"][2], strict=True))
    assert medians["group"] == pytest.approx(0.8, abs=0.05)  # the median gene is ±0.7 in log2, beside noise of 0.35
    assert medians["depth"] < 0.02


def test_calls_of_any_change_are_doubted_if_one_sample_could_make_them(tmp_path):
    adata = sample_problems.counts([*"aaaabbbb", "c"])
    adata.X[-1, :50] *= 20
    table("ols", adata, transform="counts")
    overview = re.search(r"any change 9 samples (.*?) b vs a", Page(adata, tmp_path).text)[1]
    assert "differ in some way with group" in overview
    assert "Few samples." in overview


def test_it_tells_of_controls_that_shift_all_genes(tmp_path):
    adata = ruv_sc.datasets.simulated()
    table("ruv_adaptive", adata, transform="counts")
    assert "Against the controls" not in Page(adata, tmp_path).text
    adata.X[np.ix_(adata.obs["group"] == "a", adata.var["control"])] *= 2
    table("ruv_adaptive", adata, transform="counts")
    shift = re.search(r"the typical gene has a log2 fold change of (\S+)\. ", Page(adata, tmp_path).text)[1]
    assert float(shift) == pytest.approx(1, abs=0.15)


def test_the_variance_goes_with_a_planted_batch_and_not_with_names(tmp_path):
    adata, rng = ruv_sc.datasets.simulated(), np.random.default_rng(0)
    batch = rng.permutation(adata.n_obs) % 2
    adata.obs = adata.obs[["group"]].assign(batch=batch, same=batch + 1, name=adata.obs_names, study="one")
    adata.X = rng.poisson(
        2 ** (12 + rng.normal(size=adata.shape) / 2 + np.outer(batch, rng.choice([-1, 1], adata.n_vars)))
    )
    table("ols", adata)
    shown = Page(adata, tmp_path).block("group-0")["variance"]
    assert shown["names"] == ["batch", "group", "unexplained"]
    np.testing.assert_allclose(shown["quantiles"][2], [0.5, 0, 0.5], atol=0.05)  # both variances are a quarter
