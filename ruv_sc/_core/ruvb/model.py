"""The data as the sampler holds them, and where its chains start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruv_sc._core.linalg import column_squares, compress_rows, principal_axes, signs, too_few_directions
from ruv_sc._core.moderation import floored
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._core.workers import checkpoint

BURN_IN = 16


class Hyperparameters(NamedTuple):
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
        controls, others = (
            np.vstack([data.y2[:, data.control], y3[:, data.control]]),
            y3.compress(~data.control, axis=1),
        )
        # Genes without any residual would make the posterior of φ improper, and drive it to zero.
        residual = floored(column_squares(y3))
        squares = residual[data.control] + column_squares(data.y2[:, data.control]), residual[~data.control]
        return cls(y3, residual, data.control, controls, others, *squares, len(data.y2), n3, q, hyper, expand)

    @property
    def n_rows(self) -> int:
        """Of L."""
        return self.k2 + len(self.y3) + (self.q if len(self.y3) < self.n3 else 0)

    @property
    def nu(self) -> float:
        """Given L and φ, each missing value is t distributed with these degrees of freedom."""
        return self.n3 + self.hyper.rho

    @property
    def variance_divisor(self) -> float:
        """The t's variance all but diverges when n3 is 2 or less, so its scale is used there."""
        return self.nu - 2 if self.n3 > 2 else self.nu


def _fit_step(model: Model, xi: Floats, mass: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The most likely L3 given the precisions, and the precisions given that. Genes count by their `mass`."""
    checkpoint()
    y3, q, rho = model.y3, model.q, model.hyper.rho
    squares = model.squares
    axes, values = principal_axes(y3 * np.sqrt(xi * mass), q)
    noise = ((xi * mass) @ squares - values.sum()) / (model.n3 - q)
    if len(values) < q or noise <= 1e-12 * values.sum():
        raise too_few_directions(q + 1, "The residuals of the design")
    strength = np.maximum(values / noise - 1, 0.01)
    scores = axes.T @ y3
    rate = np.maximum(squares - (strength / (1 + strength)) @ scores**2, 0)
    return axes * signs(scores) * np.sqrt(strength), (model.n3 + rho) / (
        rate + rho * np.median(floored(rate)) / model.n3
    )


def near_mode(model: Model) -> Floats:
    """Precisions near the posterior's mode. Eigenvectors get there in far fewer steps than the sampler would."""
    xi = np.ones(model.y3.shape[1])
    for _ in range(int(np.clip(1e10 / (len(model.y3) * model.y3.size), 2, 20))):
        previous, xi = xi, _fit_step(model, xi)[1]
        if np.std(np.log(xi / previous)) < 0.01:
            break
    return xi


def start(model: Model, xi: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """L and φ from a bootstrap of the genes, so that the chains start further apart than the posterior is wide."""
    k2, stored = model.k2, len(model.y3)
    mass = rng.standard_exponential(len(xi))
    l3, xi = _fit_step(model, xi, mass)
    f = np.linalg.solve(l3.T @ l3 + np.eye(model.q), l3.T @ model.controls[k2:])
    weighted = f * (xi * mass)[model.control]
    precision = weighted @ f.T + np.diag(model.n3 / column_squares(l3))
    loadings = np.zeros((model.n_rows, model.q))
    loadings[:k2] = np.linalg.solve(precision, weighted @ model.controls[:k2].T).T
    loadings[k2 : k2 + stored] = l3
    return loadings, 1 / xi.mean()
