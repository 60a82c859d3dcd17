"""Turn what the user has into a new AnnData of samples, with the measurements in `.X` and controls flagged."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from anndata import AnnData

import ruv_sc
from ruv_sc._arguments import loaded, on_disk
from ruv_sc._core.adaptive.across_genes import LEAST_GENES
from ruv_sc._data import counts
from ruv_sc._data.gene_masks import gene_mask
from ruv_sc._data.gene_names import ensembl_symbols, gene_labels
from ruv_sc._data.matrix import is_raw, stored
from ruv_sc._errors import InputError, Wording, preview, warn, wording
from ruv_sc._inputs.scales import Scale
from ruv_sc._methods import METHODS
from ruv_sc._notices import app as notices
from ruv_sc._run.find_counts import Candidate, are_cells, may_be_cells
from ruv_sc._run.transcript import Transcript, Variable
from ruv_sc.pp._flag_controls import NAMED_CONTROLS

CONTROL = "control"
_MIN_CELLS = 5


def to_samples(
    adata: AnnData,
    found: Candidate,
    sample: str | Sequence[str] | Literal[False] | None,
    groupby: str | None,
    min_cells: int | None,
    offsets: str | None,
    holds_counts: bool,
    log: Transcript,
) -> AnnData:
    """Return the samples: the sums of the rows that `sample` joins, or else a copy of the rows."""
    if sample is None and are_cells(adata, found, groupby):
        labels = [name for name, values in loaded(adata.obs).items() if values.dtype.kind in "OT" and name != groupby]
        columns = f"There are {preview(labels, 8) or 'none yet'}. If each row is a sample of its own,"
        example = Wording("sample=['donor', 'condition'].", "--sample donor --sample condition.")
        unsummed = Wording("pass sample=False.", "add --no-sum.")
        raise InputError(
            f"The {adata.n_obs:,} rows look like cells. Cells of one sample are not replicates, and testing them "
            "gives false discoveries.",
            wording("Name the columns that tell the samples apart, as in", example, columns, unsummed, between=" "),
        )
    if sample is None or sample is False or (min_cells is None and _summed_already(adata, found, sample, groupby)):
        if min_cells is not None:
            raise InputError("min_cells applies only when cells are summed.", "Give sample= too, or leave it out.")
        what = "counts" if holds_counts else "values"
        log.choices.append(f"The {what} came from {found.where}, and each of its {adata.n_obs:,} rows is a sample.")
        return _copied(adata, found, offsets, log)
    if not holds_counts:
        raise InputError(
            "sample= sums rows, and only counts can be summed.",
            "Leave it out. If a specimen was measured several times, add a term such as (1|specimen) to the design.",
        )
    if offsets is not None:
        raise InputError("offsets= cannot be summed over the rows of a sample.", "Sum the counts first.")
    of_cells = may_be_cells(adata, found)
    if min_cells is None:  # one lane of a library is enough, but one cell is not
        min_cells = _MIN_CELLS if of_cells else 1
    options = {"sample": sample, "groupby": groupby, "min_cells": min_cells, "layer": found.layer}
    out: AnnData = log.call(ruv_sc.pp.pseudobulk, Variable("adata", adata), **options)
    sums = np.asarray(out.X)
    if sums.dtype.kind == "i" and sums.max() <= np.iinfo(np.int32).max:
        out.X = sums.astype(np.int32)  # an atlas's sums take a gigabyte
    log.choices.append(
        f"The counts came from {found.where}, and {out.obs['n_cells'].sum():,} of {adata.n_obs:,} "
        f"{'cells' if of_cells else 'rows'} were summed into {out.n_obs:,} samples."
    )
    return out


def _summed_already(adata: AnnData, found: Candidate, sample: object, groupby: str | None) -> bool:
    keys = [*(sample if isinstance(sample, list | tuple) else [sample]), *filter(None, [groupby])]
    if not all(isinstance(key, str) and key in adata.obs.columns for key in keys) or are_cells(adata, found, groupby):
        return False
    return bool(keys) and not loaded(adata.obs)[keys].duplicated().any()


def _copied(adata: AnnData, found: Candidate, offsets: str | None, log: Transcript) -> AnnData:
    """Return a copy of the counts and the annotations. Other layers and earlier results belong to other values."""
    source, layer, calls = adata, found.layer, ["out = adata.to_memory(copy=True)"]
    if is_raw(adata, layer):
        raw: Any = adata.raw
        var, calls = raw.var, [f"out = adata{'.to_memory()' * on_disk(adata)}.raw.to_adata()"]
        if raw.var_names.equals(adata.var_names):  # annotations may have been changed since .raw was set
            var = adata.var
            calls.append("out.var = adata.var.copy()")
        source, layer = AnnData(raw.X, var=loaded(var)), None
    elif layer is not None:
        calls.append(f"out.X = out.layers[{layer!r}]")
    out = AnnData(_dense(source, layer), obs=loaded(adata.obs).copy(), var=loaded(source.var).copy())
    if offsets is not None:
        values, genes, text = _dense(adata, offsets), adata.var_names, "adata"
        if not out.var_names.equals(genes) and genes.is_unique and out.var_names.isin(genes).all():
            values, text = values[:, genes.get_indexer(out.var_names)], "adata[:, out.var_names]"  # as after sorting
        if values.shape != out.shape:
            raise InputError(f"The layer {offsets!r} lacks genes that {found.where} has.", "Name another with layer=.")
        out.layers[offsets] = values
        if source is not adata:
            calls.append(f"out.layers[{offsets!r}] = {text}.layers[{offsets!r}].copy()")
    if "pseudobulk" in adata.uns:
        out.uns["pseudobulk"] = loaded(adata.uns["pseudobulk"])
    log.calls.append("; ".join(calls))
    return out


def _dense(adata: AnnData, layer: str | None) -> np.ndarray:
    if isinstance(matrix := stored(adata, layer), np.ndarray) and not np.ma.isMaskedArray(matrix):
        return np.array(matrix)
    return counts.read(adata, layer, np.ones(adata.n_vars, bool)).dense()


def add_ensembl_symbols(out: AnnData, log: Transcript) -> str | None:
    """Give human or mouse Ensembl IDs a column of symbols, and return its name. Other names get none."""
    name = next((name for name in ("symbol", "gene_symbol") if name not in out.var), None)
    if name is None or not any(symbols := ensembl_symbols(out.var_names) or []):
        return None
    out.var[name] = symbols
    log.choices.append(f"{sum(map(bool, symbols)):,} of the {out.n_vars:,} Ensembl IDs were given their symbols.")
    return name


def flag_controls(
    adata: AnnData, out: AnnData, controls: Any, symbols: str | None, first_pass: dict[str, Any], log: Transcript
) -> str | None:
    """Flag the controls, and return their column of `out.var`, or None if there are none."""
    if controls is False or (controls is None and CONTROL not in out.var and CONTROL not in adata.var):
        log.choices.append("No control genes were used.")
        return None
    source = CONTROL if controls is None else controls
    column, origin = CONTROL, "as given"
    if isinstance(source, str) and (source in out.var or source in adata.var):
        column, origin = source, f"from the column {source!r}"
        if source not in out.var:
            _carry(source, adata, out, source, log)
    elif isinstance(source, str) and source.lower() in NAMED_CONTROLS:
        origin = f"the {source.lower().replace('ercc', 'ERCC')} ones"
        options = first_pass if source.lower() == "empirical" else {}
        _flag_by_name(out, source, options, None if options else symbols, log)
    elif isinstance(source, str | os.PathLike):
        origin = f"from {Path(source).name}"
        _flag_by_name(out, os.fspath(source), {}, symbols, log)
    elif getattr(source, "dtype", None) == np.bool_ or _only_flags(source := _listed(source)):
        _carry(source, adata, out, CONTROL, log)
    else:
        _flag_by_name(out, Variable("controls", source), {}, symbols, log)
    if log.calls[-1].endswith(f"column={symbols!r})") and symbols not in adata.var:
        # The symbols were looked up, which no printed call does.
        log.calls[-1] = f"out.var[{column!r}] = out.var_names.isin({out.var_names[out.var[column]].tolist()})"
    if not (n := gene_mask(out, column, "controls").sum()):
        if controls is not None:
            raise InputError("controls= flags no gene.", "Flag some, or leave it out.")
        log.choices.append(f"No control genes were used, since the column {CONTROL!r} flags none.")
        return None
    used = (gene_mask(out, column, "controls") & out.var[first_pass["mask_var"]].to_numpy()).sum()
    log.choices.append(f"{n:,} genes were controls, {origin}{f'; {used:,} of them are expressed' * bool(used < n)}.")
    return column


def _listed(source: Any) -> list[Any]:
    try:
        return list(source)
    except TypeError:
        raise InputError(f"controls must be a column of .var, gene names or a file, not {source!r}.") from None


def _only_flags(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(value, int | np.integer | np.bool_) and value in (0, 1) for value in values)


def _carry(flags: Any, adata: AnnData, out: AnnData, column: str, log: Transcript) -> None:
    """Copy flags from the genes of `adata` to those of `out`, which may have more if its counts came from `.raw`."""
    mask, same = gene_mask(adata, flags, "controls"), out.var_names.equals(adata.var_names)
    out.var[column] = mask if same else out.var_names.isin(adata.var_names[mask])
    given, text = (adata.var[flags], f"adata.var[{flags!r}]") if isinstance(flags, str) else (flags, "controls")
    if np.asarray(given).dtype != bool or not np.array_equal(given, mask):  # as 0 and 1, or in another order
        text = f"out.var_names.isin({adata.var_names[mask].tolist()})"
    elif same:
        text = f"list({text})"  # a Series would be matched by its index
    else:
        text = f"out.var_names.isin(adata.var_names[{text}])"
    log.calls.append(f"out.var[{column!r}] = {text}")


def _flag_by_name(out: AnnData, source: Any, options: dict[str, Any], symbols: str | None, log: Transcript) -> None:
    """Lists name genes by ID or by symbol, so the symbols are tried where the index has none of them."""
    try:
        log.call(ruv_sc.pp.flag_controls, Variable("out", out), source, **options)
    except InputError as error:
        if symbols is None:
            raise
        try:
            log.call(ruv_sc.pp.flag_controls, Variable("out", out), source, column=symbols)
        except InputError as other:
            # If the symbols match too, their own refusal is the one that helps.
            names = source.value if isinstance(source, Variable) else ()
            raise (other if set(map(str, names)) & set(gene_labels(out.var, symbols)) else error) from None


def method_for_panel(out: AnnData, scale: Scale, tested: str, flags: str | None) -> str | None:
    """Return the method that stands in for the adaptive one if too few genes are `tested` for it, and else None."""
    genes = out.var[tested].to_numpy() & scale.varying(np.asarray(out.X))
    if genes.sum() >= LEAST_GENES:
        return None
    method = "ruvb" if flags is not None and (genes & gene_mask(out, flags, "controls")).any() else "ols"
    warn(notices.small_panel(int(genes.sum()), LEAST_GENES, scale.feature, METHODS[method].label, method == "ruvb"))
    return method
