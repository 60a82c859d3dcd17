"""`ruv-sc fit`: check the outputs, read, fit, write."""

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import ruv_sc
from ruv_sc._cli import groups, inputs
from ruv_sc._cli.messages import say
from ruv_sc._cli.output import STANDARD_OUTPUT, separator, write_h5ad, write_table
from ruv_sc._cli.parser import FIT_OPTIONS, FLAGS
from ruv_sc._cli.plots import draw_plots, plot_paths
from ruv_sc._errors import InputError
from ruv_sc._locale import user_path
from ruv_sc._methods import METHODS
from ruv_sc._runtime.workers import bars
from ruv_sc._runtime.writing import atomic, check_outputs

_FDR = 0.05
_NEEDS = {"min_cells": "pseudobulk", "min_count": "filter_expressed", "column": "controls", "organism": "controls"}


def run(arguments: Namespace) -> None:
    tell: Callable[[str], None] = (lambda _: None) if arguments.quiet else say
    method = arguments.method
    options = _fit_options(arguments)
    groups.check(arguments)
    out = user_path(arguments.out)
    h5ad = None if arguments.h5ad is None else user_path(arguments.h5ad)
    differences = None if arguments.differences is None else user_path(arguments.differences)
    plots = plot_paths(arguments)
    _check_outputs(out, h5ad, differences, plots, arguments)

    with bars(shown=not arguments.quiet), inputs.load(arguments) as adata:
        tell(f"read {adata.n_obs:,} {'cells' if arguments.pseudobulk else 'samples'} × {adata.n_vars:,} genes")
        adata = _prepared(adata, arguments, options, tell)
        tell(f"fitting {method}")
        getattr(ruv_sc.tl, method)(adata, arguments.design, **options)
        groups.shrink(adata, method, arguments)
        table = ruv_sc.get.results(adata, method)

        images = draw_plots(adata, method, plots)
        # No file takes its place until all of them are written.
        with ExitStack() as stack:
            for path, image in images.items():
                stack.enter_context(atomic(path)).write_bytes(image)
            if differences is not None:
                write_table(groups.differences(adata, method, arguments), stack.enter_context(atomic(differences)))
            if h5ad is not None:
                write_h5ad(adata, stack.enter_context(atomic(h5ad)))
            write_table(table, out)
    for line in _summary(table, adata.uns[method]["tests"]):
        tell(line)
    named = (arguments.out, arguments.differences, arguments.h5ad, arguments.plots)
    if written := [name for name in named if name not in (None, "-")]:
        tell(f"wrote {', '.join(written)}")


def _takes(method: str, name: str) -> bool:
    return name in inspect.signature(getattr(ruv_sc.tl, method)).parameters


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments of the method."""
    options = inputs.given(arguments, FIT_OPTIONS)
    if "moderate" in options:
        options["moderate"] = {"yes": True, "no": False}.get(options["moderate"], options["moderate"])
    if "hyperparameters" in options:
        options["hyperparameters"] = inputs.named_numbers(options["hyperparameters"], "--hyperparameter")
    options |= inputs.contrasts(arguments)
    for name, needed in _NEEDS.items():
        if getattr(arguments, name) is not None and not getattr(arguments, needed):
            raise InputError(
                f"{FLAGS[name]} applies only with --{needed.replace('_', '-')}. Add that, or leave it out."
            )
    if arguments.filter_expressed and "mask_var" in options:
        raise InputError("--filter-expressed and --mask-var both choose the genes to fit. Give one of them.")
    if name := next((name for name in options if not _takes(arguments.method, name)), ""):
        others = ", ".join(method for method in METHODS if _takes(method, name))
        raise InputError(f"{FLAGS[name]} does not apply to {arguments.method}, only to {others}. Leave it out.")
    return options


def _check_outputs(
    out: Path, h5ad: Path | None, differences: Path | None, plots: dict[str, Path], arguments: Namespace
) -> None:
    outputs = {
        "--out": [] if out == STANDARD_OUTPUT else [out],
        "--h5ad": [] if h5ad is None else [h5ad],
        "--differences": [] if differences is None else [differences],
        "--plots": list(plots.values()),
    }
    check_outputs(outputs, inputs.input_paths(arguments))
    separator(out)
    if differences == STANDARD_OUTPUT:
        raise InputError("--differences needs the name of a file, such as differences.tsv.")
    if differences is not None:
        separator(differences)
    if h5ad is not None and h5ad.suffix.lower() != ".h5ad":
        raise InputError(f"--h5ad {h5ad} is not the name of an .h5ad file. End it in .h5ad.")


def _prepared(adata: AnnData, arguments: Namespace, options: dict[str, Any], tell: Callable[[str], None]) -> AnnData:
    """The data to fit. `options` is brought up to date with it."""
    if arguments.pseudobulk:
        adata = ruv_sc.pp.pseudobulk(
            adata, sample=arguments.pseudobulk, **inputs.given(arguments, ("groupby", "min_cells", "layer"))
        )
        options.pop("layer", None)
        tell(f"summed the cells into {adata.n_obs:,} samples")
    if arguments.filter_expressed:
        shared = {name: options[name] for name in ("term", "groupby", "layer") if name in options}
        ruv_sc.pp.filter_expressed(adata, arguments.design, **shared, **inputs.given(arguments, ("min_count",)))
        options["mask_var"] = "expressed"
        tell(f"{adata.var['expressed'].sum():,} genes have enough counts")
    if arguments.controls is not None:
        options["controls"] = inputs.flag_controls(adata, arguments, options)
    elif "control" not in adata.var and not METHODS[arguments.method].controls_optional:
        raise InputError(
            f"{arguments.method} needs negative control genes. Give --controls with a file of gene names, "
            "housekeeping, ercc or a column of .var; or use --method ruv_adaptive, which can do without."
        )
    return adata


def _summary(table: pd.DataFrame, tests: pd.DataFrame) -> Iterator[str]:
    """A line for each test."""
    for test, p in zip(tests.itertuples(), table["adj_p_value"].to_numpy().reshape(len(tests), -1), strict=True):
        label = f"{test.group}, {test.contrast}" if test.group else test.contrast
        if test.status != "ok":
            yield f"{label}: not tested"
            continue
        yield (
            f"{label}: {(p < _FDR).sum():,} of {np.isfinite(p).sum():,} genes at FDR {_FDR:.0%} "
            f"(samples: {test.n_samples:,}, controls: {test.n_controls:,}, factors: {test.n_factors})"
        )
