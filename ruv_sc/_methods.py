"""All that the package knows of each method: its estimator, what it can do, its memory and its description."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ruv_sc._core.adaptive import Answers, adaptive
from ruv_sc._core.inference.posterior import Posterior
from ruv_sc._core.linear import estimators, imputation
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.ruvb.model import Hyperparameters
from ruv_sc._core.stages import Estimate
from ruv_sc._errors import InputError, Wording
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._runtime.memory import require_memory

Fitted: TypeAlias = Estimate | Posterior | Answers


class MemoryNeed(NamedTuple):
    """Measured peaks in float64 values, which a test holds the methods to. The defaults are those of any fit."""

    wide: float = 2.1  # copies of samples × genes, if the genes are more
    tall: float = 2.1  # or else
    controls: float = 0  # further copies of samples × controls
    squares: float = 4  # of the shorter side: a Gram matrix, its eigenvectors and LAPACK's workspace
    per_gene: float = 15  # for each column of the term


_ANY_FIT = MemoryNeed()
_RANDOM_TERM = MemoryNeed(2.6, 3.4, per_gene=0)
_CROSS_VALIDATION = MemoryNeed(4, 7, per_gene=0)
_MISSING_VALUES = MemoryNeed(6.1, 6.1, per_gene=0)
_COPIES_OF_DESIGN = 5  # in which each donor of a random term is a column too
_BLOCKS, _BLOCK = 3, 2**20  # that the stages which work in blocks hold at once
_PER_RESULT = 22  # for each gene and test, on the way into the AnnData


@dataclass(frozen=True)
class Method:
    name: str  # of its function in `tl`
    label: str  # in a report
    source: str  # the references that a methods paragraph gives for it
    estimate: Callable[[Rotated, int, Options], Fitted]  # from the data, q and the options
    memory: MemoryNeed = _ANY_FIT
    removes: bool = True  # unwanted variation; least squares alone does not
    takes_q: bool = True
    controls_optional: bool = False
    has_gls: bool = False
    imputes: bool = False  # and so knows nothing about the effects at the controls
    stores_factors: bool = True
    weighs_genes: bool = False  # by their own variances; the others need weak genes to vary as much as strong ones
    has_two_answers: bool = False  # the total and the specific

    def check(self, options: Options) -> None:
        if options.moderate == "before" and not self.has_gls:
            raise InputError(
                f"moderate='before' moderates ahead of a GLS step, which only ruv3 and cate have. For {self.name} "
                "use moderate=True."
            )
        if options.calibrate in ("controls", "mle") and self.imputes:
            raise InputError(
                f"calibrate={options.calibrate!r} needs estimates at the control genes, which {self.name} does not "
                "have.",
                Wording(
                    "Use calibrate='empirical', calibrate='mad' or None.",
                    "Use calibrate='empirical' or calibrate='mad', or leave it out.",
                ),
            )

    def needs_controls(self, options: Options) -> bool:
        return not self.controls_optional or options.trust_controls or options.calibrate in ("controls", "mle")


def _stream(options: Options) -> np.random.Generator:
    # Apart from the stream that chooses q, so that giving the chosen q changes nothing.
    return np.random.default_rng([1, options.rng])


def _ruvb(data: Rotated, q: int, o: Options) -> Fitted:
    from ruv_sc._core.ruvb.chains import Settings, ruvb  # imports Numba, which the closed forms do without

    settings = Settings(o.n_draws, o.burn_in, o.n_chains, o.keep_draws, o.hyperparameters or Hyperparameters())
    return ruvb(data, q, settings, _stream(o), o.n_jobs)


def _adaptive(data: Rotated, q: int, o: Options) -> Fitted:
    return adaptive(data, _stream(o), trust_controls=o.trust_controls, n_jobs=o.n_jobs)


def _ruv_star(data: Rotated, q: int, o: Options) -> Fitted:
    if o.imputer is None:
        return imputation.ruv_star(data, q, partial(imputation.hard_impute, q=q))
    if hasattr(o.imputer, "fit_transform"):  # a copy, so that groups in threads do not share its state
        return imputation.ruv_star(data, q, lambda y: copy.deepcopy(o.imputer).fit_transform(y))
    return imputation.ruv_star(data, q, o.imputer)


def _ruvfun(data: Rotated, q: int, o: Options) -> Fitted:
    return imputation.ruv_star(data, q, partial(imputation.functional, q=q, analyse=o.analyse, predictor=o.predictor))


def _ruv3(data: Rotated, q: int, o: Options) -> Fitted:
    return estimators.ruv3(data, q, o.analyse, before=o.moderate == "before")


def _cate(data: Rotated, q: int, o: Options) -> Fitted:
    return estimators.cate(data, q, o.analyse, before=o.moderate == "before", inflate=o.inflate)


def _ruvinv(data: Rotated, q: int, o: Options) -> Fitted:
    return estimators.ruvinv(data)


def _ruvrinv(data: Rotated, q: int, o: Options) -> Fitted:
    return estimators.ruvrinv(data, q, o.analyse)


_INVERSE = MemoryNeed(3.2, 3.2, controls=1, per_gene=0)
_IMPUTER = MemoryNeed(4.1, 4.1, per_gene=0)  # a user's own imputer takes what it takes
_GAGNON_BARTSCH, _PAPER = "Gagnon-Bartsch et al. 2013", "Gerard & Stephens 2017"

METHODS = {
    method.name: method
    for method in (
        Method(
            "ols",
            "least squares",
            "",
            lambda data, q, o: estimators.ols(data),
            removes=False,
            takes_q=False,
            controls_optional=True,
            stores_factors=False,
            weighs_genes=True,
        ),
        Method("ruv2", "RUV2", "Gagnon-Bartsch & Speed 2012", lambda data, q, o: estimators.ruv2(data, q, o.analyse)),
        Method("ruv3", "RUV3", _PAPER, _ruv3, has_gls=True),
        Method("ruv4", "RUV4", _GAGNON_BARTSCH, lambda data, q, o: estimators.ruv4(data, q, o.analyse)),
        Method("cate", "CATE", "Wang et al. 2017", _cate, has_gls=True),
        Method("ruvinv", "RUVinv", _GAGNON_BARTSCH, _ruvinv, _INVERSE, takes_q=False, stores_factors=False),
        Method("ruvrinv", "RUVrinv", _GAGNON_BARTSCH, _ruvrinv, _INVERSE, stores_factors=False),
        # Its memory is that of four chains; the sampler asks again before each run.
        Method("ruvb", "RUVB", _PAPER, _ruvb, MemoryNeed(3.4, 2.1, per_gene=150), imputes=True),
        Method("ruv_star", "RUV*", _PAPER, _ruv_star, _IMPUTER, imputes=True, stores_factors=False),
        Method("ruvfun", "RUVfun", _GAGNON_BARTSCH, _ruvfun, _IMPUTER, imputes=True, stores_factors=False),
        Method(
            "ruv_adaptive",
            "the adaptive method",
            f"not peer reviewed; it builds on {_PAPER}, {_GAGNON_BARTSCH} and Gerard & Stephens 2020",
            _adaptive,
            MemoryNeed(3.2, 3.6, controls=3.2, squares=6, per_gene=130),
            takes_q=False,
            controls_optional=True,
            weighs_genes=True,
            has_two_answers=True,
        ),
    )
}


def require_memory_for_fit(method: Method, options: Options, inputs: Inputs) -> None:
    """Refuse, before it starts, a fit that would run out of memory."""
    n, p = max(len(group.rows) for group in inputs.groups), inputs.counts.shape[1]
    job, fewer = f"Fitting {n:,} rows × {p:,} genes by {method.name}", "choose fewer genes with mask_var."
    if (at_once := min(options.n_jobs, len(inputs.groups))) > 1:
        job, way_out = f"{job}, {at_once} groups at a time,", f"Lower n_jobs, or {fewer}"
    else:
        way_out = f"Sum cells into samples with pp.pseudobulk, or {fewer}"
    require_memory(_peak_bytes(method, options, inputs), job, way_out)


def _peak_bytes(method: Method, options: Options, inputs: Inputs) -> float:
    stages = [_ANY_FIT, method.memory]
    stages += [_RANDOM_TERM] * (inputs.basis.donors is not None) + [_CROSS_VALIDATION] * (options.n_factors == "bcv")
    stages += [_MISSING_VALUES] * inputs.scale.may_be_missing
    each = sorted(max(_values(stage, inputs, group) for stage in stages) for group in inputs.groups)
    at_once, n_tests = each[-options.n_jobs :], len(inputs.design.tests.names)
    results = _PER_RESULT * len(inputs.chosen) * n_tests * len(inputs.groups)
    of_scale = inputs.scale.values_per_test * inputs.counts.shape[1] * (1 + n_tests) * len(at_once)
    return 8 * (sum(at_once) + results + of_scale)


def _values(need: MemoryNeed, inputs: Inputs, group: Group) -> float:
    n, p, m = len(group.rows), inputs.counts.shape[1], int(inputs.control[inputs.chosen].sum())
    x, donors = inputs.basis.x, inputs.basis.donors
    n_columns = x.shape[1] + (0 if donors is None else len(np.unique(donors[group.rows])))
    return (
        (need.wide if n <= p else need.tall) * n * p
        + need.controls * n * m
        + need.squares * min(n, p) ** 2
        + need.per_gene * inputs.basis.k2 * p
        + _COPIES_OF_DESIGN * n * n_columns
        + _BLOCKS * min(n * p, _BLOCK)
    )
