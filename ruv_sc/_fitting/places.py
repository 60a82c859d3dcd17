"""The places that all groups know: specimens and, with a random intercept, donors."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.donors.strata import BETWEEN, Stratum
from ruv_sc._core.sharing.placing import on_donors, on_specimens
from ruv_sc._core.stages import Floats
from ruv_sc._inputs.reading import Group, Inputs
from ruv_sc._runtime.memory import require_memory


@dataclass(frozen=True)
class Places:
    """Where each row lies among the specimens and, numbered after those, among the donors."""

    specimens: np.ndarray
    donors: np.ndarray | None
    count: int

    @classmethod
    def of(cls, inputs: Inputs, specimens: np.ndarray) -> "Places":
        donors = None if inputs.design.donors is None else specimens.max() + 1 + inputs.design.donors.values
        return cls(specimens, donors, int((specimens if donors is None else donors).max()) + 1)

    def basis(self, stratum: Stratum, group: Group) -> Floats:
        """Places × the stratum's rows, those of Y2 above those of Y3."""
        if stratum.name == BETWEEN and self.donors is not None:
            return on_donors(stratum, self.donors[group.rows], self.count)
        return on_specimens(stratum.data.rotation, self.specimens[group.rows], self.count)

    def require_memory(self, inputs: Inputs, groups: list[Group], job: str) -> None:
        """For the groups' residuals and bases, a few arrays of places × genes, and each group's places × places."""
        rows = sum(len(group.rows) for group in groups)
        values = (2 * rows + 3 * self.count) * len(inputs.chosen) + self.count * (rows + self.count * len(groups))
        require_memory(8 * values, f"{job} {len(groups)} groups", "If the rows are cells, sum them with pp.pseudobulk.")
