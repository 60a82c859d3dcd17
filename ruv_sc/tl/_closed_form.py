"""The methods that have a closed form: least squares, RUV2, RUV3, RUV4, CATE, RUVinv and RUVrinv."""

from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._data.gene_masks import Controls, Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.options import Analysis, NFactors
from ruv_sc._inputs.scales import Transform


@documented()
def ols(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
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

    {example}
    """
    return fit("ols", **locals())


@documented()
def ruv2(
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

    {example}
    """
    return fit("ruv2", **locals())


@documented()
def ruv3(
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

    {example}
    """
    return fit("ruv3", **locals())


@documented()
def ruv4(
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

    {example}
    """
    return fit("ruv4", **locals())


@documented()
def cate(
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

    {example}
    """
    return fit("cate", **locals())


@documented()
def ruvinv(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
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

    {example}
    """
    return fit("ruvinv", **locals())


@documented()
def ruvrinv(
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

    {example}
    """
    return fit("ruvrinv", **locals())
