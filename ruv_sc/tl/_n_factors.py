from typing import Literal

from anndata import AnnData

from ruv_sc._arguments import Seed, check_choice
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._fitting.driver import Driver
from ruv_sc._fitting.steps import estimate_q
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.scales import Transform
from ruv_sc._methods import METHODS
from ruv_sc._runtime.workers import one_blas_thread, waiting


@documented(
    method="""``"parallel"`` is parallel analysis (Buja & Eyuboglu 1992), as in the paper and in sva's ``num.sv``.
    ``"bcv"`` is bi-cross-validation (Owen & Wang 2016), which is slower and also counts weak factors."""
)
def n_factors(
    adata: AnnData,
    design: Formula,
    method: Literal["parallel", "bcv"] = "parallel",
    *,
    term: str | None = None,
    layer: str | None = None,
    transform: Transform = "log2",
    size_factors: str | None = None,
    offsets: str | None = None,
    mask_var: Genes = None,
    weights: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> int:
    """Estimate how many factors the residuals of the design hold.

    {parameters}

    Returns
    -------
    A number from 0 to 100. It is what a fit with the same arguments uses, unless there are too few controls for it.

    Examples
    --------
    >>> import ruv_sc
    >>> ruv_sc.tl.n_factors(ruv_sc.datasets.simulated(n_samples=40, n_factors=3), "~ group", "bcv")
    3
    """
    options = Options.checked(
        n_factors=check_choice("method", method, ("parallel", "bcv")),
        controls=None,
        term=term,
        layer=layer,
        transform=transform,
        size_factors=size_factors,
        offsets=offsets,
        mask_var=mask_var,
        weights=weights,
        rng=rng,
        n_jobs=n_jobs,
    )
    with one_blas_thread, waiting("n_factors"):
        driver, ols = Driver(adata, design), METHODS["ols"]
        inputs = driver.inputs(ols, options)
        return estimate_q(driver.problem(ols, options, inputs, inputs.groups[0]).data, options)
