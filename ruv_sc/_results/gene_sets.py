"""The tests of gene sets for a stored result: its genes' statistics, beside the residuals that its method leaves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData
from scipy import sparse

from ruv_sc._core.gene_sets import AdaptiveNull, NullContrasts, after_factors, after_inverse, lengths, set_statistics
from ruv_sc._core.linalg import principal_axes
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError, hold_warnings
from ruv_sc._inputs.problem import Problem, build_problem
from ruv_sc._methods import METHODS
from ruv_sc._results.fit_record import restore
from ruv_sc._results.selection import Test


@dataclass(frozen=True)
class SetTests:
    """One test of the result, for every set."""

    test: Test
    stat: Floats
    p_value: Floats


def set_tests(adata: AnnData, tests: list[Test], members: sparse.csr_array) -> Iterator[SetTests]:
    """Yield the sets' tests for each of one result's `tests` that has tested genes. `members` is sets × all genes."""
    result = tests[0].result
    inputs = replace(restore(adata, result), even=not METHODS[result.params["method"]].weighs_genes)
    for group in inputs.groups:
        own = [test for test in tests if test.group == group.label and test.tested.any()]
        if not own:
            continue
        with hold_warnings():  # the fit gave them
            problem = build_problem(inputs, group, needs_controls=False)
            makers = [_null_contrasts(problem, stratum, own[0]) for stratum in range(len(problem.strata.each))]
        fitted_members = members[:, np.flatnonzero(problem.fitted)]
        if result.genes_changed or problem.data.control.sum() != result.tests["n_controls"].iloc[own[0].column]:
            raise InputError(
                "Genes were dropped since this result was fitted, and a set is judged by the residuals of all of them.",
                "Test the gene sets before you subset the genes, or fit it anew.",
            )
        for test in own:
            tested, se = test.tested[problem.fitted], _se_of_values(problem, test)
            nulls = [make(test, se) for make in makers]
            t = np.where(tested, (test["coef"] / test["se"])[problem.fitted], 0)
            df = np.where(tested, test["df"][problem.fitted], np.inf)
            inverse_se = np.where(tested, 1 / se, 0)
            units = [length * inverse_se for length in lengths(problem.strata, _row(problem, test), nulls)]
            stat, p_value = set_statistics(fitted_members, t, df, nulls, units)
            if result.params.get("effect") == "total" and not result.params.get("trust_controls"):
                # The data chose between keeping the slopes and removing them, so a set had two chances (Šidák 1967).
                p_value *= 2 - p_value
            yield SetTests(test, stat, p_value)


def _row(problem: Problem, test: Test) -> int:
    return problem.row_of(test.column % len(problem.estimable))


def _se_of_values(problem: Problem, test: Test) -> Floats:
    """Return the fitted genes' standard errors in the units of the residuals."""
    coef, se = test["coef"][problem.fitted], test["se"][problem.fitted]
    return se if problem.own_fit is None else problem.own_fit.se_on_values(_row(problem, test), coef, se)


def _null_contrasts(problem: Problem, index: int, first: Test) -> Callable[[Test, Floats], NullContrasts]:
    """Return a function from a test and its standard errors to one stratum's residuals, treated as that test was."""
    stratum, params = problem.strata.each[index], first.result.params
    data, method = stratum.data, METHODS[params["method"]]
    z3 = stratum.rotated(first.factors(problem.group.rows))[len(data.y2) :]
    if method.has_two_answers:
        keeps_level = "size_factors" in params and not params.get("trust_controls")
        adaptive = AdaptiveNull.of(data, z3, keeps_level=keeps_level)
        return lambda test, se: adaptive.keeping(
            _share_kept(problem, index, test, se, adaptive), test.diagnostic("overruled_probability", 0)
        )
    if "ridge" in first.result.diagnostics:
        null = after_inverse(data.y3, data.control, first.diagnostic("ridge", 0))
    else:
        if method.removes and not method.stores_factors:
            z3 = principal_axes(data.y3[:, data.control], min(first.n_factors, len(data.y3) - 1))[0]
        null = after_factors(data.y3, z3, data.control)
    return lambda test, se: null


def _share_kept(problem: Problem, stratum: int, test: Test, se: Floats, adaptive: AdaptiveNull) -> float:
    """Return κ: the share of the slopes that the method kept, or more if the estimates hold more than that."""
    row, is_total = _row(problem, test), test.result.params.get("effect") == "total"
    if problem.strata.leaders[row] != stratum:  # only the leader's share is stored, and 1 errs on the safe side
        return float(is_total)
    # The controls may give slopes back, and a term of several columns keeps them along its axes, not its contrasts.
    in_se = test.diagnostic("overruled_by", 0) ** 2 + (test["broad"][problem.fitted] ** 2 if is_total else 0)
    length = np.linalg.norm(problem.strata.of_test(row).contrasts)
    return max(test.diagnostic("broad_kept", 0), adaptive.share_of(in_se * (se / length) ** 2))
