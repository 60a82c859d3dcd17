"""Estimates whose errors are correlated between groups: each has a part of its own, and one from the specimens.

The errors of gene j in groups r and s have the covariance  own_jr [r = s] + common_jr common_js overlap_rs,  where
`overlap` is 1 for alike groups that have the same specimens, and 0 for groups that have none in common. The common
part is known less well than the other: common² = own × gain × (θ − 1), and the gene's θ has a posterior.

Covariances are kept as a diagonal and a few factors, with which a gene costs time in proportion to R, not to R³. Genes
are the last axis, so that every step works on long runs of numbers, however few the groups are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruv_sc._core.stages import Floats, Mask

# Multiples of a gene's expected θ, on which its posterior is handed on. The far ones are the tail that keeps a chance
# difference between donors from passing for a shared effect.
MULTIPLES = 2.0 ** np.arange(-1, 6)
_VAST = 1e40  # a variance under which an estimate says nothing

_TOLERANCE = 0.04  # the root mean square error of the correlations; about what they are known to
_STEPS = 20

_MOST_DF = 1e8
_BLOCK_VALUES = 15_000  # of the R × genes arrays of a block, which then stay in the processor's cache


@dataclass(frozen=True)
class Errors:
    coef: Floats
    own: Floats
    df: Floats  # of the errors, which are t distributed
    overlap: Floats  # R × R
    gain: Floats
    ratio: Floats  # p; the expected θ
    belief: Floats  # MULTIPLES × p; the posterior of θ / `ratio`

    @cached_property
    def present(self) -> Mask:
        return np.isfinite(self.own)

    @cached_property
    def variance(self) -> Floats:
        return self.own * (1 + self.gain * (self.ratio - 1))

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    def of(self, genes: np.ndarray | slice) -> "Errors":
        coef, own, df, gain, belief = (a[:, genes] for a in (self.coef, self.own, self.df, self.gain, self.belief))
        return Errors(coef, own, df, self.overlap, gain, self.ratio[genes], belief)

    def among(self, groups: Sequence[int | None]) -> "Errors":
        """Return these groups, in this order. None stands for a group without estimates."""
        rows, known = [r or 0 for r in groups], np.array([r is not None for r in groups])[:, None]
        coef, own, df = (np.where(known, a[rows], np.nan) for a in (self.coef, self.own, self.df))
        overlap = self.overlap[np.ix_(rows, rows)] * (known & known.T | np.eye(len(rows), dtype=bool))
        return replace(self, coef=coef, own=own, df=df, overlap=overlap, gain=known * self.gain[rows])

    def parts(self, multiple: float = 1) -> tuple[Floats, Floats]:
        """Return `own` and `common`, if θ is `multiple` times the expected. A missing estimate's `own` is vast."""
        return self._own, np.sqrt(self._own * self.gain * np.maximum(multiple * self.ratio - 1, 0))

    @cached_property
    def _own(self) -> Floats:
        return np.where(self.present, self.own, _VAST)

    def covariance(self) -> Floats:
        """Return each gene's covariance between groups, R × R × p."""
        own, common = self.parts()
        out = common[:, None] * common
        out *= self.overlap[:, :, None]
        np.einsum("rrj->rj", out)[:] += own
        return out


def independent(coef: Floats, se: Floats, df: Floats) -> Errors:
    belief = np.repeat((MULTIPLES == 1)[:, None], coef.shape[1], axis=1).astype(float)
    return Errors(coef, se**2, df, np.eye(len(coef)), np.zeros(coef.shape), np.ones(coef.shape[1]), belief)


@dataclass(frozen=True)
class Factored:
    """The R × R covariance `factors @ factors.T + diag(own)`."""

    factors: Floats
    own: Floats

    @classmethod
    def near(cls, cov: Floats) -> "Factored":
        """Return `cov` with its own diagonal, and as few factors as give the rest, by iterated principal axes."""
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
    """Estimates `value`, which are effects of the covariance `pattern` plus noise. They are 0 where missing.

    They are b = G x + e, with standard normal factors x and independent errors e of variances D. The columns of G are
    those of the specimens, which each gene scales in its own way, and then those of the pattern. With
    M = I + Gᵀ D⁻¹ G = L Lᵀ and s = L⁻¹ Gᵀ D⁻¹ b (Woodbury's identity),

        −2 log density = Σ log D + log det M + bᵀ D⁻¹ b − sᵀ s,    and given b, x is N(L⁻ᵀ s, M⁻¹).
    """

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
        self.root, pull = _cholesky(m), self.precision * value
        self.s = _solve_lower(self.root, np.vstack([f.T @ (scaled * value), p.T @ pull]))
        log_det = _dot(noise.present, np.log(total)) + 2 * np.log(np.einsum("iij->ij", self.root)).sum(axis=0)
        self.distance = np.maximum(_dot(pull, value) - _dot(self.s, self.s), 0)  # Mahalanobis's, squared
        self.log_density = -(log_det + self.distance) / 2

    def effects(self) -> tuple[Floats, Floats]:
        """Return the effects' posterior means and variances. Given x, an effect's mean is `kept` b + hᵀ x."""
        kept = self.pattern.own[:, None] * self.precision
        of_specimens = -kept * self.noise.common * self.noise.factors.T[:, :, None]
        of_pattern = (1 - kept) * self.pattern.factors.T[:, :, None]
        reach = _solve_lower(self.root, np.concatenate([of_specimens, of_pattern]))  # L⁻¹ h
        mean = kept * self.value + np.einsum("krj,kj->rj", reach, self.s)
        return mean, kept * self.noise.own + np.einsum("krj,krj->rj", reach, reach)


def _gram(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Return `left.T @ diag(w) @ right` for each gene's column w of `weights`."""
    products = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return (products.T @ weights).reshape(left.shape[1], right.shape[1], weights.shape[1])


def _dot(a: Floats | Mask, b: Floats) -> Floats:
    return np.einsum("rj,rj->j", a, b)


def blocks(groups: int, genes: int) -> list[slice]:
    size = _BLOCK_VALUES // groups
    return [slice(start, start + size) for start in range(0, genes, size)]


def _cholesky(cov: Floats) -> Floats:
    """Return L with L Lᵀ = `cov`, in the lower triangle of `cov`, which is overwritten."""
    for r in range(len(cov)):
        column = cov[r:, r]
        column -= np.einsum("ikj,kj->ij", cov[r:, :r], cov[r, :r])
        column /= np.sqrt(column[0])
    return cov


def _solve_lower(root: Floats, right: Floats) -> Floats:
    """Return L⁻¹ `right`, which is R × genes or R × columns × genes."""
    out = np.empty((*right.shape[:-1], root.shape[-1]))
    for r in range(len(root)):
        out[r] = (right[r] - np.einsum("kj,k...j->...j", root[r, :r], out[:r])) / root[r, r]
    return out


def pulled_in(deviation: Floats, variance: Floats, df: Floats) -> tuple[Floats, Floats]:
    """Return a t deviation as the normal one that has the same tail area, and the logarithm of that map's slope.

    z² = (df − ½) log(1 + t² / df) errs slightly towards caution (Wallace 1959), and is far quicker than the exact map.
    """
    df = np.clip(df, 1, _MOST_DF)
    excess = deviation**2 / (variance * df) + 1e-30
    log_excess, scale = np.log1p(excess), 1 - 0.5 / df
    kept = log_excess / excess
    return deviation * np.sqrt(scale * kept), np.log(scale / kept) / 2 - log_excess
