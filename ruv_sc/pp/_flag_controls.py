"""Choose the negative control genes."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import check_choice, loaded
from ruv_sc._data.gene_masks import Genes
from ruv_sc._data.gene_names import gene_labels, match_genes
from ruv_sc._design.formula import Formula
from ruv_sc._errors import InputError, suggest
from ruv_sc._inputs.scales import Transform
from ruv_sc._locale import from_system
from ruv_sc._results import storage
from ruv_sc.pp._known_controls import ORGANISMS, housekeeping, spike_ins

_KINDS = ("housekeeping", "ercc", "empirical")


def flag_controls(
    adata: AnnData,
    source: str | os.PathLike[str] | Iterable[str] = "housekeeping",
    *,
    column: str | None = None,
    organism: str | None = None,
    design: Formula | None = None,
    term: str | None = None,
    groupby: str | None = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
    mask_var: Genes = None,
    n_controls: int | None = None,
    key_added: str = "control",
    copy: bool = False,
) -> AnnData | None:
    """Flag negative control genes: those that the term of interest is assumed not to affect.

    Parameters
    ----------
    adata
        Samples or cells × genes.
    source
        ``"housekeeping"``
            The 2,176 human or 3,277 mouse genes of the HRT Atlas (MIT licence), by symbol or by Ensembl gene or
            transcript ID, with or without a version. The list is downloaded once, into the folder that the environment
            variable ``RUV_SC_CACHE`` names or else the user's cache. A warning says if under half are found.
        ``"ercc"``
            The spike-ins, named like ``ERCC-00002``. They are controls only if every sample got the same mix.
        ``"empirical"``
            The best expressed of the genes that show no effect (p above 0.1) in a first pass of RUV4, for which half
            of all genes stand in as controls. Needs ``design``. This is circular: the data that choose the controls
            are then tested with them. Real effects that are weak, or that follow the unwanted factors, end up among
            the controls and are removed, and the controls look good by construction, so no diagnostic can confirm them.
        A list of gene names, or the path of a file of them
            Names must match exactly. A warning says if only some do.
    column
        The column of ``.var`` that holds the names, if they are not ``.var_names``.
    organism
        For ``"housekeeping"``: ``"human"`` or ``"mouse"``. By default it is told from the names.
    design, term, groupby, layer, transform, size_factors, offsets, mask_var
        For ``"empirical"``: the first pass, as in :func:`ruv_sc.tl.ruv4`. A control must show no effect in any test.
    n_controls
        For ``"empirical"``: how many to flag at most. By default a quarter of the genes, and at most 1,000.
    key_added
        The column to write.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or with ``copy=True`` a copy. Either way it writes

    ``var[key_added]``
        True for the controls. Earlier flags in that column are replaced.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.pp.flag_controls(adata, ["gene_007", "gene_042"])
    >>> int(adata.var["control"].sum())
    2
    """
    storage.check_writable(adata, copy)
    if storage.check_name(key_added) == column:
        raise InputError(f"key_added={key_added!r} would overwrite the column of gene names. Choose another.")
    kind = source.lower() if isinstance(source, str) and source.lower() in _KINDS else None
    first_pass = {"design": design, "term": term, "groupby": groupby, "layer": layer, "mask_var": mask_var}
    first_pass |= {"size_factors": size_factors, "offsets": offsets}
    for_kind: dict[str, dict[str, Any]] = {
        "housekeeping": {"organism": organism},
        "empirical": first_pass | {"n_controls": n_controls},
    }
    for other, options in for_kind.items():
        if other != kind and (given := [name for name, value in options.items() if value is not None]):
            raise InputError(f"{given[0]}= applies only to source={other!r}. Leave it out.")

    if kind == "housekeeping":
        mask = housekeeping(loaded(adata.var), column, check_choice("organism", organism, (None, *ORGANISMS)))
    elif kind == "ercc":
        mask = spike_ins(loaded(adata.var), column)
    elif kind == "empirical":
        from ruv_sc.pp._empirical_controls import empirical  # loads all of tl

        mask = empirical(adata, n_controls, first_pass | {"transform": transform})
    else:
        mask = match_genes(loaded(adata.var), _names(adata, source, column), column=column)
    adata = storage.writable(adata, copy)
    adata.var[key_added] = mask
    return adata if copy else None


def _names(adata: AnnData, source: object, column: str | None) -> list[object] | list[str]:
    if isinstance(source, str | os.PathLike):
        from ruv_sc.io._gene_list import read_gene_list
        from ruv_sc.io._table import split_sheet

        if isinstance(source, str) and not os.path.exists(split_sheet(source)[0]):  # noqa: PTH110 (Path raises on long text)
            raise InputError(
                f"{from_system(source)!r} is no file and no kind of controls. {suggest(source, _KINDS)}",
                "Put gene names in a list.",
            )
        return read_gene_list(source, known=gene_labels(adata.var, column))
    if not isinstance(source, Iterable) or isinstance(source, bytes) or getattr(source, "ndim", 1) != 1:
        raise InputError(f"source must be one of {_KINDS}, gene names or a path, not {type(source).__name__}.")
    names = list(source)
    if names and all(isinstance(name, bool | np.bool_) for name in names):
        raise InputError("source holds flags, not gene names. Assign them directly: adata.var['control'] = flags.")
    return names
