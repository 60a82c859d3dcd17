"""The real counts that `thin`, `study` and `replicate` draw their data sets from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_count, check_number, loaded
from ruv_sc._core.linalg import principal_axes, signs
from ruv_sc._core.stages import Floats
from ruv_sc._data import counts
from ruv_sc._data.matrix import where_else
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._inputs.count_checks import check_counts
from ruv_sc._inputs.scales import SCALES

_LARGEST_COUNT = 2.0**53  # beyond this, a float no longer holds every whole number


@dataclass(frozen=True)
class Source:
    """The parts of an AnnData that a data set needs. They are quick to subset and to send to a worker."""

    counts: np.ndarray  # samples × genes
    obs: pd.DataFrame
    var: pd.DataFrame
    layers: dict[str, Floats]  # offsets, laid out like `counts`

    @classmethod
    def read(cls, adata: AnnData, layer: str | None, offsets: Iterable[str], use: str) -> Self:
        """Return all samples and genes. `use` completes the refusal "Only counts can be ..."."""
        genes = np.ones(adata.n_vars, bool)
        read = counts.read(adata, layer, genes)
        with hold_warnings() as held:
            look, _ = check_counts(read, adata, layer, genes, SCALES["log2"])
        if look.logged.any():
            raise InputError(f"{look.doubt(adata.obs_names)} Only counts can be {use}.", f"{where_else(adata, layer)}.")
        values = read.dense()
        if values.max() > _LARGEST_COUNT:
            raise InputError(f"{values.max():g} is too large to be a count. Name the raw counts with layer=.")
        warn(*held)
        layers = {name: counts.read(adata, name, genes).dense() for name in offsets}
        return cls(values, loaded(adata.obs), loaded(adata.var), layers)

    def expressed(self, rows: np.ndarray, n_genes: int | None, min_count: float) -> tuple["Source", np.ndarray]:
        """Return these samples with the genes that they express most, and the positions of those genes."""
        n_genes = None if n_genes is None else check_count("n_genes", n_genes, 2)
        min_count = check_number("min_count", min_count, closed=True)
        mean = self.counts[rows].mean(axis=0)
        order = np.argsort(-mean, kind="stable")[:n_genes]
        genes = np.sort(order[(mean[order] >= min_count) & (mean[order] > 0)])
        if len(genes) < 2:
            raise InputError(
                f"{len(genes)} of the {len(mean):,} genes have a mean count of min_count={min_count:g} or more. Lower "
                "min_count, name the raw counts with layer=, or sum cells into samples with pp.pseudobulk."
            )
        layers = {name: values[np.ix_(rows, genes)] for name, values in self.layers.items()}
        return Source(self.counts[np.ix_(rows, genes)], self.obs.iloc[rows], self.var.iloc[genes], layers), genes

    def data(self, rows: np.ndarray) -> AnnData:
        """Return a new AnnData of these samples."""
        data = AnnData(self.counts[rows], layers={name: values[rows] for name, values in self.layers.items()})
        data.obs, data.var = self.obs.iloc[rows].copy(), self.var.copy()  # the constructor would warn of repeated names
        return data


def principal_component(y: Floats, factor: int) -> Floats:
    """Return a principal component of centred samples × genes, counted from 1 and of unit length."""
    axes = principal_axes(y, factor)[0]
    if axes.shape[1] < factor:
        raise InputError(f"The samples vary in fewer than factor={factor} directions. Lower factor.")
    return axes[:, -1] * signs(axes[:, -1:].T @ y)
