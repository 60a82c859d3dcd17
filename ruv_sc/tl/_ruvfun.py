from typing import Any

from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.options import Analysis, NFactors
from ruv_sc._inputs.scales import Transform


@documented()
def ruvfun(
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
