"""Covariances as a diagonal and a few factors, with which a gene costs time in proportion to R, not to R³.

Estimates b = G x + e have standard normal factors x, and independent errors e of variances D. The columns of G are
those of the specimens, which each gene scales in its own way, and then those of a pattern of effects. With
M = I + Gᵀ D⁻¹ G = L Lᵀ and s = L⁻¹ Gᵀ D⁻¹ b (Woodbury's identity),

    −2 log density = Σ log D + log det M + bᵀ D⁻¹ b − sᵀ s,    and given b, x is N(L⁻ᵀ s, M⁻¹).
"""

from dataclasses import dataclass

import numpy as np

from ruv_sc._core.across_groups.errors import Errors
from ruv_sc._core.across_groups.normal import cholesky, solve_lower
from ruv_sc._core.stages import Floats, Mask

_TOLERANCE = 0.04  # the root mean square error of the correlations; about what they are known to
_STEPS = 20


@dataclass(frozen=True)
class Factored:
    """The R × R covariance `factors @ factors.T + diag(own)`."""

    factors: Floats
    own: Floats

    @classmethod
    def near(cls, cov: Floats) -> "Factored":
        """With the same diagonal, and as few factors as give the rest, by iterated principal axes."""
        sd = np.sqrt(np.diag(cov))
        unit = np.where(sd > 0, sd, 1)
        between = cov / np.outer(unit, unit) * (1 - np.eye(len(cov)))
        factors, explained = np.zeros((len(cov), 0)), np.abs(between).max(axis=1)
        for rank in range(1, len(cov) + 1):
            left = (between - factors @ factors.T)[np.triu_indices(len(cov), 1)]
            if left @ left <= _TOLERANCE**2 * len(left):
                break
            for _ in range(_STEPS):
                values, vectors = np.linalg.eigh(between + np.diag(explained))
                factors = vectors[:, -rank:] * np.sqrt(np.maximum(values[-rank:], 0))
                factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), 1)
                explained = (factors**2).sum(axis=1)
        return cls(sd[:, None] * factors, sd**2 * np.maximum(1 - (factors**2).sum(axis=1), 0))

    @property
    def variances(self) -> Floats:
        return self.own + (self.factors**2).sum(axis=1)

    def scaled(self, sd: float) -> "Factored":
        return Factored(sd * self.factors, sd**2 * self.own)


@dataclass(frozen=True)
class Noise:
    """Each gene's errors: the covariance `diag(own) + diag(common) @ factors @ factors.T @ diag(common)`."""

    own: Floats
    common: Floats
    factors: Floats  # R × factors
    present: Mask

    @classmethod
    def of(cls, errors: Errors, overlap: Factored, multiple: float = 1) -> "Noise":
        own, common = errors.parts(multiple)
        return cls(own + common**2 * overlap.own[:, None], common, overlap.factors, errors.present)


class Observed:
    """Estimates `value`, which are effects of the covariance `pattern` plus noise. They are 0 where missing."""

    def __init__(self, value: Floats, noise: Noise, pattern: Factored) -> None:
        self.value, self.noise, self.pattern = value, noise, pattern
        total = noise.own + pattern.own[:, None]
        self.precision = noise.present / total
        scaled = self.precision * noise.common
        f, p = noise.factors, pattern.factors
        k, size = f.shape[1], f.shape[1] + p.shape[1]
        m = np.zeros((size, size, value.shape[1]))  # its lower triangle
        m[:k, :k] = _gram(f, f, scaled * noise.common)
        m[k:, :k] = _gram(p, f, scaled)
        m[k:, k:] = _gram(p, p, self.precision)
        np.einsum("iij->ij", m)[:] += 1
        self.root, pull = cholesky(m), self.precision * value
        self.s = solve_lower(self.root, np.vstack([f.T @ (scaled * value), p.T @ pull]))
        log_det = _dot(noise.present, np.log(total)) + 2 * np.log(np.einsum("iij->ij", self.root)).sum(axis=0)
        self.distance = np.maximum(_dot(pull, value) - _dot(self.s, self.s), 0)  # Mahalanobis's, squared
        self.log_density = -(log_det + self.distance) / 2

    def effects(self) -> tuple[Floats, Floats]:
        """Their posterior means and variances. Given x, an effect is `kept` b + hᵀ x, give or take its own part."""
        kept = self.pattern.own[:, None] * self.precision
        h = np.concatenate(
            [
                -kept * self.noise.common * self.noise.factors.T[:, :, None],
                (1 - kept) * self.pattern.factors.T[:, :, None],
            ]
        )
        reach = solve_lower(self.root, h)
        mean = kept * self.value + np.einsum("krj,kj->rj", reach, self.s)
        return mean, kept * self.noise.own + np.einsum("krj,krj->rj", reach, reach)


def _gram(left: Floats, right: Floats, weights: Floats) -> Floats:
    """`left.T @ diag(w) @ right` for each gene's column w of `weights`."""
    products = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return (products.T @ weights).reshape(left.shape[1], right.shape[1], weights.shape[1])


def _dot(a: Floats | Mask, b: Floats) -> Floats:
    return np.einsum("rj,rj->j", a, b)
