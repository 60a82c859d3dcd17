"""Adaptive shrinkage (Stephens 2017): the prior is zero and a scale mixture of normals, fitted to all genes."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ruv_sc._core.stages import Floats

_NULL_PSEUDOCOUNT = 9  # errs towards more null genes, so that false sign rates are conservative
_NORMAL_DF = 1e5
_BLOCK = 128
_STEP, _MOST_NODES = 0.9, 48
_NEGLIGIBLE = 1e-10
_UNDERFLOW = -600  # so that no component's likelihood is zero


@dataclass(frozen=True)
class Shrunk:
    mean: Floats
    sd: Floats
    lfsr: Floats
    s_value: Floats
    null_share: float


def shrink(coef: Floats, se: Floats, df: Floats) -> Shrunk:
    """Return the posterior of each effect. `df` is infinite for a normal likelihood."""
    tau2 = _grid(coef, se) ** 2
    order = np.argsort((coef / se) ** 2 / df)  # so that the genes of a block need about as many nodes
    blocks, back = np.split(order, range(_BLOCK, len(coef), _BLOCK)), np.argsort(order)
    errors = [(coef[b], *_error_variances(coef[b], se[b], df[b])) for b in blocks]
    likelihood = np.vstack([_joint(*block, tau2).sum(axis=0).T for block in errors])[back]
    shares = mixture_shares(likelihood, np.ones(len(coef)))
    posterior = likelihood * shares
    posterior /= posterior.sum(axis=1, keepdims=True)
    # The fit leaves most components without a share, and their moments would take most of the time.
    used = (posterior.max(axis=0) > _NEGLIGIBLE) | (tau2 == 0)
    posterior = posterior[:, used]
    means, squares, wrong_sign = np.hstack([_moments(*block, tau2[used]) for block in errors])[:, back]
    lfsr = np.minimum((posterior * wrong_sign).sum(axis=1), 1)
    mean = (posterior * means).sum(axis=1)
    sd = np.sqrt(np.maximum((posterior * squares).sum(axis=1) - mean**2, 0))
    return Shrunk(mean, sd, lfsr, s_values(lfsr), float(shares[0]))


def s_values(lfsr: Floats) -> Floats:
    """Return, for each gene, the mean false sign rate of all genes that are at least as certain."""
    rising = np.sort(lfsr)
    return (np.cumsum(rising) / np.arange(1, len(lfsr) + 1))[np.searchsorted(rising, lfsr, "right") - 1]


def _grid(coef: Floats, se: Floats) -> Floats:
    """Return zero, then SDs √2 apart, from well under the smallest error to twice the largest effect."""
    least, excess = se.min() / 10, (coef**2 - se**2).max()
    most = 2 * np.sqrt(excess) if excess > 0 else 8 * least
    steps = max(int(np.ceil(2 * np.log2(most / least))), 0)
    return np.r_[0, most * 2.0 ** (np.arange(-steps, 1) / 2)]


def _error_variances(coef: Floats, se: Floats, df: Floats) -> tuple[Floats, Floats]:
    """Return a grid of each error's variance, nodes × 1 × genes, and each node's log mass up to a constant.

    A t is a normal whose precision is gamma distributed; that is integrated out on a grid of its logarithm.
    """
    if (df >= _NORMAL_DF).all():
        return se[None, None] ** 2, np.zeros((1, 1, len(df)))
    half = np.minimum(df, _NORMAL_DF) / 2
    rate = half + (coef / se) ** 2 / 2  # of the precision, if the effect is zero
    low = np.log(special.gammaincinv(half, 1e-9) / np.minimum(rate, 4 * half))
    high = np.log(special.gammainccinv(half + 0.5, 1e-9) / half)
    # The log precision has an SD of about 1/√half. Steps a little shorter than that leave an error near 1e-7.
    enough = int(((high - low) * np.sqrt(half + 2)).max() / _STEP) + 2
    n_nodes = _MOST_NODES if (rate > 4 * half).any() else min(enough, _MOST_NODES)  # that bound fails for a cut grid
    log_precision = np.linspace(low, high, n_nodes)[:, None]
    return se**2 * np.exp(-log_precision), half * (log_precision - np.exp(log_precision))


def _joint(coef: Floats, noise: Floats, log_mass: Floats, tau2: Floats) -> Floats:
    """Return the estimate's density times the node's mass, nodes × components × genes, up to each gene's factor."""
    precision = 1 / (noise + tau2[:, None])
    joint = log_mass - precision * (coef**2 / 2)
    joint -= joint.max(axis=(0, 1))
    np.exp(joint.clip(min=_UNDERFLOW, out=joint), out=joint)
    joint *= np.sqrt(precision * noise[0])
    return joint


def _moments(coef: Floats, noise: Floats, log_mass: Floats, tau2: Floats) -> Floats:
    """Return the effect's mean, its mean square, and the chance of a wrong sign, 3 × genes × components."""
    joint, kept = _joint(coef, noise, log_mass, tau2), tau2[:, None] / (noise + tau2[:, None])
    wrong = special.ndtr(-np.abs(coef) * np.sqrt(kept / noise))
    wrong[:, 0] = 1  # a true zero counts as a wrong sign
    moments = (kept * coef, (kept * coef) ** 2 + kept * noise, wrong)
    return np.array([((joint * moment).sum(axis=0) / joint.sum(axis=0)).T for moment in moments])


def mixture_shares(likelihood: Floats, weights: Floats) -> Floats:
    """Return the shares of greatest penalised likelihood. Each Newton step is a non-negative least-squares problem.

    `likelihood` is genes × components, of which the first stands for no effect. A gene counts `weights` times.
    """
    k = likelihood.shape[1]
    rows = np.vstack([likelihood, np.arange(k) == 0])
    counts = np.r_[weights, _NULL_PSEUDOCOUNT] / (weights.sum() + _NULL_PSEUDOCOUNT)

    def loss(x: Floats) -> float:  # its minimum over x ≥ 0 sums to one
        return x.sum() - counts @ np.log(rows @ x)

    x = np.full(k, 1 / k)
    for _ in range(200):
        scaled = rows / (rows @ x)[:, None]
        gradient = 1 - counts @ scaled
        if gradient.min() > -1e-8 and np.abs(gradient * x).max() < 1e-9:
            break
        hessian = (scaled.T * counts) @ scaled
        root = np.linalg.cholesky(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-12))
        target = root.T @ x - np.linalg.solve(root, gradient)
        step = 0.99 * (optimize.nnls(root.T, target, maxiter=100 * k)[0] - x)  # stays inside, where the loss is finite
        while loss(x + step) > loss(x) + 0.01 * gradient @ step and np.abs(step).max() > 1e-14:
            step /= 2
        x = x + step
    return x / x.sum()
