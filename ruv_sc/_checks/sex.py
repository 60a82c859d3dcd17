"""Check a recorded sex against the genes of the sex chromosomes, in human and mouse counts."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data import counts
from ruv_sc._data.gene_names import gene_labels, symbol_column, without_version
from ruv_sc._inputs.reading import Inputs

_COLUMN = re.compile(r"(?i)(.*[\W_])?(sex|gender)")
_MALE, _FEMALE = ("m", "male", "man", "xy"), ("f", "female", "woman", "xx")
# Y genes that all tissues express, and XIST, in capitals: the symbols, then Ensembl's human and mouse IDs.
_Y_GENES = (
    *("RPS4Y1", "DDX3Y", "KDM5D", "EIF1AY", "UTY", "EIF2S3Y"),
    *("ENSG00000129824", "ENSG00000067048", "ENSG00000012817", "ENSG00000198692", "ENSG00000183878"),
    *("ENSMUSG00000069045", "ENSMUSG00000056673", "ENSMUSG00000068457", "ENSMUSG00000069049"),
)
_XIST = ("XIST", "ENSG00000229807", "ENSMUSG00000086503")

# Of a million reads. A male's Y genes have some hundreds, and a female's XIST a few at least.
_Y_PRESENT, _Y_ABSENT, _XIST_PRESENT = 20, 4, 1
_LEAST_READS = 10  # stray reads from other samples make a few
_CLEAR = 5  # times the reads of the other sex's genes


def sex_mismatches(adata: AnnData, layer: str | None, inputs: Inputs) -> Floats:
    """Return 1 where the genes contradict a sample's recorded sex, 0 where they agree, and NaN where nothing tells."""
    recorded = _recorded_as_male(loaded(adata.obs))
    if np.isnan(recorded).all() or not inputs.scale.holds_counts:
        return np.full(adata.n_obs, np.nan)
    var = loaded(adata.var)
    on_y, xist = _named(var, _Y_GENES), _named(var, _XIST)
    if not on_y.any():
        return np.full(adata.n_obs, np.nan)
    reads = counts.read(adata, layer, on_y | xist).dense()
    y_reads, xist_reads = (reads[:, genes[on_y | xist]].sum(axis=1) for genes in (on_y, xist))

    million = inputs.counts.totals / 1e6
    male = (y_reads >= np.maximum(_Y_PRESENT * million, _LEAST_READS)) & (y_reads > _CLEAR * xist_reads)
    female = (xist_reads >= np.maximum(_XIST_PRESENT * million, _LEAST_READS)) & (xist_reads > _CLEAR * y_reads)
    if not xist.any():  # with it, a male's tumour that has lost its Y is not taken for a female's
        female = (y_reads < _Y_ABSENT * million) & (_Y_PRESENT * million >= _LEAST_READS) & male.any()
    return np.where(male | female, np.abs(recorded - male), np.nan)


def _recorded_as_male(obs: pd.DataFrame) -> Floats:
    """Return 1, 0 or NaN for each sample, from the first column of sexes. Numbers could mean either sex."""
    for name, values in obs.items():
        if isinstance(name, str) and _COLUMN.fullmatch(name):
            texts = values.astype(str).str.strip().str.lower()
            if texts.isin(_MALE + _FEMALE).any():
                return np.select([texts.isin(_MALE), texts.isin(_FEMALE)], [1.0, 0.0], np.nan)
    return np.full(len(obs), np.nan)


def _named(var: pd.DataFrame, names: tuple[str, ...]) -> Mask:
    labels = (gene_labels(var, column) for column in {None, symbol_column(var)})
    return np.array([[without_version(label).upper() in names for label in own] for own in labels]).any(axis=0)
