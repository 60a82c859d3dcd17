"""Each gene's variance, split between the columns that describe the samples.

Column c has the centred indicators or numbers Z_c, and K_c = Z_c Z_cᵀ is scaled to a trace of n − 1. The last K is the
identity, for the residual. A gene's centred values y have the covariance V = Σ_c θ_c K_c. With W = (Σ_c K_c)⁻¹ and
Q_c = W K_c W, the method of moments (Rao's 1971 MINQUE) solves

    yᵀ Q_c y = Σ_d tr(Q_c K_d) θ_d.                                                    (1)

So each estimate is a quadratic form yᵀ A_c y, and is unbiased however many levels its column has. Cutting it off at
zero would end that, most of all for a column with many levels, whose estimates are noisy. They are therefore first
shrunk towards their mean over the genes. A share is a ratio, so it errs as the quadratic form with
B = A_c − θ_c I / (n − 1) does. Given the column's own effects, that has the variance

    2 tr(B V B V) − 2 θ_c² tr(B K_c B K_c).                                            (2)

All this is done in an orthonormal basis of the columns, outside of which every matrix is a multiple of the identity.
"""

from collections.abc import Sequence

import numpy as np

from ruv_sc._core.inference.shrinkage import shrink
from ruv_sc._core.linalg import column_squares, span
from ruv_sc._core.stages import Floats

_LEAST_GENES = 50  # to learn a prior from
_ROUNDS = 2  # equation 2 needs the shares, and is too small where the raw ones leave too little residual
_LEAST_SE = 1e-4  # of a share; it keeps the prior's grid short
_ALIKE = 1e-9  # equations that differ by less are the same, as when two columns together make up a third


def variance_shares(y: Floats, columns: Sequence[Floats]) -> Floats:
    """Return the shares of the centred `columns` and of the residual, in rows, for each gene of samples × genes `y`."""
    unbiased, covariances = _moments((y - y.mean(axis=0)) / y.std(axis=0, ddof=1), columns)
    shares = _not_negative(unbiased, unbiased)
    for _ in range(_ROUNDS if y.shape[1] >= _LEAST_GENES else 0):
        shrunk = unbiased.copy()
        for c, traces in enumerate(covariances):
            powers = shares[c] ** np.arange(3)[:, None]
            by_power = np.einsum("dg,mde,eg->mg", shares, traces, shares) - traces[:, c, c, None] * shares[c] ** 2
            variance = (powers * by_power).sum(axis=0)
            se, mean = np.sqrt(np.maximum(variance, _LEAST_SE**2)), unbiased[c].mean()
            shrunk[c] = mean + shrink(unbiased[c] - mean, se, np.full(len(se), np.inf)).mean
        shares = _not_negative(shrunk, unbiased)
    return shares / shares.sum(axis=0)


def _not_negative(estimates: Floats, unbiased: Floats) -> Floats:
    """Return the columns' estimates cut off at zero, above a residual that gains what they have lost."""
    columns = np.maximum(estimates[:-1], 0)
    return np.vstack([columns, np.maximum(unbiased.sum(axis=0) - columns.sum(axis=0), np.finfo(float).tiny)])


def _moments(y: Floats, columns: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return θ of equation 1, and for each column 2 tr(B K_d B K_e), as the coefficients of 1, θ_c and θ_c²."""
    scaled = [z * np.sqrt((len(y) - 1) / (z**2).sum()) for z in columns]
    basis = span(np.hstack(scaled))
    inside, n_outside = basis.T @ y, len(y) - 1 - basis.shape[1]
    k = np.array([*(z @ z.T for z in (basis.T @ own for own in scaled)), np.eye(len(inside))])
    w = np.linalg.inv(k.sum(axis=0))
    q = w @ k @ w

    # Outside the basis, the residual's K and Q are the identity, and all others are zero.
    forms = np.array([np.einsum("ig,ig->g", inside, own @ inside) for own in q])
    forms[-1] += column_squares(y) - column_squares(inside)
    traces = np.tensordot(q, k, ((1, 2), (1, 2)))
    traces[-1, -1] += n_outside
    unit = np.outer(*[np.diag(traces) ** -0.5] * 2)
    inverse = unit * np.linalg.pinv(unit * traces, rcond=_ALIKE, hermitian=True)

    def twice_traces(left: Floats, right: Floats, outside: float) -> Floats:
        found = 2 * np.tensordot(left, right, ((1, 2), (2, 1)))
        found[-1, -1] += 2 * n_outside * outside
        return found

    total, covariances = 1 / (len(y) - 1), np.empty((len(columns), 3, len(k), len(k)))
    covariances[:, 2] = total**2 * twice_traces(k, k, 1)
    for c, weights in enumerate(inverse[:-1]):
        a_k = np.tensordot(weights, q, 1) @ k
        covariances[c, 0] = twice_traces(a_k, a_k, weights[-1] ** 2)
        covariances[c, 1] = -2 * total * twice_traces(a_k, k, weights[-1])
    return inverse @ forms, covariances
