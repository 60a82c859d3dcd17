"""`ruv-sc run`: the whole analysis, into one folder."""

import io
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

import ruv_sc
from ruv_sc._arguments import check_number
from ruv_sc._cli import loading, workbook
from ruv_sc._cli.messages import say
from ruv_sc._cli.output import write_h5ad, write_table
from ruv_sc._cli.parser import READ_OPTIONS, RUN_OPTIONS
from ruv_sc._data.gene_names import gene_labels
from ruv_sc._errors import InputError
from ruv_sc._locale import from_system, user_path
from ruv_sc._results import storage
from ruv_sc._run.memory import to_be_saved
from ruv_sc._run.transcript import findings
from ruv_sc._runtime.workers import bars
from ruv_sc._runtime.writing import FileSet, check_outputs, file_set
from ruv_sc.io._formats import holds_anndata
from ruv_sc.io._gene_list import read_gene_list

_FILES = ("results.tsv", "results.h5ad", "report.html")
_WORKBOOK, _GENE_SETS = "results.xlsx", "gene_sets.tsv"


def execute(arguments: Namespace) -> None:
    folder, options = user_path(arguments.out), _options(arguments)
    if arguments.out == "-" or folder.is_file() or folder.suffix.lower() in (".tsv", ".csv", ".gz", ".html", ".h5ad"):
        raise InputError(f"--out {arguments.out} must name a folder, for {', '.join(_FILES)}.")
    paths = [
        folder / name for name in (*_FILES, *[_WORKBOOK] * arguments.xlsx, *[_GENE_SETS] * bool(arguments.gene_sets))
    ]
    check_outputs({"--out": paths}, loading.input_paths(arguments))
    threshold = loading.given(arguments, ("min_log_fc",))
    min_log_fc = check_number("min_log_fc", threshold.get("min_log_fc", 0), closed=True)

    with bars(shown=not arguments.quiet):
        with loading.load(arguments) as adata, redirect_stdout(io.StringIO()), to_be_saved():
            out = ruv_sc.run(adata, arguments.design, controls=_controls(adata, arguments), **options)
        del adata
        with file_set() as files:
            files.add(folder / "report.html", partial(ruv_sc.report, out, **threshold))
            _add_tables(files, folder, out, threshold, arguments.xlsx)
            files.add(folder / "results.h5ad", partial(write_h5ad, out))  # last, since it may rename columns
    if not arguments.quiet:
        record = out.uns["de"]["params"]["run"]
        first_call, *calls = record["calls"]
        calls += [f"table = ruv_sc.get.results(out, 'de', min_log_fc={min_log_fc})"] * bool(min_log_fc)
        for line in (" ".join(record["choices"]), *findings(out, min_log_fc), f"{_reading(arguments)}; {first_call}"):
            say(line)
        for line in (*calls, f"wrote {', '.join(map(str, files.written))}"):
            say(line)


def _add_tables(files: FileSet, folder: Path, out: AnnData, threshold: dict[str, Any], xlsx: bool) -> None:
    """Add the tables, and take away those of an earlier run that this one does not replace."""
    table = ruv_sc.get.results(out, "de", **threshold)
    files.add(folder / "results.tsv", partial(write_table, table))
    if (sets := _gene_sets(out)) is not None:
        files.add(folder / _GENE_SETS, partial(write_table, sets))
    elif (folder / _GENE_SETS).is_file() and loading.is_earlier_result(folder / _GENE_SETS):
        files.remove(folder / _GENE_SETS)
    if xlsx:
        files.add(folder / _WORKBOOK, partial(workbook.write_workbook, workbook.sheets(out, table, sets)))
    elif workbook.is_as_written(folder / _WORKBOOK):
        files.remove(folder / _WORKBOOK)


def _gene_sets(out: AnnData) -> pd.DataFrame | None:
    """Return the stored tests of gene sets as `get.gene_sets` lays them out, or None if there are none."""
    terms = storage.read_terms(out, "de")
    if not (tables := {own.params["term"]: own.gene_sets for own in terms if own.gene_sets is not None}):
        return None
    table = pd.concat(tables, names=["term"])
    if len(terms) > 1:
        table.insert(1, "term", table.index.get_level_values("term"))
    return table.sort_values("p_value", kind="stable").reset_index(drop=True)


def _options(arguments: Namespace) -> dict[str, Any]:
    options = loading.given(arguments, RUN_OPTIONS) | loading.contrasts(arguments)
    options |= {name: options[name][0] for name in ("term", "reference") if len(options.get(name, ())) == 1}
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
