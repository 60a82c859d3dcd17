from collections.abc import Mapping

from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.inference.posterior import Likelihood, Prior
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._core.ruvb.model import BURN_IN
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.options import NFactors
from ruv_sc._inputs.scales import Transform


@documented()
def ruvb(
    adata: AnnData,
    design: Formula,
    *,
    controls: Genes = "control",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    n_factors: NFactors = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    n_draws: int | None = None,
    burn_in: int = BURN_IN,
    n_chains: int = 4,
    likelihood: Likelihood = "t",
    prior: Prior | None = None,
    hyperparameters: Mapping[str, float] | None = None,
    keep_draws: bool = False,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUVB (Gerard & Stephens 2017): Bayesian factor analysis, which carries the factors' uncertainty into the tests.

    Control genes get no estimates. The results gain ``mcse``, ``ess`` and ``r_hat``, and a
    :class:`~ruv_sc.ConvergenceWarning` says when the chains disagree. The paper's four summaries are
    ``likelihood="draws"``, ``"normal"`` and ``"t"`` with ``moderate=False``, and the default.

    {parameters}

    {returns}
    {factors}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruvb(adata, "~ age + group")
    >>> table = ruv_sc.get.results(adata, "ruvb")
    >>> top = table.nsmallest(20, "p_value")["variable"]
    >>> bool((adata.var.loc[top, "true_log_fc"] != 0).all())
    True
    """
    return fit("ruvb", **locals())
