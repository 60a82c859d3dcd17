"""The whole analysis in one call: a thin layer over the public functions, with the best defaults."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData

import ruv_sc
from ruv_sc._arguments import Seed, check_adata, check_choice, check_number, check_seed, column, loaded
from ruv_sc._core.adaptive.across_genes import LEAST_GENES
from ruv_sc._core.stages import Effect
from ruv_sc._data.gene_masks import Genes, gene_mask
from ruv_sc._data.gene_names import symbol_column
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._design.formula import Formula
from ruv_sc._design.model_matrix import build_design
from ruv_sc._design.variables import Samples
from ruv_sc._errors import InputError, hold_warnings, warn
from ruv_sc._fitting.borrowing import worth_borrowing
from ruv_sc._fitting.whole_call import fit
from ruv_sc._inputs.scales import SCALES, Transform
from ruv_sc._locale import from_system
from ruv_sc._methods import METHODS
from ruv_sc._notices import app as notices
from ruv_sc._results import storage
from ruv_sc._results.storage import MAIN_KEY, SPECIFIC_KEY
from ruv_sc._run.find_counts import find_counts, find_intensities
from ruv_sc._run.memory import require_memory_for_run
from ruv_sc._run.preparation import add_ensembl_symbols, flag_controls, method_for_panel, to_samples
from ruv_sc._run.terms import Question, check_terms, is_list, questions
from ruv_sc._run.transcript import Transcript, Variable, show, warn_briefly, warnings_last
from ruv_sc._runtime.workers import bars
from ruv_sc._versions import versions
from ruv_sc.io._gene_sets import Sets, read_gene_sets

_ADAPTIVE = "ruv_adaptive"  # gives the specific answer beside any other
_SECOND_OPINION = "ruvb"  # checks the adaptive method if there are controls
_EXPRESSED = "expressed"
RUN_TRANSFORMS = ("counts", "intensities", "log_intensities")


def run(
    adata: AnnData,
    design: Formula,
    *,
    sample: str | Sequence[str] | Literal[False] | None = None,
    groupby: str | None = None,
    controls: Genes | os.PathLike[str] | Literal[False] = None,
    layer: str | None = None,
    transform: Transform = "counts",
    method: str = "ruv_adaptive",
    term: str | Sequence[str] | None = None,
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
    gene_sets: Sets | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    quiet: bool = False,
) -> AnnData:
    """Differential expression from cells or samples, in one call.

    It finds the raw counts, sums cells into samples, chooses each group's expressed genes, fits the adaptive method on
    the count scale, and shrinks the effects. With controls, RUVB is fitted beside it as a check. It prints what it
    chose and found, and the calls that repeat it. :doc:`/results` gives the rules.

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
    transform
        For measurements that are not counts: ``"intensities"``, or ``"log_intensities"`` for their log2. They are
        then read from ``layer`` or ``.X``, and may be missing. See :doc:`/intensities`.
    method
        The name of a fitting function of :mod:`ruv_sc.tl`. All but the default and ``"ols"`` need controls. For a
        panel of under 50 genes, the default gives way to RUVB or, without controls, to least squares, with a warning.
    term, reference, contrasts
        What to test, as in :func:`ruv_sc.tl.ruv_adaptive`. By default each level of the last term against its first.
        ``term`` may be a list, and so may ``reference``, with a level for each column of the design. Each contrast
        then goes to the terms whose levels it names.
    min_cells
        Sums of fewer rows are left out. By default 5 for cells, and 1 for the lanes of a library.
    min_count
        As in :func:`ruv_sc.pp.filter_expressed`.
    weights
        By default noisy samples count for less, by weights that are learnt from all genes. A column of ``.obs`` gives
        your own, and ``None`` weighs the samples by their depth alone. See :doc:`/results`.
    size_factors, offsets, effect, trust_controls
        As in :func:`ruv_sc.tl.ruv_adaptive`.
    borrow
        Learn each gene's noise from the other groups too. By default it does if at least three groups have three
        samples or more.
    gene_symbols
        The column of ``.var`` with the names to show. By default one such as ``symbol``; without any, human and
        mouse Ensembl IDs get that column.
    gene_sets
        Sets to test in every comparison, as in :func:`ruv_sc.get.gene_sets`. The report shows them.
    rng, n_jobs
        The seed, and the number of cores; by default all.
    quiet
        Print nothing. Warnings are still given.

    Returns
    -------
    A new AnnData of samples, with the raw values in ``.X``, for :func:`ruv_sc.get.results` and :func:`ruv_sc.report`.

    ``uns["de"]``
        The result. Its ``["params"]["run"]`` holds the ``"choices"``, the ``"calls"`` and the ``"versions"``, and
        its ``["gene_sets"]`` the table of gene sets.
    ``uns["specific"]``
        The adaptive method's answer with every factor removed. The table of ``"de"`` has two columns from it.
    ``uns["ruvb"]``
        RUVB's result, if there are controls.
    ``uns["de_2"]``, ``uns["specific_2"]``, ...
        The same for a second term, and so on. The tables and the report of the first term's keys cover them all.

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
    scale = SCALES[check_choice("transform", transform, RUN_TRANSFORMS)]
    terms = check_terms(adata, design, term)
    if len(terms) > 1 and isinstance(controls, str) and controls.lower() == "empirical" and controls not in adata.var:
        raise InputError("Empirical controls are chosen for one term.", "Test one at a time, or use other controls.")
    adaptive = METHODS[method].has_two_answers
    asked = {"trust_controls": check_choice("trust_controls", trust_controls, (True, False)), "borrow": borrow}
    asked["effect"] = check_choice("effect", effect, ("total", "specific")) != "total"
    if not adaptive and (given := [name for name, value in asked.items() if value]):
        raise InputError(f"{given[0]}= applies only to method={_ADAPTIVE!r}.", "Leave one of them out.")
    sets = None if gene_sets is None else read_gene_sets(gene_sets)
    log = Transcript()
    with bars(shown=not check_choice("quiet", quiet, (True, False))), warnings_last() as held:
        found = find_counts(adata, layer) if scale.holds_counts else find_intensities(adata, layer, transform)
        out = to_samples(adata, found, sample, groupby, min_cells, offsets, scale.holds_counts, log)
        if layer is None and adata.raw is not None and adata.raw.shape[1] > out.n_vars:
            log.choices.append(f"They hold {out.n_vars:,} of the {adata.raw.shape[1]:,} genes of .raw.")
        symbols = symbol_column(out.var) if gene_symbols is None else str(column(out.var, gene_symbols, ".var").name)
        asked_of = questions(out, design, terms, reference, contrasts, log)
        for question in asked_of:
            options = {"term": question.term, "groupby": groupby, "min_count": min_count, "transform": transform}
            mask = _EXPRESSED + question.ending
            log.call(ruv_sc.pp.filter_expressed, Variable("out", out), design, **options, key_added=mask)
        shared: dict[str, Any] = {"term": terms[0], "groupby": groupby, "transform": transform, "mask_var": _EXPRESSED}
        symbols = symbols or add_ensembl_symbols(out, log)
        flags = flag_controls(adata, out, controls, symbols, {"design": design, **shared}, log)
        if sets is not None:
            with hold_warnings():  # sets that match no gene are refused before the fit
                sets.members(loaded(out.var), symbols)
        if adaptive and (instead := method_for_panel(out, scale, _EXPRESSED, flags)):
            if effect == "specific" and not METHODS[instead].removes:
                cause = f"effect='specific' removes every factor, but so few {scale.feature}s cannot show any."
                raise InputError(cause, "Name the panel's control probes with controls=, or leave effect= out.")
            method, adaptive, borrow = instead, False, False
        _require_memory(out, design, asked_of, n_answers=3 if adaptive and flags is not None else 2)
        shared |= {"controls": flags, "reference": None, "contrasts": None, "size_factors": size_factors}
        shared |= {"offsets": offsets, "weights": weights, "rng": check_seed(rng), "n_jobs": n_jobs}
        if borrow is None and adaptive:
            borrow = groupby is not None and worth_borrowing(out.obs[groupby])
        if borrow:
            log.choices.append("Each gene's noise was learnt from all groups.")
        before_fit = [str(warning) for warning in held]
        own = {"trust_controls": trust_controls, "borrow": borrow, "effect": effect} if adaptive else {}
        answers = [_answer(question, method, out, design, shared, own, log) for question in asked_of]
        if sets is not None:
            for keys in answers:
                _test_sets(out, gene_sets, sets, keys["main"], gene_symbols, log)
    facts = {"versions": versions(), "min_count": min_count, "gene_symbols": symbols, "ranks_joint_test": True}
    texts = {"choices": log.choices, "calls": log.calls, "warnings": before_fit}  # which may name files
    lines = {name: np.array([*map(from_system, own)], dtype=object) for name, own in texts.items() if own}
    _store(out, answers, facts, lines, listed=is_list(term))
    if not quiet:
        show(out)
    warn_briefly(held)
    return out


def _require_memory(out: AnnData, design: Formula, asked_of: list[Question], n_answers: int) -> None:
    def n_contrasts(question: Question) -> int:
        try:
            with hold_warnings():
                built = build_design(Samples.of(out), design, question.term, question.reference, question.contrasts)
        except InputError:
            return 1  # the fit judges the design, since it knows which samples are left out
        return len(built.tests.names)

    require_memory_for_run(out, [(_EXPRESSED + own.ending, n_contrasts(own)) for own in asked_of], n_answers)


def _answer(
    question: Question,
    method: str,
    out: AnnData,
    design: Formula,
    shared: dict[str, Any],
    own: dict[str, Any],
    log: Transcript,
) -> dict[str, str]:
    """Fit one term, and return the keys of its results by their roles. `own` are the options of the main fit alone."""
    key, specific, second = (name + question.ending for name in (MAIN_KEY, SPECIFIC_KEY, _SECOND_OPINION))
    options = shared | {"term": question.term, "reference": question.reference, "contrasts": question.contrasts}
    options["mask_var"] = _EXPRESSED + question.ending
    _fit(method, out, design, options | own, key, specific, log)
    log.call(ruv_sc.tl.shrink, Variable("out", out), key, n_jobs=options["n_jobs"])
    keys: dict[str, str | None] = {"main": key, "specific": specific}
    if not METHODS[method].has_two_answers:
        keys["specific"] = _check(_ADAPTIVE, out, design, options | {"effect": "specific"}, specific, log)
    elif options["controls"] is not None:
        keys["second_opinion"] = _check(_SECOND_OPINION, out, design, options, second, log)
    return {role: name for role, name in keys.items() if name is not None}


def _test_sets(out: AnnData, given: Any, sets: Any, key: str, symbols: str | None, log: Transcript) -> None:
    """Store the tests of the gene sets with a term's result. If none can be tested, the genes' results are kept."""
    try:
        storage.add_gene_sets(out, key, ruv_sc.get.gene_sets(out, sets, key, gene_symbols=symbols))
    except InputError as error:
        warn(notices.gene_sets_left_out(str(error)))
        return
    shown = os.fspath(given) if isinstance(given, str | os.PathLike) else Variable("gene_sets", given)
    log.write(ruv_sc.get.gene_sets, Variable("out", out), shown, key, gene_symbols=symbols)


def parameters_of(method: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(ruv_sc.tl, method)).parameters


def _arguments(method: str, out: AnnData, options: dict[str, Any], key: str) -> dict[str, Any]:
    """Return those of the options that the method takes."""
    takes = parameters_of(method)
    own = {name: value for name, value in options.items() if name in takes}
    if own["controls"] is None and "control" not in out.var:
        own["controls"] = takes["controls"].default
    if method == _SECOND_OPINION and _n_tested(out, options) >= LEAST_GENES:
        own["calibrate"] = "empirical"
    return own | {"key_added": None if key == method else key}


def _n_tested(out: AnnData, options: dict[str, Any]) -> int:
    controls = np.zeros(out.n_vars, bool) if options["controls"] is None else gene_mask(out, options["controls"], "")
    return int((out.var[options["mask_var"]].to_numpy() & ~controls).sum())


def _fit(
    method: str, out: AnnData, design: Formula, options: dict[str, Any], key: str, specific_key: str, log: Transcript
) -> None:
    """Store what the public function would, and for two answers what two calls of it would, from one fit."""
    function, own = getattr(ruv_sc.tl, method), _arguments(method, out, options, key)
    call, both = inspect.signature(function).bind(out, design, **own), METHODS[method].has_two_answers
    call.apply_defaults()
    fit(method, specific_key=specific_key if both else None, check_samples=True, **call.arguments)
    log.write(function, Variable("out", out), design, **own)
    if both:
        log.write(function, Variable("out", out), design, **own | {"effect": "specific", "key_added": specific_key})


def _check(method: str, out: AnnData, design: Formula, shared: dict[str, Any], key: str, log: Transcript) -> str | None:
    """Fit a check, and return its key. Its warnings are stored with its own result, and its failure costs only it."""
    try:
        with hold_warnings():
            log.call(getattr(ruv_sc.tl, method), Variable("out", out), design, **_arguments(method, out, shared, key))
    except InputError as error:
        name = "The specific answer" if method == _ADAPTIVE else METHODS[method].label
        cause = "There are too few genes." if error.notice.code == "too-few-genes" else error.cause.python
        log.choices.append(f"{name} could not be fitted as a check: {cause}")
        return None
    return key


def _store(
    out: AnnData, answers: list[dict[str, str]], facts: dict[str, Any], lines: dict[str, Any], listed: bool
) -> None:
    """Tell each result how it was made, and which others belong to it. `listed`: the terms were given as a list."""
    for number, keys in enumerate(answers):
        for role, key in keys.items():
            record = {name: value for name, value in facts.items() if value is not None}
            if role == "main":
                record |= {other: name for other, name in keys.items() if other != role}
                record |= lines if number == 0 else {}
            if listed and number == 0:
                record["further_terms"] = np.array([own[role] for own in answers[1:] if role in own], dtype=object)
            storage.add_params(out, key, {"run": record})
