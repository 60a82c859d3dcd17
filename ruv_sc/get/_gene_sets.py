"""The table of gene sets."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._arguments import check_count, loaded
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import ensembl_symbols, shown_names, symbol_column
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import gene_sets as notices
from ruv_sc._results import storage
from ruv_sc._results.gene_sets import SetTests, set_tests
from ruv_sc._results.selection import Test, columns_of_terms
from ruv_sc._runtime.workers import one_blas_thread
from ruv_sc.io._gene_sets import Sets, read_gene_sets

_MOST_LEADING = 10


def gene_sets(
    adata: AnnData,
    sets: Sets,
    key: str | None = None,
    *,
    contrast: str | Iterable[str] | None = None,
    group: str | Iterable[str] | None = None,
    gene_symbols: str | None = None,
    min_genes: int = 3,
) -> pd.DataFrame:
    """Test whether the genes of each set move together, up or down, in a stored result.

    The tests allow for the correlation between genes, as limma's fry and roast do (Wu et al. 2010). What the fit
    removed stays removed. :doc:`/plots` says how to read them.

    Parameters
    ----------
    adata
        The AnnData that was fitted, with its counts.
    sets
        The path of a GMT file; a mapping from each set's name to its genes; or a table as decoupler's, with the set
        in ``source``, the gene in ``target`` and perhaps a ``weight``, which is negative for a gene that should fall
        as the others rise. Genes are found in ``.var_names``, in a column of symbols, and by their human or mouse
        Ensembl IDs.
    key
        The result. It may be left out if there is one, or after :func:`ruv_sc.run`, all of whose terms are tested.
    contrast, group
        Only these contrasts and groups, as in :func:`results`.
    gene_symbols
        The column of ``.var`` that holds symbols, if it has no usual name such as ``symbol`` or ``gene_name``.
    min_genes
        A set with fewer tested genes is left out of a test. A warning names the sets that are left out of all.

    Returns
    -------
    A row for each set in each test, smallest p-value first.

    ``set``, ``group``, ``contrast``
        What was tested. ``group`` is empty without ``groupby``. A run of several terms adds ``term``.
    ``n_genes``
        The set's genes that were tested. Controls are not among them.
    ``log_fc``
        The mean of their effects.
    ``stat``, ``p_value``
        A t statistic, positive if the set rises, and its two-sided p-value.
    ``adj_p_value``
        Adjusted by Benjamini and Hochberg over the sets of that group and contrast.
    ``leading_genes``
        Up to ten genes that push the set furthest in its direction, strongest first, with commas between them.

    Examples
    --------
    >>> import ruv_sc
    >>> out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", quiet=True)
    >>> truth = out.var["true_log_fc"]
    >>> sets = {"rising": out.var_names[truth > 0], "unchanged": out.var_names[truth == 0][:50]}
    >>> ruv_sc.get.gene_sets(out, sets).query("adj_p_value < 0.05")["set"].tolist()
    ['rising']
    """
    results = {own: storage.read(adata, own) for own in storage.term_keys(adata, key)}
    min_genes, var = check_count("min_genes", min_genes, 1), loaded(adata.var)
    symbols = next(iter(results.values())).symbols(var, gene_symbols) or symbol_column(var)
    given = read_gene_sets(sets)
    members, shown = given.members(var, symbols), _shown_names(var, symbols)
    chosen, tables = columns_of_terms(list(results.values()), contrast, group), []
    for (own, result), columns in zip(results.items(), chosen, strict=True):
        if tests := [Test(own, result, column) for column in columns.tolist()]:
            with one_blas_thread:
                each = set_tests(adata, tests, members)
                tables += [_table(found, given.names, members, shown, min_genes) for found in each]
    if not tables:
        raise InputError("No gene was tested in these groups and contrasts.", "See the status in get.results.")
    table = pd.concat(tables).drop(columns=["term"] * (len(results) == 1))
    if table.empty:
        raise InputError(
            f"None of the {len(given.names):,} gene sets has {min_genes} tested genes; the data has "
            f"{len(np.unique(members.indices)):,} of their genes, tested or not.",
            "Check that the sets suit the data, and that their genes are neither controls nor filtered out.",
        )
    if len(small := given.names[~pd.Index(given.names).isin(table["set"])]):
        warn(notices.small_gene_sets(small[:5].tolist(), len(small), len(given.names), min_genes))
    return table.iloc[np.lexsort((-table["stat"].abs(), table["p_value"]))].reset_index(drop=True)


def _shown_names(var: pd.DataFrame, symbols: str | None) -> np.ndarray:
    names = shown_names(var, symbols)
    found = ensembl_symbols(names)
    return names if found is None else np.array([a or b for a, b in zip(found, names, strict=True)], dtype=object)


def _table(
    found: SetTests, names: np.ndarray, members: sparse.csr_array, genes: np.ndarray, min_genes: int
) -> pd.DataFrame:
    test = found.test
    tested = np.flatnonzero(test.tested)
    members = members[:, tested]
    n_genes = np.diff(members.indptr)
    kept = np.flatnonzero((n_genes >= min_genes) & ~np.isnan(found.stat))
    members, stat, p_value, log_fc = members[kept], found.stat[kept], found.p_value[kept], test["coef"][tested]
    columns = {
        "set": names[kept],
        "term": test.result.params["term"],
        "group": test.group or "",
        "contrast": test.contrast,
        "n_genes": n_genes[kept].astype(int),
        "log_fc": members @ log_fc / abs(members).sum(axis=1),
        "stat": stat,
        "p_value": p_value,
        "adj_p_value": benjamini_hochberg(p_value, np.zeros(len(kept), bool)),
        "leading_genes": _leading_genes(members, np.sign(stat), log_fc / test["se"][tested], genes[tested]),
    }
    return pd.DataFrame(columns)


def _leading_genes(members: sparse.csr_array, directions: Floats, t: Floats, genes: np.ndarray) -> np.ndarray:
    pushes = members.data * t[members.indices] * np.repeat(directions, np.diff(members.indptr))
    along = np.flatnonzero(pushes > 0)
    falling, places = -pushes[along], members.indices[along]
    leading = [
        ", ".join(genes[places[start:end][falling[start:end].argsort()[:_MOST_LEADING]]].tolist())
        for start, end in pairwise(np.searchsorted(along, members.indptr).tolist())
    ]
    return np.array(leading, dtype=object)
