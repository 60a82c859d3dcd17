from dataclasses import replace
from typing import Literal

import numpy as np
from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._core import shrinkage
from ruv_sc._core.workers import one_blas_thread
from ruv_sc._errors import PriorWarning, warn
from ruv_sc._inputs.arguments import check_choice


def shrink(
    adata: AnnData, key: str | None = None, *, likelihood: Literal["t", "normal"] = "t", copy: bool = False
) -> AnnData | None:
    """Adaptive shrinkage (Stephens 2017): pull each effect towards zero by as much as its test's other genes suggest.

    The prior is a point mass at zero and a scale mixture of normals. It is fitted for each test to all genes that
    have an estimate, so call this before you subset the genes.

    Parameters
    ----------
    adata
        The data that a fitting function wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    likelihood
        ``"t"`` uses each gene's degrees of freedom. ``"normal"`` ignores them, and is too bold with few samples.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    The copy if ``copy=True``, else ``None``. :func:`ruv_sc.get.results` gains ``log_fc_shrunk``, ``se_shrunk``,
    ``lfsr_shrunk`` and ``s_value``, from these keys:

    ``varm[f"{key}_shrunk"]``, ``varm[f"{key}_shrunkse"]``, ``varm[f"{key}_shrunklfsr"]``, ``varm[f"{key}_svalue"]``
        Genes × tests.
    ``uns[key]["diagnostics"]["null_share"]``
        Each test's estimated share of genes without an effect.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.tl.shrink(adata)
    >>> table = ruv_sc.get.results(adata)
    >>> bool((table["log_fc_shrunk"].abs() <= table["log_fc"].abs()).all())
    True
    """
    check_choice("likelihood", likelihood, ("t", "normal"))
    _storage.check_writable(adata, copy)
    key = _storage.find_key(adata, key)
    result = _storage.read(adata, key)
    if "prior" in result.params:
        warn(f"The result {key!r} already has a prior, so shrinking it counts prior belief twice.", PriorWarning)
    coef, se, df = (result.arrays[name] for name in ("coef", "se", "df"))
    shrunk, null_share = np.full((4, *coef.shape), np.nan), np.full(coef.shape[1], np.nan)
    with one_blas_thread:
        for test in np.flatnonzero(np.isfinite(se).any(axis=0)):
            genes = np.isfinite(se[:, test])
            dfs = df[genes, test] if likelihood == "t" else np.full(genes.sum(), np.inf)
            fit = shrinkage.shrink(coef[genes, test], se[genes, test], dfs)
            shrunk[:, genes, test], null_share[test] = (fit.mean, fit.sd, fit.lfsr, fit.s_value), fit.null_share
    result = replace(
        result,
        arrays={**result.arrays, **dict(zip(("shrunk", "shrunkse", "shrunklfsr", "svalue"), shrunk, strict=True))},
        params=result.params | {"shrink_likelihood": likelihood},
        diagnostics=result.diagnostics | {"null_share": null_share},
    )
    adata = _storage.writable(adata, copy)
    _storage.write(adata, key, result)
    return adata if copy else None
