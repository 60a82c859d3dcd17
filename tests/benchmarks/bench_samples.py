"""What learning the weights and checking the samples add to `run`."""

from functools import partial
from unittest import mock

import ruv_sc
from ruv_sc._fitting import driver

from timing import Row, seconds


def run():
    for n_samples, repeats in ((10, 9), (1000, 1)):
        adata = ruv_sc.datasets.simulated(n_samples=n_samples, n_genes=15_000, n_factors=5)
        whole = partial(ruv_sc.run, adata, "~ group", controls=False, quiet=True)

        def bare(whole=whole):
            with mock.patch.object(driver, "warn_about_samples"):
                whole(weights=None)

        whole()
        with_both, without = seconds(whole, bare, repeats=repeats)
        what = f"Time that weights and the checks of samples add to `run`, {n_samples:,} × 15,000"
        yield Row(what, with_both / without - 1, f"{with_both:.2f} s against {without:.2f} s", at_most=0.5, shown=True)
