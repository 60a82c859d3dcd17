"""Sets of genes: the controls, and the genes to fit."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import column, loaded
from ruv_sc._core.stages import Mask
from ruv_sc._data.gene_names import match_genes
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._notices import inputs as notices

Genes: TypeAlias = str | Iterable[str] | Iterable[bool] | None
Controls: TypeAlias = Genes | Literal[False]

_MEANINGS = {"true": True, "1": True, "1.0": True, "yes": True, "false": False, "0": False, "0.0": False, "no": False}
_MISSING = ("", "nan", "na", "none", "<na>")


def gene_mask(adata: AnnData, genes: Any, what: str) -> Mask:
    """Return a mask from a column of `.var`, a flag for each gene, or gene names."""
    if isinstance(genes, str):
        if what == "controls" and genes not in adata.var.columns:
            flags = [name for name, values in loaded(adata.var).items() if values.dtype == bool]
            raise InputError(
                f"There is no column {genes!r} in .var to say which genes are controls. Make one with "
                "ruv_sc.pp.flag_controls, or pass controls= a list of gene names"
                + (f" or one of {preview(flags)}." if flags else "."),
                "anndata.concat drops the columns of .var, or with merge='same' those that differ."
                * _looks_joined(adata),
            )
        return _flags(column(adata.var, genes, ".var"), f".var[{genes!r}]")
    if not isinstance(genes, Iterable) or isinstance(genes, bytes | dict) or getattr(genes, "ndim", 1) != 1:
        raise InputError(f"{what} must be a column of .var, a boolean mask or gene names, not {type(genes).__name__}.")
    values = genes if isinstance(genes, pd.Series) else pd.Series(genes if hasattr(genes, "dtype") else list(genes))
    if len(values) == 0 or _read_flags(values)[1]:
        return match_genes(loaded(adata.var), values, what=what if what == "controls" else f"genes of {what}")
    if len(values) != adata.n_vars:
        raise InputError(
            f"{what} has {len(values):,} flags, but there are {adata.n_vars:,} genes. Give one flag for each gene, or "
            "gene names."
        )
    # A Series that is labelled by gene is matched by label, never by position.
    if not isinstance(values.index, pd.RangeIndex) and not values.index.equals(adata.var_names):
        if not values.index.is_unique or set(values.index) != set(adata.var_names):
            raise InputError(f"The index of {what} differs from .var_names. Reindex it, or pass its .to_numpy().")
        values = values.reindex(adata.var_names)
    return _flags(values, what)


def _read_flags(values: pd.Series) -> tuple[Mask, list[str]]:
    """Return the flags, where a missing one is false, and the values that are no flags."""
    if values.dtype == bool:
        return values.to_numpy(copy=True), []
    codes, uniques = pd.factorize(values.astype(str))
    texts = [str(value).strip().lower() for value in uniques]
    odd = [str(value) for value, text in zip(uniques, texts, strict=True) if text not in (*_MEANINGS, *_MISSING)]
    # pandas gives a missing value the code -1, which picks the last entry.
    return np.array([*(_MEANINGS.get(text, False) for text in texts), False])[codes], odd


def _flags(values: pd.Series, where: str) -> Mask:
    flags, odd = _read_flags(values)
    if odd:
        raise InputError(f"{where} must hold True or False (or 1 or 0) for each gene, but holds {preview(odd)}.")
    return flags


def masks_by_group(adata: AnnData, mask_var: Any, groupby: str, labels: np.ndarray, chosen: Mask) -> dict[str, Mask]:
    """Return each group's own genes, where `pp.filter_expressed` chose them for this grouping.

    `labels` holds each sample's group, or None if it is left out.
    """
    if not isinstance(mask_var, str) or getattr(adata.varm.get(mask_var), "dtype", None) != np.bool_:
        return {}
    record, masks = loaded(adata.uns.get(mask_var)), np.asarray(adata.varm[mask_var])
    if not isinstance(record, Mapping) or len(record.get("groups", ())) != masks.shape[-1]:
        warn(notices.gene_filter_outdated(mask_var))
        return {}
    if (columns := _filtered_as(record, adata.obs_names, groupby, labels)) is None:
        return {}
    if unknown := [label for label in dict.fromkeys(labels) if label is not None and label not in columns]:
        warn(notices.group_without_filter(mask_var, unknown[:5], len(unknown)))
    if (added := chosen & ~masks.any(axis=1)).any():
        warn(notices.genes_added_to_filter(mask_var, int(added.sum())))
    return {label: masks[:, i] | added for label, i in columns.items()}


def _filtered_as(record: Mapping[str, Any], names: pd.Index, groupby: str, labels: np.ndarray) -> dict[str, int] | None:
    """Return the filter's group for each present one, by samples or else by label; None for another grouping."""
    then = pd.Series(record.get("membership", ()), record.get("samples", ()), dtype=np.int64)
    codes = then[~then.index.duplicated(keep=False)].reindex(names).to_numpy()
    pairs = pd.DataFrame({"label": labels, "code": codes}).dropna().drop_duplicates()
    single = pairs.drop_duplicates("label", keep=False)
    by_samples = {label: int(code) for label, code in zip(single["label"], single["code"], strict=True)}
    if record.get("groupby") != groupby:  # the column may have been renamed
        return by_samples if len(single) == len(set(labels) - {None}) and single["code"].is_unique else None
    by_label = {str(label): i for i, label in enumerate(record["groups"])}
    return by_label | by_samples


def _looks_joined(adata: AnnData) -> bool:
    """Return whether there are factors without a result, which is what anndata.concat leaves by default."""
    return any(name.startswith(("X_ruv", "X_cate")) and name[2:] not in adata.uns for name in adata.obsm)
