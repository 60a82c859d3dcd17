"""Equations 5 and 6: the deviance that it costs to move a contrast from its estimate, for each test and gene.

The estimate is Σ a η, with each gene's own best weights a. A Lagrange multiplier λ moves every sample's mean in closed
form. Samples that it moves alike are pooled, so the cost of an evaluation does not grow with their number.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruv_sc._core.count_scale.regression import NegativeBinomial
from ruv_sc._core.stages import Floats

N_POOLS = 4  # on each side of a contrast, the samples that move most easily, and the others
_EASY = 1.2  # times the side's mean movement: over rounding error, and under a cell of few counts among four
_TINY = 1e-200  # keeps an empty pool at 0
_STEPS, _LONGEST_STEP, _LAST_STEP = 12, 4.0, 0.02  # in the logit of λ; what is left is of second order
_FURTHEST = 25.0  # that logit, before 1 − λ ρ loses its digits


def pooled(estimator: Floats, movement: Floats, mu: Floats, noise: NegativeBinomial) -> Floats:
    """Return 3 × pools × genes: each pool's Σ a, and the variance of Σ a η from counting and from the dispersion.

    `estimator` is a, and `movement` is a / W: how far each η goes for a small change of the contrast.
    """
    found = np.zeros((3, N_POOLS, mu.shape[1]))
    for pool, sign in ((0, 1), (2, -1)):
        side = np.maximum(sign * estimator, 0)
        found[:, pool] = _sums(side, mu, noise)
        bound = _EASY * sign * np.einsum("ij,ij->j", side, movement) / (found[0, pool] + _TINY)
        easy = sign * movement > bound
        some = np.flatnonzero(easy.any(axis=0))
        found[:, pool + 1, some] = _sums(side[:, some] * easy[:, some], mu[:, some], noise)
        found[:, pool] = np.maximum(found[:, pool] - found[:, pool + 1], 0)
    found[0, 2:] *= -1
    return found


def _sums(estimator: Floats, mu: Floats, noise: NegativeBinomial) -> Floats:
    squares, inverse = estimator**2, 1 / noise.given[:, 0]
    return np.array([estimator.sum(axis=0), inverse @ (squares / mu), noise.dispersion * (inverse @ squares)])


@dataclass(frozen=True)
class Likelihood:
    """One test's profile likelihood. The arrays are pools × genes, and distances are in natural logarithms."""

    weight: Floats  # Σ a
    counting: Floats  # Σ a² / ω μ
    biological: Floats  # Σ a² φ / ω

    def scaled(self, counting: Floats, biological: Floats) -> "Likelihood":
        """Return the likelihood of genes whose two kinds of variance are these multiples of the model's."""
        return Likelihood(self.weight, self.counting * counting, self.biological * biological)

    @property
    def variance(self) -> Floats:
        """The variance of the estimate, near itself."""
        return (self.counting + self.biological).sum(axis=0)

    def secant_se(self, fall: Floats) -> Floats:
        """Return the standard error that gives the root deviance of a contrast this much lower than its estimate."""
        distance = np.maximum(np.abs(fall), 1e-4 * np.sqrt(self.variance))  # any less would leave rounding error
        curve = _Curve.of(self, np.where(fall < 0, -1, 1))
        multiplier, reached, deviance = curve.search(distance / self.variance, distance, lambda _, d, __, s: (d, s))
        # The deviance rises at the rate 2 λ.
        return distance / np.sqrt(deviance + 2 * multiplier * (distance - reached))

    def reach(self, root_deviance: Floats, direction: int) -> Floats:
        """Return how far the contrast can fall (`direction` 1) or rise (−1) before it costs this root deviance."""
        curve, wanted = _Curve.of(self, direction), root_deviance**2
        start = root_deviance / np.sqrt(self.variance)
        multiplier, reached, deviance = curve.search(start, wanted, lambda m, _, cost, s: (cost, 2 * m * s))
        return reached + (wanted - deviance) / (2 * multiplier)


@dataclass(frozen=True)
class _Curve:
    """Equation 6 in one direction, in which λ is positive."""

    weight: Floats
    rho: Floats  # counting / weight
    kappa: Floats  # biological / weight

    @classmethod
    def of(cls, likelihood: Likelihood, direction: np.ndarray | int) -> "_Curve":
        weight = direction * likelihood.weight
        used = np.abs(weight) > 1e-9 * np.abs(weight).sum(axis=0)
        rho, kappa = (
            np.divide(variance + _TINY, weight, out=np.full(weight.shape, _TINY), where=used)
            for variance in (likelihood.counting, likelihood.biological)
        )
        return cls(weight * used, rho, kappa)

    def at(self, multiplier: Floats, genes: np.ndarray | slice) -> tuple[Floats, Floats, Floats]:
        """Return the distance, its deviance, and the distance's derivative by λ."""
        weight, rho, kappa = self.weight[:, genes], self.rho[:, genes], self.kappa[:, genes]
        down, up = -multiplier * rho, multiplier * kappa
        log_down, log_up = np.log1p(down), np.log1p(up)
        distance = (weight * (log_up - log_down)).sum(axis=0)
        deviance = -2 * (weight * (log_down / rho + log_up / kappa)).sum(axis=0)
        return distance, deviance, (weight * (kappa / (1 + up) + rho / (1 + down))).sum(axis=0)

    def search(
        self, start: Floats, wanted: Floats, figure: Callable[..., tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats, Floats]:
        """Return λ, the distance and the deviance where a `figure` of them, given with its derivative, is as `wanted`.

        λ has a limit, at which a pool's mean reaches zero or infinity. So Newton's method moves the logit of its share.
        """
        limit = 1 / np.maximum(np.maximum(self.rho, -self.kappa).max(axis=0), 1e-12)
        logit, found = np.minimum(np.log(start / limit), 0), np.empty((3, len(start)))
        genes = np.arange(len(start))
        for _ in range(_STEPS):
            share = 1 / (1 + np.exp(-logit))
            multiplier = limit[genes] * share
            distance, deviance, slope = self.at(multiplier, slice(None) if len(genes) == len(start) else genes)
            found[:, genes] = multiplier, distance, deviance
            value, derivative = figure(multiplier, distance, np.maximum(deviance, _TINY), slope)
            step = np.log(wanted[genes] / value) * value / (derivative * multiplier * (1 - share))
            moved = np.minimum(logit + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), _FURTHEST)
            far = np.abs(moved - logit) > _LAST_STEP
            if not far.any():
                break
            genes, logit = genes[far], moved[far]
        return found[0], found[1], found[2]
