"""How much of the genes' variance goes with each informative column of `.obs`."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import get
from ruv_sc._core.stages import Floats
from ruv_sc._results.covariates import Covariate

_GENES = 500  # enough for the quartiles, and the report stays quick
_MOST_COLUMNS, _MOST_LEVELS = 10, 600  # the work grows with the cube of all levels together
_LEAST_SAMPLES = 6
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def describe_variance(values: Floats, columns: list[Covariate]) -> dict[str, Any] | None:
    """Return each column's quantiles of the genes' shares, largest first, or None if no column can be judged."""
    values = values[:, ~np.isnan(values).any(axis=0)]
    if len(values) < _LEAST_SAMPLES or not values.size or not (chosen := _informative(columns)):
        return None
    by_mean = np.argsort(values.mean(axis=0), kind="stable")
    genes = by_mean[np.linspace(0, len(by_mean) - 1, min(_GENES, len(by_mean))).astype(int)]
    # Numbered, since a column may have any name.
    obs = {str(i): own.values if own.levels is None else pd.Categorical(own.values) for i, own in enumerate(chosen)}
    some = AnnData(values[:, genes], pd.DataFrame(obs, index=np.arange(len(values)).astype(str)))
    shares = get.variance_explained(some, list(obs), transform="none").to_numpy()
    names, order = [own.name for own in chosen], np.argsort(-shares[:, :-1].mean(axis=0), kind="stable")
    return {
        "names": [*(names[i] for i in order), "unexplained"],
        "quantiles": list(np.quantile(shares[:, [*order, -1]], _QUANTILES, axis=0)),
        "genes": len(shares),
    }


def _informative(columns: list[Covariate]) -> list[Covariate]:
    """Return the first columns that are complete, vary, have replicates, and repeat no earlier one."""
    chosen: dict[str, Covariate] = {}
    patterns, width = set(), 0
    for column in columns:
        codes, distinct = pd.factorize(column.values)
        own_width = 1 if column.levels is None else len(distinct)
        usable = len(distinct) > 1 and codes.min() >= 0 and 3 * own_width <= 2 * len(codes)
        # Measurements that all differ have the same codes, whatever they are.
        pattern = (column.values if len(distinct) == len(codes) else codes).tobytes()
        if usable and column.name not in chosen and pattern not in patterns and width + own_width <= _MOST_LEVELS:
            chosen[column.name], width = column, width + own_width
            patterns.add(pattern)
    return list(chosen.values())[: min(_MOST_COLUMNS, len(columns[0].values) // 3)]
