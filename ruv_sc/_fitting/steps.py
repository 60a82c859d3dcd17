"""The steps of one fit that every method shares, before and after its estimator."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ruv_sc._core.adaptive import Answers
from ruv_sc._core.donors.strata import Strata, Stratum
from ruv_sc._core.inference.posterior import Posterior, reweighted, summarise
from ruv_sc._core.inference.standard_errors import standard_errors
from ruv_sc._core.linear.n_factors import bi_cross_validation, parallel_analysis
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects
from ruv_sc._errors import ConvergenceWarning, DesignWarning, Explained, InputError, Notice, hold_warnings, warn
from ruv_sc._inputs.options import Options
from ruv_sc._methods import Fitted
from ruv_sc._notices import fit as notices

T = TypeVar("T")
Message = TypeVar("Message", bound=Explained)

_FEW_DF = 2  # with this many degrees of freedom or fewer, a t distribution has no finite variance


def check_strata(strata: Strata, options: Options) -> None:
    if len(strata.each) > 1 and (options.prior is not None or options.likelihood == "draws"):
        raise InputError(
            "These tests combine a fit between donors with one within them, which prior and likelihood='draws' cannot "
            "summarise.",
            "Leave them out; tl.shrink applies a prior afterwards.",
        )


def each_stratum(strata: Strata, work: Callable[[Rotated], T]) -> list[T]:
    """Return `work` of each stratum. Refusals, and warnings about one stratum's own fit, get the stratum's name."""
    answers, said = [], []
    for stratum in strata.each:
        try:
            with hold_warnings() as held:
                answers.append(work(stratum.data))
        except InputError as error:
            raise (_with_name(stratum, error) if stratum.name else error) from error.__cause__
        said.append(held)
    common = set.intersection(*({str(warning) for warning in held} for held in said))
    once = {}
    for stratum, held in zip(strata.each, said, strict=True):
        for warning in held:
            own = isinstance(warning, DesignWarning | ConvergenceWarning) and str(warning) not in common
            named = _with_name(stratum, warning) if own else warning
            once[str(warning), stratum.name * own] = named
    warn(*once.values())
    return answers


def warn_about_few_df(strata: Strata, qs: Sequence[int | None]) -> None:
    """Warn of each stratum with few residual degrees of freedom, since either one lowers those of the tests."""
    for stratum, q in zip(strata.each, qs, strict=True):
        if (df := len(stratum.data.y3) - (q or 0)) <= _FEW_DF:
            warning = notices.few_df(df)
            warn(_with_name(stratum, warning) if len(strata.each) > 1 else warning)


def _with_name(stratum: Stratum, message: Message) -> Message:
    """Return the refusal or warning with the stratum's name ahead of its cause."""
    return message.prefixed(f"{stratum.name.capitalize()}:")


def estimate_q(data: Rotated, options: Options) -> int:
    choose = bi_cross_validation if options.n_factors == "bcv" else parallel_analysis
    return choose(data, np.random.default_rng([0, options.rng]), options.n_jobs)


def largest_q(data: Rotated) -> int:
    return min(len(data.y3), int(data.control.sum())) - 1


def choose_q(data: Rotated, options: Options, *, may_cap: bool = False) -> int:
    """Return the number of factors. With `may_cap`, a given one that is too large is lowered as an estimate is."""
    df, m, most, given = len(data.y3), int(data.control.sum()), largest_q(data), options.n_factors
    q = given if isinstance(given, int) else estimate_q(data, options)
    if not isinstance(given, int):
        if q > most:
            warn(notices.factors_capped(q, most, m, df))
        elif q == 0 and not options.scale.has_size_factors:  # where depth is no factor, finding none is no surprise
            warn(notices.no_factor())
    elif q > most:
        if not may_cap:
            raise InputError(
                f"n_factors={q:,} is too many for {notices.limit_on_factors(m, df)}: the largest allowed is {most:,}. "
                f"Lower n_factors, or add {'controls' if m <= df else 'samples'}.",
                notice=Notice("too-many-factors"),
            )
        warn(notices.given_factors_capped(q, most, m, df))
    return min(q, most)


def infer(data: Rotated, fitted: Fitted, options: Options) -> Effects:
    """Return the effects with their standard errors. Variants that differ only in this step share `fitted`."""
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
