"""One step past each limit that the manual states is refused, with the limit in the message."""

import numpy as np
import pytest

import ruv_sc

from helpers import quiet, small, table


def numbered(n_samples, n_labels):
    adata = small(n_samples, 12, 4)
    adata.obs["label"] = [f"x{i % n_labels}" for i in range(n_samples)]
    return adata


def too_many_panels():
    table("ols", adata := numbered(244, 122), "~ label")
    ruv_sc.pl.volcano(adata)


CASES = {
    "groups": (lambda: ruv_sc.tl.ols(numbered(2001, 2001), "group", groupby="label"), "limit is 2,000"),
    "tested columns": (lambda: ruv_sc.tl.ols(numbered(4004, 2002), "label"), "2,001 columns and the limit is 2,000"),
    "columns of a curve": (lambda: ruv_sc.tl.ols(small(60), "~ bs(age, df=21) + group"), "to 20"),
    # The option after the one that is tried is wrong too, so that a lost limit does not start a run of hours.
    "chains": (lambda: ruv_sc.tl.ruvb(small(), "group", n_chains=1001, term="absent"), "n_chains.*1,000"),
    "draws": (lambda: ruv_sc.tl.ruvb(small(), "group", n_draws=10**8 + 1, term="absent"), "n_draws.*100,000,000"),
    "burn-in": (lambda: ruv_sc.tl.ruvb(small(), "group", burn_in=10**8 + 1, term="absent"), "burn_in.*100,000,000"),
    "steps of a sweep": (lambda: ruv_sc.tl.sweep_factors(small(), "group", n_factors=np.arange(201)), "1 to 200"),
    "panels": (too_many_panels, "121 panels and the limit is 120"),
}


@pytest.mark.parametrize(("call", "message"), CASES.values(), ids=CASES)
def test_past_the_limit(call, message):
    with quiet(), pytest.raises(ruv_sc.InputError, match=message):
        call()
