"""The methods whose estimates have a closed form."""

from anndata import AnnData

from ruv_sc._core.standard_errors import Calibrate, Moderate
from ruv_sc._fitting.run import fit
from ruv_sc._inputs.arguments import Seed
from ruv_sc._inputs.contrasts import Contrasts
from ruv_sc._inputs.counts import Transform
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.genes import Genes
from ruv_sc._inputs.options import Analysis, NFactors
from ruv_sc.tl._docs import documented


@documented()
def ols(
    adata: AnnData,
    design: Formula,
    *,
    controls: Genes = "control",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    layer: str | None = None,
    transform: Transform = "log2",
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Least squares, as in limma: the baseline that removes no unwanted variation.

    Controls are optional. If there are any, they are left out of ``adj_p_value`` and can calibrate.

    {parameters}

    {returns}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ols(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ols").shape[0]
    1000
    """
    return fit("ols", **locals())


@documented()
def ruv2(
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
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    factor_analysis: Analysis = "svd",
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUV2 (Gagnon-Bartsch & Speed 2012): find the factors in the control genes, and regress on them.

    {parameters}

    {returns}
    {factors}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv2(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruv2").shape[0]
    1000
    """
    return fit("ruv2", **locals())


@documented()
def ruv3(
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
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    factor_analysis: Analysis = "svd",
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUV3 (Gerard & Stephens 2017), which is both an RUV2 and an RUV4.

    The factors come from the controls' residuals, and their overlap with the term of interest from GLS on the
    controls, which get no estimates. This is not RUV-III, for which see :func:`ruv_sc.pp.remove_unwanted`.

    {parameters}

    {returns}
    {factors}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv3(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruv3").shape[0]
    1000
    """
    return fit("ruv3", **locals())


@documented()
def ruv4(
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
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    factor_analysis: Analysis = "svd",
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUV4 (Gagnon-Bartsch et al. 2013): find the factors in all genes' residuals, and place them by the controls.

    {parameters}

    {returns}
    {factors}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruv4").shape[0]
    1000
    """
    return fit("ruv4", **locals())


@documented()
def cate(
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
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    factor_analysis: Analysis = "svd",
    inflate: bool = False,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """CATE (Wang et al. 2017): RUV4 in which each control counts by its precision.

    {parameters}

    {returns}
    {factors}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.cate(adata, "~ group")
    >>> ruv_sc.get.results(adata, "cate").shape[0]
    1000
    """
    return fit("cate", **locals())


@documented()
def ruvinv(
    adata: AnnData,
    design: Formula,
    *,
    controls: Genes = "control",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    layer: str | None = None,
    transform: Transform = "log2",
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUVinv (Gagnon-Bartsch et al. 2013): remove every direction in which the controls vary.

    It has no number of factors, but needs at least as many controls as residual degrees of freedom, and works best
    with several times that.

    {parameters}

    {returns}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruvinv(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruvinv").shape[0]
    1000
    """
    return fit("ruvinv", **locals())


@documented()
def ruvrinv(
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
    mask_var: Genes = None,
    groupby: str | None = None,
    weights: str | None = None,
    moderate: Moderate = True,
    calibrate: Calibrate = None,
    factor_analysis: Analysis = "svd",
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """RUVrinv (Gagnon-Bartsch et al. 2013): RUVinv with a ridge, for when the controls are few.

    The ridge is the sum of the controls' variances under :func:`ruv4`, which is all that ``n_factors`` and
    ``factor_analysis`` are used for.

    {parameters}

    {returns}

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruvrinv(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruvrinv").shape[0]
    1000
    """
    return fit("ruvrinv", **locals())
