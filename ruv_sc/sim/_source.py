"""The real counts that data sets are drawn from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_adata, check_choice, check_count, check_number, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data import counts
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._data.matrix import where_else
from ruv_sc._design.variables import categories, level_text, obs_column
from ruv_sc._errors import (
    InputError,
    hold_warnings,
    issue,
    suggest,
)
from ruv_sc._inputs.count_checks import check_counts
from ruv_sc._inputs.scales import SCALES

Within: TypeAlias = str | Mapping[str, object] | None

FEWEST_SAMPLES = 4
_LARGEST_COUNT = 2.0**53


@dataclass(frozen=True)
class Pool:
    """Samples between which no real effect is known, and the genes that they express."""

    counts: np.ndarray  # samples × genes
    obs: pd.DataFrame
    var: pd.DataFrame
    candidates: Mask  # genes that may become controls
    blocks: list[np.ndarray] | None  # for pairs: the rows of each donor that has two or more
    units: np.ndarray  # each row's sample or, with donor=, donor, from 0 up. A unit is drawn and assigned whole
    layers: dict[str, Floats]  # offsets, laid out like `counts`

    @property
    def capacity(self) -> int:
        return int(self.units.max()) + 1 if self.blocks is None else 2 * len(self.blocks)


def read_pools(
    adata: AnnData,
    *,
    within: Within,
    paired: bool | str,
    donor: str | None,
    n_genes: int | None,
    min_count: float,
    controls: Genes,
    layer: str | None,
    offsets: Iterable[str] = (),
) -> list[Pool]:
    check_adata(adata)
    n_genes = None if n_genes is None else check_count("n_genes", n_genes, 2)
    min_count = check_number("min_count", min_count, closed=True)
    donors = None
    if isinstance(paired, str):
        donors = categories(obs_column(adata, paired))[0]
    else:
        check_choice("paired, unless it is a column of .obs,", paired, (False, True))
    if donor is not None and paired:
        raise InputError("donor= keeps a donor in one group, and paired= puts it in both. Give only one of them.")
    units = np.arange(adata.n_obs) if donor is None else categories(obs_column(adata, donor))[0]
    candidates = np.ones(adata.n_vars, bool) if controls is None else gene_mask(adata, controls, "controls")
    levels = _levels(adata, within)
    values = read_counts(adata, layer, "thinned")
    pools, layers = [], read_layers(adata, offsets)
    for rows in levels:
        genes = expressed(values[rows].mean(axis=0), n_genes, min_count)
        own = values[np.ix_(rows, genes)]
        pools.append(
            Pool(
                own if (own % 1).any() else own.astype(np.int64),
                loaded(adata.obs).iloc[rows],
                loaded(adata.var).iloc[genes],
                candidates[genes],
                None if donors is None else _blocks(donors[rows]),
                np.unique(units[rows], return_inverse=True)[1],
                {name: whole[np.ix_(rows, genes)] for name, whole in layers.items()},
            )
        )
    if donor is not None and (most := max(pool.capacity for pool in pools)) < FEWEST_SAMPLES:
        raise InputError(f"Two groups need at least {FEWEST_SAMPLES} donors, but {donor!r} gives only {most}.")
    return pools


def read_counts(adata: AnnData, layer: str | None, use: str) -> Floats:
    genes = np.ones(adata.n_vars, bool)
    read = counts.read(adata, layer, genes)
    with hold_warnings() as held:
        look, _ = check_counts(read, adata, layer, genes, SCALES["log2"])
    if look.logged.any():
        raise InputError(f"{look.doubt(adata.obs_names)} Only counts can be {use}.", f"{where_else(adata, layer)}.")
    values = read.dense()
    if values.max() > _LARGEST_COUNT:
        raise InputError(f"{values.max():g} is too large to be a count. Name the raw counts with layer=.")
    issue(*held)
    return values


def read_layers(adata: AnnData, names: Iterable[str]) -> dict[str, Floats]:
    return {name: counts.read(adata, name, np.ones(adata.n_vars, bool)).dense() for name in names}


def _levels(adata: AnnData, within: Within) -> list[np.ndarray]:
    if isinstance(within, str):
        codes = categories(obs_column(adata, within))[0]
        levels = [np.flatnonzero(codes == code) for code in np.flatnonzero(np.bincount(codes) >= FEWEST_SAMPLES)]
    elif isinstance(within, Mapping | None):
        keep = np.ones(adata.n_obs, bool)
        for name, level in (within or {}).items():
            codes, labels = categories(obs_column(adata, name))
            if level_text(level) not in labels:
                raise InputError(f"within: {name!r} has no level {level!r}. {suggest(level, labels)}")
            keep &= codes == labels.index(level_text(level))
        levels = [np.flatnonzero(keep)] if keep.sum() >= FEWEST_SAMPLES else []
    else:
        raise InputError(f"within must be a column of .obs, or a dict such as {{'genotype': 'WT'}}, not {within!r}.")
    if not levels:
        where = f"within={within!r} leaves no level with that many" if within else f"there are {adata.n_obs}"
        raise InputError(f"Two groups need at least {FEWEST_SAMPLES} samples, but {where}. Use data with more samples.")
    return levels


def expressed(mean: Floats, n_genes: int | None, min_count: float) -> np.ndarray:
    order = np.argsort(-mean, kind="stable")[:n_genes]
    genes = np.sort(order[(mean[order] >= min_count) & (mean[order] > 0)])
    if len(genes) < 2:
        raise InputError(
            f"{len(genes)} of the {len(mean):,} genes have a mean count of min_count={min_count:g} or more. Lower "
            "min_count, name the raw counts with layer=, or sum cells into samples with pp.pseudobulk."
        )
    return genes


def _blocks(donors: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(donors == donor) for donor in np.flatnonzero(np.bincount(donors) >= 2)]
