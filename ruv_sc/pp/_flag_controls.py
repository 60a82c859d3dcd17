"""Choose the negative control genes."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_choice, loaded
from ruv_sc._data.gene_masks import Genes
from ruv_sc._data.gene_names import ORGANISMS, ensembl_table, gene_labels, match_genes, no_match, plain_names
from ruv_sc._design.formula import Formula
from ruv_sc._errors import InputError, preview, suggest, warn
from ruv_sc._inputs.scales import Transform
from ruv_sc._locale import from_system
from ruv_sc._notices import tools as notices
from ruv_sc._results import storage
from ruv_sc._runtime.download import fetch

NAMED_CONTROLS = ("housekeeping", "ercc", "empirical")
# Five digits, because ERCC1 to ERCC8 are human genes.
_SPIKE_IN = re.compile(r"ERCC[-_.]?\d{5}(?!\d)", re.IGNORECASE)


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
    kind = source.lower() if isinstance(source, str) and source.lower() in NAMED_CONTROLS else None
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
        mask = _housekeeping(loaded(adata.var), column, check_choice("organism", organism, (None, *ORGANISMS)))
    elif kind == "ercc":
        mask = _spike_ins(loaded(adata.var), column)
    elif kind == "empirical":
        from ruv_sc.pp._empirical_controls import empirical  # loads all of tl

        mask = empirical(adata, n_controls, first_pass | {"transform": transform})
    else:
        mask = match_genes(loaded(adata.var), _listed_names(adata, source, column), column=column)
    adata = storage.writable(adata, copy)
    adata.var[key_added] = mask
    return adata if copy else None


def _listed_names(adata: AnnData, source: object, column: str | None) -> list[object] | list[str]:
    if isinstance(source, str | os.PathLike):
        from ruv_sc.io._gene_list import read_gene_list
        from ruv_sc.io._table import split_sheet

        if isinstance(source, str) and not os.path.exists(split_sheet(source)[0]):  # noqa: PTH110 (Path raises on long text)
            raise InputError(
                f"{from_system(source)!r} is no file and no kind of controls. {suggest(source, NAMED_CONTROLS)}",
                "Put gene names in a list.",
            )
        return read_gene_list(source, known=gene_labels(adata.var, column))
    if not isinstance(source, Iterable) or isinstance(source, bytes) or getattr(source, "ndim", 1) != 1:
        raise InputError(f"source must be one of {NAMED_CONTROLS}, gene names or a path, not {type(source).__name__}.")
    names = list(source)
    if names and all(isinstance(name, bool | np.bool_) for name in names):
        raise InputError("source holds flags, not gene names. Assign them directly: adata.var['control'] = flags.")
    return names


def _housekeeping(var: pd.DataFrame, column: str | None, organism: str | None) -> np.ndarray:
    """Return the mask of the HRT Atlas' genes. Unlike a user's list, it matches every copy and version of a name."""
    labels = plain_names(gene_labels(var, column))
    likeliest = _likeliest_organism(var, labels)
    organism = organism or likeliest or "human"
    listed = pd.read_csv(fetch(f"Housekeeping_Genes{organism.title()}.csv"), sep=";", na_filter=False)
    transcripts, symbols = listed.iloc[:, 0].tolist(), listed.iloc[:, 1].unique().tolist()
    genes = ensembl_table(organism)
    names = symbols + genes["id"][genes["symbol"].isin(symbols)].tolist()
    mask = labels.isin(names + transcripts)
    likelier = None if likeliest == organism else likeliest
    if not mask.any():
        # Symbols alone keep the count in the message true; a column of IDs gets its own sentence.
        ids = names[len(symbols) :]
        with_ids = [name for name in _text_columns(var) if plain_names(gene_labels(var, name)).isin(ids).any()]
        more = f" Ensembl IDs would match with column={with_ids[0]!r}." if with_ids else ""
        more += f" The names look like those of organism={likelier!r}." if likelier else ""
        raise no_match(var, symbols, column=column, what="controls", more=more)
    if 2 * mask.sum() < len(symbols):
        warn(notices.few_housekeeping_genes(int(mask.sum()), len(symbols), organism, likelier))
    return mask


def _spike_ins(var: pd.DataFrame, column: str | None) -> np.ndarray:
    def find(place: str | None) -> np.ndarray:
        return np.array([_SPIKE_IN.search(label) is not None for label in gene_labels(var, place)])

    if (mask := find(column)).any():
        return mask
    places = [place for place in (None, *_text_columns(var)) if find(place).any()]
    raise InputError(
        f"No gene is named like the spike-in 'ERCC-00002'; the data has {preview(gene_labels(var, column)[:3])}. "
        + (f"They would match with column={places[0]!r}." if places else "Were they counted, and kept by your filters?")
    )


def _text_columns(var: pd.DataFrame) -> list[str]:
    names = var.columns[~var.columns.duplicated(keep=False)]
    return [name for name in names if isinstance(name, str) and not pd.api.types.is_numeric_dtype(var[name])]


def _likeliest_organism(var: pd.DataFrame, labels: pd.Index) -> str | None:
    """Return the organism that has the most of these names or, if none has any, of the names in `.var`'s columns."""
    columns = (name for place in _text_columns(var) for name in gene_labels(var, place))
    for names in map(plain_names, (labels, columns)):
        found = {
            organism: names.isin(ensembl_table(organism).to_numpy().ravel()).sum()
            + sum(name.startswith(prefix) for name in names)
            for organism, prefix in zip(ORGANISMS, ("ENST0", "ENSMUST0"), strict=True)
        }
        if any(found.values()):
            return max(found, key=found.__getitem__)
    return None
