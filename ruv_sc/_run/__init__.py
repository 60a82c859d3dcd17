"""The whole analysis in one call: a thin layer over the public functions, with the best defaults."""

import inspect
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

import ruv_sc
from ruv_sc._arguments import Seed, check_adata, check_choice, check_number, check_seed, column
from ruv_sc._core.stages import Effect
from ruv_sc._data.gene_masks import Genes
from ruv_sc._data.gene_names import symbol_column
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula, columns_of, parse_model
from ruv_sc._errors import InputError, hold_warnings
from ruv_sc._fitting.borrowing import worth_borrowing
from ruv_sc._fitting.whole_call import fit
from ruv_sc._locale import from_system
from ruv_sc._methods import METHODS
from ruv_sc._results import storage
from ruv_sc._run import summary
from ruv_sc._run.counts import find_counts
from ruv_sc._run.record import Log, Name
from ruv_sc._run.samples import flag_controls, to_samples
from ruv_sc._runtime.workers import bars
from ruv_sc._versions import versions

_ADAPTIVE, _SECOND = "ruv_adaptive", "ruvb"


def run(
    adata: AnnData,
    design: Formula,
    *,
    sample: str | Sequence[str] | Literal[False] | None = None,
    groupby: str | None = None,
    controls: Genes | os.PathLike[str] | Literal[False] = None,
    layer: str | None = None,
    method: str = "ruv_adaptive",
    term: str | None = None,
    reference: object = None,
    contrasts: Contrasts = None,
    min_cells: int | None = None,
    min_count: float = 10,
    size_factors: str | None = None,
    offsets: str | None = None,
    effect: Effect = "total",
    trust_controls: bool = False,
    borrow: bool | None = None,
    gene_symbols: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    quiet: bool = False,
) -> AnnData:
    """Differential expression from cells or samples, in one call.

    It finds the raw counts, sums cells into samples, chooses each group's expressed genes, fits the adaptive method on
    the count scale, and shrinks the effects. With controls, RUVB is fitted beside it as a check. It prints what it
    chose and found, and the calls that repeat it. :doc:`/run` gives the rules.

    Parameters
    ----------
    adata
        Cells or samples × genes: in memory, backed by a file, or a Dask array. It is not changed.
    design
        A formula over ``.obs``, such as ``"~ batch + condition"`` or ``"~ condition + (1|donor)"``.
    sample
        The column, or the columns, whose values name a sample. Rows that share them are summed. Cells are refused
        without it; ``False`` says that each row is a sample, however shallow.
    groupby
        A column, such as the cell type, whose groups each get their own test.
    controls
        Genes that the tested term does not affect: a true/false column of ``.var``, gene names, a file of them,
        ``"ercc"``, or ``"housekeeping"``, which downloads its list once. By default the column ``"control"``, if there
        is one. ``False`` uses none.
    layer
        Where the counts are: a layer, ``"raw"`` or ``"X"``. By default they are looked for.
    method
        The name of a fitting function of :mod:`ruv_sc.tl`. All but the default and ``"ols"`` need controls.
    term, reference, contrasts
        What to test, as in :func:`ruv_sc.tl.ruv_adaptive`. By default each level of the last term against its first.
    min_cells
        Sums of fewer rows are left out. By default 5 for cells, and 1 for the lanes of a library.
    min_count
        As in :func:`ruv_sc.pp.filter_expressed`.
    size_factors, offsets, effect, trust_controls
        As in :func:`ruv_sc.tl.ruv_adaptive`.
    borrow
        Learn each gene's noise from the other groups too. By default it does if at least three groups have three
        samples or more.
    gene_symbols
        The column of ``.var`` with the names to show. By default one such as ``symbol``, if there is any.
    rng, n_jobs
        The seed, and the number of cores; by default all.
    quiet
        Print nothing. Warnings are still given.

    Returns
    -------
    A new AnnData of samples, with the raw counts in ``.X``, for :func:`ruv_sc.get.results` and :func:`ruv_sc.report`.

    ``uns["de"]``
        The result. Its ``["params"]["run"]`` holds the ``"choices"``, the ``"calls"`` and the ``"versions"``.
    ``uns["specific"]``
        The adaptive method's answer with every factor removed. The table of ``"de"`` has two columns from it.
    ``uns["ruvb"]``
        RUVB's result, if there are controls.

    Examples
    --------
    >>> import ruv_sc
    >>> cells = ruv_sc.datasets.simulated_cells()
    >>> out = ruv_sc.run(
    ...     cells, "~ condition + (1|donor)", sample=["donor", "condition"], groupby="cell_type", quiet=True
    ... )
    >>> table = ruv_sc.get.results(out, "de")
    >>> bool(table["p_value"].is_monotonic_increasing)
    True
    """
    check_adata(adata)
    check_choice("method", method, tuple(METHODS))
    check_number("min_count", min_count)
    _check_design(adata, design)
    only_adaptive = {"trust_controls": check_choice("trust_controls", trust_controls, (True, False)), "borrow": borrow}
    if method != _ADAPTIVE and (given := [name for name, value in only_adaptive.items() if value]):
        raise InputError(f"{given[0]}= applies only to method={_ADAPTIVE!r}.", "Leave one of them out.")
    if check_choice("effect", effect, ("total", "specific")) != "total" and method != _ADAPTIVE:
        raise InputError(f"effect= applies only to method={_ADAPTIVE!r}.", "Leave one of them out.")
    record = Log()
    with bars(shown=not check_choice("quiet", quiet, (True, False))), summary.warnings_last() as held:
        out = to_samples(adata, find_counts(adata, layer), sample, groupby, min_cells, offsets, record)
        if layer is None and adata.raw is not None and adata.raw.shape[1] > out.n_vars:
            record.choices.append(f"They hold {out.n_vars:,} of the {adata.raw.shape[1]:,} genes of .raw.")
        symbols = symbol_column(out.var) if gene_symbols is None else str(column(out.var, gene_symbols, ".var").name)
        tested: dict[str, Any] = {"term": term, "groupby": groupby}
        record.call(ruv_sc.pp.filter_expressed, Name("out", out), design, **tested, min_count=min_count)
        shared = {**tested, "transform": "counts", "mask_var": "expressed"}
        flags = flag_controls(adata, out, controls, symbols, {"design": design, **shared}, record)
        shared |= {"controls": flags, "reference": reference, "contrasts": contrasts, "size_factors": size_factors}
        shared |= {"offsets": offsets, "rng": check_seed(rng), "n_jobs": n_jobs}
        if borrow is None and method == _ADAPTIVE:
            only_adaptive["borrow"] = groupby is not None and worth_borrowing(out.obs[groupby])
        if only_adaptive["borrow"]:
            record.choices.append("Each gene's noise was learnt from all groups.")
        before_fit = [str(warning) for warning in held]
        beside: dict[str, str | None] = {}
        if method == _ADAPTIVE:
            _fit_both_answers(out, design, shared | only_adaptive | {"effect": effect}, record)
            beside["specific"] = storage.SPECIFIC_KEY
        else:
            _fit(method, out, design, shared, storage.MAIN_KEY, record)
        record.call(ruv_sc.tl.shrink, Name("out", out), storage.MAIN_KEY)
        if method != _ADAPTIVE:
            beside["specific"] = _check(
                _ADAPTIVE, out, design, shared | {"effect": "specific"}, storage.SPECIFIC_KEY, record
            )
        elif flags is not None:
            beside["second_opinion"] = _check(_SECOND, out, design, shared, _SECOND, record)
    facts = {
        "choices": _storable(record.choices),
        "calls": _storable(record.calls),
        "warnings": _storable(before_fit) if before_fit else None,
        "versions": versions(),
        "min_count": min_count,
        "gene_symbols": symbols,
        **beside,
    }
    _note(out, storage.MAIN_KEY, facts)
    for key in filter(None, beside.values()):
        _note(out, key, {name: facts[name] for name in ("versions", "min_count", "gene_symbols")})
    if not quiet:
        result = storage.read(out, storage.MAIN_KEY)
        summary.show(result, storage.read_beside(out, result, "specific"))
    summary.warn_briefly(held)
    return out


def _check_design(adata: AnnData, design: Formula) -> None:
    """A slip in the formula is refused before an atlas is summed."""
    model = parse_model(design, adata.obs.columns)
    for name in columns_of(*model.terms, *(random.groups for random in model.random)):
        if name not in adata.obs.columns and name != "n_cells":
            column(adata.obs, name, ".obs")


def _arguments(method: str, out: AnnData, options: dict[str, Any]) -> dict[str, Any]:
    """Return those of the options that the method's function takes."""
    takes = inspect.signature(getattr(ruv_sc.tl, method)).parameters
    if options["controls"] is None and "control" not in out.var:
        options = options | {"controls": takes["controls"].default}
    if method == _SECOND:
        options = options | {"calibrate": "empirical"}
    return {name: value for name, value in options.items() if name in takes}


def _fit(method: str, out: AnnData, design: Formula, options: dict[str, Any], key: str, record: Log) -> None:
    own: dict[str, Any] = _arguments(method, out, options) | {"key_added": None if key == method else key}
    record.call(getattr(ruv_sc.tl, method), Name("out", out), design, **own)


def _fit_both_answers(out: AnnData, design: Formula, options: dict[str, Any], record: Log) -> None:
    """Store what two calls of the public function would, from one fit."""
    function, own = ruv_sc.tl.ruv_adaptive, _arguments(_ADAPTIVE, out, options) | {"key_added": storage.MAIN_KEY}
    call = inspect.signature(function).bind(out, design, **own)
    call.apply_defaults()
    fit(_ADAPTIVE, specific_key=storage.SPECIFIC_KEY, **call.arguments)
    record.write(function, Name("out", out), design, **own)
    record.write(function, Name("out", out), design, **own | {"effect": "specific", "key_added": storage.SPECIFIC_KEY})


def _check(method: str, out: AnnData, design: Formula, options: dict[str, Any], key: str, record: Log) -> str | None:
    """Fit a check, and return its key. Its warnings are stored with its own result, and its failure costs only it."""
    try:
        with hold_warnings():
            _fit(method, out, design, options, key, record)
    except InputError as error:
        name = "RUVB" if method == _SECOND else "The specific answer"
        record.choices.append(f"{name} could not be fitted as a check: {error.cause.python}")
        return None
    return key


def _storable(lines: list[str]) -> np.ndarray:
    """They may name files."""
    return np.array([from_system(line) for line in lines], dtype=object)


def _note(out: AnnData, key: str, facts: dict[str, Any]) -> None:
    storage.add_params(out, key, {"run": {name: value for name, value in facts.items() if value is not None}})
