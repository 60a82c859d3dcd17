"""Each method's estimator, and which options mean something for it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ruv_sc._core import estimators, imputation, inverse
from ruv_sc._core.adaptive import Answers, adaptive
from ruv_sc._core.posterior import Posterior
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.ruvb.model import Hyperparameters
from ruv_sc._core.stages import Estimate
from ruv_sc._errors import InputError, Wording
from ruv_sc._inputs.options import Options

Fitted: TypeAlias = Estimate | Posterior | Answers


@dataclass(frozen=True)
class Method:
    name: str
    estimate: Callable[[Rotated, int, Options], Fitted]  # from the data, q and the options
    takes_q: bool = True
    controls_optional: bool = False
    has_gls: bool = False
    imputes: bool = False  # and so knows nothing about the effects at the controls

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


METHODS = {
    method.name: method
    for method in (
        Method("ols", lambda data, q, o: estimators.ols(data), takes_q=False, controls_optional=True),
        Method("ruv2", lambda data, q, o: estimators.ruv2(data, q, o.analyse)),
        Method("ruv3", _ruv3, has_gls=True),
        Method("ruv4", lambda data, q, o: estimators.ruv4(data, q, o.analyse)),
        Method("cate", _cate, has_gls=True),
        Method("ruvinv", lambda data, q, o: inverse.ruvinv(data), takes_q=False),
        Method("ruvrinv", lambda data, q, o: inverse.ruvrinv(data, q, o.analyse)),
        Method("ruvb", _ruvb, imputes=True),
        Method("ruv_star", _ruv_star, imputes=True),
        Method("ruvfun", _ruvfun, imputes=True),
        Method("ruv_adaptive", _adaptive, takes_q=False, controls_optional=True),
    )
}
