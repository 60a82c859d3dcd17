"""The table of how much of each gene's variance goes with each column of `.obs`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, column, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._core.variance_components import variance_shares
from ruv_sc._data import counts
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._inputs.count_checks import check_counts
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import read_depth
from ruv_sc._inputs.scales import Scale, Transform
from ruv_sc._notices import gene_sets as notices
from ruv_sc._results import storage
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.fit_record import restore
from ruv_sc._results.selection import choose_groups
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import one_blas_thread

RESIDUAL = "residual"


def variance_explained(
    adata: AnnData,
    columns: str | Iterable[str],
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    layer: str | None = None,
    transform: Transform | None = None,
    mask_var: Genes = None,
) -> pd.DataFrame:
    """The share of each gene's variance that goes with each of these columns of ``.obs``.

    The columns are fitted together, as variance components, to log values from which nothing but depth was removed.
    A column gains nothing by having many levels, and one may lie inside another, as donors lie inside diseases.
    A single gene's share is uncertain, so it is pulled towards that of the others: far, with under about 20 samples.

    Parameters
    ----------
    adata
        Samples × genes. If it holds a result, that fit's samples, genes and scale are used.
    columns
        Labels, or numbers, which count as a straight line. Samples with a missing value are left out, and columns
        that tell the samples apart in the same way get equal shares. A warning says so in both cases.
    key
        The result. It may be left out if there is one, or after :func:`ruv_sc.run`.
    group
        Only these groups of a result that was fitted with ``groupby``. By default all are taken together, so the
        column of groups should be among ``columns``.
    layer, transform, mask_var
        As in :func:`ruv_sc.tl.ols`, but ``transform`` is ``"counts"`` by default. With any of them, no result is read.

    Returns
    -------
    A row for each gene that varies and has a value in every sample, with its shares in ``columns`` and in
    ``residual``. Each row sums to 1.

    Examples
    --------
    >>> import ruv_sc
    >>> shares = ruv_sc.get.variance_explained(ruv_sc.datasets.simulated(), ["group", "age"])
    >>> list(shares.columns)
    ['group', 'age', 'residual']
    """
    check_adata(adata)
    names = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else list(dict.fromkeys(columns))
    if not names or RESIDUAL in names:
        raise InputError(f"columns must name at least one column of .obs, and none that is called {RESIDUAL!r}.")
    obs = pd.DataFrame({name: column(loaded(adata.obs), name, ".obs").array for name in names})
    is_plain = any(option is not None for option in (layer, transform, mask_var))
    if key is None and group is None and (is_plain or not storage.keys(adata)):
        y, rows, genes = _plain_values(adata, Options.checked(layer=layer, transform=transform or "counts"), mask_var)
    elif is_plain:
        raise InputError("A result brings its own layer, transform and genes.", "Leave those out, or key and group.")
    else:
        y, rows, genes = _fitted_values(adata, key, group)

    missing = np.isnan([Covariate.of(obs[name].iloc[rows]).values for name in names])
    labelled, incomplete = ~missing.any(axis=0), list(obs.columns[missing.any(axis=1)])
    if not labelled.any():
        raise InputError(f"No sample has a value in all of {preview(incomplete)}.", "Leave some of them out.")
    if incomplete:
        warn(notices.unlabelled_samples(incomplete, int((~labelled).sum()), len(rows)))
    y = y[labelled]
    blocks, owners = _blocks([Covariate.of(obs[name].iloc[rows[labelled]]) for name in names])
    if not (varies := np.ptp(y, axis=0) > 0).any():
        raise InputError("No gene varies between these samples and has a value in all of them.")
    with one_blas_thread:
        shares = variance_shares(y[:, varies], blocks)
    owners = np.r_[owners, len(blocks)]
    shares = shares[owners] / np.bincount(owners)[owners, None]
    return pd.DataFrame(shares.T, adata.var_names[genes][varies], [*names, RESIDUAL])


def _plain_values(adata: AnnData, options: Options, mask_var: Genes) -> tuple[Floats, np.ndarray, Mask]:
    """Return the values, the numbers of their samples, which are all, and their genes."""
    genes = np.ones(adata.n_vars, bool) if mask_var is None else gene_mask(adata, mask_var, "mask_var")
    if not genes.any():
        raise InputError("mask_var leaves no gene.", "Flag at least one, or leave mask_var out.")
    read = counts.read(adata, options.layer, genes)
    check_counts(read, adata, options.layer, genes, options.scale)
    values = _logged(options.scale, read.dense(), read.totals, counts.Depth(), np.ones(read.shape[1], bool))
    return values, np.arange(adata.n_obs), genes


def _fitted_values(adata: AnnData, key: str | None, group: object) -> tuple[Floats, np.ndarray, Mask]:
    """Return the values of these groups' samples at the genes fitted in any of them, those samples, and the genes."""
    tests = choose_groups(adata, key, group)
    inputs, params = restore(adata, tests[0].result), tests[0].result.params
    parts = [own.rows for own in inputs.groups if own.label in {test.group for test in tests}]
    genes = inputs.chosen & np.any([test.fitted for test in tests if test.tested.any()], axis=0)
    if not parts or not genes.any():
        raise InputError("These groups have no fitted samples or genes.", "Choose others, or leave group out.")
    rows, depth = np.sort(np.concatenate(parts)), inputs.depth
    if len(parts) > 1:  # the stored size factors compare samples only within a group
        options = Options.checked(transform=params["transform"], size_factors=params.get("size_factors"))
        depth = replace(depth, given=read_depth(adata, inputs.samples, options, inputs.counts, inputs.chosen).given)
    offsets = depth.offsets and replace(depth.offsets, stored=depth.offsets.stored[rows])
    depth = counts.Depth(None if depth.given is None else depth.given[rows], offsets)
    y = _logged(inputs.scale, inputs.counts.dense(rows), inputs.counts.totals[rows], depth, genes[inputs.chosen])
    return y[:, genes[inputs.chosen]], rows, genes


def _logged(scale: Scale, y: Floats, totals: Floats, depth: counts.Depth, genes: Mask) -> Floats:
    """Return the values on the scale. Missing ones stay so, since filled ones would have no variance of their own."""
    missing, varies = scale.missing(y), np.fmin.reduce(y) < np.fmax.reduce(y)
    values = scale.to_look_at(y, totals, depth, genes & varies)
    values[missing] = np.nan
    values[:, ~varies] = 0  # equal counts differ once they are divided by the depth
    return values


def _blocks(covariates: list[Covariate]) -> tuple[list[Floats], np.ndarray]:
    """Return centred indicators or numbers, and each column's place among them, which aliased ones share."""
    n, width = len(covariates[0].values), sum(len(own.levels or "x") for own in covariates)
    require_memory(32 * width * (n + len(covariates) * min(width, n)), f"Fitting {width:,} levels", "Leave some out.")
    blocks, patterns = dict[bytes, Floats](), []
    for own in covariates:
        codes, distinct = pd.factorize(own.values)
        if len(distinct) == 1:
            raise InputError(f"{own.name!r} is the same in all {n:,} samples, so it explains nothing.", "Leave it out.")
        if len(distinct) == n and own.levels is not None:
            cause = f"{own.name!r} has a level for each of the {n:,} samples, so it cannot be told from the residual."
            raise InputError(cause, "Leave it out, or convert it to numbers if it is a measurement.")
        z = own.values[:, None] if own.levels is None else codes[:, None] == np.arange(len(distinct))
        z = z - z.mean(axis=0)
        # Levels in the order in which they occur, and numbers over the most extreme one, do not depend on the coding.
        pattern = codes if own.levels is not None else np.round(z[:, 0] / z[np.abs(z).argmax(), 0], 9) + 0.0
        patterns.append(pattern.tobytes())
        blocks.setdefault(patterns[-1], z)
    owners, names = np.array(list(map(list(blocks).index, patterns))), np.array([own.name for own in covariates])
    warn(*(notices.aliased_columns(names[owners == i].tolist()) for i in np.flatnonzero(np.bincount(owners) > 1)))
    return list(blocks.values()), owners
