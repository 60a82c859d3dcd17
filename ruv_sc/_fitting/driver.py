"""The one path of a fit: inputs → problem → number of factors → estimate → effects → checks."""

import time
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

from anndata import AnnData

from ruv_sc._checks import overcorrection
from ruv_sc._checks.assumptions import warn_about_controls, warn_about_depth
from ruv_sc._checks.batches import check_batches
from ruv_sc._checks.replication import warn_about_replication
from ruv_sc._checks.screening import warn_about_samples
from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.donors.joining import join
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Mask
from ruv_sc._design.formula import Formula
from ruv_sc._errors import RuvWarning, hold_warnings, warn
from ruv_sc._fitting import steps
from ruv_sc._fitting.borrowing import with_borrowed
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._inputs.reading import Group, Inputs, read_inputs
from ruv_sc._methods import Method, require_memory_for_fit
from ruv_sc._results.gathering import Outcome
from ruv_sc._runtime.workers import checkpoint

T = TypeVar("T")
Finished = tuple[Outcome, list[RuvWarning]]

# The options that only the later stages read, so that variants which differ in no others share the earlier ones.
_AFTER_ESTIMATE = ("effect", "moderate", "calibrate", "likelihood", "prior", "level", "n_jobs")
_SAMPLER = ("n_draws", "burn_in", "n_chains", "hyperparameters", "keep_draws")
_AFTER_Q = (*_AFTER_ESTIMATE, *_SAMPLER, "factor_analysis", "inflate", "imputer", "predictor")
_AFTER_PROBLEM = (*_AFTER_Q, "n_factors", "rng")


@dataclass
class StageCache:
    saved_seconds: float = 0.0  # that the stages would have taken again
    _done: dict[Hashable, tuple[Any, float, list[RuvWarning]]] = field(default_factory=dict)

    def once(self, key: Hashable, stage: Callable[[], T]) -> T:
        """Return the stage's value and its warnings, from an earlier run if there was one with this key."""
        if key in self._done:
            self.saved_seconds += self._done[key][1]
        else:
            start = time.perf_counter()
            with hold_warnings() as held:
                value = stage()
            self._done[key] = (value, time.perf_counter() - start, held)
        value, _, held = self._done[key]
        warn(*held)
        return value


def all_but(options: Options, names: Collection[str]) -> tuple[Hashable, ...]:
    """Return a key of the other options, so that a new option keeps variants apart until it is listed above."""
    return tuple(_hashable(getattr(options, option.name)) for option in fields(options) if option.name not in names)


def _hashable(value: object) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, str | int | float | None) else ("object", id(value))


@dataclass(frozen=True)
class Fit:
    problem: Problem
    qs: tuple[int | None, ...]  # of each stratum; None for a method that takes no number of factors
    effects: Effects  # its factors have one row for each sample

    @property
    def q(self) -> int | None:
        return self.qs[self.problem.strata.leader]

    def outcome(self) -> Outcome:
        """Return what is kept of the fit."""
        p = self.problem
        per_gene, per_sample = (p.data.control, p.state, p.mean), (p.size_factors, p.weights, p.quality)
        return Outcome(self.effects, self.q, p.strata.term_df, *per_gene, p.estimable, *per_sample, p.observed)


@dataclass(frozen=True)
class Driver:
    """Runs the stages on one data set. Call it inside `one_blas_thread`.

    With a `cache`, each stage's value is kept, so its `id` can stand for it in the keys of the later stages.
    """

    adata: AnnData
    design: Formula
    cache: StageCache | None = None
    borrowed: tuple[Borrowed | None, ...] = ()  # from other groups, for each stratum of the one that is fitted
    wrong_sex: Mask | None = None  # for each sample; given if the samples are to be checked

    def _stage(self, key: Hashable, run: Callable[[], T]) -> T:
        checkpoint()
        return run() if self.cache is None else self.cache.once(key, run)

    def inputs(self, method: Method, options: Options) -> Inputs:
        needs_controls, even, removes = method.needs_controls(options), not method.weighs_genes, method.removes

        def read() -> Inputs:
            inputs = read_inputs(self.adata, self.design, options, needs_controls=needs_controls)
            return replace(inputs, even=even, removes=removes)

        own_scale = (needs_controls, even, removes) if options.scale.has_size_factors else None
        inputs = self._stage(("inputs", own_scale, all_but(options, _AFTER_PROBLEM)), read)
        require_memory_for_fit(method, options, inputs)
        # A variant that does without controls may have come first. On its own, this one is refused with the cause.
        return read() if needs_controls and not inputs.control.any() else inputs

    def problem(self, method: Method, options: Options, inputs: Inputs, group: Group) -> Problem:
        own = partial(build_problem, inputs, group, needs_controls=method.needs_controls(options))
        problem = self._stage(("problem", id(inputs), group.label), own)
        return own() if method.needs_controls(options) and not problem.data.control.any() else problem

    def effects(self, method: Method, options: Options, problem: Problem) -> Fit:
        """Return a fit without its checks, for a caller that makes many fits of one problem and checks it once."""
        steps.check_strata(problem.strata, options)
        if (prior := options.prior) is not None and (fit := problem.own_fit) is not None:
            # The prior is on the effects as reported.
            options = replace(options, prior=lambda effects: prior(fit.adjusted(effects.T, ~problem.data.control).T))
        each = steps.each_stratum(problem.strata, partial(self._answer, method, options, problem))
        qs, answers = zip(*each, strict=True)
        joined = join(problem.strata, answers, moderated=bool(options.moderate or options.calibrate))
        return Fit(problem, qs, problem.as_reported(joined, options.level))

    def _answer(self, method: Method, options: Options, problem: Problem, data: Rotated) -> tuple[int | None, Effects]:
        """Return one stratum's number of factors and effects."""
        q = None
        if method.takes_q:
            choose = partial(steps.choose_q, data, options, may_cap=data is not problem.data)
            q = self._stage(("q", id(data), all_but(options, _AFTER_Q)), choose)
        before = options.moderate == "before"  # the one moderation that changes the estimate, by its GLS weights
        estimate = self._stage(
            ("estimate", id(data), method.name, before, all_but(options, _AFTER_ESTIMATE)),
            lambda: method.estimate(data, q or 0, options),
        )
        return q, steps.infer(data, estimate, options)

    def check_replication(self, problem: Problem) -> None:
        self._stage(("replication", id(problem)), lambda: warn_about_replication(problem))

    def check_controls(self, problem: Problem, q: int | None) -> bool:
        return self._stage(("controls", id(problem), q), lambda: warn_about_controls(problem, q))

    def outcomes(self, method: Method, variants: Sequence[Options], inputs: Inputs, group: Group) -> list[Finished]:
        """Fit one group under options that differ only after the estimate, which is therefore made once."""
        driver, found = replace(self, cache=StageCache()) if len(variants) > 1 else self, []
        for options in variants:
            with hold_warnings() as held:
                found.append((driver.fit(method, options, inputs, group).outcome(), held))
        return found

    def fit(self, method: Method, options: Options, inputs: Inputs, group: Group) -> Fit:
        own = self.problem(method, options, inputs, group)
        problem = self._stage(("borrowed", id(own)), partial(with_borrowed, own, self.borrowed))
        fit = self.effects(method, options, problem)
        self.check_replication(fit.problem)
        warn_about_depth(fit.problem, fit.effects)
        steps.warn_about_few_df(fit.problem.strata, fit.qs)
        if self.wrong_sex is not None:
            refit = partial(self._refit, method, options)
            self._stage(("samples", id(own)), partial(warn_about_samples, problem, fit.effects, self.wrong_sex, refit))
        relies_on_controls = method.removes or method.needs_controls(options)
        return self._with_record(method, options, fit, relies_on_controls and self.check_controls(fit.problem, fit.q))

    def _with_record(self, method: Method, options: Options, fit: Fit, many_controls_respond: bool) -> Fit:
        """Return the fit with diagnostics of what the adjustment did. Least squares adjusts nothing."""
        problem, after = fit.problem, fit.effects
        unadjusted = partial(overcorrection.unadjusted, problem)
        before = self._stage(("unadjusted", id(problem)), unadjusted) if method.removes else after
        excess = self._stage(("excess", id(problem), fit.qs), partial(overcorrection.excess, problem, fit.qs))
        figures = overcorrection.record(problem, before, after, excess, many_controls_respond)
        overcorrection.warn_about_overcorrection(problem, figures, method, options)
        if method.has_two_answers:
            figures["batch_suspects"] = check_batches(problem, after, partial(self._refit, method, options))
        return replace(fit, effects=replace(after, diagnostics={**after.diagnostics, **figures}))

    def _refit(self, method: Method, options: Options, inputs: Inputs, group: Group) -> tuple[Problem, Effects]:
        """Fit a group to other inputs, without borrowing: what other groups give holds only for the original design."""
        alone = Driver(self.adata, self.design)
        fit = alone.effects(method, options, alone.problem(method, options, inputs, group))
        return fit.problem, fit.effects
