"""Which tests or groups of a stored result a plot draws."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import InputError
from ruv_sc.get._tables import select
from ruv_sc.pl._style import plain


@dataclass(frozen=True)
class Test:
    """One column of a result's arrays."""

    key: str
    result: _storage.Result
    column: int

    def __getitem__(self, array: str) -> Floats:
        return self.result.arrays[array][:, self.column]

    def _text(self, name: str) -> str:
        return str(self.result.tests[name].iloc[self.column])

    @property
    def contrast(self) -> str:
        return self._text("contrast")

    @property
    def group(self) -> str | None:
        return self._text("group") if self.result.grouped else None

    @property
    def n_factors(self) -> int:
        return int(self.result.tests["n_factors"].iloc[self.column])

    @property
    def failure(self) -> str | None:
        return None if self._text("status") == "ok" else self._text("status")

    @property
    def tested(self) -> Mask:
        """The genes that have a p-value and are not controls."""
        return ~np.isnan(self["pvalue"]) & (self["control"] != 1)

    @property
    def heading(self) -> str:
        return plain(", ".join(part for part in (self.key, self.group, self.contrast) if part is not None))


def choose_tests(adata: AnnData, key: str | None, group: object, contrast: object = None) -> list[Test]:
    key = _storage.find_key(adata, key)
    result = _storage.read(adata, key)
    columns = select(result, contrast=contrast, group=group)
    if not len(columns):
        raise InputError("group= or contrast= is empty, so there is nothing to draw. Name one, or leave it out.")
    return [Test(key, result, int(column)) for column in columns]
