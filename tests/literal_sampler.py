"""The Gibbs sampler of Gerard & Stephens (2017), step by step as published: the yardstick for results and for speed.

It adds only the draw of the missing block, which the paper leaves unsaid.
"""

import numpy as np

RHO, ALPHA, BETA, ETA, TAU = 0.1, 0.1, 1.0, 1.0, 1.0


def literal(y2, y3, control, q, rng, n_iter=12_500, burn_in=2_500, thin=10):
    """Draws of the unwanted part of `y2` at the genes that are not controls."""
    u, d, _ = np.linalg.svd(y3, full_matrices=False)
    noise = (d[q:] ** 2).sum() / (len(d) - q)
    l3 = u[:, :q] * d[:q] / np.sqrt(noise)
    f = np.linalg.lstsq(l3, y3, rcond=None)[0]
    loadings = np.vstack([np.linalg.lstsq(f[:, control].T, y2[:, control].T, rcond=None)[0].T, l3])
    y, k2 = np.vstack([y2, y3]), len(y2)
    n, p = y.shape
    phi = noise / p
    xi, zeta, kept = np.full(p, 1 / phi), np.ones(q), []
    for i in range(n_iter):
        missing = loadings[:k2] @ f[:, ~control] + rng.standard_normal((k2, (~control).sum())) / np.sqrt(xi[~control])
        y[:k2, ~control] = missing
        root = np.linalg.inv(np.linalg.cholesky((f * xi) @ f.T + np.diag(zeta)))
        loadings = (y @ (f * xi).T @ root.T + rng.standard_normal((n, q))) @ root
        root = np.linalg.inv(np.linalg.cholesky(loadings.T @ loadings + np.eye(q)))
        f = root.T @ (root @ (loadings.T @ y) + rng.standard_normal((q, p)) / np.sqrt(xi))
        rss = ((y - loadings @ f) ** 2).sum(axis=0) + (f**2).sum(axis=0)
        xi = 2 * rng.standard_gamma((n + q + RHO) / 2, p) / (rss + RHO * phi)
        phi = 2 * rng.standard_gamma((p * RHO + ALPHA) / 2) / (ALPHA * BETA + RHO * xi.sum())
        zeta = 2 * rng.standard_gamma((n + ETA) / 2, q) / ((loadings**2).sum(axis=0) + ETA * TAU)
        if i >= burn_in and i % thin == 0:
            kept.append(missing)
    return np.array(kept)


def literal_effects(y, indicator, control, q, rng, **run):
    """Draws × genes of the effect of a 0/1 `indicator` on `y`."""
    basis, r = np.linalg.qr(np.c_[np.ones(len(y)), indicator], mode="complete")
    y = basis.T @ y
    return (y[1, ~control] - literal(y[1:2], y[2:], control, q, rng, **run)[:, 0]) / r[1, 1]
