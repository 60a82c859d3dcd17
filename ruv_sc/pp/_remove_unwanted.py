from collections.abc import Sequence
from typing import Literal

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import check_choice, check_count
from ruv_sc._core.linear import removal
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data import counts
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._design.variables import Samples, categories, obs_column
from ruv_sc._errors import InputError, warn
from ruv_sc._inputs.count_checks import check_counts
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import check_controls
from ruv_sc._inputs.reading import read_depth
from ruv_sc._inputs.scales import Transform
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage
from ruv_sc._results.fit_record import before_and_after
from ruv_sc._runtime.workers import one_blas_thread, waiting

_METHODS = ["ruv1", "ruvg", "ruviii"]


def remove_unwanted(
    adata: AnnData,
    key: str | None = None,
    *,
    method: Literal["ruv1", "ruvg", "ruviii"] | None = None,
    controls: Genes = "control",
    n_factors: int | None = None,
    replicates: str | None = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
    key_added: str = "adjusted",
    copy: bool = False,
) -> AnnData | None:
    """Write a layer without the unwanted variation, for PCA and heat maps.

    .. warning::
        Do not test on this layer. A test would take the removed factors as known and their degrees of freedom as
        still there, and so give p-values that are too small. Test with :mod:`ruv_sc.tl`, or give another tool the
        counts and ``obsm[f"X_{key}"]`` as covariates.

    Parameters
    ----------
    adata
        Samples × genes.
    key
        The result whose stored factors are removed, if there are several. The design, layer and transform are that
        result's, and the effects of all terms of its design stay in.
    method
        In place of a result: ``"ruv1"`` subtracts each sample's mean over the controls, ``"ruvg"`` removes the
        controls' principal components (Risso et al. 2014), and ``"ruviii"`` learns the unwanted variation from
        replicates (Molania et al. 2019). The last is not :func:`~ruv_sc.tl.ruv3`.
    controls
        With ``method``: a boolean column of ``.var``, a boolean mask, or gene names.
    n_factors
        How many factors ``"ruvg"`` or ``"ruviii"`` removes.
    replicates
        For ``"ruviii"``: a column of ``.obs`` whose equal values mark samples that should not differ.
    layer
        With ``method``: where the counts are, by default ``.X``.
    transform, size_factors, offsets
        With ``method``: as in :mod:`ruv_sc.tl`.
    key_added
        The name of the new layer.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    The copy if ``copy=True``, else ``None``. This key is written:

    ``layers[key_added]``
        All genes on the log scale, dense. With ``transform="counts"`` that is log2(count / size factor + 1).
        Intensities are normalised, and NaN where they are missing.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.pp.remove_unwanted(adata)
    >>> ruv_sc.pp.remove_unwanted(adata, method="ruvg", n_factors=2, key_added="ruvg")
    """
    storage.check_writable(adata, copy)
    storage.check_name(key_added)
    check_choice("method", method, (None, *_METHODS))
    given: dict[str, tuple[bool, Sequence[str | None]]] = {  # each argument, and the methods that take it
        "key": (key is not None, [None]),
        "controls": (not isinstance(controls, str) or controls != "control", _METHODS),
        "layer": (layer is not None, _METHODS),
        "transform": (transform != "log2", _METHODS),
        "size_factors": (size_factors is not None, _METHODS),
        "offsets": (offsets is not None, _METHODS),
        "n_factors": (n_factors is not None, ["ruvg", "ruviii"]),
        "replicates": (replicates is not None, ["ruviii"]),
    }
    for name, (is_given, methods) in given.items():
        if is_given and method not in methods:
            raise InputError(f"{name} means nothing with method={method!r}. It goes with method in {methods}.")
    result = storage.read(adata, key) if method is None else None
    used = {"layer": layer, "offsets": offsets} if result is None else result.params
    for argument, content in (("layer", "counts"), ("offsets", "offsets")):
        if key_added == used.get(argument):
            raise InputError(f"key_added={key_added!r} would overwrite the {content}. Choose another name.")
    with one_blas_thread, waiting("remove_unwanted"):
        if result is None:
            options = Options.checked(layer=layer, transform=transform, size_factors=size_factors, offsets=offsets)
            values = _by_method(adata, method, controls, n_factors, replicates, options)
        else:
            values, tests = before_and_after(adata, result)[1], result.tests
            if len(skipped := tests["group"][tests["term_df"] == 0].unique()):
                warn(notices.nothing_removed(list(skipped)))
    adata = storage.writable(adata, copy)
    adata.layers[key_added] = values
    return adata if copy else None


def _by_method(
    adata: AnnData, method: str | None, controls: Genes, n_factors: int | None, replicates: str | None, options: Options
) -> Floats:
    flagged = gene_mask(adata, controls, "controls")
    genes = np.ones(adata.n_vars, bool)
    read = counts.read(adata, options.layer, genes)
    check_counts(read, adata, options.layer, genes, options.scale)
    y = read.dense()
    varies, missing = options.scale.varying(y), options.scale.missing(y)
    check_controls(flagged, varies, adata.var_names, needed=True, masked=(~missing).sum(axis=0) < 2)
    y = options.scale.to_look_at(y, read.totals, read_depth(adata, Samples.of(adata), options, read, genes), varies)
    y = _removed(adata, y, method, flagged & varies, n_factors, replicates)
    y[missing] = np.nan
    return y


def _removed(
    adata: AnnData, y: Floats, method: str | None, control: Mask, n_factors: int | None, replicates: str | None
) -> Floats:
    if method == "ruv1":
        return removal.ruv1(y, control)
    if method == "ruvg":
        return removal.ruvg(y, control, check_count("n_factors", n_factors, 0, min(len(y) - 2, int(control.sum()) - 1)))
    if replicates is None:
        raise InputError("method='ruviii' needs replicates=, a column of .obs whose equal values mark replicates.")
    codes, sets = categories(obs_column(adata, replicates))
    if len(y) - len(sets) < 2:
        raise InputError(f"{replicates!r} marks too few replicates: {len(sets)} different values for {len(y)} samples.")
    q = check_count("n_factors", n_factors, 0, min(len(y) - len(sets), int(control.sum()) - 1))
    return removal.ruviii(y, control, q, codes)
