"""Adaptive shrinkage (Stephens 2017): the prior is zero and a scale mixture of normals, fitted to all genes."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ruv_sc._core.stages import Floats

_NULL_PSEUDOCOUNT = 9  # errs towards more null genes, so that false sign rates are conservative
_NORMAL_DF = 1e5
_BLOCK = 512


@dataclass(frozen=True)
class Shrunk:
    mean: Floats
    sd: Floats
    lfsr: Floats
    s_value: Floats
    null_share: float


def shrink(coef: Floats, se: Floats, df: Floats) -> Shrunk:
    """`df` is infinite for a normal likelihood."""
    tau2 = _grid(coef, se) ** 2
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(coef), _BLOCK)]
    parts = [_components(coef[b], se[b], df[b], tau2) for b in blocks]
    likelihood, means, squares, wrong_sign = (np.vstack(part) for part in zip(*parts, strict=True))
    shares = mixture_shares(likelihood, np.ones(len(coef)))
    posterior = likelihood * shares
    posterior /= posterior.sum(axis=1, keepdims=True)
    lfsr = np.minimum((posterior * wrong_sign).sum(axis=1), 1)
    mean = (posterior * means).sum(axis=1)
    sd = np.sqrt(np.maximum((posterior * squares).sum(axis=1) - mean**2, 0))
    return Shrunk(mean, sd, lfsr, s_values(lfsr), float(shares[0]))


def s_values(lfsr: Floats) -> Floats:
    """For each gene, the mean false sign rate of all genes that are at least as certain."""
    rising = np.sort(lfsr)
    return (np.cumsum(rising) / np.arange(1, len(lfsr) + 1))[np.searchsorted(rising, lfsr, "right") - 1]


def _grid(coef: Floats, se: Floats) -> Floats:
    """Zero, then standard deviations √2 apart, from well under the smallest error to twice the largest effect."""
    least, excess = se.min() / 10, (coef**2 - se**2).max()
    most = 2 * np.sqrt(excess) if excess > 0 else 8 * least
    steps = max(int(np.ceil(2 * np.log2(most / least))), 0)
    return np.r_[0, most * 2.0 ** (np.arange(-steps, 1) / 2)]


def _components(coef: Floats, se: Floats, df: Floats, tau2: Floats) -> tuple[Floats, ...]:
    """For each gene and component: the likelihood up to a factor, the effect's moments, the chance of a wrong sign."""
    if (df >= _NORMAL_DF).all():
        log_precision = log_mass = np.zeros((len(df), 1))
    else:
        # A t is a normal whose precision is gamma distributed; that is integrated out on a grid of its logarithm.
        half = np.minimum(df, _NORMAL_DF) / 2
        low = np.log(special.gammaincinv(half, 1e-9) / (half + (coef / se) ** 2 / 2).clip(max=4 * half))
        high = np.log(special.gammainccinv(half + 0.5, 1e-9) / half)
        log_precision = np.linspace(low, high, 48, axis=1)
        log_mass = half[:, None] * (log_precision - np.exp(log_precision))
    b = coef[:, None, None]
    noise = (se[:, None] ** 2 * np.exp(-log_precision))[:, None, :]
    total = noise + tau2[:, None]
    log_joint = log_mass[:, None, :] - (np.log(total) + b**2 / total) / 2
    joint = np.exp(log_joint - log_joint.max(axis=(1, 2), keepdims=True)) + 1e-300
    kept = tau2[:, None] / total
    wrong = special.ndtr(-np.abs(b) * np.sqrt(kept / noise))
    wrong[:, 0] = 1  # a true zero counts as a wrong sign
    likelihood = joint.sum(axis=2)
    moments = (kept * b, (kept * b) ** 2 + kept * noise, wrong)
    return likelihood, *((joint * moment).sum(axis=2) / likelihood for moment in moments)


def mixture_shares(likelihood: Floats, weights: Floats, nulls: int = 1) -> Floats:
    """Maximise the penalised likelihood by Newton steps, each a non-negative least-squares problem.

    `likelihood` is genes × components, of which the first `nulls` stand for no effect. A gene counts `weights` times.
    """
    k = likelihood.shape[1]
    rows = np.vstack([likelihood, np.arange(k) < nulls])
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
