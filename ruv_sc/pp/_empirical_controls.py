"""Controls chosen by a first pass over the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import check_count
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._fitting.driver import Driver
from ruv_sc._fitting.whole_call import fit_groups
from ruv_sc._inputs.options import Options
from ruv_sc._methods import METHODS
from ruv_sc._notices import tools as notices
from ruv_sc._runtime.workers import one_blas_thread, waiting

_MOST_EMPIRICAL = 1000
_LEAST_P_VALUE = 0.1  # of a control, after Bonferroni's correction over its tests


def empirical(adata: AnnData, n_controls: int | None, first_pass: dict[str, Any]) -> np.ndarray:
    """Return the mask of the best expressed genes without an effect. `first_pass` holds the arguments of the fit."""
    if first_pass["design"] is None:
        raise InputError("Empirical controls come from a first fit. Give its design, such as design='~ condition'.")
    n_controls = None if n_controls is None else check_count("n_controls", n_controls, 1)
    driver = Driver(adata, first_pass["design"])
    arguments = {name: value for name, value in first_pass.items() if name != "design"}
    options = Options.checked(**arguments, controls=None, n_jobs=None)

    # The warnings would be about the stand-ins, and the real fit repeats the others.
    with one_blas_thread, waiting("empirical controls"), hold_warnings():
        first = _arrays(driver, "ols", options)
        fitted = np.isfinite(first["pvalue"]).any(axis=1)
        level = np.where(fitted, np.nansum(first["mean"], axis=1), -np.inf)
        # Least squares alone would pick the genes that the unwanted factors spare, which are the worst controls.
        stand_ins = replace(options, controls=level > np.median(level[fitted]))
        p_values = _arrays(driver, "ruv4", stand_ins)["pvalue"].T
    tests = np.isfinite(p_values).sum(axis=0)
    unaffected = np.flatnonzero((tests > 0) & (np.fmin.reduce(p_values) * tests > _LEAST_P_VALUE))
    if not len(unaffected):
        raise InputError("Every gene shows an effect in the first pass, so none can be a control. Use known controls.")
    most = n_controls or min(-(-int(fitted.sum()) // 4), _MOST_EMPIRICAL)
    chosen = unaffected[np.argsort(-level[unaffected], kind="stable")][:most]
    warn(notices.empirical_controls(len(chosen)))
    return np.isin(np.arange(adata.n_vars), chosen)


def _arrays(driver: Driver, method: str, options: Options) -> dict[str, np.ndarray]:
    [(gatherer, _)] = fit_groups(driver, METHODS[method], [options])
    return gatherer.arrays
