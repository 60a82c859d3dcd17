"""A stored result with its shrunken effects added: each test alone, or the groups together."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._core.sharing.mash import shrink_together
from ruv_sc._core.shrinkage import Shrunk, shrink
from ruv_sc._errors import DataWarning, DesignWarning, InputError, Notice, warn
from ruv_sc._fitting.across import Across, SideBySide, check_groups
from ruv_sc._inputs.specimens import SampleColumns
from ruv_sc._runtime.workers import one_blas_thread, progress, waiting
from ruv_sc._storage import Result

# Residual degrees of freedom. In simulations a quarter of the shared calls were wrong with one, an eighth with two.
_LEAST_DF, _ENOUGH_DF = 2, 3


def each_alone(result: Result, likelihood: str) -> Result:
    if cause := result.genes_changed:
        warn(
            f"{cause} The prior is fitted to those alone.",
            DataWarning,
            "Shrink before you subset the genes.",
            notice=Notice("genes-changed"),
        )
    tests, fits = np.flatnonzero(_known(result).any(axis=0)).tolist(), {}
    with one_blas_thread, progress(len(tests), "shrink") as done:
        for test in tests:
            fits[test] = _alone(result, test, likelihood)
            done(1)
    return _with(result, fits, {"shrink_likelihood": likelihood})


def shared(
    adata: AnnData, result: Result, likelihood: str, sample: SampleColumns, n_jobs: int, only: np.ndarray | None = None
) -> Result:
    """With `only`, just the contrasts of those tests."""
    check_groups(result, "Shrinking across groups")
    fits: dict[Any, Shrunk] = {}
    with one_blas_thread, waiting("shrink across groups"):
        across = Across(adata, result, sample, n_jobs)
        for contrast in across.contrasts(normal=likelihood == "normal", only=only):
            if len(contrast.columns) == 1:
                fits[contrast.columns[0]] = _alone(result, contrast.columns[0], likelihood)
            else:
                _check_replicates(contrast)
                fits |= dict(zip(contrast.columns, shrink_together(contrast.errors, n_jobs), strict=True))
    matched = np.array(across.specimens.columns, dtype=object)
    return _with(result, fits, {"shrink_likelihood": likelihood, "shrink_across": "groups", "shrink_sample": matched})


def _check_replicates(contrast: SideBySide) -> None:
    if contrast.residual_df >= _ENOUGH_DF or not contrast.errors.gain.any():
        return
    cause = (
        f"The groups share their donors, and {contrast.name!r} leaves a typical group {contrast.residual_df:g} "
        "residual degree(s) of freedom. With so few, differences between donors pass for shared effects"
    )
    if contrast.residual_df < _LEAST_DF:
        raise InputError(f"{cause}.", "Shrink each group alone, or add donors.")
    warn(
        f"{cause} more often than the s-values say.",
        DesignWarning,
        "Use a stricter s-value, or add donors.",
        notice=Notice("few-df-to-share"),
    )


def _known(result: Result, tests: int | slice = slice(None)) -> np.ndarray:
    return result.arrays["se"][:, tests] > 0


def _alone(result: Result, test: int, likelihood: str) -> Shrunk:
    known = _known(result, test)
    coef, se = (result.arrays[name][known, test] for name in ("coef", "se"))
    return shrink(coef, se, result.student_df(test)[known] if likelihood == "t" else np.full(len(se), np.inf))


def _with(result: Result, fits: dict[Any, Shrunk], params: dict[str, Any]) -> Result:
    """`fits` holds, for each test, the genes that have an estimate."""
    shape = result.arrays["coef"].shape
    shrunk, null_share = np.full((4, *shape), np.nan), np.full(shape[1], np.nan)
    for test, fit in fits.items():
        shrunk[:, _known(result, test), test] = fit.mean, fit.sd, fit.lfsr, fit.s_value
        null_share[test] = fit.null_share
    return replace(
        result,
        arrays={**result.arrays, **dict(zip(("shrunk", "shrunkse", "shrunklfsr", "svalue"), shrunk, strict=True))},
        params={name: value for name, value in result.params.items() if not name.startswith("shrink_")} | params,
        diagnostics=result.diagnostics | {"null_share": null_share},
    )
