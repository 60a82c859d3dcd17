"""The posterior as a mixture of t distributions, one for each kept state of the chains.

With R, b and r as in `gibbs`, W = L R⁻ᵀ and ν = n3 + ρ, a gene's effect given L and φ is

    t on ν degrees of freedom, around y2 − W2 b, with the scale matrix (I + W2 W2ᵀ) r/ν.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.linalg import principal_axes, signs
from ruv_sc._core.ruvb.model import Model
from ruv_sc._core.stages import Floats
from ruv_sc._runtime.jit import announce_compiling, kernel
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import checkpoint

_LEAST_DRAWS = 2048  # for re-weighting; a state yields several where fewer were kept
COPIES_OF_DRAWS = 5  # that re-weighting and its summaries hold at once
_STATES_FOR_FACTORS = 32  # the states of L F differ little, and only its leading directions are used
_BLOCK = 256  # genes at a time, so that states × genes stays small
_TABLE_SIZE = 2**13  # points of the t's tail; looking one up is many times as fast as computing it
_LEAST_AREA = 1e-300  # keeps the table's logarithms finite
_FIRST_STEP = 0.05  # of the t's scale: the secant's second point, near enough to give the slope at the first
_CLOSE_ENOUGH = 1e-4  # in normal scores, which is far under the Monte Carlo error
_MOST_SECANT_STEPS = 20  # a few suffice, as normal scores are nearly straight


@dataclass(frozen=True)
class MixturePosterior:
    model: Model
    y2: Floats  # k2 × genes that are not controls
    loadings: Floats  # states × rows × q
    phi: Floats  # states
    seed: int

    def _whitened(self, loadings: Floats, skipped: int) -> Floats:
        """Return W for each state, for genes that are not seen in L's first `skipped` rows."""
        seen = loadings[:, skipped:]
        root = np.linalg.cholesky(seen.mT @ seen + np.eye(self.model.q))
        return (loadings @ np.linalg.inv(root).mT)[:, : len(self.model.controls)]

    def _given_state(self, w: Floats, phi: Floats, genes: slice) -> tuple[Floats, Floats]:
        """Return the effects' location y2 − W2 b, states × k2 × genes, and r/ν, states × genes."""
        checkpoint()
        model, k2 = self.model, self.model.k2
        b = w[:, k2:].mT @ model.others[:, genes]
        unexplained = np.maximum(model.other_squares[genes] - np.einsum("sqg,sqg->sg", b, b), 0)
        return self.y2[:, genes] - w[:, :k2] @ b, (unexplained + model.hyper.rho * phi[:, None]) / model.nu

    def tails(self, contrast: Floats, mean: Floats, sd: Floats, level: float) -> Floats:
        """Return three rows: the lfsr and the interval's two ends."""
        model, w = self.model, self._whitened(self.loadings, self.model.k2)
        spread = contrast @ contrast + ((contrast @ w[:, : model.k2]) ** 2).sum(axis=1)  # cᵀ (I + W2 W2ᵀ) c
        points = np.arange(_TABLE_SIZE) / np.arange(_TABLE_SIZE, 0, -1)
        table = np.log(np.maximum(special.stdtr(model.nu, -points), _LEAST_AREA))
        tail, out = (1 - level) / 2, np.empty((3, len(mean)))
        for first in range(0, len(mean), _BLOCK):
            genes = slice(first, first + _BLOCK)
            effects, r_over_nu = self._given_state(w, self.phi, genes)
            offset, scale = self._matched(contrast @ effects, r_over_nu * spread[:, None], sd[genes])
            guess = special.stdtrit(model.nu, tail) * np.sqrt(model.variance_divisor / model.nu) * sd[genes]
            with announce_compiling("its tail areas"):
                wrong_sign = _tail_areas(offset * np.sign(mean[genes])[:, None], scale, -np.abs(mean[genes]), table)
                out[0, genes] = np.minimum(wrong_sign, 1 - wrong_sign)
                out[1, genes] = mean[genes] + _quantiles(offset, scale, guess, tail, table)
                out[2, genes] = mean[genes] - _quantiles(-offset, scale, guess, tail, table)
        return out

    def _matched(self, location: Floats, scale2: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the locations and scales, genes × states, of mixtures with a mean of zero and these SDs.

        The kept states give the shape; the mean and variance come from every iteration.
        """
        offset = location - location.mean(axis=0)
        stretch = sd / np.sqrt((offset**2 + scale2 * self.model.nu / self.model.variance_divisor).mean(axis=0))
        return np.ascontiguousarray((offset * stretch).T), np.ascontiguousarray((np.sqrt(scale2) * stretch).T)

    def draws(self, repeats: int | None = None) -> Floats:
        """Return `repeats` draws from each state in turn; by default enough to re-weight."""
        model, rng = self.model, np.random.default_rng(self.seed)
        repeats = repeats or math.ceil(_LEAST_DRAWS / len(self.phi))
        shape = (len(self.phi), repeats, *self.y2.shape)
        require_memory(8 * COPIES_OF_DRAWS * math.prod(shape), "Holding the draws", "Fit fewer genes with mask_var.")
        out = np.empty(shape)
        for s, w in enumerate(self._whitened(self.loadings, model.k2)):
            location, r_over_nu = self._given_state(w[None], self.phi[s : s + 1], slice(None))
            root = np.linalg.cholesky(np.eye(model.k2) + w[: model.k2] @ w[: model.k2].T)
            mixing = np.sqrt(r_over_nu * model.nu / rng.chisquare(model.nu, (repeats, 1, shape[-1])))
            out[s] = location + root @ rng.standard_normal(shape[1:]) * mixing
        return out.reshape(-1, *self.y2.shape)

    def factors(self, unwanted: Floats) -> Floats:
        """Return the leading left singular vectors of L F's posterior mean, whose missing block is `unwanted`."""
        model, k2 = self.model, self.model.k2
        if model.q == 0:
            return np.empty((k2 + model.n3, 0))
        some = self.loadings[:: max(len(self.loadings) // _STATES_FOR_FACTORS, 1)]
        at_controls, at_others = self._whitened(some, 0), self._whitened(some, k2)[:, k2:]
        # The rows of Y3 are held in a basis of the directions that the states' L3 take.
        count = model.n_directions
        basis = principal_axes(np.hstack(list(at_others)), count)[0] if count else np.eye(len(model.y3))
        # Given L, the mean of L F is W Wᵀ y in the rows that are seen.
        left = np.concatenate([at_controls[:, :k2], basis.T @ at_controls[:, k2:]], axis=1)
        of_controls = np.tensordot(left, at_controls / len(some), ([0, 2], [0, 2])) @ model.controls
        of_others = np.tensordot(basis.T @ at_others, at_others / len(some), ([0, 2], [0, 2])) @ model.others
        mean = np.hstack([of_controls, np.vstack([unwanted, of_others])])
        axes = principal_axes(mean, model.q)[0]
        axes = axes * signs(axes.T @ mean)
        return np.vstack([axes[:k2], model.expand(basis @ axes[k2:])])


def _quantiles(location: Floats, scale: Floats, guess: Floats, tail: float, table: Floats) -> Floats:
    """Return where each mixture's lower tail area is `tail`, by secant steps on the normal scores of that area."""
    target, width = special.ndtri(tail), scale.mean(axis=1)
    x, previous = guess, guess + _FIRST_STEP * width
    gap_before = special.ndtri(_tail_areas(location, scale, previous, table)) - target
    for _ in range(_MOST_SECANT_STEPS):
        gap = special.ndtri(_tail_areas(location, scale, x, table)) - target
        moving = np.abs(gap) > _CLOSE_ENOUGH
        if not moving.any():
            break
        step = np.divide(
            gap * (x - previous), gap - gap_before, out=np.zeros(len(x)), where=moving & (gap != gap_before)
        )
        limit = np.abs(x) + width
        x, previous, gap_before = x - np.clip(step, -limit, limit), x, gap
    return x


@kernel
def _tail_areas(location: Floats, scale: Floats, x: Floats, table: Floats) -> Floats:
    """Return each row's mixture's area below x. `table` holds the t's log tail on an even grid of t / (1 + t)."""
    out = np.zeros(len(x))
    for g in range(len(x)):
        total = 0.0
        for s in range(location.shape[1]):
            gap = x[g] - location[g, s]
            place = _TABLE_SIZE * abs(gap) / (scale[g, s] + abs(gap))
            i = int(place) if place < _TABLE_SIZE - 2 else _TABLE_SIZE - 2
            area = np.exp(table[i] + (place - i) * (table[i + 1] - table[i]))
            total += area if gap < 0 else 1 - area
        out[g] = total / location.shape[1]
    return out
