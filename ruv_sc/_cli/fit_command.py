"""`ruv-sc fit`: check the outputs, read, fit, write."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import ruv_sc
from ruv_sc._arguments import check_number
from ruv_sc._cli import loading
from ruv_sc._cli.messages import say
from ruv_sc._cli.output import STANDARD_OUTPUT, separator, write_h5ad, write_table
from ruv_sc._cli.parser import FIT_OPTIONS, FLAGS, PLOTS
from ruv_sc._errors import InputError, warn
from ruv_sc._locale import user_path
from ruv_sc._methods import METHODS
from ruv_sc._notices import app as notices
from ruv_sc._results import storage
from ruv_sc._run import parameters_of
from ruv_sc._runtime.workers import bars
from ruv_sc._runtime.writing import check_outputs, file_set

_FDR = 0.05
# An option on the left has no effect without the one on the right.
_NEEDS = {"min_cells": "pseudobulk", "min_count": "filter_expressed", "column": "controls", "organism": "controls"}


def execute(arguments: Namespace) -> None:
    tell: Callable[[str], None] = (lambda _: None) if arguments.quiet else say
    method, options = arguments.method, _fit_options(arguments)
    _check_group_options(arguments)
    out, plots = user_path(arguments.out), _plot_paths(arguments)
    h5ad = None if arguments.h5ad is None else user_path(arguments.h5ad)
    differences = None if arguments.differences is None else user_path(arguments.differences)
    _check_outputs(out, h5ad, differences, plots, arguments)
    min_log_fc = check_number("min_log_fc", arguments.min_log_fc or 0, closed=True)
    across = {"sample": arguments.specimen, "n_jobs": arguments.n_jobs}

    with bars(shown=not arguments.quiet), loading.load(arguments) as adata:
        tell(f"read {adata.n_obs:,} {'cells' if arguments.pseudobulk else 'samples'} × {adata.n_vars:,} genes")
        adata = _prepared(adata, arguments, options, tell)
        tell(f"fitting {method}")
        getattr(ruv_sc.tl, method)(adata, arguments.design, **options)
        if arguments.shrink_across:
            ruv_sc.tl.shrink(adata, method, across="groups", **across)
        elif arguments.shrink:
            ruv_sc.tl.shrink(adata, method)
        table = ruv_sc.get.results(adata, method, min_log_fc=min_log_fc)

        with file_set() as files:
            for path, figure in _figures(adata, method, plots):
                files.add(path, partial(figure.savefig, dpi=150, bbox_inches="tight"))
            if differences is not None:
                found = ruv_sc.get.group_differences(adata, method, groups=arguments.between, **across)
                files.add(differences, partial(write_table, found))
            if h5ad is not None:
                files.add(h5ad, partial(write_h5ad, adata))
            if out == STANDARD_OUTPUT:
                write_table(table, out)
            else:
                files.add(out, partial(write_table, table))
    for line in _summary(table, adata.uns[method]["tests"]):
        tell(line)
    named = (arguments.out, arguments.differences, arguments.h5ad, arguments.plots)
    if written := [name for name in named if name not in (None, "-")]:
        tell(f"wrote {', '.join(written)}")


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of the method."""
    options = loading.given(arguments, FIT_OPTIONS)
    if "term" in options:
        options["term"], *others = dict.fromkeys(options["term"])
        if others:
            raise InputError("ruv-sc fit tests one --term.", "Give it once, or use ruv-sc run, which tests several.")
    if "moderate" in options:
        options["moderate"] = {"yes": True, "no": False}.get(options["moderate"], options["moderate"])
    if "hyperparameters" in options:
        options["hyperparameters"] = loading.named_numbers(options["hyperparameters"], "--hyperparameter")
    options |= loading.contrasts(arguments)
    for name, needed in _NEEDS.items():
        if getattr(arguments, name) is not None and not getattr(arguments, needed):
            flag = "--" + needed.replace("_", "-")
            raise InputError(f"{FLAGS[name]} applies only with {flag}. Add that, or leave it out.")
    if arguments.filter_expressed and "mask_var" in options:
        raise InputError("--filter-expressed and --mask-var both choose the genes to fit. Give one of them.")
    for name in options:
        if name not in parameters_of(arguments.method):
            takers = ", ".join(method for method in METHODS if name in parameters_of(method))
            raise InputError(f"{FLAGS[name]} does not apply to {arguments.method}, only to {takers}. Leave it out.")
    return options


def _check_group_options(arguments: Namespace) -> None:
    together = {"--shrink-across": arguments.shrink_across, "--differences": arguments.differences}
    for flag, value in together.items():
        if value is not None and arguments.groupby is None:
            raise InputError(f"{flag} compares groups, so it needs --groupby. Add that, or leave it out.")
    if arguments.between is not None and arguments.differences is None:
        raise InputError("--between applies only with --differences. Add that, or leave it out.")
    if arguments.between is not None and len(set(arguments.between)) < 2:
        raise InputError("--between needs two or more different groups.")
    if arguments.specimen is not None and all(value is None for value in together.values()):
        raise InputError("--specimen applies only with --shrink-across or --differences. Add one, or leave it out.")


def _plot_paths(arguments: Namespace) -> dict[str, Path]:
    """Return each plot's file. The method is in its name, so that several fits can share a folder."""
    if arguments.plots is None:
        return {}
    names = (*PLOTS, "effects") if arguments.shrink_across or arguments.differences else PLOTS
    return {name: user_path(arguments.plots) / f"{arguments.method}_{name}.{arguments.plot_format}" for name in names}


def _check_outputs(
    out: Path, h5ad: Path | None, differences: Path | None, plots: dict[str, Path], arguments: Namespace
) -> None:
    single = {"--out": None if out == STANDARD_OUTPUT else out, "--h5ad": h5ad, "--differences": differences}
    outputs = {flag: [path] for flag, path in single.items() if path is not None}
    check_outputs(outputs | {"--plots": list(plots.values())}, loading.input_paths(arguments))
    separator(out)
    if differences == STANDARD_OUTPUT:
        raise InputError("--differences needs the name of a file, such as differences.tsv.")
    if differences is not None:
        separator(differences)
    if h5ad is not None and h5ad.suffix.lower() != ".h5ad":
        raise InputError(f"--h5ad {h5ad} is not the name of an .h5ad file. End it in .h5ad.")


def _prepared(adata: AnnData, arguments: Namespace, options: dict[str, Any], tell: Callable[[str], None]) -> AnnData:
    """Return the data to fit, and bring `options` up to date with it."""
    if arguments.pseudobulk:
        summing = loading.given(arguments, ("groupby", "min_cells", "layer"))
        adata = ruv_sc.pp.pseudobulk(adata, sample=arguments.pseudobulk, **summing)
        options.pop("layer", None)
        tell(f"summed the cells into {adata.n_obs:,} samples")
    if arguments.filter_expressed:
        shared = {name: options[name] for name in ("term", "groupby", "layer", "transform") if name in options}
        ruv_sc.pp.filter_expressed(adata, arguments.design, **shared, **loading.given(arguments, ("min_count",)))
        options["mask_var"] = "expressed"
        tell(f"{adata.var['expressed'].sum():,} genes have enough counts")
    if arguments.controls is not None:
        options["controls"] = loading.flag_controls(adata, arguments, options)
    elif "control" not in adata.var and not METHODS[arguments.method].controls_optional:
        raise InputError(
            f"{arguments.method} needs negative control genes. Give --controls with a file of gene names, "
            "housekeeping, ercc or a column of .var; or use --method ruv_adaptive, which can do without."
        )
    return adata


def _summary(table: pd.DataFrame, tests: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each test."""
    for test, p in zip(tests.itertuples(), table["adj_p_value"].to_numpy().reshape(len(tests), -1), strict=True):
        label = f"{test.group}, {test.contrast}" if test.group else test.contrast
        if test.status != "ok":
            yield f"{label}: not tested"
            continue
        yield (
            f"{label}: {(p < _FDR).sum():,} of {np.isfinite(p).sum():,} genes at FDR {_FDR:.0%} "
            f"(samples: {test.n_samples:,}, controls: {test.n_controls:,}, factors: {test.n_factors})"
        )


def _figures(adata: AnnData, key: str, paths: dict[str, Path]) -> Iterator[tuple[Path, Any]]:
    """Yield each plot that applies, with its file. One that cannot be drawn must not cost the user the fit."""
    if not paths:
        return
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    result = storage.read(adata, key)
    has_factors = result.factors is not None and result.tests["n_factors"].any()
    applies = {"factors": has_factors, "rle": has_factors}
    applies |= {"controls": result.tests["n_controls"].any(), "convergence": "rhat" in result.arrays}
    for name, path in paths.items():
        if not applies.get(name, True):
            continue
        try:
            figure = np.ravel(getattr(ruv_sc.pl, name)(adata, key))[0].figure
        except InputError as error:
            warn(notices.plot_left_out(name, error.cause.command, error.advice.command))
            continue
        yield path, figure
        pyplot.close(figure)
