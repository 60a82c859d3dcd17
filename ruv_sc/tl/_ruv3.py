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

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv3(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruv3").shape[0]
    1000
    """
    return fit("ruv3", **locals())
