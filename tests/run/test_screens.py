"""Many arms in duplicate that share their controls."""

import numpy as np
import pytest

import ruv_sc

from helpers import quiet
from screen_data import screen


def run(adata, **options):
    with quiet():
        return ruv_sc.run(adata, "~ guide", quiet=True, **options)


@pytest.mark.slow
def test_guides_that_target_nothing_are_calibrated_and_the_calls_are_true():
    out = run(adata := screen(210, n_genes=600))
    p, called, truth = out.varm["de_pvalue"], out.varm["de_padj"] < 0.05, adata.varm["truth"]
    assert 0.04 < np.nanmean(p[:, ::2] < 0.05) < 0.06
    assert called[:, ::2].any(axis=0).mean() < 0.1
    false_share = (called & (truth == 0)).sum(axis=0) / np.maximum(called.sum(axis=0), 1)
    assert false_share.mean() < 0.05 + 2 * false_share.std() / np.sqrt(len(false_share))  # the rate holds for each arm
    assert called[truth != 0].mean() > 0.35


def test_one_arm_that_moves_far_along_a_factor_is_kept_and_no_other():
    adata = screen(40, n_genes=600)
    logs = np.log2(adata.X + 1.0)
    factor = np.linalg.svd((centred := logs - logs.mean(axis=0)) - centred.mean(axis=1)[:, None])[2][0]
    effect = 0.9 * factor / factor.std()
    adata.X[(adata.obs["guide"] == "g0001").to_numpy()] = np.rint(adata.X[24:26] * 2**effect)
    out = run(adata)
    assert np.flatnonzero(out.uns["de"]["diagnostics"]["broad_kept"] == 1).tolist() == [0]
    assert np.polyfit(effect, np.nan_to_num(out.varm["de_coef"][:, 0]), 1)[0] == pytest.approx(1, abs=0.25)


def test_contrasts_add_up_and_leave_the_test_of_any_change_alone():
    adata = screen(24, n_genes=300)
    with quiet():
        ruv_sc.tl.ruv_adaptive(adata, "~ guide", key_added="all")
        ruv_sc.tl.ruv_adaptive(adata, "~ guide", key_added="one", contrasts=[("g0002", "g0004")])
    found = adata.varm
    np.testing.assert_allclose(found["one_fpvalue"][:, 0], found["all_fpvalue"][:, 0], rtol=1e-6)
    np.testing.assert_allclose(found["one_coef"][:, 0], found["all_coef"][:, 1] - found["all_coef"][:, 3], atol=1e-8)


def test_the_test_of_any_change_is_calibrated():
    out = run(adata := screen(30, n_genes=2000))
    null = ~adata.varm["truth"].any(axis=1)
    assert 0.02 < np.nanmean(out.varm["de_fpvalue"][null, 0] < 0.05) < 0.08
