"""`ruv-sc run`: the whole analysis, into one folder."""

import io
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from typing import Any

from anndata import AnnData

import ruv_sc
from ruv_sc._cli import loading
from ruv_sc._cli.messages import say
from ruv_sc._cli.output import write_h5ad, write_table
from ruv_sc._cli.parser import READ_OPTIONS, RUN_OPTIONS
from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError
from ruv_sc._locale import from_system, user_path
from ruv_sc._runtime.workers import bars
from ruv_sc._runtime.writing import check_outputs, file_set
from ruv_sc.io._formats import holds_anndata
from ruv_sc.io._gene_list import read_gene_list

_FILES = ("results.tsv", "results.h5ad", "report.html")


def execute(arguments: Namespace) -> None:
    folder, options = user_path(arguments.out), _options(arguments)
    if arguments.out == "-" or folder.is_file() or folder.suffix.lower() in (".tsv", ".csv", ".gz", ".html", ".h5ad"):
        raise InputError(f"--out {arguments.out} must name a folder, for {', '.join(_FILES)}.")
    table, h5ad, page = (folder / name for name in _FILES)
    check_outputs({"--out": [table, h5ad, page]}, loading.input_paths(arguments))

    with bars(shown=not arguments.quiet):
        with loading.load(arguments) as adata, redirect_stdout(printed := io.StringIO()):
            out = ruv_sc.run(adata, arguments.design, controls=_controls(adata, arguments), **options)
        with file_set() as files:
            files.add(page, partial(ruv_sc.report, out))
            files.add(table, partial(write_table, ruv_sc.get.results(out, "de")))
            files.add(h5ad, partial(write_h5ad, out))  # last, since it renames columns that cannot be saved
    if not arguments.quiet:
        choices, findings, first_call, *calls = printed.getvalue().splitlines()
        for line in (choices, findings, f"{_reading(arguments)}; {first_call}", *calls):
            say(line.removeprefix("# "))
        say(f"wrote {page}, {table} and {h5ad}")


def _options(arguments: Namespace) -> dict[str, Any]:
    options = loading.given(arguments, RUN_OPTIONS) | loading.contrasts(arguments)
    if options.get("weights") == "none":
        options["weights"] = None
    if arguments.pseudobulk and arguments.no_sum:
        raise InputError("--sample sums rows, and --no-sum does not.", "Give one of them.")
    if arguments.pseudobulk or arguments.no_sum:
        options["sample"] = arguments.pseudobulk or False
    if arguments.borrow is not None:
        options["borrow"] = arguments.borrow == "yes"
    return options


def _controls(adata: AnnData, arguments: Namespace) -> Any:
    if (name := arguments.controls) in (None, "none"):
        return None if name is None else False
    if loading.kind_of_controls(name, [*adata.var, *(() if adata.raw is None else adata.raw.var)]) != "file":
        return from_system(name)
    if arguments.encoding is None:
        return name
    return read_gene_list(name, known=gene_labels(adata.var), encoding=arguments.encoding)  # `run` takes no encoding


def _reading(arguments: Namespace) -> str:
    """Return the call that reads the data, which comes before those of `run`."""
    counts = arguments.counts if len(arguments.counts) > 1 else arguments.counts[0]
    if holds_anndata(path := user_path(arguments.counts[0])):
        return f"adata = anndata.read_{'zarr' if path.is_dir() else 'h5ad'}({counts!r})"
    options = "".join(f", {name}={value!r}" for name, value in loading.given(arguments, READ_OPTIONS).items())
    shown = repr(counts) if len(arguments.counts) <= 3 else "files"
    return f"adata = ruv_sc.io.read_counts({shown}, {arguments.samples!r}{options})"
