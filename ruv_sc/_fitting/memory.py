"""How much memory a fit will take, so that one that cannot end is refused before it starts.

The figures are peaks that were measured, in float64 values. `tests/fitting/test_memory.py` holds the methods to them.
"""

import numpy as np

from ruv_sc._fitting.methods import MemoryNeed, Method
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._runtime.memory import require_memory

_ANY_FIT = MemoryNeed()
_RANDOM_TERM = MemoryNeed(2.6, 3.4, per_gene=0)
_CROSS_VALIDATION = MemoryNeed(4, 7, per_gene=0)
_COPIES_OF_DESIGN = 5  # in which each donor of a random term is a column too
_BLOCKS, _BLOCK = 3, 2**20  # that the stages which work in blocks hold at once
_PER_RESULT = 30  # for each gene and test, on the way into the AnnData


def require_memory_for_fit(method: Method, options: Options, inputs: Inputs) -> None:
    n, p = max(len(group.rows) for group in inputs.groups), inputs.counts.shape[1]
    job, fewer = f"Fitting {n:,} rows × {p:,} genes by {method.name}", "choose fewer genes with mask_var."
    if (at_once := min(options.n_jobs, len(inputs.groups))) > 1:
        job, way_out = f"{job}, {at_once} groups at a time,", f"Lower n_jobs, or {fewer}"
    else:
        way_out = f"Sum cells into samples with pp.pseudobulk, or {fewer}"
    require_memory(peak_bytes(method, options, inputs), job, way_out)


def peak_bytes(method: Method, options: Options, inputs: Inputs) -> float:
    stages = [_ANY_FIT, method.memory]
    stages += [_RANDOM_TERM] * (inputs.basis.donors is not None) + [_CROSS_VALIDATION] * (options.n_factors == "bcv")
    each = sorted(max(_values(stage, inputs, group) for stage in stages) for group in inputs.groups)
    results = _PER_RESULT * len(inputs.chosen) * len(inputs.design.tests.names) * len(inputs.groups)
    at_once = each[-options.n_jobs :]
    results += (
        inputs.scale.values_per_test * inputs.counts.shape[1] * (1 + len(inputs.design.tests.names)) * len(at_once)
    )
    return 8 * (sum(at_once) + results)


def _values(need: MemoryNeed, inputs: Inputs, group: Group) -> float:
    n, p, m = len(group.rows), inputs.counts.shape[1], int(inputs.control[inputs.chosen].sum())
    x, donors = inputs.basis.x, inputs.basis.donors
    n_columns = x.shape[1] + (0 if donors is None else len(np.unique(donors[group.rows])))
    return (
        (need.wide if n <= p else need.tall) * n * p
        + need.controls * n * m
        + need.squares * min(n, p) ** 2
        + need.per_gene * inputs.basis.k2 * p
        + _COPIES_OF_DESIGN * n * n_columns
        + _BLOCKS * min(n * p, _BLOCK)
    )
