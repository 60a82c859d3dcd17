from anndata import AnnData

from ruv_sc._arguments import Seed, check_seed
from ruv_sc._data.gene_masks import Genes
from ruv_sc._docs import documented
from ruv_sc._runtime.workers import one_blas_thread
from ruv_sc.sim._docs import ARGUMENTS
from ruv_sc.sim._scenario import Effects, Scenario, draw
from ruv_sc.sim._source import Within, read_pools


@documented(**ARGUMENTS)
def thin(
    adata: AnnData,
    *,
    within: Within = None,
    n_samples: int | None = None,
    n_controls: int | None = None,
    effect_share: float = 0.1,
    effect_size: float = 0.8,
    effects: Effects = "normal",
    wrong_controls: float = 0.0,
    confounding: float = 0.0,
    factor: int = 1,
    paired: bool | str = False,
    donor: str | None = None,
    controls: Genes = None,
    n_genes: int | None = 1000,
    min_count: float = 10,
    layer: str | None = None,
    rng: Seed = 0,
) -> AnnData:
    """Split real samples into two groups at random, and add known effects by binomial thinning.

    This is the simulation of Gerard & Stephens (2017). A gene with a log2 fold change of −1 keeps each read of group
    ``"b"`` with probability ½; one with +1 loses reads in ``"a"`` instead. All other counts stay as they are, so the
    unwanted variation is real. See :doc:`/calibration`.

    {parameters}

    Returns
    -------
    A new AnnData with the thinned counts in ``.X`` and

    ``obs["group"]``
        ``"a"`` or ``"b"``. Fit ``"~ group"``, or with ``donor`` ``"~ group + (1|donor)"``.
    ``obs["pair"]``
        Only if ``paired``. Fit ``"~ pair + group"``.
    ``var["control"]``, ``var["true_log_fc"]``
        The control genes, and the true log2 fold change of ``"b"`` against ``"a"``.

    The other columns of ``.obs`` and ``.var`` are carried over. One that has any of these names gets the prefix
    ``source_``.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> data = ruv_sc.sim.thin(adata, within={"group": "a"}, n_samples=8)
    >>> data.n_obs, int(data.var["control"].sum()), int((data.var["true_log_fc"] != 0).sum())
    (8, 100, 100)
    """
    seed = check_seed(rng)
    pools = read_pools(
        adata,
        within=within,
        paired=paired,
        donor=donor,
        n_genes=n_genes,
        min_count=min_count,
        controls=controls,
        layer=layer,
    )
    scenario = Scenario.checked(
        pools,
        n_samples=n_samples,
        n_controls=n_controls,
        effect_share=effect_share,
        effect_size=effect_size,
        effects=effects,
        wrong_controls=wrong_controls,
        confounding=confounding,
        factor=factor,
        paired=paired,
    )
    with one_blas_thread:
        return draw(pools, scenario, seed)
