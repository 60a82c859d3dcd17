"""Refuse values that cannot be fitted, and warn of those that are doubtful."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.appearance import Appearance, transform_for
from ruv_sc._data.counts import Counts
from ruv_sc._data.matrix import maybe_in_raw, row_runs, where_else
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._inputs.scales import Scale
from ruv_sc._notices import inputs as notices

_LARGEST = 1e100  # so that squares and their sums are finite


def check_counts(
    counts: Counts, adata: AnnData, layer: str | None, genes: Mask, scale: Scale, *, allow_empty: bool = False
) -> tuple[Appearance, Mask]:
    """Refuse what cannot be fitted, and warn of what is doubtful. Returns the values' look and the empty samples."""
    n, p = counts.shape
    look, signature, mixer = Appearance(n), np.empty(n), np.sqrt(np.arange(2.0, p + 2))
    least = -_LARGEST if scale.may_be_negative else 0
    unseen = np.zeros(n, bool)
    for rows in row_runs(n, p):
        y = counts.dense(rows)
        if scale.may_be_missing:
            unseen[rows] = scale.missing(y).all(axis=1)
            look.n_missing[rows] = np.isnan(y).sum(axis=1)
            y[np.isnan(y)] = 0
        if not (y.min() >= least and y.max() <= _LARGEST):
            raise _no_counts(y, least, scale, adata.obs_names[rows], adata.var_names[genes], where_else(adata, layer))
        look.add(rows, y)
        signature[rows] = y @ mixer
    empty = unseen if scale.may_be_missing else look.n_nonzero == 0
    if empty.all() or (empty.any() and not allow_empty):
        what = "values are missing" if scale.may_be_missing else "counts of the chosen genes are zero"
        cause = f"All {what} in {preview(adata.obs_names[empty])}."
        raise InputError(cause, "Leave those samples out.")
    scale.check(look, counts.totals, adata.obs_names, maybe_in_raw(adata, layer))
    n_rows, zeros = int((~empty).sum()), 1 - look.n_nonzero[~empty].mean() / p
    like_cells = not scale.may_be_missing and (n_rows >= 1000 or (n_rows >= 200 and zeros > 0.7))
    if like_cells and "pseudobulk" not in adata.uns:
        warn(notices.many_rows(n_rows))
    _warn_about_copies(counts, signature, np.flatnonzero(~empty), adata.obs_names)
    return look, empty


def _no_counts(y: Floats, least: float, scale: Scale, samples: pd.Index, genes: pd.Index, elsewhere: str) -> InputError:
    found = np.argwhere(~((y >= least) & (y <= _LARGEST)))[:3]
    where = "; ".join(f"{y[i, j]:g} for gene {genes[j]!r} in sample {samples[i]!r}" for i, j in found)
    finite = (np.abs(y) <= _LARGEST).all()
    if scale.may_be_missing:
        cause = f"Intensities must be finite{'' if least else ' and not negative'}, but there is {where}."
        logs = ", or use transform='log_intensities' if they are logarithms" if finite else ""
        return InputError(cause, f"Write NaN for a value that was not detected{logs}.")
    if finite:
        return InputError(
            f"Counts cannot be negative, but there is {where}.",
            f"{elsewhere}, or use transform='none' for values that are already on a log scale.",
        )
    return InputError(
        f"The values must be finite, not NaN or infinite, but there is {where}.",
        "Correct them, or leave those genes out with mask_var."
        + f" For intensities with missing values, use transform={transform_for(y)!r}." * bool(np.isnan(y).any()),
    )


def _warn_about_copies(counts: Counts, signature: Floats, rows: np.ndarray, names: pd.Index) -> None:
    order = rows[np.argsort(signature[rows], kind="stable")]
    near = np.flatnonzero(np.diff(signature[order]) <= 1e-12 * np.abs(signature[order[1:]]))
    pairs = [sorted(order[i : i + 2]) for i in near]
    pairs = [pair for pair in pairs if np.array_equal(*np.nan_to_num(counts.dense(np.array(pair))))]
    if pairs:
        warn(notices.identical_samples([(names[a], names[b]) for a, b in pairs[:5]], len(pairs)))
