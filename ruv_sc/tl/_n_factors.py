"""Estimate the number of factors, and see how much it matters."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import Seed, check_choice, check_count, check_number
from ruv_sc._core.inference.p_values import significance
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_masks import Controls, Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, hold_warnings, warn, warn_by_class
from ruv_sc._fitting import steps
from ruv_sc._fitting.driver import Driver, Fit
from ruv_sc._inputs.options import Analysis, Options
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._inputs.scales import Transform
from ruv_sc._methods import METHODS, Method
from ruv_sc._notices import fit as notices
from ruv_sc._runtime.workers import one_blas_thread, progress, waiting

MOST_STEPS = 200
_DEFAULT_STEPS = 11
_FIGURES = ("n_significant", "n_shared", "correlation", "median_se", "null_share")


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
    shared = {name: value for name, value in locals().items() if name not in ("adata", "design", "method")}
    options = Options.checked(n_factors=check_choice("method", method, ("parallel", "bcv")), controls=None, **shared)
    with one_blas_thread, waiting("n_factors"):
        driver, ols = Driver(adata, design), METHODS["ols"]
        inputs = driver.inputs(ols, options)
        return steps.estimate_q(driver.problem(ols, options, inputs, inputs.groups[0]).data, options)


@documented(
    method="""``"ruvb"``, ``"ruv2"``, ``"ruv3"``, ``"ruv4"``, ``"cate"``, ``"ruvrinv"``, ``"ruv_star"`` or ``"ruvfun"``.
    Arguments that only one method has stay at their defaults.""",
    n_factors="""The numbers of factors to try, at most 200. By default about 11 numbers, from 0 to twice the choice of
    parallel analysis or to 10, as far as the samples and controls allow.""",
    fdr="Genes whose adjusted p-value is below this are discoveries.",
    groupby="A column of ``.obs``, such as the cell type. Each of its values gets its own rows.",
)
def sweep_factors(
    adata: AnnData,
    design: Formula,
    *,
    method: str = "ruvb",
    n_factors: int | Iterable[int] | None = None,
    fdr: float = 0.05,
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
    factor_analysis: Analysis = "svd",
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """How much does the number of factors matter? Fit each number in turn, and store nothing.

    {parameters}

    Returns
    -------
    One row for each number of factors, in rising order, for :func:`ruv_sc.pl.factor_sweep`. The figures are over all
    contrasts together, and over the genes that are not controls.

    ``n_factors``, ``is_default``
        The number, and whether a fit without ``n_factors`` would use it.
    ``n_significant``, ``n_shared``
        The discoveries, and how many of them the row before has too, with the same sign.
    ``correlation``
        Of the log fold changes with those of the row before.
    ``median_se``
        The median standard error. It falls while factors remove noise, and rises once they only cost precision.
    ``null_share``
        Twice the share of p-values above 0.5: an estimate of the share of genes without an effect.
    ``method``, ``fdr``, ``status`` and, under ``groupby``, ``group``
        ``status`` is ``"ok"`` or says why the row is NaN.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.tl.sweep_factors(adata, "~ group", method="ruv4", n_factors=range(6))
    >>> table["n_factors"].tolist()
    [0, 1, 2, 3, 4, 5]
    """
    own = ("adata", "design", "method", "n_factors", "fdr", "own")
    options = Options.checked(**{name: value for name, value in locals().items() if name not in own})
    chosen = METHODS[check_choice("method", method, [name for name, known in METHODS.items() if known.takes_q])]
    chosen.check(options)
    if method in ("ruvb", "ruv_star") and factor_analysis != "svd":
        raise InputError(f"{method} has no factor_analysis. Leave it out, or choose another method.")
    numbers, fdr = _numbers(n_factors), check_number("fdr", fdr, 0, 1)
    with one_blas_thread, waiting("sweep_factors"):
        driver = Driver(adata, design)
        inputs = driver.inputs(chosen, options)
        rows = [row for group in inputs.groups for row in _sweep(driver, chosen, inputs, group, options, numbers, fdr)]
    table = pd.DataFrame(rows, columns=["n_factors", "is_default", *_FIGURES, "status", "group"])
    if (failed := table["status"] != "ok").all():
        raise InputError(f"Nothing could be fitted. {table['status'].iloc[0]}")
    if failed.any():
        groups = [] if groupby is None else table["group"][failed].unique().tolist()
        warn(notices.sweep_incomplete(int(failed.sum()), len(table), groups))
    table = table.assign(method=method, fdr=fdr)
    return table if groupby is not None else table.drop(columns="group")


def _numbers(n_factors: Any) -> list[int] | None:
    if n_factors is None:
        return None
    several = isinstance(n_factors, Iterable) and not isinstance(n_factors, str)
    given = [q for q, _ in zip(n_factors, range(MOST_STEPS + 1), strict=False)] if several else [n_factors]
    if not 0 < len(given) <= MOST_STEPS:
        raise InputError(f"n_factors must hold from 1 to {MOST_STEPS} numbers, as range(6) does.")
    return sorted({check_count("Each of n_factors", q) for q in given})


def _sweep(
    driver: Driver, method: Method, inputs: Inputs, group: Group, options: Options, qs: list[int] | None, fdr: float
) -> list[dict[str, Any]]:
    """Return one group's rows, for these numbers of factors."""
    try:
        with hold_warnings() as held:
            problem = driver.problem(method, options, inputs, group)
    except InputError as error:
        if group.label is None:
            raise
        failure = {"is_default": False, "status": f"group not fitted: {error}", "group": group.label}
        return [failure | {"n_factors": q} for q in qs or [0]]
    data = problem.data
    most = steps.largest_q(data)
    default = min(steps.estimate_q(data, options), most)
    if qs is None:
        spread = np.linspace(0, min(max(10, 2 * default), most), _DEFAULT_STEPS).round().astype(int)
        qs = sorted({*spread.tolist(), default})
    elif group.label is None:  # refuse at once
        steps.choose_q(data, replace(options, n_factors=qs[-1]))
    with hold_warnings() as checks:
        driver.check_replication(problem)
        driver.check_controls(problem, default)
    notes, rows, previous = held + checks, [], None
    with progress(len(qs), f"{method.name} at each number of factors") as done:
        for q in qs:
            with hold_warnings() as held:
                try:
                    fit = driver.effects(method, replace(options, n_factors=q), problem)
                    figures, previous = _figures(fit, options.level, fdr, previous)
                except InputError as error:
                    figures = {"status": str(error)}
            notes += [warning.prefixed(f"With {q} factors:") for warning in held]
            rows.append({"n_factors": q, "is_default": q == default, "status": "ok", "group": group.label} | figures)
            done(1)
    warn_by_class("" if group.label is None else f"In {group.label!r}:", notes)
    return rows


def _figures(
    fit: Fit, level: float, fdr: float, previous: tuple[Floats, Floats] | None
) -> tuple[dict[str, Any], tuple[Floats, Floats]]:
    """Return a row's figures and, for the next row, the effects and the signs of the discoveries."""
    effects, tested = fit.effects, significance(fit.effects, fit.problem.data.control, level)
    ok = ~np.isnan(tested.adj_p_value)
    if not ok.any():
        raise InputError("No gene has any residual variance left.")
    coef, signs = np.where(ok, effects.coef, np.nan), np.where(tested.adj_p_value < fdr, np.sign(effects.coef), 0)
    figures = {
        "n_significant": int(np.count_nonzero(signs)),
        "median_se": float(np.median(effects.se[ok])),
        "null_share": min(2 * float((tested.p_value[ok] > 0.5).mean()), 1),
    }
    if previous is not None:
        figures["n_shared"] = int((signs * previous[1] > 0).sum())
        if (both := ok & ~np.isnan(previous[0])).sum() > 2 and np.ptp(coef[both]) * np.ptp(previous[0][both]) > 0:
            figures["correlation"] = float(np.corrcoef(coef[both], previous[0][both])[0, 1])
    return figures, (coef, signs)
