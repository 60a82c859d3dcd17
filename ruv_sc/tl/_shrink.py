from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from ruv_sc._arguments import check_choice, check_jobs
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import fit as notices
from ruv_sc._results import storage
from ruv_sc._results.across_groups import each_alone, shared


def shrink(
    adata: AnnData,
    key: str | None = None,
    *,
    likelihood: Literal["t", "normal"] = "t",
    across: Literal["groups"] | None = None,
    sample: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Adaptive shrinkage (Stephens 2017): pull each effect towards zero by as much as its test's other genes suggest.

    The prior is a point mass at zero and a scale mixture of normals. It is fitted for each test to all genes that
    have an estimate, so call this before you subset the genes.

    Parameters
    ----------
    adata
        The data that a fitting function wrote to.
    key
        The result's ``key_added``. It may be left out when there is only one.
    likelihood
        ``"t"`` uses each gene's degrees of freedom. ``"normal"`` ignores them, and is too bold with few samples.
    across
        ``"groups"`` shrinks the groups of a result that was fitted with ``groupby`` together (Urbut et al. 2019): it
        learns which groups share effects, and pulls each estimate towards those of the groups that it shares with.
        It reads the counts again, to allow for donors that the groups have in common. See :doc:`/single-cell`.
    sample
        With ``across``: the columns of ``.obs`` that say which rows of different groups come from one specimen, if
        they are not found.
    n_jobs
        The number of threads. By default, all cores.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    The copy if ``copy=True``, else ``None``. :func:`ruv_sc.get.results` gains ``log_fc_shrunk``, ``se_shrunk``,
    ``lfsr_shrunk`` and ``s_value``, from these keys:

    ``varm[f"{key}_shrunk"]``, ``varm[f"{key}_shrunkse"]``, ``varm[f"{key}_shrunklfsr"]``, ``varm[f"{key}_svalue"]``
        Genes × tests.
    ``uns[key]["diagnostics"]["null_share"]``
        Each test's estimated share of genes without an effect.
    ``uns[key]["params"]["shrink_across"]``, ``uns[key]["params"]["shrink_sample"]``
        With ``across``: its value, and the columns by which the groups' rows were matched.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.tl.shrink(adata)
    >>> table = ruv_sc.get.results(adata)
    >>> bool((table["log_fc_shrunk"].abs() <= table["log_fc"].abs()).all())
    True
    """
    check_choice("likelihood", likelihood, ("t", "normal"))
    if check_choice("across", across, (None, "groups")) is None and sample is not None:
        raise InputError("sample applies only with across='groups'.", "Add that, or leave it out.")
    storage.check_writable(adata, copy)
    key, threads = storage.find_key(adata, key), check_jobs(n_jobs)
    result = storage.read(adata, key)
    if "prior" in result.params:
        warn(notices.prior_twice(key))
    result = shared(adata, result, likelihood, sample, threads) if across else each_alone(result, likelihood, threads)
    adata = storage.writable(adata, copy)
    storage.write(adata, key, result)
    return adata if copy else None
