from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.scales import Transform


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

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ols(adata, "~ group")
    >>> ruv_sc.get.results(adata, "ols").shape[0]
    1000
    """
    return fit("ols", **locals())
