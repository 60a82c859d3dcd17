"""The joint test of a term with several contrasts, in the form of one more contrast."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._results.selection import Test

_JOINT = {"pvalue": "fpvalue", "padj": "fpadj"}
_OF_CLEAREST = ("coef", "se", "low", "high", "shrunk")


@dataclass(frozen=True)
class AnyChange(Test):
    """Its p-values are the F test's, and a gene's effect is that of its contrast with the smallest p-value."""

    columns: tuple[int, ...]

    @property
    def contrast(self) -> str:
        return "any change"

    @cached_property
    def _clearest(self) -> np.ndarray:
        # Not the largest, which is often the noisiest: that of a level with one sample and no reads.
        p_values = np.nan_to_num(self.result.arrays["pvalue"][:, self.columns], nan=np.inf)
        return np.array(self.columns)[p_values.argmin(axis=1)]

    def leading(self, genes: Mask) -> Test:
        """Return the contrast that is the clearest for most of these genes."""
        return Test(self.key, self.result, int(np.bincount(self._clearest[genes]).argmax()))

    def __getitem__(self, array: str) -> Floats:
        if array in _OF_CLEAREST:
            return np.take_along_axis(self.result.arrays[array], self._clearest[:, None], axis=1)[:, 0]
        return super().__getitem__(_JOINT.get(array, array))


def with_any_change(tests: list[Test]) -> list[Test]:
    """Return the tests, with each group's joint test ahead of its contrasts if the term has several."""
    key, result = tests[0].key, tests[0].result
    if not result.has_joint_test:
        return tests
    standing, found = result.group_columns(), []
    for group, own in groupby(tests, lambda test: test.group):
        contrasts = list(own)
        found += [AnyChange(key, result, standing[group], tuple(test.column for test in contrasts)), *contrasts]
    return found
