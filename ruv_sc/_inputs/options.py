"""The arguments of the fitting functions, each checked once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal, TypeAlias, cast

from ruv_sc._arguments import check_choice, check_count, check_jobs, check_number, check_seed
from ruv_sc._core.inference.posterior import Likelihood, Prior
from ruv_sc._core.inference.standard_errors import Calibrate, Moderate, Moderation
from ruv_sc._core.linear import factor_analysis as analyses
from ruv_sc._core.ruvb.model import BURN_IN, Hyperparameters
from ruv_sc._core.stages import Effect
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.contrasts import Contrasts
from ruv_sc._errors import InputError, suggest
from ruv_sc._inputs.scales import SCALES, Scale, Transform

NFactors: TypeAlias = int | Literal["parallel", "bcv"] | None
Analysis: TypeAlias = Literal["svd", "ml"] | analyses.FactorAnalysis

MOST_DRAWS = 10**8
MOST_CHAINS = 1000


@dataclass(frozen=True)
class Options:
    """Fields are named after the public arguments; a method that lacks one leaves it at its default."""

    controls: Genes = "control"
    effect: Effect = "total"
    trust_controls: bool = False
    borrow: bool = False
    term: str | None = None
    reference: Any = None
    contrasts: Contrasts = None
    n_factors: NFactors = None
    layer: str | None = None
    transform: Transform = "log2"
    size_factors: str | None = None
    offsets: str | None = None
    mask_var: Genes = None
    groupby: str | None = None
    weights: str | None = None
    moderate: Moderate = True
    calibrate: Calibrate = None
    factor_analysis: Analysis = "svd"
    inflate: bool = False
    n_draws: int | None = None
    burn_in: int = BURN_IN
    n_chains: int = 4
    likelihood: Likelihood = "t"
    prior: Prior | None = None
    hyperparameters: Any = None
    keep_draws: bool = False
    imputer: Any = None
    predictor: Any = None
    level: float = 0.95
    rng: int = 0
    n_jobs: int = 1

    @classmethod
    def checked(cls, **arguments: Any) -> "Options":
        if unknown := arguments.keys() - {field.name for field in fields(cls)}:
            raise InputError(f"There is no argument {min(unknown)!r}. {suggest(min(unknown), _CHECKS)}")
        options = cls(**{name: _CHECKS[name](name, own) if name in _CHECKS else own for name, own in arguments.items()})
        if options.likelihood == "draws" and (options.calibrate or options.moderate not in (True, False)):
            raise InputError(
                "likelihood='draws' reports the draws as they are, so they can be neither moderated nor calibrated.",
                "Leave moderate= and calibrate= out, or use likelihood='t'.",
            )
        scale = options.scale
        for name, taken in (("size_factors", scale.has_size_factors), ("offsets", scale.takes_offsets)):
            if getattr(options, name) is not None and not taken:
                scales = "the count scale" + " and to those of intensities" * (name == "size_factors")
                raise InputError(f"{name}= belongs to {scales}.", "Add transform='counts', or leave it out.")
        if options.borrow and options.groupby is None:
            cause = "borrow=True learns from the other groups, so it needs groupby."
            raise InputError(cause, "Give that, or leave it out.")
        return options

    @property
    def scale(self) -> Scale:
        return SCALES[self.transform]

    @property
    def moderation(self) -> Moderation:
        return self.scale.moderation(self.moderate)

    @property
    def analyse(self) -> analyses.FactorAnalysis:
        if isinstance(self.factor_analysis, str):
            return cast(analyses.FactorAnalysis, getattr(analyses, self.factor_analysis))
        return analyses.checked(self.factor_analysis)


def _choice(*choices: object) -> Callable[[str, Any], Any]:
    return lambda name, value: check_choice(name, value, choices)


def _n_factors(name: str, value: Any) -> NFactors:
    if value is None or isinstance(value, str):
        return cast(NFactors, check_choice(name, value, (None, "parallel", "bcv")))
    return check_count(name, value)


def _hyperparameters(name: str, value: Any) -> Hyperparameters:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{name} must be a dict with any of {', '.join(Hyperparameters._fields)}, not {value!r}.")
    for key in value or {}:
        if key not in Hyperparameters._fields:
            raise InputError(f"There is no hyperparameter {key!r}. {suggest(key, Hyperparameters._fields)}")
    checked = {key: check_number(key, number, 1e-8, 1e8, closed=True) for key, number in (value or {}).items()}
    return Hyperparameters(**checked)


def _object(wanted: str, accepts: Callable[[Any], bool], name: str, value: Any) -> Any:
    if value is not None and (isinstance(value, type) or not accepts(value)):
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    return value


def _is_imputer(value: Any) -> bool:
    return callable(value) or hasattr(value, "fit_transform")


def _is_predictor(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "predict")


def _name(of: str, name: str, value: Any) -> Any:
    if not isinstance(value, str | None):
        raise InputError(f"{name} must be the name of {of}, not of type {type(value).__name__}. Store it there.")
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("inflate", "trust_controls", "borrow", "keep_draws"), _choice(True, False)),
    "controls": lambda name, value: None if value is False else value,
    "n_factors": _n_factors,
    "transform": _choice(*SCALES),
    "size_factors": partial(_name, "a column of .obs"),
    "offsets": partial(_name, "a layer"),
    "moderate": _choice(True, False, "trend", "robust", "before"),
    "calibrate": _choice(None, "controls", "mad", "mle", "empirical"),
    "factor_analysis": lambda name, value: value if callable(value) else check_choice(name, value, ("svd", "ml")),
    "effect": _choice("total", "specific"),
    "n_draws": lambda name, value: None if value is None else check_count(name, value, 2, MOST_DRAWS),
    "burn_in": partial(check_count, most=MOST_DRAWS),
    "n_chains": partial(check_count, least=1, most=MOST_CHAINS),
    "likelihood": _choice("t", "normal", "draws"),
    "prior": partial(_object, "a function that returns a log density", callable),
    "hyperparameters": _hyperparameters,
    "imputer": partial(_object, "a function or an object with fit_transform", _is_imputer),
    "predictor": partial(_object, "an object with fit and predict", _is_predictor),
    "level": partial(check_number, high=1),
    "rng": lambda name, value: check_seed(value),
    "n_jobs": lambda name, value: check_jobs(value),
}
