"""The report as a reader uses it, in headless Chromium without a network."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import ruv_sc

from helpers import quiet

pytestmark = pytest.mark.slow
HOSTILE = ["<script>", "</script><script>alert(1)</script>", "<img src=x onerror=alert(1)>", "%{x} $a$ &amp;"]
ODD_TYPE = "<b>odd</b> & co"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        assert not os.environ.get("RUV_SC_REQUIRE_BROWSER"), "Chromium is not on the PATH"
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        yield browser
        browser.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report. Whatever the page logs, throws, asks or requests fails the test."""
    context, trouble = browser.new_context(offline=True, viewport={"width": 1280, "height": 900}), []
    context.set_default_timeout(120_000)

    def visit(adata, **options):
        ruv_sc.report(adata, path := tmp_path / "report.html", **options)
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != path.as_uri() and trouble.append(request.url))
        page.goto(path.as_uri())
        return page

    yield visit
    context.close()
    assert trouble == []


def column(page, number):
    return page.locator(f"#gene-table tbody td:nth-child({number})").all_text_contents()


def numbers(page, number):
    return [float(text.replace("−", "-")) for text in column(page, number)]


def test_search_sort_switch_and_point(visit):
    bulk = ruv_sc.pp.pseudobulk(ruv_sc.datasets.simulated_cells(), sample=["donor", "condition"], groupby="cell_type")
    first, *_, last = bulk.obs["cell_type"].unique()
    bulk.obs["cell_type"] = bulk.obs["cell_type"].astype(str).replace(last, ODD_TYPE)
    bulk.obs_names = [f"{HOSTILE[2]}{i}" for i in range(bulk.n_obs)]
    with quiet():
        ruv_sc.tl.ruv4(bulk, "~ donor + condition", groupby="cell_type", n_factors=2)
    best = ruv_sc.get.results(bulk, group=first).query("~is_control").nsmallest(len(HOSTILE), "p_value")["variable"]
    bulk.var_names = bulk.var_names.to_series().replace(dict(zip(best, HOSTILE, strict=True))).to_numpy()
    page = visit(bulk)

    for group in (ODD_TYPE, first):
        page.select_option("#group", label=group)
        table = ruv_sc.get.results(bulk, group=group).dropna(subset="p_value").sort_values("p_value")
        assert column(page, 1) == list(table["variable"][:12])
        assert page.locator("[data-answer]:visible h2").text_content().startswith(group)

    assert page.locator("#top-genes .gtitle").all_text_contents()[0] == "<script>"
    assert page.locator("#top-genes .gtitle").all_text_contents()[3] == HOSTILE[3]
    assert page.locator("main img, main script").count() == 0

    page.locator("#volcano").scroll_into_view_if_needed()
    ring = page.locator("#volcano .scatterlayer .trace").last.locator(".point").bounding_box()
    page.mouse.move(ring["x"] + ring["width"] / 2, ring["y"] + ring["height"] / 2)
    assert page.locator("#volcano .hovertext").text_content().startswith("<script>")

    page.click("#sort-effect")
    np.testing.assert_allclose(numbers(page, 2), table["log_fc"].nsmallest(12), atol=0.0051)
    page.click("#sort-effect")
    np.testing.assert_allclose(numbers(page, 2), table["log_fc"].nlargest(12), atol=0.0051)

    gene = table["variable"].iloc[200]
    page.fill("#search", gene.upper())
    assert column(page, 1) == [gene]
    page.click("#gene-table tbody tr")
    assert page.locator("#gene-name").text_content() == gene
    assert page.locator("#gene-counts .point").count() == (bulk.obs["cell_type"] == first).sum()
    page.fill("#search", "<script>")
    assert column(page, 1) == HOSTILE[:2]


def test_a_slope_without_factors_and_a_group_without_a_test(visit):
    adata = ruv_sc.datasets.simulated(n_genes=200, n_controls=20)
    adata.obs["site"] = ["alone"] + ["rest"] * (adata.n_obs - 1)
    with quiet():
        ruv_sc.tl.ols(adata, "~ age", groupby="site")
    page = visit(adata)
    assert page.locator("#pca-after").text_content() == "No factor was removed."
    assert page.locator("#pca-before .scatterlayer .point").count() == adata.n_obs - 1
    page.click("#overview tbody tr")
    assert page.locator("[data-answer]:visible .verdict").text_content() == "Not tested"
    assert not page.locator("#gene-table").is_visible()


def test_counts_are_drawn_at_equal_depth_and_specific_calls_are_marked(visit):
    with quiet():
        out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", controls=False, quiet=True)
    table, page = ruv_sc.get.results(out), visit(out)
    survives = (table["specific_adj_p_value"] < 0.05) & (table["specific_log_fc"] * table["log_fc"] > 0)
    assert column(page, 7) == list(np.where(survives[:12], "yes", "no"))
    drawn = page.evaluate("document.getElementById('gene-counts').data.flatMap((trace) => Array.from(trace.y))")
    sizes, counts = out.obsm["de_size_factors"][:, 0], out[:, table["variable"][0]].X[:, 0]
    np.testing.assert_allclose(np.sort(drawn), np.sort(np.log10(1 + counts * np.median(sizes) / sizes)), rtol=1e-5)


def test_the_grid_the_filter_and_the_download(visit):
    adata = ruv_sc.datasets.simulated(n_samples=54, n_genes=300, n_controls=30)
    adata.obs["site"], adata.obs["dose"] = np.repeat(["north", ODD_TYPE, "south"], 18), ["x", "y", "z"] * 18
    adata.X[(adata.obs["dose"] == "z") & (adata.obs["site"] == ODD_TYPE), :40] *= 20
    adata.var_names = ["=A1", 'a "b", c', *adata.var_names[2:]]
    with quiet():
        out = ruv_sc.run(adata, "~ dose", groupby="site", controls=False, quiet=True)
    page, table = visit(out), ruv_sc.get.results(out)
    joint = ruv_sc.get.joint_test(out).assign(contrast="any change")
    called = (
        (both := pd.concat([joint, table]))["adj_p_value"].lt(0.05).groupby([both["group"], both["contrast"]]).sum()
    )
    assert page.locator("#grid thead th").all_text_contents() == ["site", "any change", "y vs x", "z vs x"]
    assert page.locator("#grid tbody th").all_text_contents() == [ODD_TYPE, "north", "south"]
    assert page.locator("#grid button").all_text_contents() == list(map(str, called))
    assert column(page, 1) == list(joint.query("group == @ODD_TYPE")["variable"][:12])
    clearest = table.query("group == @ODD_TYPE").sort_values("p_value").groupby("variable")["log_fc"].first()
    np.testing.assert_allclose(numbers(page, 2), clearest[column(page, 1)], atol=0.0051)

    page.locator("#grid td").nth(2).click()
    assert page.locator("[data-answer]:visible h2").text_content() == f"{ODD_TYPE}, z vs x"
    page.fill("#min-effect", "1.5")
    large = table.query("group == @ODD_TYPE and contrast == 'z vs x' and abs(log_fc) >= 1.5")
    assert 40 <= len(large) < 200
    assert page.locator("#shown").text_content() == f"1 to 12 of {len(large)}"
    with page.expect_download() as download:
        page.click("#download")
    saved = pd.read_csv(download.value.path())
    assert list(saved["variable"]) == list(large["variable"].replace("=A1", "'=A1"))
    assert {"'=A1", 'a "b", c'} < set(saved["variable"])
    for name in ("log_fc", "ci_low", "p_value", "adj_p_value"):
        np.testing.assert_allclose(saved[name], large[name], rtol=2e-4)


def test_an_interaction_shows_every_cell_with_the_doubted_sample_named(visit):
    adata = ruv_sc.datasets.simulated(n_genes=300)
    adata.obs["drug"] = ["no", "yes"] * 10
    adata.X[3] = np.random.default_rng(0).permutation(adata.X[3])
    with quiet():
        out = ruv_sc.run(adata, "~ group * drug", controls=False, quiet=True)
    out.varm["de_shrunk"][:] = 3e-13
    page = visit(out)
    assert set(column(page, 4)) == {"0"}
    traces = page.evaluate("byId('gene-counts').data.filter((trace) => trace.name).map(({ name, x }) => [name, x])")
    drawn = {(name, ["no", "yes"][round(x)]) for name, places in traces for x in places}
    assert drawn == set(zip(adata.obs["group"], adata.obs["drug"], strict=True))
    for plot in ("pca-before", "outliers", "weights", "gene-counts"):
        assert adata.obs_names[3] in page.locator(f"#{plot} .annotation-text").all_text_contents()


def test_gene_sets_are_listed_and_lead_to_their_genes(visit):
    with quiet():
        out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", controls=False, quiet=True)
    truth = out.var["true_log_fc"]
    sets = {"unchanged": out.var_names[truth == 0][:50], HOSTILE[2]: out.var_names[truth < 0]}
    page, table = visit(out, gene_sets=sets), ruv_sc.get.gene_sets(out, sets)
    best, called = table.iloc[0], (table["adj_p_value"] < 0.05).sum()
    assert page.locator("#sets-summary").text_content().startswith(f"{called} of 2 sets")
    assert page.locator("#set-table td.down").first.text_content() == f"↓\xa0{HOSTILE[2]}"
    page.click("#set-table tbody tr")
    assert set(column(page, 1)) == set(best["leading_genes"].split(", "))


def test_missing_values_are_shown_and_a_bound_has_an_open_end(visit):
    adata = ruv_sc.datasets.simulated()
    adata.X = np.log2(adata.X + 1.0)
    first = (adata.obs["group"] == "a").to_numpy()
    adata.X[np.quantile(adata.X, 0.1) > adata.X] = np.nan
    adata.X[:, 0] = np.where(first, np.nan, 18 + np.arange(adata.n_obs) / 100)
    with quiet():
        out = ruv_sc.run(adata, "~ group", transform="log_intensities", controls=False, quiet=True)
    page = visit(out)
    page.fill("#search", adata.var_names[0])
    page.click("#gene-table tbody tr")
    assert column(page, 3)[0].endswith("to ∞")
    assert numbers(page, 2)[0] > 2
    crosses = page.evaluate("byId('gene-counts').data.find((trace) => trace.marker.symbol === 'x-thin').x.length")
    shares = page.evaluate("byId('missing-samples').data.slice(0, 2).flatMap((trace) => trace.y)")
    assert crosses == first.sum()
    np.testing.assert_allclose(
        sorted(shares), np.sort(np.isnan(out[:, out.var["expressed"]].X).mean(axis=1)), atol=1e-6
    )
