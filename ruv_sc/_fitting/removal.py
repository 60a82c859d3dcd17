"""A stored result's factors, taken out of the data that it was fitted to."""

import numpy as np
from anndata import AnnData

from ruv_sc._core.removal import without_factors
from ruv_sc._core.rotation import Rotation
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._fitting.record import restore
from ruv_sc._fitting.roster import roster
from ruv_sc._inputs.design import full_rank
from ruv_sc._storage import Result


def before_and_after(adata: AnnData, result: Result, *, partial: bool = False) -> tuple[Floats, Floats]:
    """Samples × all genes on the log scale, before and after. A group that was not fitted stays as it was."""
    if result.factors is None:
        raise InputError(
            f"This result of {result.params['method']} has no stored factors to remove. Fit ruv2, ruv3, ruv4, cate, "
            "ruvb or ruv_adaptive."
        )
    inputs = restore(adata, result, all_genes=True, partial=partial)
    before, after = np.zeros(adata.shape), np.zeros(adata.shape)
    empty = np.setdiff1d(np.arange(adata.n_obs), [row for group in inputs.groups for row in group.rows])
    if len(empty):  # left out of the fit, but genes outside its mask may have counts
        before[empty] = after[empty] = inputs.scale.logged(
            inputs.counts.dense(empty), inputs.counts.totals[empty].clip(1)
        )
    weights = roster(adata, result).figure("weight")  # those of the count scale depend on which genes there are
    for group in inputs.groups:
        scaled = inputs.scale.scaled(inputs, group)
        y, z = scaled.values, result.factors[group.rows]
        before[group.rows], z = y, z[:, ~np.isnan(z).any(axis=0)]
        if z.size:
            basis = full_rank(inputs.design, group.rows)
            if basis.k2 == 0 or len(y) < basis.x.shape[1] + z.shape[1]:
                raise InputError("Too few of the samples that this result was fitted to are left. Fit it anew.")
            own = scaled.weights if np.isnan(weights[group.rows]).any() else weights[group.rows]
            y = without_factors(y, z, Rotation.of(basis.x, basis.k2, own))
        after[group.rows] = y
    return before, after
