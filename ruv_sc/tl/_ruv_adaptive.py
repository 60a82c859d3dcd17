from anndata import AnnData

from ruv_sc._arguments import Seed
from ruv_sc._core.stages import Effect
from ruv_sc._data.gene_masks import Controls, Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.scales import Transform


@documented()
def ruv_adaptive(
    adata: AnnData,
    design: Formula,
    *,
    controls: Controls = "control",
    effect: Effect = "total",
    trust_controls: bool = False,
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
    mask_var: Genes = None,
    groupby: str | None = None,
    borrow: bool = False,
    weights: str | None = None,
    level: float = 0.95,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Intervals that are calibrated on each data set, with no number of factors to choose.

    It regresses on all directions of the residuals across all genes, and lets the controls overrule that fit. By
    default it keeps a broad difference between the groups that is beyond chance. The method is this package's own
    and has not been peer reviewed; :doc:`/mathematics` gives its assumptions and equations.

    {parameters}

    {returns}
    {factors}

    {example}
    """
    return fit("ruv_adaptive", **locals())
