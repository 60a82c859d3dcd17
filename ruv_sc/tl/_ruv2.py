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

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv2(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ruv2").shape[0]
    1000
    """
    return fit("ruv2", **locals())
