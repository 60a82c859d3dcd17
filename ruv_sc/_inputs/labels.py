"""Which columns of `.obs` say, by their name or their origin, that they name donors."""

import re
from collections.abc import Mapping
from typing import Any

_DONOR_WORDS = "donor|patient|subject|individual|participant|volunteer|person|animal|mouse|rat|pair"
# `donor`, `PatientID` and `mouse_no`, but not `donor_age` or `ratio`.
_DONOR_NAME = re.compile(rf"(?:.*[\W_])?(?:{_DONOR_WORDS})s?[\W_]?(?:id|no|nr|num|number|name|code)?", re.IGNORECASE)


def names_donors(column: object) -> bool:
    return isinstance(column, str) and _DONOR_NAME.fullmatch(column) is not None


def summed_by(uns: Mapping[str, Any], argument: str) -> list[str]:
    """The columns that `pp.pseudobulk` was given as `sample` or as `groupby`."""
    record = uns.get("pseudobulk")
    given = record.get(argument, ()) if isinstance(record, Mapping) else ()
    return [given] if isinstance(given, str) else [str(name) for name in given] if hasattr(given, "__iter__") else []
