from anndata import AnnData

from ruv_sc._arguments import Seed, check_seed
from ruv_sc._data.gene_masks import Genes
from ruv_sc._docs import documented
from ruv_sc._runtime.workers import one_blas_thread
from ruv_sc.sim._scenario import SCENARIO, Effects, Scenario, Within, draw, read_pools

# These serve `study` and `replicate` too.
ARGUMENTS = {
    "adata": "Samples × genes, with raw counts. It is not changed.",
    "within": """For data that hold a real effect. A dict such as ``{"genotype": "WT"}`` draws only from those samples.
        A column of ``.obs`` draws each data set from one of its levels, chosen at random among those that are large
        enough.""",
    "n_samples": "How many samples to draw, without replacement, by default all. Half go to each group.",
    "n_controls": """How many genes to flag as controls. By default 100, or all of ``controls`` if that is given, but
        at most half of the genes.""",
    "effect_share": "The share of all genes that get an effect, the paper's 1 − π0. None of them is a control.",
    "effect_size": "The standard deviation of the normal distribution that the log2 fold changes come from.",
    "effects": """``"normal"``; ``"up"`` or ``"down"`` for the same sizes with one sign; or a function ``(rng, n)`` that
        returns ``n`` log2 fold changes, to which ``effect_size`` does not apply.""",
    "wrong_controls": "The share of the controls that get an effect too, on top of ``effect_share``.",
    "confounding": """From 0, which assigns the groups at random, to 1, which splits the samples at the median of a
        principal component of their log counts. In between, they are split by a score that has this correlation with
        the component.""",
    "factor": "Which principal component ``confounding`` uses. The first is often the sequencing depth.",
    "paired": """A column of ``.obs``, such as the donor, draws two samples of each donor and puts one in each group.
        ``True`` pairs the samples that are most alike.""",
    "donor": """A column of ``.obs``. Donors are then drawn with all their samples, each donor goes into one group, and
        ``n_samples`` counts donors.""",
    "controls": """The genes that the controls are drawn from, such as your own controls: a boolean column of ``.var``,
        a mask or gene names. By default any gene.""",
    "n_genes": "Keep this many of the most expressed genes, or with ``None`` all that reach ``min_count``.",
    "min_count": """Leave out genes with a lower mean count. On the log2(count + 1) scale, their fold changes are
        smaller than the ones put in.""",
    "rng": "A seed or a NumPy generator.",
    "methods": """A list, or a dict of labels, of any of these: the name of a function of :mod:`ruv_sc.tl`; such a
        function with options, as in ``functools.partial(ruv_sc.tl.cate, inflate=True)``; your own function
        ``(adata, design)`` that returns a table with ``log_fc``, ``p_value`` and, for coverage, ``ci_low`` and
        ``ci_high``. ``"baseline"`` is least squares on median-centred log2 counts, with a variance trend.
        ``"paper"``, alone or in a list, stands for the paper's 46 variants.""",
    "fdr": "The ``adj_p_value`` up to which a gene counts as a discovery.",
    "n_jobs": "Worker processes of joblib, by default one for each core.",
    "client": "A ``dask.distributed.Client`` to run on instead. Its workers need ruv-sc installed.",
}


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
    unwanted variation is real. See :doc:`/controls`.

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
    settings = {name: value for name, value in locals().items() if name in SCENARIO}
    seed = check_seed(rng)
    pools = read_pools(adata, within, paired, donor, controls, n_genes, min_count, layer)
    scenario = Scenario.checked(pools, **settings, factor=factor, paired=paired)
    with one_blas_thread:
        return draw(pools, scenario, seed)
