"""The one path of a fit: inputs → problem → number of factors → estimate → effects → checks."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from anndata import AnnData

from ruv_sc._core.stages import Effects
from ruv_sc._fitting import steps
from ruv_sc._fitting.methods import Method
from ruv_sc._fitting.sharing import Shared, all_but
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem, pose
from ruv_sc._inputs.reading import Group, Inputs, read_inputs

T = TypeVar("T")

# The options that only the later stages read, so that variants which differ in no others share the earlier ones.
_AFTER_ESTIMATE = ("moderate", "calibrate", "likelihood", "prior", "level", "n_jobs")
_SAMPLER = ("n_draws", "burn_in", "n_chains", "hyperparameters", "keep_draws")
_AFTER_Q = (*_AFTER_ESTIMATE, *_SAMPLER, "factor_analysis", "inflate", "imputer", "predictor")
_AFTER_PROBLEM = (*_AFTER_Q, "n_factors", "rng")


@dataclass(frozen=True)
class Fit:
    problem: Problem
    q: int | None  # None for a method that takes no number of factors
    effects: Effects


@dataclass(frozen=True)
class Driver:
    """Runs the stages on one data set. Call it inside `one_blas_thread`.

    With `shared`, each stage's value is kept, so its `id` can stand for it in the keys of the later stages.
    """

    adata: AnnData
    design: Formula
    shared: Shared | None = None

    def _stage(self, key: Hashable, run: Callable[[], T]) -> T:
        return run() if self.shared is None else self.shared.once(key, run)

    def inputs(self, method: Method, options: Options) -> Inputs:
        read = partial(read_inputs, self.adata, self.design, options, needs_controls=method.needs_controls(options))
        inputs = self._stage(("inputs", all_but(options, _AFTER_PROBLEM)), read)
        # A variant that does without controls may have come first. On its own, this one is refused with the cause.
        return read() if method.needs_controls(options) and not inputs.control.any() else inputs

    def problem(self, method: Method, options: Options, inputs: Inputs, group: Group) -> Problem:
        own = partial(pose, inputs, group, needs_controls=method.needs_controls(options))
        problem = self._stage(("problem", id(inputs), group.label), own)
        return own() if method.needs_controls(options) and not problem.data.control.any() else problem

    def effects(self, method: Method, options: Options, problem: Problem) -> Fit:
        """A fit without its checks, for a caller that makes many fits of one problem and checks it once."""
        data, q = problem.data, None
        if method.takes_q:
            q = self._stage(("q", id(problem), all_but(options, _AFTER_Q)), lambda: steps.choose_q(data, options))
        before = options.moderate == "before"  # the one moderation that changes the estimate, by its GLS weights
        estimate = self._stage(
            ("estimate", id(problem), method.name, before, all_but(options, _AFTER_ESTIMATE)),
            lambda: method.estimate(data, q or 0, options),
        )
        return Fit(problem, q, steps.rescaled(steps.infer(data, estimate, options), problem.gene_scale))

    def check_controls(self, problem: Problem, q: int | None) -> None:
        self._stage(("controls", id(problem), q), lambda: steps.warn_about_controls(problem, q))

    def fit(self, method: Method, options: Options, inputs: Inputs, group: Group) -> Fit:
        fit = self.effects(method, options, self.problem(method, options, inputs, group))
        steps.warn_about_few_df(fit.problem.data, fit.q or 0)
        if method.name != "ols" or method.needs_controls(options):  # otherwise it does not rely on them
            self.check_controls(fit.problem, fit.q)
        return fit
