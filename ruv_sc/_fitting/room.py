"""How much memory a fit will take, so that one that cannot end is refused before it starts.

The figures are peaks that were measured, in float64 values. `tests/fitting/test_room.py` holds the methods to them.
"""

from typing import NamedTuple

import numpy as np

from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._memory import require_memory


class Appetite(NamedTuple):
    wide: float  # copies of samples × genes, if the genes are more
    tall: float  # or else
    controls: float = 0  # further copies of samples × controls
    squares: float = 4  # of the shorter side: a Gram matrix, its eigenvectors and LAPACK's workspace
    per_gene: float = 0  # for each column of the term


_ANY_FIT = Appetite(2.1, 2.1, per_gene=15)
_RANDOM_TERM = Appetite(2.6, 3.4)
_CROSS_VALIDATION = Appetite(4, 7)
_INVERSE = Appetite(3.2, 3.2, controls=1)
_IMPUTER = Appetite(4.1, 4.1)  # a user's own imputer takes what it takes
_METHODS = {
    "ruvinv": _INVERSE,
    "ruvrinv": _INVERSE,
    "ruv_star": _IMPUTER,
    "ruvfun": _IMPUTER,
    "ruvb": Appetite(3.4, 2.1, per_gene=150),  # with four chains; the sampler asks again before each run
    "ruv_adaptive": Appetite(3.2, 3.6, controls=3.2, squares=6, per_gene=130),
}
_COPIES_OF_DESIGN = 5  # in which each donor of a random term is a column too
_BLOCKS, _BLOCK = 3, 2**20  # that the stages which work in blocks hold at once
_PER_COUNT_TEST = 40  # for each gene and test of a group that is being fitted: its likelihood, and searches along it
_PER_RESULT = 30  # for each gene and test, on the way into the AnnData


def require_room(method: str, options: Options, inputs: Inputs) -> None:
    n, p = max(len(group.rows) for group in inputs.groups), inputs.counts.shape[1]
    job, fewer = f"Fitting {n:,} rows × {p:,} genes by {method}", "choose fewer genes with mask_var."
    if (at_once := min(options.n_jobs, len(inputs.groups))) > 1:
        job, way_out = f"{job}, {at_once} groups at a time,", f"Lower n_jobs, or {fewer}"
    else:
        way_out = f"Sum cells into samples with pp.pseudobulk, or {fewer}"
    require_memory(peak_bytes(method, options, inputs), job, way_out)


def peak_bytes(method: str, options: Options, inputs: Inputs) -> float:
    stages = [_ANY_FIT, _METHODS.get(method, _ANY_FIT)]
    stages += [_RANDOM_TERM] * (inputs.basis.donors is not None) + [_CROSS_VALIDATION] * (options.n_factors == "bcv")
    each = sorted(max(_values(stage, inputs, group) for stage in stages) for group in inputs.groups)
    results = _PER_RESULT * len(inputs.chosen) * len(inputs.design.tests.names) * len(inputs.groups)
    at_once = each[-options.n_jobs :]
    if options.transform == "counts":
        results += _PER_COUNT_TEST * inputs.counts.shape[1] * (1 + len(inputs.design.tests.names)) * len(at_once)
    return 8 * (sum(at_once) + results)


def _values(appetite: Appetite, inputs: Inputs, group: Group) -> float:
    n, p, m = len(group.rows), inputs.counts.shape[1], int(inputs.control[inputs.chosen].sum())
    x, donors = inputs.basis.x, inputs.basis.donors
    n_columns = x.shape[1] + (0 if donors is None else len(np.unique(donors[group.rows])))
    return (
        (appetite.wide if n <= p else appetite.tall) * n * p
        + appetite.controls * n * m
        + appetite.squares * min(n, p) ** 2
        + appetite.per_gene * inputs.basis.k2 * p
        + _COPIES_OF_DESIGN * n * n_columns
        + _BLOCKS * min(n * p, _BLOCK)
    )
