"""The methods that impute the unwanted part of the genes that are not controls: RUVB, RUV* and RUVfun."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.inference.posterior import Likelihood, Prior
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._core.ruvb.model import BURN_IN
from ruv_sc._data.gene_masks import Controls, Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.options import Analysis, NFactors
from ruv_sc._inputs.scales import Transform


@documented()
def ruvb(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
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


@documented()
def ruv_star(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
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
    imputer: Any = None,
    likelihood: Likelihood = "t",
    prior: Prior | None = None,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUV* (Gerard & Stephens 2017): any way of imputing the unwanted part of the genes that are not controls.

    A stack of imputations is treated as draws from a posterior, as in :func:`ruvb`: its spread is the standard error,
    so each imputation must include the noise as well as the uncertainty.

    A single imputation has no spread. Then up to 40 residual rows, which hold no effect, are imputed in turn in place
    of the real ones, and a gene's variance is its mean squared error there, times the term's leverage on ``n_factors``
    factors. That does not cover the bias of an imputer that cannot extrapolate to strong confounding. The imputer is
    called up to 41 times, always on a matrix of the same shape.

    {parameters}

    {returns}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv_star(adata, "~ group")
    >>> from sklearn.impute import KNNImputer
    >>> def similar_genes(y):
    ...     return KNNImputer(n_neighbors=10).fit_transform(y.T).T
    >>> ruv_sc.tl.ruv_star(adata, "~ group", imputer=similar_genes, key_added="knn")
    """
    return fit("ruv_star", **locals())


@documented()
def ruvfun(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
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
    factor_analysis: Analysis = "svd",
    predictor: Any = None,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUVfun (Gagnon-Bartsch et al. 2013): learn the unwanted part from the controls' loadings with any regressor.

    It is :func:`ruv_star` with that regressor as the imputer, and gets its standard errors in the same way: from the
    errors on up to 40 held-out residual rows. Control genes get no estimates.

    {parameters}

    {returns}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> from sklearn.linear_model import HuberRegressor
    >>> ruv_sc.tl.ruvfun(adata, "~ group", predictor=HuberRegressor(fit_intercept=False))
    """
    return fit("ruvfun", **locals())
