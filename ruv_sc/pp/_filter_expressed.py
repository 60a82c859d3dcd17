"""Keep the genes that have enough counts to be tested."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ruv_sc._arguments import check_choice, check_count, check_number, column
from ruv_sc._data import counts
from ruv_sc._data.appearance import Appearance
from ruv_sc._data.matrix import Located, blocks, holder, largest_count, locate, maybe_in_raw, named_errors
from ruv_sc._design.formula import Formula, parse
from ruv_sc._design.model_matrix import build_design
from ruv_sc._design.variables import Samples, categories, obs_column
from ruv_sc._errors import InputError, warn
from ruv_sc._inputs.scales import SCALES, Scale, Transform
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import waiting
from ruv_sc.pp._sums import add_block

# In a level with more than this many samples, a gene may be absent from some of the further ones.
_LARGE_LEVEL, _SHARE_OF_FURTHER = 10, 0.7


def filter_expressed(
    adata: AnnData,
    design: Formula,
    *,
    term: str | None = None,
    groupby: str | None = None,
    min_count: float = 10,
    min_samples: int | None = None,
    layer: str | None = None,
    transform: Transform = "counts",
    subset: bool = False,
    key_added: str = "expressed",
    copy: bool = False,
) -> AnnData | None:
    """Flag the genes that have enough counts in enough samples to be tested.

    A gene is kept if it reaches ``min_count`` in as many samples as the smallest level of the term of interest has, so
    a gene that is expressed in one condition alone stays. Which samples those are plays no part, so the filter does
    not favour genes that differ. Counts are first scaled to the median depth. The idea is that of edgeR's
    ``filterByExpr``.

    Parameters
    ----------
    adata
        Samples × genes, with raw counts.
    design
        The design that you will fit.
    term
        The term of interest; by default the last.
    groupby
        A column of ``.obs``, such as the cell type. Each of its groups gets its own genes, and a fit with the same
        ``groupby`` and ``mask_var=key_added`` uses them.
    min_count
        The count that a gene must reach in a sample of median depth.
    min_samples
        The number of samples in which it must do so. By default the size of the smallest level, of which samples
        beyond the tenth count 70%. For a numeric term, that size is one over the largest leverage.
    layer
        The layer that holds the counts, if they are not in ``.X``.
    transform
        The one that you will fit with. With ``"intensities"`` or ``"log_intensities"``, a feature must be observed in
        enough samples, and ``min_count`` plays no part.
    subset
        Also remove the other genes from the AnnData.
    key_added
        The name of what is written.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or with ``copy=True`` a copy. Either way it writes

    ``var[key_added]``
        True for the genes to keep; under ``groupby``, for those kept in any group.
    ``varm[key_added]``, ``uns[key_added]``
        Under ``groupby`` only: the flags as genes × groups; the ``"groupby"`` and ``"groups"`` they belong to; and the
        ``"samples"`` with their ``"membership"``, by which a renamed group is known.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> adata.X[:, :50] //= 10_000
    >>> ruv_sc.pp.filter_expressed(adata, "~ group")
    >>> int(adata.var["expressed"].sum())
    950
    """
    _check_destination(adata, key_added, check_choice("subset", subset, (True, False)), copy)
    min_count = check_number("min_count", min_count)
    min_samples = None if min_samples is None else check_count("min_samples", min_samples, 1, adata.n_obs)
    parse(design, [name for name in adata.obs.columns if isinstance(name, str)])  # refuse a slip before the reading
    found = locate(adata, layer)
    scale = SCALES[check_choice("transform", transform, tuple(SCALES))]
    if scale.may_be_missing:
        found, min_count = _observed(adata, layer, scale), 1
        depth = found.matrix.any(axis=1).astype(np.float64)
    else:
        depth = _depths(adata, layer, found)
    samples = Samples.of(adata).standing_in_for(depth == 0)
    group, labels = (np.zeros(adata.n_obs, int), ("",)) if groupby is None else categories(obs_column(samples, groupby))
    parts = [np.flatnonzero((group == i) & (depth > 0)) for i in range(len(labels))]
    interest = build_design(replace(samples, parts=parts), design, term).interest
    require_memory(10 * len(labels) * adata.n_vars, f"Filtering {len(labels):,} groups", "Check groupby.")

    cutoff, needed = np.full(adata.n_obs, np.inf), np.ones(len(labels))
    for i, rows in enumerate(parts):
        if len(rows):
            cutoff[rows] = min_count * depth[rows] / np.median(depth[rows])
            needed[i] = min_samples or _samples_needed(interest[rows])
    reaching = _count_reaching(found.matrix, cutoff * (1 - 1e-9), group, len(labels))[:, found.columns]
    keep = reaching >= needed[:, None] - 1e-6
    if not keep.any() and scale.may_be_missing:
        raise InputError(
            f"No feature was observed in {np.ceil(needed.min() - 1e-6):.0f} samples.", "Lower min_samples."
        )
    if not keep.any():
        raise InputError(
            f"No gene reaches min_count={min_count:g} in {np.ceil(needed.min() - 1e-6):.0f} samples. Lower min_count, "
            "or name the layer of raw counts with layer=. Sum cells into samples with pp.pseudobulk first."
        )
    passing = {label for label, genes in zip(labels, keep, strict=True) if genes.any()}
    named = () if groupby is None else categories(column(adata.obs, groupby, ".obs").dropna())[1]  # the empty ones too
    if without := [label for label in named if label.strip() and label not in passing]:
        warn(notices.no_gene_passes(without))

    adata = storage.writable(adata, copy)
    adata.var[key_added] = keep.any(axis=0)
    adata.varm.pop(key_added, None)
    adata.uns.pop(key_added, None)
    if groupby is not None:
        adata.varm[key_added] = keep.T.copy()
        adata.uns[key_added] = {
            "groupby": groupby,
            "groups": np.array(labels, dtype=object),
            "samples": np.array([str(name) for name in adata.obs_names], dtype=object),
            "membership": group,
        }
    if subset:
        # anndata has no public subsetting in place.
        AnnData.__init__(adata, storage.writable(adata[:, keep.any(axis=0)], True))
    return adata if copy else None


def _check_destination(adata: AnnData, key: str, subset: bool, copy: bool) -> None:
    storage.check_writable(adata, copy)
    record = adata.uns.get(storage.check_name(key))
    ours = isinstance(record, Mapping) and set(record) - {"samples", "membership"} == {"groupby", "groups"}
    if (key in adata.uns and not ours) or (key in adata.varm and getattr(adata.varm[key], "dtype", None) != np.bool_):
        raise InputError(f"uns or varm already holds something else called {key!r}. Choose another key_added.")
    if subset and adata.isbacked and not copy:
        raise InputError("Genes cannot be removed from a backed AnnData. Use copy=True, or leave subset out.")


def _observed(adata: AnnData, layer: str | None, scale: Scale) -> Located:
    """Return a matrix with a count of 1 for each value that was observed."""
    y = counts.read(adata, layer, np.ones(adata.n_vars, bool)).dense()
    return Located((~scale.missing(y)).astype(np.int32), np.arange(adata.n_vars))


@waiting("filter_expressed")
def _depths(adata: AnnData, layer: str | None, found: Located) -> np.ndarray:
    look, everything = Appearance(adata.n_obs), np.ones(adata.n_obs, bool)
    counted = np.isin(np.arange(found.matrix.shape[1]), found.columns)
    with named_errors(adata.obs_names, holder(adata, layer).var_names, " For intensities, give transform=."):
        for rows, columns, block in blocks(found.matrix, everything):
            largest_count(block, everything[rows], (rows.start, columns.start))
            if counted[columns].any():
                look.add(rows, block if counted[columns].all() else block[:, counted[columns]])
    if suspicion := look.suspicion(adata.obs_names):
        warn(notices.needs_counts(*suspicion, maybe_in_raw(adata, layer)))
    return look.total


def _samples_needed(interest: np.ndarray) -> float:
    """Start from one over the largest leverage, which is the size of the smallest level and serves for numbers too."""
    # Nuisance terms are left out: with a column for each donor, every paired design would ask for two samples.
    varying = interest[:, np.ptp(interest, axis=0) > 0]
    basis, lengths, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), full_matrices=False)
    size = 1 / (1 / len(interest) + (basis[:, lengths > 1e-8] ** 2).sum(axis=1).max())
    return float(min(size, _LARGE_LEVEL + _SHARE_OF_FURTHER * (size - _LARGE_LEVEL)))


@waiting("filter_expressed")
def _count_reaching(matrix: Any, cutoff: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Return groups × genes: in how many samples the count is at least that sample's cutoff."""
    reaching = np.zeros((n_groups, matrix.shape[1]), np.int64)
    for rows, columns, block in blocks(matrix, np.isfinite(cutoff)):
        if sparse.issparse(block):
            reached = block.astype(np.float64).tocsr()
            reached.sum_duplicates()
            reached.data = reached.data >= np.repeat(cutoff[rows], np.diff(reached.indptr))
        else:
            reached = block >= cutoff[rows, None]
        add_block(reached, group[rows], reaching[:, columns])
    return reaching
