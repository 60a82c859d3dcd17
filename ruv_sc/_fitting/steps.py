"""The steps of one fit that every method shares, before and after its estimator."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ruv_sc._core.adaptive import Answers
from ruv_sc._core.donors.strata import Strata
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.inference.posterior import Posterior, reweighted, summarise
from ruv_sc._core.inference.standard_errors import standard_errors
from ruv_sc._core.linear.adjustment import generous_q
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS, control_effects
from ruv_sc._core.linear.n_factors import bi_cross_validation, parallel_analysis
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects
from ruv_sc._errors import (
    ControlWarning,
    ConvergenceWarning,
    DesignWarning,
    InputError,
    Notice,
    Text,
    Wording,
    hold_warnings,
    issue,
    preview,
    warn,
    wording,
)
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import Problem
from ruv_sc._methods import Fitted
from ruv_sc._notices import fit as notices

T = TypeVar("T")


def check_strata(strata: Strata, options: Options) -> None:
    if len(strata.each) > 1 and (options.prior is not None or options.likelihood == "draws"):
        raise InputError(
            "These tests combine a fit between donors with one within them, which prior and likelihood='draws' cannot "
            "summarise.",
            "Leave them out; tl.shrink applies a prior afterwards.",
        )


def each_stratum(strata: Strata, work: Callable[[Rotated], T]) -> list[T]:
    """Refusals name the stratum. So do warnings about one of two strata's own fit, but not those about the data."""
    answers, said = [], []
    for stratum in strata.each:
        try:
            with hold_warnings() as held:
                answers.append(work(stratum.data))
        except InputError as error:
            raise (error.prefixed(f"{stratum.name.capitalize()}:") if stratum.name else error) from error.__cause__
        said.append(held)
    common = set.intersection(*({str(warning) for warning in held} for held in said))
    once = {}
    for stratum, held in zip(strata.each, said, strict=True):
        for warning in held:
            own = isinstance(warning, DesignWarning | ConvergenceWarning) and str(warning) not in common
            once[str(warning), stratum.name * own] = (
                warning.prefixed(f"{stratum.name.capitalize()}:") if own else warning
            )
    issue(*once.values())
    return answers


def estimate_q(data: Rotated, options: Options) -> int:
    choose = bi_cross_validation if options.n_factors == "bcv" else parallel_analysis
    return choose(data, np.random.default_rng([0, options.rng]), options.n_jobs)


def largest_q(data: Rotated) -> int:
    return min(len(data.y3), int(data.control.sum())) - 1


def choose_q(data: Rotated, options: Options, *, may_cap: bool = False) -> int:
    """With `may_cap`, a given number that is too large is lowered as an estimated one is."""
    n3, m, most = len(data.y3), int(data.control.sum()), largest_q(data)
    limit = f"{m:,} controls" if m <= n3 else f"{n3:,} residual degrees of freedom"
    if isinstance(options.n_factors, int):
        if options.n_factors > most and may_cap:
            warn(
                f"With {limit}, n_factors={options.n_factors:,} was capped at {most}.",
                DesignWarning,
                notice=Notice("given-factors-capped", values={"n_factors": most}),
            )
            return most
        if options.n_factors > most:
            raise InputError(
                f"n_factors={options.n_factors:,} is too many for {limit}: the largest allowed is {most:,}. Lower "
                f"n_factors, or add {'controls' if m <= n3 else 'samples'}.",
                notice=Notice("too-many-factors"),
            )
        return options.n_factors
    q = estimate_q(data, options)
    if q > most:
        warn(
            f"The data suggest {q} factors, but with {limit} the number was capped at {most}.",
            DesignWarning,
            notice=Notice("factors-capped", values={"n_factors": most}),
        )
    elif q == 0 and not options.scale.has_size_factors:  # where depth is no factor, finding none is no surprise
        warn(
            "No factor was found, so the result is close to least squares, and sequencing depth is corrected only by "
            "transform='counts' or 'log2cpm'. Set n_factors to remove some.",
            DesignWarning,
            notice=Notice("no-factor"),
        )
    return min(q, most)


def warn_about_few_df(data: Rotated, q: int) -> None:
    if (df := len(data.y3) - q) <= 2:
        issue(notices.few_df(df))


def warn_about_controls(problem: Problem, q: int | None) -> bool:
    """Whether too many respond to be unflagged one by one."""
    data, term = problem.data, problem.inputs.design.term
    m = int(data.control.sum())
    if m < LEAST_CONTROLS or not data.y3[:, data.control].any():
        return False
    effects = problem.strata.each_test(lambda own, _: control_effects(own, min(q or generous_q(data), len(own.y3) - 1)))
    p_values = np.array([found.p_value for found in effects])
    worst = p_values[p_values.min(axis=1).argmin()]
    # The bar for speaking up is high. The count is then the one that pl.controls shows.
    if not worst.min() * p_values.size < 0.001:
        return False
    differing = np.argsort(worst)[: (benjamini_hochberg(worst, np.zeros(m, bool)) < 0.05).sum()]
    names = problem.inputs.gene_names[problem.fitted]
    many = len(differing) > m / 4
    few = Wording("and unflag them.", "and take them off the list.")
    remedy: Text = "and choose other controls or more factors." if many else few
    warn(
        f"{len(differing):,} of the {m:,} controls seem to respond to {term!r}: "
        f"{preview(names[data.control][differing])}.",
        ControlWarning,
        wording("Look at pl.controls, ", remedy),
        notice=Notice("controls-respond", values={"responding": len(differing), "controls": m}),
    )
    return many


def infer(data: Rotated, fitted: Fitted, options: Options) -> Effects:
    """Standard errors. Variants that differ only in these options can share what was fitted."""
    if isinstance(fitted, Answers):
        return fitted.chosen(options.effect, int(data.control.sum()))
    if isinstance(fitted, Posterior):
        posterior = fitted if options.prior is None else reweighted(fitted, data.contrasts, options.prior)
        return summarise(data, posterior, options.likelihood, options.moderation, options.calibrate, options.level)
    if options.prior is not None or options.likelihood != "t":
        raise InputError(
            "likelihood and prior summarise a stack of imputations, but the imputer returned a single one. Leave them "
            "out, or return several."
        )
    return standard_errors(data, fitted, options.moderation, options.calibrate)
