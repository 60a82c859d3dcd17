"""From an estimate to standard errors: moderation, then calibration."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from ruv_sc._core.inference.moderation import moderate, moderate_counts
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Estimate, Floats, Mask
from ruv_sc._errors import InputError

Moderate: TypeAlias = bool | Literal["trend", "robust", "before"]
Moderation: TypeAlias = Moderate | Literal["counts", "robust counts"]  # what the count scale makes of it
Calibrate: TypeAlias = Literal["controls", "mad", "mle", "empirical"] | None

_MAD = 1.4826


def moderated(
    s2: Floats, df: float, mean: Floats, how: Moderation, most_prior_df: float = np.inf
) -> tuple[Floats, Floats]:
    """Return variances and their degrees of freedom. A variance of zero supports no test and comes back as NaN."""
    known = ~np.isnan(s2)
    if not s2[known].any():
        raise InputError(
            "The design and the factors explain every gene exactly, which leaves no variance to test against. "
            "Lower n_factors, or remove duplicated samples."
        )
    out, out_df = s2.copy(), np.full(len(s2), float(df))
    if how in ("counts", "robust counts"):
        robust = how == "robust counts"
        out[known], out_df[known] = moderate_counts(s2[known], df, mean[known], robust, most_prior_df)
    elif how:
        trend = mean[known] if how == "trend" else None
        out[known], out_df[known] = moderate(s2[known], df, trend, robust=how == "robust", most_prior_df=most_prior_df)
    out[out == 0] = np.nan
    return out, out_df


def standard_errors(data: Rotated, estimate: Estimate, how: Moderation, calibrate: Calibrate) -> Effects:
    c, effect = data.contrasts, estimate.effect
    s2, df = moderated(estimate.sigma2, estimate.df, data.mean, how)
    s2 = s2 * estimate.inflation
    if calibrate == "mle":
        s2 = s2 * _scale(effect[:, data.control] ** 2 / s2[data.control], "controls").mean()
    effects = Effects(
        coef=c @ effect,
        se=np.sqrt(np.outer(((c @ estimate.unscaled) * c).sum(axis=1), s2)),
        df=np.broadcast_to(df, (len(c), len(df))),
        f_stat=(np.linalg.inv(estimate.unscaled) @ effect * effect).mean(axis=0) / s2,
        f_df=df,
        factors=estimate.factors,
        diagnostics=estimate.diagnostics,
    )
    reported = np.ones(len(s2), bool) if estimate.reports_controls else ~data.control
    effects = calibrated(data, effects, calibrate, reported)
    return effects if estimate.reports_controls else replace(effects, se=np.where(reported, effects.se, np.nan))


def calibrated(data: Rotated, effects: Effects, calibrate: Calibrate, reported: Mask, expected: float = 1.0) -> Effects:
    """Return each test scaled so that the controls' statistics, or the bulk of all statistics, look standard."""
    if calibrate == "empirical":
        from ruv_sc._core.inference.empirical import with_fitted_noise

        return with_fitted_noise(data, effects, reported, expected)
    if calibrate not in ("controls", "mad"):
        return effects
    genes = data.control if calibrate == "controls" else reported
    squares = np.vstack([(effects.coef / effects.se) ** 2, effects.f_stat])[:, genes]
    *factor, joint = _scale(squares, calibrate)
    if calibrate == "mad":  # the constant is that of one degree of freedom, and F has k2
        k2 = len(data.y2)
        joint *= special.chdtri(1, 0.5) * k2 / special.chdtri(k2, 0.5)
    return replace(
        effects,
        se=effects.se * np.sqrt(factor)[:, None],
        f_stat=effects.f_stat / joint,
        diagnostics={**effects.diagnostics, "calibration": np.sqrt(factor)},
    )


def _scale(squares: Floats, how: str) -> Floats:
    """Return the variance of each row of statistics, from their squares."""
    squares = squares[:, ~np.isnan(squares).any(axis=0)]
    if squares.size:
        scale = (_MAD * np.median(np.sqrt(squares), axis=1)) ** 2 if how == "mad" else squares.mean(axis=1)
        if (scale > 1e-16).all():
            return scale
    raise InputError(
        "The genes that should calibrate the standard errors have statistics of exactly zero, or none. "
        "Use calibrate=None, or filter out genes that are hardly expressed."
    )
