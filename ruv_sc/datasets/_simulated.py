"""Counts with hidden factors and a known truth."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._arguments import Seed, check_count, check_number, check_seed
from ruv_sc._errors import InputError
from ruv_sc._runtime.memory import require_memory

_DEPTH_SD = 0.4  # log2 units, like the two below
_LOADING_SD = 0.35
_NOISE_SD = 0.2
_CELL_TYPES = ("T", "monocyte", "B", "NK", "dendritic", "plasma", "platelet", "progenitor")


def simulated(
    *,
    n_samples: int = 20,
    n_genes: int = 1000,
    n_controls: int | None = None,
    n_factors: int = 3,
    changed: float = 0.1,
    effect_size: float = 1.0,
    confounding: float = 0.5,
    rng: Seed = 0,
) -> AnnData:
    """Simulate a bulk experiment in which hidden factors are partly confounded with two groups.

    The log2 mean of a count is the sum of the gene's level, its true effect, the factors times the gene's loadings,
    and noise whose size differs between genes. The counts are Poisson around that mean.

    Parameters
    ----------
    n_samples
        The first half are in group ``"a"``, the rest in ``"b"``.
    n_genes
        The number of genes, controls included.
    n_controls
        The number of control genes, which have no true effect. By default 100, or half the genes if that is fewer.
    n_factors
        The number of hidden factors. The first is the sequencing depth, and the last follows ``obs["batch"]``.
    changed
        The share of the other genes that truly differ between the groups.
    effect_size
        The typical size of their log2 fold changes, which lie between half and one and a half times this.
    confounding
        The expected correlation of each factor with the group, from 0 to 1.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    Samples × genes, with integer counts in ``.X`` and

    ``obs["group"]``, ``obs["batch"]``, ``obs["age"]``
        The groups; two batches that are never the same as the groups; a number that has no effect.
    ``var["control"]``, ``var["true_log_fc"]``
        The control genes, and the true log2 fold change of ``"b"`` against ``"a"``.
    ``obsm["true_factors"]``
        The hidden factors, samples × ``n_factors``.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> adata.shape, int(adata.var["control"].sum())
    ((20, 1000), 100)
    """
    n_samples = check_count("n_samples", n_samples, 4)
    n_genes = check_count("n_genes", n_genes, 2)
    n_factors = check_count("n_factors", n_factors)
    require_memory(40 * n_samples * n_genes, "This simulation", "Ask for fewer samples or genes.")
    random = np.random.default_rng(check_seed(rng))
    var = _genes(n_genes, n_controls, random)
    var["true_log_fc"] = _effects(var["control"].to_numpy(), changed, effect_size, random)

    in_b = np.arange(n_samples) >= n_samples // 2
    factors = _factors(in_b, n_factors, confounding, random)
    level = np.clip(random.normal(8, 1.5, n_genes), 5, None)
    log_mean = level + np.outer(in_b, var["true_log_fc"]) + _unwanted(factors, n_genes, random)
    obs = pd.DataFrame(
        {
            "group": pd.Categorical(np.where(in_b, "b", "a")),
            "batch": _batches(factors[:, -1] if n_factors else random.normal(size=n_samples), in_b),
            "age": random.uniform(20, 70, n_samples).round(1),
        },
        index=_names("sample", n_samples),
    )
    adata = AnnData(random.poisson(np.exp2(log_mean)), obs=obs, var=var)
    adata.obsm["true_factors"] = factors
    return adata


def simulated_cells(
    *,
    n_donors: int = 8,
    n_cells: int = 4000,
    n_genes: int = 500,
    n_controls: int | None = None,
    n_cell_types: int = 3,
    n_factors: int = 2,
    changed: float = 0.1,
    effect_size: float = 1.0,
    confounding: float = 0.5,
    rng: Seed = 0,
) -> AnnData:
    """Simulate a paired single-cell experiment: every donor gives a control and a treated sample.

    All cells of a sample share its hidden factors and its noise, so they are not independent replicates. Each cell
    type has its own expression levels and its own true effects.

    Parameters
    ----------
    n_donors
        The number of donors. There are twice as many samples.
    n_cells
        The number of cells in all. Samples differ in their share, and each cell type is two thirds as common as the
        one before.
    n_genes
        The number of genes, controls included. A cell holds about one count per gene.
    n_controls
        The number of control genes, which have no true effect. By default 100, or half the genes if that is fewer.
    n_cell_types
        From 1 to 8. The first three are called ``"T"``, ``"monocyte"`` and ``"B"``.
    n_factors
        The number of hidden factors of the samples. The first is the sequencing depth.
    changed
        The share of the other genes that truly respond, in each cell type.
    effect_size
        The typical size of their log2 fold changes, which lie between half and one and a half times this.
    confounding
        The expected correlation of each factor with the condition, from 0 to 1.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    Cells × genes, with integer counts in a sparse ``.X`` and

    ``obs["donor"]``, ``obs["condition"]``, ``obs["cell_type"]``
        The conditions are ``"control"`` and ``"treated"``.
    ``obs["age"]``, ``obs["total_counts"]``
        A number of the donor's, and one of the cell's.
    ``var["control"]``
        The control genes.
    ``varm["true_log_fc"]``
        A table of genes × cell types: the true log2 fold change of treated against control.
    ``obsm["true_factors"]``
        The hidden factors of each cell's sample.

    Examples
    --------
    >>> import ruv_sc
    >>> cells = ruv_sc.datasets.simulated_cells()
    >>> cells.shape, list(cells.varm["true_log_fc"].columns)
    ((4000, 500), ['T', 'monocyte', 'B'])
    """
    n_donors = check_count("n_donors", n_donors, 1)
    n_cells = check_count("n_cells", n_cells, 1)
    n_genes = check_count("n_genes", n_genes, 2)
    n_factors = check_count("n_factors", n_factors)
    types = list(_CELL_TYPES[: check_count("n_cell_types", n_cell_types, 1, len(_CELL_TYPES))])
    require_memory(16 * (n_cells + 6 * n_donors) * n_genes, "This simulation", "Ask for fewer cells or genes.")
    random = np.random.default_rng(check_seed(rng))
    var = _genes(n_genes, n_controls, random)
    effects = np.array([_effects(var["control"].to_numpy(), changed, effect_size, random) for _ in types])

    donor, treated = np.divmod(np.arange(2 * n_donors), 2)
    factors = _factors(treated == 1, n_factors, confounding, random)
    of_sample = _unwanted(factors, n_genes, random) + random.normal(0, 0.25, (n_donors, n_genes))[donor]
    of_type = random.normal(-1, 1.3, n_genes) + random.normal(0, 0.7, (len(types), n_genes))
    sample = np.sort(_draw(random.lognormal(0, 0.3, 2 * n_donors), n_cells, random))
    kind = _draw((2 / 3) ** np.arange(len(types)), n_cells, random)

    blocks = []
    for rows in np.array_split(np.arange(n_cells), -(-n_cells * n_genes // 2**20)):
        s, k = sample[rows], kind[rows]
        log_mean = of_sample[s] + of_type[k] + treated[s, None] * effects[k] + random.normal(0, 0.4, (len(rows), 1))
        blocks.append(sparse.csr_matrix(random.poisson(np.exp2(log_mean)).astype(np.int32)))
    counts = sparse.vstack(blocks, format="csr")
    obs = pd.DataFrame(
        {
            "donor": pd.Categorical.from_codes(donor[sample], _names("donor", n_donors)),
            "condition": pd.Categorical.from_codes(treated[sample], ["control", "treated"]),
            "cell_type": pd.Categorical.from_codes(kind, types),
            "age": random.uniform(20, 70, n_donors).round(1)[donor[sample]],
            "total_counts": np.asarray(counts.sum(axis=1)).ravel(),
        },
        index=_names("cell", n_cells),
    )
    truth = pd.DataFrame(effects.T, index=var.index, columns=types)
    return AnnData(counts, obs=obs, var=var, obsm={"true_factors": factors[sample]}, varm={"true_log_fc": truth})


def _names(stem: str, n: int) -> pd.Index:
    # Plain objects, because some versions of anndata refuse to write pandas' string arrays.
    return pd.Index([f"{stem}_{i:0{len(str(n - 1))}d}" for i in range(n)], dtype=object)


def _draw(weights: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    return random.choice(len(weights), n, p=weights / weights.sum())


def _genes(n_genes: int, n_controls: int | None, random: np.random.Generator) -> pd.DataFrame:
    n_controls = min(100, n_genes // 2) if n_controls is None else check_count("n_controls", n_controls)
    if n_controls > n_genes:
        raise InputError(f"n_controls={n_controls} is more than n_genes={n_genes}. The controls are among the genes.")
    return pd.DataFrame({"control": random.permutation(n_genes) < n_controls}, index=_names("gene", n_genes))


def _effects(control: np.ndarray, changed: float, size: float, random: np.random.Generator) -> np.ndarray:
    changed = check_number("changed", changed, 0, 1, closed=True)
    size = check_number("effect_size", size, 0, 10, closed=True)
    others = np.flatnonzero(~control)
    chosen = random.choice(others, round(changed * len(others)), replace=False)
    effects = np.zeros(len(control))
    effects[chosen] = size * random.uniform(0.5, 1.5, len(chosen)) * random.choice([-1, 1], len(chosen))
    return effects


def _factors(second: np.ndarray, n_factors: int, confounding: float, random: np.random.Generator) -> np.ndarray:
    rho = check_number("confounding", confounding, 0, 1, closed=True)
    group = (second - second.mean()) / second.std()
    return rho * group[:, None] + np.sqrt(1 - rho**2) * random.normal(size=(len(second), n_factors))


def _unwanted(factors: np.ndarray, n_genes: int, random: np.random.Generator) -> np.ndarray:
    """Return what the factors and the noise add to the log2 means."""
    loadings = random.normal(0, _LOADING_SD, (factors.shape[1], n_genes))
    loadings[:1] = _DEPTH_SD
    noise_sd = _NOISE_SD * np.sqrt(8 / random.chisquare(10, n_genes))
    return factors @ loadings + noise_sd * random.normal(size=(len(factors), n_genes))


def _batches(factor: np.ndarray, in_b: np.ndarray) -> pd.Categorical:
    high = factor > np.median(factor)
    if len(set(zip(high, in_b, strict=True))) == 2:  # the batches would be the groups, and no design could hold both
        nearest = np.argsort(np.abs(factor - np.median(factor)))[:2]
        high[nearest] = ~high[nearest]
    return pd.Categorical(np.where(high, "batch_2", "batch_1"))
