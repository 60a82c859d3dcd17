import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ruv_sc
from ruv_sc import DataWarning, InputError
from ruv_sc._data import matrix as blocks
from ruv_sc.pp import pseudobulk

from helpers import gives

KEYS = ["donor", "condition", "cell_type"]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1500)


@pytest.fixture
def cells():
    return ruv_sc.datasets.simulated_cells(n_donors=3, n_cells=400, n_genes=30)


def by_type(cells, **options):
    return pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type", **{"min_cells": 1} | options)


def pandas_sums(cells):
    return cells.to_df().groupby([cells.obs[key] for key in KEYS], observed=True).sum().to_numpy()


def tiny(values, labels, **columns):
    obs = pd.DataFrame({"s": labels, **columns}, index=[f"c{i}" for i in range(len(labels))])
    return ad.AnnData(values, obs=obs)


def read_only(values):
    values.flags.writeable = False
    return values


def test_sums_and_annotations(cells):
    before = cells.copy()
    bulk = by_type(cells)
    np.testing.assert_array_equal(bulk.X, pandas_sums(cells), strict=False)
    groups = cells.obs.groupby(KEYS, observed=True)
    assert bulk.obs["n_cells"].tolist() == groups.size().tolist()
    assert bulk.obs["age"].tolist() == groups["age"].first().tolist()
    assert list(bulk.obs_names) == ["_".join(labels) for labels in groups.size().index]
    assert list(bulk.obs["cell_type"].cat.categories) == ["T", "monocyte", "B"]
    assert bulk.uns["pseudobulk"]["varying"] == ["total_counts"]
    assert "total_counts" not in bulk.obs
    pd.testing.assert_frame_equal(bulk.var, cells.var)
    bulk.var["control"] = False
    pd.testing.assert_frame_equal(cells.var, before.var)
    pd.testing.assert_frame_equal(cells.obs, before.obs)
    assert (cells.X != before.X).nnz == 0


FORMS = {
    "dense": lambda x: x.toarray(),
    "fortran, read-only": lambda x: read_only(np.asfortranarray(x.toarray())),
    "float16": lambda x: x.toarray().astype(np.float16),
    "big-endian": lambda x: x.toarray().astype(">i4"),
    "csr array": lambda x: sparse.csr_array(x, dtype=np.float32),
    "csc": sparse.csc_matrix,
    "dask dense": lambda x: da.from_array(x.toarray(), chunks=(37, 11)),
    "dask csr": lambda x: da.from_array(x, chunks=(37, -1), asarray=False),
    "dask csc": lambda x: da.from_array(x.tocsc(), chunks=(-1, 7), asarray=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_integers(cells, form):
    cells.layers["counts"] = FORMS[form](cells.X)
    np.testing.assert_array_equal(by_type(cells, layer="counts").X, pandas_sums(cells).astype(np.int64), strict=True)


@pytest.mark.parametrize("form", ["dense", "csr array", "csc"])
def test_backed_files_and_their_views(cells, form, tmp_path):
    cells.X = FORMS[form](cells.X)
    cells.write_h5ad(tmp_path / "cells.h5ad", compression="gzip")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    np.testing.assert_array_equal(by_type(backed).X, pandas_sums(cells))
    rows, genes = np.random.default_rng(0).permutation(400)[:150], [7, 2, 20]
    for source in (backed, cells):
        bulk = by_type(source[rows, genes])
        np.testing.assert_array_equal(bulk.X, pandas_sums(cells[rows, genes].copy()))
        assert list(bulk.var_names) == list(cells.var_names[genes])
    backed.file.close()


@pytest.mark.parametrize("names", ["kept", "changed", "dealt anew"])
def test_a_backed_view_is_streamed_if_its_names_place_it(cells, names, tmp_path, monkeypatch):
    cells.obs_names = np.random.default_rng(1).permutation(400).astype(str).astype(object)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    if names == "kept":
        monkeypatch.setattr("ruv_sc.pp._pseudobulk.stored", None)  # it would load the view
    else:
        backed.obs_names = [f"{'cell ' * (names == 'changed')}{i}" for i in range(400)]
    np.testing.assert_array_equal(by_type(backed[100:300]).X, pandas_sums(cells[100:300].copy()))
    backed.file.close()


def test_a_cluster_of_processes_gives_the_same_sums(cells, tmp_path):
    from distributed import Client, LocalCluster, get_task_stream

    expected = pandas_sums(cells)
    cells.X = FORMS["dask csr"](cells.X)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster, Client(cluster):
        with get_task_stream() as stream:
            np.testing.assert_array_equal(by_type(cells).X, expected)
        assert sum("_sum_chunk" in str(task["key"]) for task in stream.data) == cells.X.numblocks[0]
        cells.X = -cells.X
        with pytest.raises(InputError, match="never negative"):
            by_type(cells)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 2), st.integers(0, 2**40)), min_size=1, max_size=30))
def test_sums_match_python_integers(rows):
    first, second, counts = zip(*rows, strict=True)
    bulk = pseudobulk(tiny(np.array(counts)[:, None], first, t=second), sample=["s", "t"], min_cells=1)
    expected = {key: sum(row[2] for row in rows if row[:2] == key) for key in {row[:2] for row in rows}}
    assert list(zip(zip(bulk.obs["s"], bulk.obs["t"], strict=True), bulk.X[:, 0], strict=True)) == sorted(
        expected.items()
    )


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_matrix, lambda x: da.from_array(x, chunks=2)])
@pytest.mark.parametrize(
    ("dtype", "counts"),
    [("uint8", [255] * 3), ("int32", [2**31 - 1] * 3), ("float32", [2**24, 1, 0]), ("int64", [2**53, 1, 0])],
)
def test_sums_beyond_the_input_type_are_exact(wrap, dtype, counts):
    bulk = pseudobulk(tiny(wrap(np.array(counts, dtype)[:, None]), list("aaa")), sample="s", min_cells=1)
    assert bulk.X.item() == sum(counts)


def test_sums_beyond_64_bits_are_refused():
    with pytest.raises(InputError, match="overflow"):
        pseudobulk(tiny(np.full((2, 1), 2**62), list("aa")), sample="s", min_cells=1)


def test_fractional_counts_are_not_rounded():
    bulk = pseudobulk(tiny(np.array([[100.25], [0.5], [7.0]]), list("aab")), sample="s", min_cells=1)
    assert bulk.X.tolist() == [[100.75], [7.0]]


def test_cells_without_a_label_are_left_out(cells):
    cells.obs["donor"] = cells.obs["donor"].astype(object)
    cells.obs.iloc[:3, 0] = [None, np.nan, " "]
    cells.obs.iloc[2:5, 2] = np.nan
    with pytest.warns(DataWarning, match="5 of 400 cells have no label in 'donor', 'cell_type'"):
        bulk = by_type(cells)
    np.testing.assert_array_equal(bulk.X, pandas_sums(cells[5:].copy()))


def test_combinations_with_few_cells_get_no_row(cells):
    everything = by_type(cells)
    least = int(everything.obs["n_cells"].sort_values().iloc[2])
    enough = everything.obs["n_cells"] >= least
    bulk = by_type(cells, min_cells=least)
    assert list(bulk.obs_names) == list(everything.obs_names[enough])
    np.testing.assert_array_equal(bulk.X, everything.X[enough])
    assert bulk.uns["pseudobulk"]["too_few_cells"]["n_cells"].to_dict() == everything.obs["n_cells"][~enough].to_dict()


def test_a_group_that_vanishes_is_named():
    cells = tiny(np.ones((5, 1)), list("aabbb"), kind=pd.Categorical(["T", "T", "T", "T", "rare"]))
    with gives("no-pseudobulk-row") as given:
        bulk = pseudobulk(cells, sample="s", groupby="kind", min_cells=2)
    assert given["no-pseudobulk-row"].values["labels"] == ["rare"]
    assert bulk.X.tolist() == [[2], [2]]


def test_which_columns_are_carried_over():
    late = np.zeros(3000)
    late[-1] = 1
    columns = {
        "late": late,
        "partly missing": np.where(late, np.nan, 1),
        "missing for a": np.repeat([np.nan, 2.5], 1500),
        "ordered": pd.Categorical(np.repeat(["low", "high"], 1500), ["low", "unused", "high"], ordered=True),
        "lists": [[1]] * 3000,
    }
    bulk = pseudobulk(tiny(np.ones((3000, 1)), np.repeat(["a", "b"], 1500), **columns), sample="s")
    assert bulk.uns["pseudobulk"]["varying"] == ["late", "partly missing", "lists"]
    np.testing.assert_array_equal(bulk.obs["missing for a"], [np.nan, 2.5])
    assert bulk.obs["ordered"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)


def test_awkward_labels_stay_apart_and_survive_saving(tmp_path):
    cells = tiny(np.array([[1], [2], [4]]), ["a_b", "a", "NA"], **{"cell type": ["c", "b_c", "CD4+/CD8-"]})
    bulk = pseudobulk(cells, sample="s", groupby="cell type", min_cells=1)
    assert bulk.obs_names.is_unique
    bulk.write_h5ad(tmp_path / "bulk.h5ad")
    saved = ad.read_h5ad(tmp_path / "bulk.h5ad")
    assert dict(zip(saved.obs["cell type"], saved.X[:, 0], strict=True)) == {"c": 1, "b_c": 2, "CD4+/CD8-": 4}
    assert list(saved.uns["pseudobulk"]["sample"]) == ["s"]


@pytest.mark.parametrize("form", ["dense", "csr array", "csc", "dask dense"])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_values_that_are_no_counts_are_named_unless_left_out(cells, form, value):
    values = cells.X.toarray().astype(np.float32)
    values[321, 17] = value
    expected = pandas_sums(cells[np.arange(400) != 321].copy())
    cells.X = FORMS[form](sparse.csr_matrix(values))
    with pytest.raises(InputError, match=f"'cell_321' has the value {value} for gene 'gene_17'"):
        by_type(cells)
    cells.obs.iloc[321, 0] = np.nan
    with gives("unlabelled-cells") as given:
        np.testing.assert_array_equal(by_type(cells).X, expected)
    assert given["unlabelled-cells"].values["n_unlabelled"] == 1


def test_logged_or_normalised_values_get_a_warning(cells):
    cells.layers["counts"] = cells.X
    counts = cells.X.toarray()
    for values, word in ((np.log1p(counts), "logged"), (1e4 * counts / counts.sum(axis=1)[:, None], "normalised")):
        cells.X = values
        with pytest.warns(DataWarning, match=f"look {word}.*layer="):
            by_type(cells)


def test_a_damaged_sparse_matrix_is_refused(cells):
    cells.X.indices[5] = 30
    with pytest.raises(InputError, match="damaged"):
        by_type(cells)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample": "doner"}, "Did you mean 'donor'"),
        ({"sample": []}, "sample must be"),
        ({"sample": None}, "sample must be"),
        ({"sample": "donor", "groupby": "celltype"}, "Did you mean 'cell_type'"),
        ({"sample": "donor", "groupby": ["cell_type"]}, "one column"),
        ({"sample": "donor", "layer": "counts"}, "'counts'"),
        ({"sample": "donor", "min_cells": 1000}, "the largest has"),
        ({"sample": "donor", "min_cells": 0.5}, "whole number"),
    ],
)
def test_bad_arguments(cells, options, message):
    with pytest.raises(InputError, match=message):
        pseudobulk(cells, **options)


def test_a_result_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("ruv_sc._runtime.memory.available_memory", lambda: 10**8)
    with pytest.raises(InputError, match="GB"):
        pseudobulk(tiny(sparse.csr_matrix((1000, 20000)), np.arange(1000)), sample="s", min_cells=1)


def test_a_design_that_names_a_varying_column_is_told_why(cells):
    with pytest.raises(InputError, match="'total_counts' varies between the cells"):
        ruv_sc.tl.ols(by_type(cells), "~ total_counts + condition")


def test_a_lazily_read_zarr_store(cells, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # on zarr's versions
        cells.write_zarr(tmp_path / "cells.zarr")
    stored = zarr.open_group(tmp_path / "cells.zarr", mode="r")["X"]
    for matrix in (ad.io.sparse_dataset(stored), ad.experimental.read_elem_lazy(stored, chunks=(150, 30))):
        np.testing.assert_array_equal(by_type(ad.AnnData(matrix, obs=cells.obs)).X, pandas_sums(cells))
