"""Every warning that ruv-sc gives: its code, its class, and its words as a function of its values."""

import importlib
import pkgutil

from ruv_sc._errors import BRIEFS


def briefs() -> dict[str, str]:
    """Return each code's wording in the report's overview, which is empty for a notice that no fit stores."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return BRIEFS
