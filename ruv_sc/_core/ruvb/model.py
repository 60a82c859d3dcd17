"""The data as the sampler holds them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.linalg import column_squares, compress_rows
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats, Mask

BURN_IN = 16  # chains start near the mode, and a run that proves too short becomes burn-in as well
_SPARE_DIRECTIONS = 20  # beyond the q leading ones, since the weakest factors can change places with these


class Hyperparameters(NamedTuple):
    """The paper's values. ρ, α and η are the priors' weights, counted in observations."""

    rho: float = 0.1
    alpha: float = 0.1
    beta: float = 1.0
    eta: float = 1.0
    tau: float = 1.0


@dataclass(frozen=True)
class Model:
    """With more samples than genes, Y3 is turned so that all but p rows are zeros, which are not stored.

    Those rows' loadings matter only through their Gram matrix, so L has q further rows that stand for all of them.
    """

    y3: Floats  # stored rows × p
    squares: Floats  # of its columns
    control: Mask
    controls: Floats  # (k2 + stored rows) × m
    others: Floats  # stored rows × (p − m)
    control_squares: Floats
    other_squares: Floats
    k2: int
    n3: int
    q: int
    hyper: Hyperparameters
    expand: Callable[[Floats], Floats]  # from the stored rows back to those of Y3

    @classmethod
    def of(cls, data: Rotated, q: int, hyper: Hyperparameters) -> "Model":
        n3, p = data.y3.shape
        y3, expand = compress_rows(data.y3) if n3 > p + q else (data.y3, lambda u: u)
        controls = np.vstack([data.y2[:, data.control], y3[:, data.control]])
        others = y3.compress(~data.control, axis=1)
        # Genes without any residual would make the posterior of φ improper, and drive it to zero.
        residual = floored(column_squares(y3))
        squares = residual[data.control] + column_squares(data.y2[:, data.control]), residual[~data.control]
        return cls(y3, residual, data.control, controls, others, *squares, len(data.y2), n3, q, hyper, expand)

    @property
    def n_rows(self) -> int:
        """Return the number of L's rows that are stored."""
        return self.k2 + len(self.y3) + (self.q if len(self.y3) < self.n3 else 0)

    @property
    def n_directions(self) -> int | None:
        """Return how many leading directions hold all that matters of L3, if that is far fewer than its rows."""
        count = self.q + _SPARE_DIRECTIONS
        return count if 2 * count < len(self.y3) else None

    @property
    def nu(self) -> float:
        """Return the degrees of freedom of a missing value's t distribution, given L and φ."""
        return self.n3 + self.hyper.rho

    @property
    def variance_divisor(self) -> float:
        """Return ν − 2, or ν where n3 is 2 or less: the t's variance all but diverges there, so its scale is used."""
        return self.nu - 2 if self.n3 > 2 else self.nu
