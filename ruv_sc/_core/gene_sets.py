"""Tests of gene sets that allow for the correlation between genes (Wu et al. 2010, with infinitely many rotations).

Gene j has the statistic t_j, on d_j degrees of freedom, and the weight m_j in a set. Each residual row of Y3 is a
contrast without an effect. Treated as the method treated the real contrast, and put in units of the genes' standard
errors, it becomes a row of R: statistics that are null, and correlated as the real ones are. Then

    a_j = m_j / √(1 + t_j² / d_j),      T = Σ_j a_j t_j / √(mean over rows i of (Σ_j a_j R_ij)²).               (1)

The root in a_j adds the contrast to the gene's variance, so that the weights are the same whichever row is the real
one. For least squares, R is Y3 and T has Student's distribution exactly. For the other methods R is what they leave:

    q factors, with loadings α, fitted to the controls C    E − E_C α_Cᵀ (α_C α_Cᵀ)⁻¹ α                        (2)
    a regression on all rows, whose Gram matrix is G        c G⁻¹ Y3,   c = 1 / mean of G's inverse eigenvalues  (3)
    the adaptive method, which keeps the share κ            κ Y3 + (1 − κ) c G⁻¹ Y3                            (4)

E is Y3 without the factors, and (3) is each row less what the others predict of it. Both (2) and (3) hold the error of
the removal itself, which is small for one gene but adds up over a set. The factors were fitted to the rows of Y3, and
a new row would keep a little of them, so (2) has q more rows: s (α αᵀ + s I)⁻¹ α, with s the mean square of E's rows.
With donors, R has rows from both strata.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ruv_sc._core.adaptive.empty_rows import without_empty_rows
from ruv_sc._core.adaptive.whitening import whiten
from ruv_sc._core.donors.strata import Strata
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.linalg import column_squares, principal_axes, span, without
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats, Mask

_ROWS_AT_ONCE = 256  # so that sets × rows stays small when the rows are cells


@dataclass(frozen=True)
class NullContrasts:
    """One stratum's rows of R. Their sum of squares over `count` estimates a gene's variance, on `df`."""

    rows: Floats
    count: int
    df: float

    @cached_property
    def variance(self) -> Floats:
        return column_squares(self.rows) / self.count


def after_factors(y3: Floats, z3: Floats, control: Mask) -> NullContrasts:
    """Return equation 2. Without factors, that is Y3."""
    axes = span(z3)
    df = len(y3) - axes.shape[1]
    if not axes.size:
        return NullContrasts(y3, df, df)
    rest, loadings = without(axes, y3), axes.T @ y3
    noise = column_squares(rest).sum() / df
    missed = noise * np.linalg.solve(loadings @ loadings.T + noise * np.eye(len(loadings)), loadings)
    return NullContrasts(np.vstack([rest - _fitted_to_controls(rest, loadings, control), missed]), df, df)


def _fitted_to_controls(rows: Floats, profiles: Floats, control: Mask) -> Floats:
    """Return, for all genes, each row's regression on the profiles among the controls."""
    sd = np.sqrt(floored(moderate(column_squares(rows[:, control]) / len(rows), len(rows))[0]))
    return np.linalg.lstsq((profiles[:, control] / sd).T, (rows[:, control] / sd).T)[0].T @ profiles


def after_inverse(y3: Floats, control: Mask, ridge: float) -> NullContrasts:
    """Return equation 3 for RUVinv and RUVrinv, whose G is that of the controls, with a `ridge`."""
    axes, values = principal_axes(y3[:, control], min(len(y3), int(control.sum())))
    inverses = 1 / (np.r_[values, np.zeros(len(y3) - len(values))] + ridge)
    rows = (axes * inverses[: len(values)]) @ (axes.T @ y3)
    if len(values) < len(y3):
        rows += without(axes, y3) / ridge
    return NullContrasts(rows / inverses.mean(), len(y3), _effective_df(inverses))


def _effective_df(gains: Floats) -> float:
    """Return Satterthwaite's degrees of freedom for a sum of squares whose terms have these weights."""
    return float(gains.sum() ** 2 / (gains**2).sum())


@dataclass(frozen=True)
class AdaptiveNull:
    """The two ends of equation 4. As in the method, neither has a level that all genes of a row share."""

    all_kept: Floats
    all_removed: Floats
    gains: Floats  # c over each eigenvalue of G
    level: Floats  # that the answer keeps, for each row
    from_controls: Floats | float  # what is taken from `all_removed` if the controls overrule the other genes

    @classmethod
    def of(cls, data: Rotated, z3: Floats, *, keeps_level: bool) -> "AdaptiveNull":
        whole, data = data, without_empty_rows(data)
        white = whiten(data.y3, data.mean)
        directions, centred = white.directions, white.residuals.centred
        removed = white.expected_scale * directions.inverse_times(centred)
        gains = white.expected_scale / np.r_[directions.values, np.full(directions.rest_count, directions.rest_value)]
        from_controls: Floats | float = 0.0
        if data.control.any():
            profiles = np.vstack([np.ones(len(data.mean)), span(z3).T @ whole.y3])
            from_controls = _fitted_to_controls(removed, profiles[: max(data.control.sum() // 2, 1)], data.control)
        # Each sample's median, since that of a rotated row would depend on the order of the samples.
        of_samples = np.median(data.rotation.unrotate(data.y3), axis=1, keepdims=True)
        level = data.rotation.rotate(of_samples)[len(data.y2) :]
        return cls(data.y3 - level, removed, gains, level * keeps_level, from_controls)

    def share_of(self, size: Floats) -> float:
        """Return the κ at which a null contrast typically keeps as much as these squared effects."""
        gaps = floored(column_squares(self.all_kept - self.all_removed) / len(self.gains))
        return float(np.sqrt(min(np.nanmean(size / gaps), 1)))

    def keeping(self, kept: float, overruled: float) -> NullContrasts:
        """Return equation 4, for a fit in which the controls have `overruled` the other genes with this chance."""
        removed = self.all_removed - overruled * self.from_controls
        rows = kept * self.all_kept + (1 - kept) * removed + self.level
        return NullContrasts(rows, len(self.gains), _effective_df(kept + (1 - kept) * self.gains))


def lengths(strata: Strata, test: int, nulls: Sequence[NullContrasts]) -> list[Floats]:
    """Return, for each stratum and gene, the standard deviation that a test gets from rows of variance 1."""
    if (components := strata.components) is None:
        return [np.linalg.norm(strata.each[0].data.contrasts[test], keepdims=True)]
    # Each gene weighs the strata's estimates of a component by their precisions.
    variances = np.array([floored(moderate(null.variance, null.df)[0]) for null in nulls])
    information = np.zeros(components.shares.shape)
    for row, shares, stratum in zip(information, components.shares, strata.each, strict=True):
        row[shares > 0] = 1 / column_squares(stratum.data.contrasts[: np.count_nonzero(shares)].T)
    precisions = information[..., None] / variances[:, None]  # strata × components × p
    parts = components.tests[test] ** 2 @ (precisions / precisions.sum(axis=0) ** 2)
    return list(np.sqrt(parts / variances))


def set_statistics(
    members: sparse.csr_array, t: Floats, df: Floats, nulls: Sequence[NullContrasts], units: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Return T of equation 1 and its two-sided p-value for each row of `members`, which holds m.

    `units` turn each stratum's rows into those of R. They and `t` are 0 for a gene that was not tested.
    """
    damping = 1 / np.sqrt(1 + t**2 / df)
    # The standard errors know of doubts that the rows do not show, such as a contrast that is noisier than they are.
    typical = sum(null.variance * unit**2 for null, unit in zip(nulls, units, strict=True))
    widening = max(1 / np.mean(typical, where=units[0] > 0), 1)
    variances = widening * np.array(
        [_set_variances(members, null, unit * damping) for null, unit in zip(nulls, units, strict=True)]
    )
    variance = variances.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a set without variance has no test
        set_df = 1 / (1 / np.array([null.df for null in nulls]) @ (variances / variance) ** 2)
        stat = np.where(variance > 0, members @ (t * damping) / np.sqrt(variance), np.nan)
    return stat, 2 * special.stdtr(set_df, -np.abs(stat))


def _set_variances(members: sparse.csr_array, null: NullContrasts, weights: Floats) -> Floats:
    starts = range(0, len(null.rows), _ROWS_AT_ONCE)
    sums = (members @ (null.rows[start : start + _ROWS_AT_ONCE] * weights).T for start in starts)
    return np.sum([column_squares(block.T) for block in sums], axis=0) / null.count
