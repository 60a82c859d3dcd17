"""The whole analysis in one call: a thin layer over the public functions, with the best defaults."""

import inspect
import os
from collections.abc import Mapping, Sequence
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
from ruv_sc._results.storage import MAIN_KEY, SPECIFIC_KEY
from ruv_sc._run.find_counts import find_counts
from ruv_sc._run.preparation import flag_controls, to_samples
from ruv_sc._run.transcript import Transcript, Variable, show, warn_briefly, warnings_last
from ruv_sc._runtime.workers import bars
from ruv_sc._versions import versions

_ADAPTIVE = "ruv_adaptive"  # gives the specific answer beside any other
_SECOND_OPINION = "ruvb"  # checks the adaptive method if there are controls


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
    weights: str | None = "auto",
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
    weights
        By default noisy samples count for less, by weights that are learnt from all genes. A column of ``.obs`` gives
        your own, and ``None`` weighs the samples by their depth alone. See :doc:`/samples`.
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
    adaptive = METHODS[method].has_two_answers
    asked = {"trust_controls": check_choice("trust_controls", trust_controls, (True, False)), "borrow": borrow}
    asked["effect"] = check_choice("effect", effect, ("total", "specific")) != "total"
    if not adaptive and (given := [name for name, value in asked.items() if value]):
        raise InputError(f"{given[0]}= applies only to method={_ADAPTIVE!r}.", "Leave one of them out.")
    log = Transcript()
    with bars(shown=not check_choice("quiet", quiet, (True, False))), warnings_last() as held:
        out = to_samples(adata, find_counts(adata, layer), sample, groupby, min_cells, offsets, log)
        if layer is None and adata.raw is not None and adata.raw.shape[1] > out.n_vars:
            log.choices.append(f"They hold {out.n_vars:,} of the {adata.raw.shape[1]:,} genes of .raw.")
        symbols = symbol_column(out.var) if gene_symbols is None else str(column(out.var, gene_symbols, ".var").name)
        tested: dict[str, Any] = {"term": term, "groupby": groupby}
        log.call(ruv_sc.pp.filter_expressed, Variable("out", out), design, **tested, min_count=min_count)
        shared = {**tested, "transform": "counts", "mask_var": "expressed"}
        flags = flag_controls(adata, out, controls, symbols, {"design": design, **shared}, log)
        shared |= {"controls": flags, "reference": reference, "contrasts": contrasts, "size_factors": size_factors}
        shared |= {"offsets": offsets, "weights": weights, "rng": check_seed(rng), "n_jobs": n_jobs}
        if borrow is None and adaptive:
            borrow = groupby is not None and worth_borrowing(out.obs[groupby])
        if borrow:
            log.choices.append("Each gene's noise was learnt from all groups.")
        before_fit = [str(warning) for warning in held]
        own = {"trust_controls": trust_controls, "borrow": borrow, "effect": effect} if adaptive else {}
        _fit(method, out, design, shared | own, MAIN_KEY, log)
        log.call(ruv_sc.tl.shrink, Variable("out", out), MAIN_KEY)
        beside: dict[str, str | None] = {"specific": SPECIFIC_KEY}
        if not adaptive:
            beside["specific"] = _check(_ADAPTIVE, out, design, shared | {"effect": "specific"}, SPECIFIC_KEY, log)
        elif flags is not None:
            beside["second_opinion"] = _check(_SECOND_OPINION, out, design, shared, _SECOND_OPINION, log)
    facts = {"versions": versions(), "min_count": min_count, "gene_symbols": symbols}
    for key in filter(None, beside.values()):
        _store(out, key, facts)
    texts = {"choices": log.choices, "calls": log.calls, "warnings": before_fit}  # which may name files
    lines = {name: np.array([*map(from_system, own)], dtype=object) for name, own in texts.items() if own}
    _store(out, MAIN_KEY, lines | facts | beside)
    if not quiet:
        result = storage.read(out, MAIN_KEY)
        show(result, storage.read_beside(out, result, "specific"))
    warn_briefly(held)
    return out


def _check_design(adata: AnnData, design: Formula) -> None:
    """A slip in the formula is refused before an atlas is summed."""
    model = parse_model(design, adata.obs.columns)
    for name in columns_of(*model.terms, *(random.groups for random in model.random)):
        if name not in adata.obs.columns and name != "n_cells":
            column(adata.obs, name, ".obs")


def parameters_of(method: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(ruv_sc.tl, method)).parameters


def _fit(method: str, out: AnnData, design: Formula, options: dict[str, Any], key: str, log: Transcript) -> None:
    """Fit with those of the options that the method takes. A main fit with two answers stores both."""
    function, takes = getattr(ruv_sc.tl, method), parameters_of(method)
    own = {name: value for name, value in options.items() if name in takes}
    if own["controls"] is None and "control" not in out.var:
        own["controls"] = takes["controls"].default
    if method == _SECOND_OPINION:
        own["calibrate"] = "empirical"
    own["key_added"] = None if key == method else key
    if key != MAIN_KEY:
        log.call(function, Variable("out", out), design, **own)
        return
    # What the public function would store, and for two answers what two calls of it would, from one fit.
    call, both = inspect.signature(function).bind(out, design, **own), METHODS[method].has_two_answers
    call.apply_defaults()
    fit(method, specific_key=SPECIFIC_KEY if both else None, check_samples=True, **call.arguments)
    log.write(function, Variable("out", out), design, **own)
    if both:
        log.write(function, Variable("out", out), design, **own | {"effect": "specific", "key_added": SPECIFIC_KEY})


def _check(method: str, out: AnnData, design: Formula, shared: dict[str, Any], key: str, log: Transcript) -> str | None:
    """Fit a check, and return its key. Its warnings are stored with its own result, and its failure costs only it."""
    try:
        with hold_warnings():
            _fit(method, out, design, shared, key, log)
    except InputError as error:
        name = "The specific answer" if key == SPECIFIC_KEY else METHODS[method].label
        log.choices.append(f"{name} could not be fitted as a check: {error.cause.python}")
        return None
    return key


def _store(out: AnnData, key: str, facts: dict[str, Any]) -> None:
    storage.add_params(out, key, {"run": {name: value for name, value in facts.items() if value is not None}})
