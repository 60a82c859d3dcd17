"""Differential expression that allows for hidden variation, with or without negative control genes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ruv_sc._errors import (
    ControlWarning,
    ConvergenceWarning,
    DataWarning,
    DesignWarning,
    InputError,
    PriorWarning,
    PseudoreplicationWarning,
    RuvWarning,
)

if TYPE_CHECKING:
    from ruv_sc import datasets, get, io, pl, pp, sim, tl
    from ruv_sc._report import report
    from ruv_sc._run import run

__version__ = "0.3.0"
__all__ = [
    "ControlWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DesignWarning",
    "InputError",
    "PriorWarning",
    "PseudoreplicationWarning",
    "RuvWarning",
    "datasets",
    "get",
    "io",
    "pl",
    "pp",
    "report",
    "run",
    "sim",
    "tl",
]
_FUNCTIONS = ("report", "run")


def __getattr__(name: str) -> Any:
    # Submodules load on first use, so that importing the package costs next to nothing.
    if name in _FUNCTIONS:
        return getattr(import_module(f"ruv_sc._{name}"), name)
    if name in __all__:
        return import_module(f"ruv_sc.{name}")
    raise AttributeError(f"module 'ruv_sc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
