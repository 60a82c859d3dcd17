from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from anndata import AnnData

from ruv_sc._core.ruvb.diagnostics import ERROR_LIMIT, R_HAT_LIMIT, fault
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERDICTS = {
    "disagreement": "Not converged: the chains disagree",
    "error": "Not converged: raise n_draws",
    "short": "Too short to tell: raise n_draws",
    None: "Converged",
}


@documented(**_style.ARGUMENTS | {"adata": "The data that :func:`ruv_sc.tl.ruvb` wrote to."})
def convergence(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Has RUVB converged? Each gene's Monte Carlo error against its R-hat; nearly all belong inside the dashed lines.

    The title gives the verdict, by the rule of the :class:`~ruv_sc.ConvergenceWarning`: R-hat is at most 1.05 for 99%
    of the genes, and the error is at most 0.05 posterior SD for 95% of them.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruvb(adata, "~ group")
    >>> ax = ruv_sc.pl.convergence(adata)
    """
    tests = choose_tests(adata, key, group, contrast)
    if "rhat" not in tests[0].result.arrays:
        raise InputError(
            f"The result {tests[0].key!r} comes from {tests[0].result.params['method']}, which runs no chains, so "
            "there is no convergence to check. Give the key of a result of tl.ruvb."
        )
    axes = _style.make_axes(len(tests), ax, size=(4.4, 3.6))
    for panel, test in zip(axes, tests, strict=True):
        if test.tested.any():
            _draw(panel, test)
        else:
            _style.show_missing(panel, test)
    return _style.returned(axes)


def _draw(ax: "Axes", test: Test) -> None:
    error, r_hat = test["ess"][test.tested] ** -0.5, test["rhat"][test.tested]
    n_draws = int(test.result.diagnostics["n_draws"][test.column])
    outside = (error > ERROR_LIMIT) | (r_hat > R_HAT_LIMIT)
    _style.scatter(ax, error[~outside], r_hat[~outside], _style.BLUE)
    _style.scatter(ax, error[outside], r_hat[outside], _style.RED)
    top = max(r_hat.max(), R_HAT_LIMIT) - 1
    line = [0, ERROR_LIMIT, ERROR_LIMIT], [R_HAT_LIMIT, R_HAT_LIMIT, 1 - top]
    ax.plot(*line, color=_style.DARK, linestyle="--", linewidth=1)
    ax.set(xlabel="Monte Carlo error, in posterior SDs", ylabel="R-hat")
    ax.set(xlim=(0, 1.1 * max(error.max(), ERROR_LIMIT)), ylim=(1 - 0.04 * top, 1 + 1.1 * top))
    verdict = _VERDICTS[fault(r_hat, test["ess"][test.tested], test.result.params.get("n_draws"))]
    run = f"{test.result.params['n_chains']} × {n_draws:,} draws; {outside.sum():,} of {len(error):,} genes outside"
    _style.title_test(ax, test, verdict, run)
