"""The simulation by thinning: the samples to draw from, one setting, and the drawing of a data set."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from ruv_sc._arguments import check_adata, check_choice, check_count, check_number
from ruv_sc._core.donors.means import Donors
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._design.variables import categories, level_text, obs_column
from ruv_sc._errors import InputError, suggest
from ruv_sc._runtime.memory import require_memory
from ruv_sc.sim._source import Source, principal_component

Effects: TypeAlias = Literal["normal", "up", "down"] | Callable[[np.random.Generator, int], ArrayLike]
Within: TypeAlias = str | Mapping[str, object] | None

# The arguments that a study may vary.
SCENARIO = ("n_samples", "n_controls", "effect_share", "effect_size", "effects", "wrong_controls", "confounding")
_FEWEST_SAMPLES = 4  # two in each group


@dataclass(frozen=True)
class Pool:
    """Samples between which no real effect is known, and the genes that they express."""

    source: Source
    candidates: Mask  # for each gene, whether it may become a control
    blocks: list[np.ndarray] | None  # for pairs: the rows of each donor that has two or more
    units: np.ndarray  # each row's sample or, with donor=, donor, from 0 up. A unit is drawn and assigned whole

    @property
    def capacity(self) -> int:
        """The largest `n_samples` that can be drawn."""
        return int(self.units.max()) + 1 if self.blocks is None else 2 * len(self.blocks)


def read_pools(
    adata: AnnData,
    within: Within,
    paired: bool | str,
    donor: str | None,
    controls: Genes,
    n_genes: int | None,
    min_count: float,
    layer: str | None,
    offsets: Iterable[str] = (),
) -> list[Pool]:
    """Return a pool for each level of `within` that has enough samples."""
    check_adata(adata)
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
    whole, pools = Source.read(adata, layer, offsets, "thinned"), []
    for rows in levels:
        source, genes = whole.expressed(rows, n_genes, min_count)
        if not (source.counts % 1).any():
            source = replace(source, counts=source.counts.astype(np.int64))
        blocks = None if donors is None else _rows_by_code(donors[rows], 2)
        pools.append(Pool(source, candidates[genes], blocks, np.unique(units[rows], return_inverse=True)[1]))
    if donor is not None and (most := max(pool.capacity for pool in pools)) < _FEWEST_SAMPLES:
        raise InputError(f"Two groups need at least {_FEWEST_SAMPLES} donors, but {donor!r} gives only {most}.")
    return pools


def _levels(adata: AnnData, within: Within) -> list[np.ndarray]:
    if isinstance(within, str):
        levels = _rows_by_code(categories(obs_column(adata, within))[0], _FEWEST_SAMPLES)
    elif isinstance(within, Mapping | None):
        keep = np.ones(adata.n_obs, bool)
        for name, level in (within or {}).items():
            codes, labels = categories(obs_column(adata, name))
            if level_text(level) not in labels:
                raise InputError(f"within: {name!r} has no level {level!r}. {suggest(level, labels)}")
            keep &= codes == labels.index(level_text(level))
        levels = [np.flatnonzero(keep)] if keep.sum() >= _FEWEST_SAMPLES else []
    else:
        raise InputError(f"within must be a column of .obs, or a dict such as {{'genotype': 'WT'}}, not {within!r}.")
    if not levels:
        where = f"within={within!r} leaves no level with that many" if within else f"there are {adata.n_obs}"
        cause = f"Two groups need at least {_FEWEST_SAMPLES} samples, but {where}."
        raise InputError(cause, "Use data with more samples.")
    return levels


def _rows_by_code(codes: np.ndarray, least: int) -> list[np.ndarray]:
    """Return the rows of each code that occurs at least `least` times."""
    return [np.flatnonzero(codes == code) for code in np.flatnonzero(np.bincount(codes) >= least)]


@dataclass(frozen=True)
class Scenario:
    n_samples: int
    n_controls: int
    effect_share: float
    effect_size: float
    effects: Effects
    wrong_controls: float
    confounding: float
    factor: int
    paired: bool

    @classmethod
    def checked(cls, pools: list[Pool], **given: Any) -> "Scenario":
        """Return the scenario of these arguments, with defaults for the numbers of samples and controls."""
        paired, most = bool(given["paired"]), max(pool.capacity for pool in pools)
        n = most - (paired and most % 2) if given["n_samples"] is None else given["n_samples"]
        _check_samples(n, most, paired, "donors" if any(p.units.max() + 1 < len(p.units) for p in pools) else "samples")
        usable = [pool for pool in pools if pool.capacity >= n]
        m = given["n_controls"]
        if m is None:
            m = min(100 if p.candidates.all() else int(p.candidates.sum()) for p in usable)
            m = min(m, *(len(p.candidates) // 2 for p in usable))
        effects = given["effects"]
        scenario = cls(
            n_samples=int(n),
            n_controls=check_count("n_controls", m),
            effect_share=check_number("effect_share", given["effect_share"], 0, 1, closed=True),
            effect_size=check_number("effect_size", given["effect_size"], 0, 100),
            effects=effects if callable(effects) else check_choice("effects", effects, ("normal", "up", "down")),
            wrong_controls=check_number("wrong_controls", given["wrong_controls"], 0, 1, closed=True),
            confounding=check_number("confounding", given["confounding"], 0, 1, closed=True),
            factor=check_count("factor", given["factor"], 1, n - 1),
            paired=paired,
        )
        for pool in usable:
            _check_genes(scenario, pool)
        return scenario


def _check_samples(n: Any, most: int, paired: bool, units: str) -> None:
    if most < _FEWEST_SAMPLES:
        raise InputError(
            "paired= must name a column with at least two donors of two samples each. Check it and within=."
        )
    if check_count("n_samples", n, _FEWEST_SAMPLES) > most:
        raise InputError(f"n_samples={n:,}, but only {most:,} {units} can be drawn together. Ask for fewer.")
    if paired and n % 2:
        raise InputError(f"A paired design needs an even n_samples, not {n}.")


def _check_genes(scenario: Scenario, pool: Pool) -> None:
    p, m = len(pool.candidates), scenario.n_controls
    if m >= p or round(scenario.effect_share * p) + m > p:
        raise InputError(
            f"{m:,} controls and effect_share={scenario.effect_share:g} do not fit into the {p:,} genes that are "
            "drawn. Lower one of them, or take more genes with n_genes and min_count."
        )
    if m > (found := int(pool.candidates.sum())) or not found:
        raise InputError(
            f"{found:,} of the controls are among the {p:,} genes that are drawn, and {max(m, 1):,} are needed. Lower "
            "n_controls, or take all expressed genes with n_genes=None."
        )


def draw(pools: list[Pool], scenario: Scenario, seed: int) -> AnnData:
    """Return one data set: real samples in two groups, with known effects."""
    # Separate streams, so that for one seed the samples stay the same when only the effects are changed.
    for_samples, for_genes, for_counts = np.random.default_rng(seed).spawn(3)
    usable = [pool for pool in pools if pool.capacity >= scenario.n_samples]
    pool = usable[for_samples.integers(len(usable))]
    rows = _samples(pool, scenario, for_samples)
    data = pool.source.data(rows)
    x, units = np.asarray(data.X), Donors.of(pd.factorize(pool.units[rows])[0])  # numbered in the order drawn
    in_b = _assign(x, units, scenario, for_samples)
    control, truth = _genes(pool, scenario, for_genes)
    _thin(x, in_b, truth, for_counts)
    labels = {"group": pd.Categorical.from_codes(in_b.astype(int), ["a", "b"])}
    if scenario.paired:
        labels["pair"] = pd.Categorical.from_codes(np.arange(len(x)) // 2, [f"pair{i + 1}" for i in range(len(x) // 2)])
    data.obs, data.var = _with(data.obs, labels), _with(data.var, {"control": control, "true_log_fc": truth})
    return data


def _with(table: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """Return the table with these columns. Its own columns of the same names get a prefix."""
    names = {}
    for name in columns.keys() & set(table.columns):
        names[name] = name
        while names[name] in table.columns:
            names[name] = f"source_{names[name]}"
    return table.rename(columns=names).assign(**columns)


def _samples(pool: Pool, scenario: Scenario, random: np.random.Generator) -> np.ndarray:
    """Return the rows drawn. In a paired design, partners follow one another."""
    n = scenario.n_samples
    if pool.blocks is not None:
        donors = np.sort(random.choice(len(pool.blocks), n // 2, replace=False))
        return np.concatenate([np.sort(random.choice(pool.blocks[i], 2, replace=False)) for i in donors])
    rows = np.flatnonzero(np.isin(pool.units, random.choice(pool.capacity, n, replace=False)))
    return rows[_matched(pool.source.counts[rows])] if scenario.paired else rows


def _matched(x: np.ndarray) -> list[int]:
    """Return the two most alike samples, depth aside, then the two most alike of the rest, and so on."""
    require_memory(16 * len(x) ** 2, f"Matching {len(x):,} samples", "Lower n_samples, or name the donors in paired.")
    y = np.log2(x + 1.0)
    first, second = np.triu_indices(len(y), 1)
    order: dict[int, None] = {}
    for k in np.argsort(pdist(y - y.mean(axis=1, keepdims=True)), kind="stable"):
        if first[k] not in order and second[k] not in order:
            order |= {first[k]: None, second[k]: None}
    return list(order)


def _assign(x: np.ndarray, units: Donors, scenario: Scenario, random: np.random.Generator) -> Mask:
    """Return the mask of group b: the upper half, or partner, by a score that is part factor and part chance."""
    score, rho = random.normal(size=len(units.totals)), scenario.confounding
    if rho:
        y = units.means(np.log2(x + 1.0))
        y -= y.mean(axis=0)
        factor = principal_component(y, scenario.factor) * random.choice([-1, 1])
        score = rho * factor / factor.std() + np.sqrt(1 - rho**2) * score
    if scenario.paired:
        return score.reshape(-1, 2).argsort(axis=1).ravel() == 1
    return (score.argsort().argsort() >= len(score) // 2)[units.codes]


def _genes(pool: Pool, scenario: Scenario, random: np.random.Generator) -> tuple[Mask, Floats]:
    p = len(pool.candidates)
    controls = random.choice(np.flatnonzero(pool.candidates), scenario.n_controls, replace=False)
    control, truth = np.zeros(p, bool), np.zeros(p)
    control[controls] = True
    changed = random.choice(np.flatnonzero(~control), round(scenario.effect_share * p), replace=False)
    for genes in (changed, controls[: round(scenario.wrong_controls * len(controls))]):
        if len(genes):
            truth[genes] = _effects(scenario, len(genes), random)
    return control, truth


def _effects(scenario: Scenario, count: int, random: np.random.Generator) -> Floats:
    if not callable(scenario.effects):
        values = random.normal(0, scenario.effect_size, count)
        return {"normal": values, "up": np.abs(values), "down": -np.abs(values)}[scenario.effects]
    values = np.asarray(scenario.effects(random, count))
    if values.shape != (count,) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"effects(rng, n) must return n finite log2 fold changes, but for n={count} gave {values!r}.")
    return values


def _thin(x: np.ndarray, in_b: Mask, truth: Floats, random: np.random.Generator) -> None:
    """Thin in place. Reads can only be taken away, so a gene that goes up in b loses reads in a."""
    changed = np.flatnonzero(truth)
    kept = 2.0 ** np.minimum(np.where(in_b[:, None], truth[changed], -truth[changed]), 0)
    whole, fraction = np.divmod(x[:, changed], 1)
    # The fraction of an estimated count stays or goes like one more read, which keeps the mean exact.
    x[:, changed] = random.binomial(whole.astype(np.int64), kept) + fraction * (random.random(kept.shape) < kept)
