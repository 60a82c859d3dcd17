"""The README's picture of the report: `python tests/studies/readme.py`. It needs Chromium and the public data."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import anndata as ad
from playwright.sync_api import sync_playwright

import ruv_sc

sys.path.insert(0, str(Path(__file__).parents[1]))
import shared_data

FIGURES = Path(__file__).parents[2] / "docs" / "figures"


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
    report()
