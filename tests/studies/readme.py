"""The README's two pictures: `python tests/studies/readme.py`. The report's needs Chromium and the public data."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import ruv_sc

sys.path.insert(0, str(Path(__file__).parents[1]))
import shared_data

FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def false_calls():
    adata = ruv_sc.datasets.simulated()
    ruv_sc.tl.ols(adata, "~ age + group", transform="counts")
    ruv_sc.tl.ruvb(adata, "~ age + group", transform="counts", calibrate="empirical")
    real = adata.var["true_log_fc"].to_numpy() != 0
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, (key, title) in zip(panels, {"ols": "Least squares", "ruvb": "RUVB"}.items(), strict=True):
        table = ruv_sc.get.results(adata, key)
        called, height = table["adj_p_value"] < 0.05, -np.log10(table["p_value"])
        ax.scatter(table["log_fc"][~called], height[~called], 8, "#c4cad1", linewidths=0)
        for genes, kind, color, marker in ((real, "true", "#0072b2", "o"), (~real, "false", "#d55e00", "x")):
            own = called & genes
            label = f"{own.sum()} {kind} calls"
            ax.scatter(table["log_fc"][own], height[own], 16, color, marker=marker, linewidths=1, label=label)
        ax.set(title=title, xlabel="log2 fold change")
        ax.legend(loc="upper center", frameon=False, handletextpad=0)
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("−log10 p-value")
    figure.savefig(FIGURES / "readme.png", dpi=90)


def report():
    cells = ad.read_h5ad(shared_data.shared("data/kang_8donors/kang_8donors.h5ad"))
    cells = cells[cells.obs["cell_type"].isin(["CD14 Mono", "CD4 Naive T", "T activated"])]
    out = ruv_sc.run(cells, "~ condition + (1|donor)", sample=["donor", "condition"], groupby="cell_type", quiet=True)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        ruv_sc.report(out, path := Path(folder, "report.html"))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True, viewport={"width": 1200, "height": 900}, device_scale_factor=0.8)
        page.set_default_timeout(300_000)
        page.goto(path.as_uri())
        bottom = page.locator("#chosen").bounding_box()["y"]
        clip = {"x": 0, "y": 0, "width": 1200, "height": bottom}
        page.screenshot(path=FIGURES / "report.png", full_page=True, clip=clip)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv_sc.RuvWarning)
    false_calls()
    report()
