import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import Seed, check_count, check_jobs, check_number, check_seed
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.variables import obs_column
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import tools as notices
from ruv_sc.sim._running import Case, Plan, Row, check_client, check_size, listed, run, tabulate
from ruv_sc.sim._scenario import SCENARIO, Effects, Pool, Scenario, Within, draw, read_pools
from ruv_sc.sim._thin import ARGUMENTS
from ruv_sc.sim._truth import SCORES, score
from ruv_sc.sim._variants import Methods, offset_layers, resolve

_PAPER_SIZES = (6, 10, 20, 40)

_OWN = {
    "n_replicates": "Data sets for each scenario.",
    "n_samples": """How many samples to draw; half go to each group. By default those of 6, 10, 20 and 40 that the data
        allow.""",
    "covariates": "Columns of ``.obs`` that every method adjusts for, such as a known batch.",
    "rng": """A seed or a NumPy generator. A seed gives the same numbers on any workers, and a scenario's data sets do
        not depend on the other scenarios or on the methods.""",
}


@documented(**ARGUMENTS | _OWN)
def study(
    adata: AnnData,
    methods: Methods = ("ols", "ruv3", "cate", "ruvb", "ruv_adaptive"),
    *,
    within: Within = None,
    n_replicates: int = 100,
    n_samples: int | Sequence[int] | None = None,
    n_controls: int | Sequence[int] | None = None,
    effect_share: float | Sequence[float] = 0.1,
    effect_size: float | Sequence[float] = 0.8,
    effects: Effects | Sequence[Effects] = "normal",
    wrong_controls: float | Sequence[float] = 0.0,
    confounding: float | Sequence[float] = 0.0,
    factor: int = 1,
    paired: bool | str = False,
    donor: str | None = None,
    covariates: str | Sequence[str] = (),
    controls: Genes = None,
    n_genes: int | None = 1000,
    min_count: float = 10,
    layer: str | None = None,
    level: float = 0.95,
    fdr: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Compare methods on many data sets that :func:`thin` draws from your own counts.

    Each argument from ``n_samples`` to ``confounding`` takes one value or a list, and every combination is a scenario.
    All methods see the same data sets, and variants that differ only in their standard errors share one fit. See
    :doc:`/controls`.

    {parameters}

    Returns
    -------
    One row for each scenario, replicate and method, for :func:`ruv_sc.pl.coverage`, :func:`ruv_sc.pl.auc` and
    :func:`ruv_sc.pl.miscalibration`. The scores leave out the control genes.

    ``method``, the arguments from ``n_samples`` to ``confounding``, ``level``, ``replicate``
        What was run.
    ``seed``
        The ``rng`` with which :func:`thin` draws this data set again.
    ``auc``
        The chance that a changed gene has a smaller p-value than an unchanged one.
    ``coverage``, ``width``
        The share of intervals that hold the true log2 fold change, and their mean width.
    ``fdp``, ``power``, ``n_discoveries``
        The share of the discoveries that are false (0 if there are none), the share of changed genes that are
        discovered, and the number of discoveries.
    ``false_positive_rate``
        The share of unchanged genes with a p-value under 1 − ``level``.
    ``rmse``
        The root mean squared error of the log2 fold changes.
    ``n_tested``, ``n_factors``, ``seconds``
        Genes with a p-value; the number of factors, for the package's methods that take one; the time that the method
        would have taken alone.
    ``status``, ``message``
        ``"ok"`` and the fit's warnings, or ``"failed"`` and its error. A failed fit has no scores.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> table.groupby("method", observed=True)["auc"].mean().idxmax()
    'ruv4'
    """
    grid = {name: value for name, value in locals().items() if name in SCENARIO}
    level, fdr = check_number("level", level, 0, 1), check_number("fdr", fdr, 0, 1)
    n_replicates, seed, jobs = check_count("n_replicates", n_replicates, 1), check_seed(rng), check_jobs(n_jobs)
    check_client(client)
    resolved = resolve(methods, level)
    pools = read_pools(adata, within, paired, donor, controls, n_genes, min_count, layer, offset_layers(resolved))
    scenarios = _scenarios(pools, grid, factor, paired)
    case = partial(_case, pools, scenarios, level, fdr)
    plan = Plan(case, resolved, _design(adata, covariates, bool(paired), donor), level)
    check_size(len(scenarios) * n_replicates * len(resolved))
    _warn_of_few_assignments(pools, scenarios, n_replicates)

    settings = [_settings(scenario) for scenario in scenarios]
    cells = list(product(range(len(scenarios)), range(n_replicates)))
    tasks = [(number, _seed(seed, settings[number], replicate)) for number, replicate in cells]
    rows = [
        {**settings[number], "level": level, "replicate": replicate, "seed": own_seed, **row}
        for (number, replicate), (_, own_seed), fits in zip(cells, tasks, run(plan, tasks, jobs, client), strict=True)
        for row in fits
    ]
    return tabulate(rows, list(resolved), [*SCENARIO, "level", "replicate", "seed"], SCORES)


def _case(pools: list[Pool], scenarios: list[Scenario], level: float, fdr: float, task: tuple[int, int]) -> Case:
    number, seed = task
    data = draw(pools, scenarios[number], seed)
    truth, control = data.var["true_log_fc"].to_numpy(), data.var["control"].to_numpy()
    return data, partial(score, truth=truth, control=control, level=level, fdr=fdr)


def _scenarios(pools: list[Pool], grid: Mapping[str, Any], factor: int, paired: bool | str) -> list[Scenario]:
    values = {name: listed(name, grid[name]) for name in SCENARIO}
    if grid["n_samples"] is None:
        values["n_samples"] = [n for n in _PAPER_SIZES if n <= max(pool.capacity for pool in pools)] or [None]
    scenarios = [
        Scenario.checked(pools, **dict(zip(SCENARIO, combination, strict=True)), factor=factor, paired=paired)
        for combination in product(*values.values())
    ]
    if len({tuple(_settings(scenario).values()) for scenario in scenarios}) < len(scenarios):
        raise InputError("Two scenarios are the same. List each value once, and give functions in effects own names.")
    return scenarios


def _settings(scenario: Scenario) -> Row:
    settings = {name: getattr(scenario, name) for name in SCENARIO}
    if callable(effects := scenario.effects):
        settings["effects"] = getattr(effects, "__name__", type(effects).__name__)
    return settings


def _seed(seed: int, settings: Row, replicate: int) -> int:
    """Return a seed from the scenario's values, not its place in the grid. With 53 bits, a float can hold it."""
    key = (zlib.crc32(repr(list(settings.values())).encode()), replicate)
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0]) >> 11


def _design(adata: AnnData, covariates: str | Sequence[str], paired: bool, donor: str | None) -> str:
    names = [covariates] if isinstance(covariates, str) or not isinstance(covariates, Iterable) else list(covariates)
    drawn = ["pair", "group"] if paired else ["group"]
    donors = [] if donor is None else [donor]
    for name in [*names, *donors]:
        obs_column(adata, name)
        if name in drawn or "`" in name:
            raise InputError(f"The column {name!r} cannot be told from the study's own terms. Rename that column.")
    return "~ " + " + ".join([*(f"`{name}`" for name in names), *drawn, *(f"(1|`{name}`)" for name in donors)])


def _warn_of_few_assignments(pools: list[Pool], scenarios: list[Scenario], n_replicates: int) -> None:
    for n, paired in dict.fromkeys((scenario.n_samples, scenario.paired) for scenario in scenarios):
        ways = 2 ** (n // 2) if paired else math.comb(n, n // 2)
        splits = sum(_draws(pool, n) for pool in pools) * ways // (1 if n % 2 else 2)
        if splits < min(n_replicates, 50):
            warn(notices.few_assignments(splits, n, n_replicates))


def _draws(pool: Pool, n: int) -> int:
    """Return in how many ways n samples can be drawn; for donors, a bound from above."""
    if pool.blocks is None:
        return math.comb(pool.capacity, n)
    return math.comb(len(pool.blocks), n // 2) * math.comb(max(map(len, pool.blocks), default=2), 2) ** (n // 2)
