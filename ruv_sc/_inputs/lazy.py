"""anndata's `read_lazy` leaves even the annotations on disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData


def on_disk(adata: AnnData) -> bool:
    """Backed or lazy, and so not always possible to copy without loading it."""
    return adata.isbacked or not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame))


def loaded(value: Any) -> Any:
    """A table, an array or an entry of `uns`, in memory. One that is there already is not copied."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "to_delayed"):
        array = np.asarray(value.compute())
        return array.astype(object) if array.dtype.kind == "T" else array
    if isinstance(value, Mapping):
        return {name: loaded(part) for name, part in value.items()}
    return value
