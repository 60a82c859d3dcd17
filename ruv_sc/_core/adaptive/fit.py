"""The adaptive method, put together."""

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.whitening import whiten
from ruv_sc._core.stages import Effects, Floats, Mask, Rotated
from ruv_sc._errors import ControlWarning, InputError, warn


def _regress(y: Floats, x: Floats, s2: Floats, control: Mask, nu: float) -> tuple[Floats, float, Floats]:
    b = np.linalg.solve((x / s2) @ x.T, (x / s2) @ y)
    r = y - b @ x
    c = max(np.median(r**2 / s2) / special.stdtrit(nu, 0.75) ** 2 / 2, 1e-6)
    tau2, share = np.r_[0, np.median(s2) * c * 4.0 ** np.arange(7)], np.r_[0.5, np.full(7, 0.5 / 7)]
    for _ in range(40):
        v = c * s2 + tau2[:, None]
        member = special.softmax(np.log(share[:, None] ** 2 / v) / 2 - (nu + 1) / 2 * np.log1p(r**2 / v / nu), axis=0)
        member[:, control] = (tau2 == 0)[:, None]
        share = member[:, ~control].sum(axis=1) + np.where(tau2 == 0, 9, 1e-9)
        robust = (nu + 1) / (nu + r**2 / v)
        weighted = x * (member * robust / v).sum(axis=0)
        b = np.linalg.solve(weighted @ x.T, weighted @ y)
        r = y - b @ x
        c = max(c * (member * s2 * robust * r**2 / v**2).sum() / (member * s2 / v).sum(), 1e-6)
    return b, c * len(y) / (len(y) - len(x)), (np.linalg.solve(weighted @ x.T, x) * x).sum(axis=0)


def adaptive(data: Rotated, rng: np.random.Generator) -> Effects:
    """Effects, standard errors and the joint test, with no number of factors to choose."""
    n3, p = data.y3.shape
    if p < 5 * (n3 + 1) or n3 > 1000:
        raise InputError(f"The adaptive method needs far more genes ({p:,}) than samples. Use tl.ruvb or tl.cate.")
    if not data.control.any():
        warn("Without control genes, the adaptive method assumes that real effects are sparse.", ControlWarning)
    white = whiten(data.y3, data.mean)
    x = np.vstack([white.w, np.ones(p)])
    axes = np.linalg.eigh((data.y2 / white.s2) @ data.y2.T)[1].T
    fits = [_regress(y, x, white.s2, data.control, white.df) for y in axes @ data.y2]
    b = np.array([fit[0] for fit in fits])
    effect = axes @ data.y2 - b @ x
    variance = np.array([c * white.s2 + extra for _, c, extra in fits])
    onto = data.contrasts @ axes.T
    q = max(1, int((white.values > 1).sum()))
    return Effects(
        coef=onto @ effect,
        se=np.sqrt(onto**2 @ variance),
        df=np.full((len(onto), p), white.df),
        f_stat=(effect**2 / variance).mean(axis=0),
        f_df=np.full(p, white.df),
        factors=np.vstack([axes.T @ b[:, :q], (white.vectors * np.sqrt(white.values))[:, :q]]),
        diagnostics={"tail_df": white.df},
    )
