"""Counts as users bring them, for every method."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import ruv_sc

from helpers import METHODS, NUMBERS, assert_same, run, small, snapshot, table, takes, with_counts

pytestmark = pytest.mark.parametrize("method", METHODS)


def read_only(x):
    x = x.astype(np.float64)
    x.flags.writeable = False
    return x


def test_storage_does_not_matter(method):
    import dask.array as da

    adata = small()
    adata.X = np.minimum(adata.X, 60_000)
    expected = run(method, adata.copy())
    kinds = [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, np.asfortranarray, read_only]
    kinds += [lambda x, t=t: x.astype(t) for t in (np.uint16, np.int32, np.uint64, np.float32, np.float64)]
    for kind in [*kinds, lambda x: da.from_array(x, chunks=5)]:
        other = with_counts(adata, kind(adata.X))
        before = snapshot(other)[0]
        assert run(method, other).equals(expected)
        assert snapshot(other)[0] == before


def test_small_types_do_not_overflow(method):
    adata = small()
    x = np.minimum(adata.X // 8, 255)
    for dtype in (np.uint8, np.float16):
        assert table(method, with_counts(adata, x.astype(dtype))).equals(table(method, with_counts(adata, x)))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_backed(method, kind, tmp_path):
    adata = small()
    with_counts(adata, kind(adata.X)).write_h5ad(tmp_path / "a.h5ad")
    backed, expected = ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), run(method, adata)
    assert run(method, backed, copy=True).equals(expected)
    assert run(method, backed).equals(expected)
    with pytest.raises(ruv_sc.InputError, match="view of a backed"):
        run(method, backed[:10])
    assert_same(run(method, backed[:10], copy=True), run(method, adata[:10].copy()))
    backed.file.close()


def test_a_view_becomes_a_copy_and_the_parent_is_untouched(method):
    parent = small()
    run(method, parent)
    before, view = snapshot(parent), parent[:10]
    with pytest.warns(ad.ImplicitModificationWarning):
        result = run(method, view)
    assert not view.is_view
    assert snapshot(parent) == before
    assert result.equals(run(method, parent[:10].copy()))


def test_layer_and_transforms(method):
    adata = small()
    x = adata.X + np.random.default_rng(0).uniform(size=adata.shape)  # fractional counts are not rounded
    adata.layers["counts"], adata.layers["log"] = x, np.log2(x + 1)
    adata.layers["cpm"] = np.log2(x / x.sum(axis=1, keepdims=True) * 1e6 + 1)
    adata.raw = with_counts(adata, adata.X[::-1].copy())
    assert_same(run(method, adata, layer="counts"), run(method, adata, layer="log", transform="none"), method)
    cpm = table(method, adata, layer="counts", transform="log2cpm")
    assert_same(cpm, table(method, adata, layer="cpm", transform="none"), method)
    with pytest.raises(ruv_sc.InputError, match="Did you mean 'counts'"):
        run(method, adata, layer="count")


@pytest.mark.parametrize("value", [-1, np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_impossible_values_are_named(method, value, kind):
    adata = small()
    x = adata.X.astype(float)
    x[3, 7] = value
    adata = with_counts(adata, kind(x))
    before = snapshot(adata)
    with pytest.raises(ruv_sc.InputError, match=f"{adata.var_names[7]}.*{adata.obs_names[3]}"):
        run(method, adata)
    assert snapshot(adata) == before


@pytest.mark.parametrize("change", [np.log1p, lambda x: x / x.sum(axis=1, keepdims=True) * 1e6])
def test_processed_values_get_a_warning(method, change):
    adata = small()
    with pytest.warns(ruv_sc.RuvWarning) as caught:
        run(method, with_counts(adata, change(adata.X)))
    assert any("layer=" in str(w.message) and 'transform="none"' in str(w.message) for w in caught)


def test_the_values_decide_and_not_the_log1p_note(method):
    adata = small()
    adata.uns["log1p"] = {"base": None}
    assert (run(method, adata)["status"] == "ok").any()


@pytest.mark.parametrize("transform", ["log2", "log2cpm"])
def test_constant_genes_are_as_if_absent(method, transform):
    adata = small()
    flat = np.flatnonzero(~adata.var["control"])[:2]
    adata.X[:, flat] = [0, 17]
    result = table(method, adata, transform=transform, q=None)
    assert list(result["status"][flat]) == ["all counts are zero", "constant"]
    assert result.loc[flat, NUMBERS].isna().all(axis=None)
    without = adata[:, np.delete(np.arange(150), flat)].copy()
    assert_same(result.drop(index=flat), table(method, without, transform=transform, q=None))


def test_mask_var_is_as_if_the_rest_were_absent(method):
    adata = small()
    adata.var["keep"] = (np.arange(150) % 5 > 0) | adata.var["control"]
    keep = adata.var["keep"].to_numpy()
    result = run(method, adata, mask_var="keep")
    assert set(result["status"][~keep]) == {"not in mask_var"}
    assert_same(result[keep], run(method, adata[:, keep].copy()))


def test_zeros(method):
    """A gene that is zero in one group, one that also has no spread in the other, and a zero in every gene."""
    adata = small()
    a, (off, exact) = (adata.obs["group"] == "a").to_numpy(), np.flatnonzero(~adata.var["control"])[:2]
    adata.X[np.arange(150) % 12, np.arange(150)] = 0
    adata.X[:, off], adata.X[:, exact] = np.where(a, 0, 100 + np.arange(12)), np.where(a, 0, 5)
    result = table(method, adata)
    assert np.isfinite(result.loc[~result["is_control"], NUMBERS]).all(axis=None)
    assert result["log_fc"][off] > 5
    assert result["se"][exact] > 1e-3


def test_many_genes_without_residuals_get_no_tiny_errors(method):
    """As with low counts in 2 against 2."""
    adata = small(4)
    exact = np.flatnonzero(~adata.var["control"])[:30]
    adata.X[:, exact] = [[0], [0], [1], [1]]
    assert table(method, adata, q=1)["se"][exact].min() > 1e-3
    unmoderated = [{"moderate": False}] * takes(method, "moderate") + [{"likelihood": "draws"}] * (method == "ruvb")
    for options in unmoderated:
        assert set(table(method, adata, q=1, **options)["status"][exact]) == {"no residual variance"}


def test_replicates_that_are_all_copies_are_refused(method):
    adata = small()
    adata.X = adata.X[np.repeat([0, 11], 6)]
    with pytest.raises(ruv_sc.InputError, match="explains every gene exactly"):
        table(method, adata)


def test_an_empty_sample_is_named(method):
    adata = small()
    adata.X[4] = 0
    with pytest.raises(ruv_sc.InputError, match=adata.obs_names[4]):
        run(method, adata)


def test_identical_samples_are_named(method):
    adata = small()
    adata.X[4] = adata.X[9]
    with pytest.warns(ruv_sc.RuvWarning) as caught:
        result = run(method, adata)
    assert any(f"'{adata.obs_names[4]}' and '{adata.obs_names[9]}'" in str(w.message) for w in caught)
    assert np.isfinite(result["se"][~result["is_control"]]).all()


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_duplicate_names_work_by_position(method):
    adata = small()
    expected = run(method, adata.copy())
    adata.obs_names, adata.var_names = ["s"] * 12, [f"g{j // 2}" for j in range(150)]
    assert_same(run(method, adata), expected)
    with pytest.raises(ruv_sc.InputError, match="more than one gene"):
        run(method, adata, controls=["g1", "g2", "g3"])


def test_order_does_not_matter(method):
    adata, rng = small(), np.random.default_rng(0)
    genes = rng.permutation(150)
    shuffled = run(method, adata[rng.permutation(12), genes].copy(), "~ age + batch + group")
    assert_same(shuffled, run(method, adata, "~ age + batch + group").iloc[genes], method)
