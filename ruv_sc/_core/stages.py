"""What each stage of a fit hands to the next, after `rotation.Rotated`.

Symbols, as in Gerard & Stephens (2017): Y is n samples × p genes. The design has k columns, the k2 of interest last.
There are q factors and m control genes. The rotation splits Y into Y1 (ignored), Y2 (k2 rows) and Y3 (n3 = n − k rows).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Effect: TypeAlias = Literal["total", "specific"]


@dataclass(frozen=True)
class Estimate:
    """Y2 without its unwanted part. Column j has covariance `sigma2[j] * inflation[j] * unscaled`."""

    effect: Floats  # k2 × p
    sigma2: Floats  # p
    df: float
    unscaled: Floats  # k2 × k2
    inflation: Floats | float = 1.0
    factors: Floats | None = None  # Z2 above Z3
    reports_controls: bool = True  # if not, the controls' values serve moderation and calibration only
    diagnostics: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Effects:
    """Estimates with standard errors. Genes without an estimate hold NaN."""

    coef: Floats  # tests × p
    se: Floats  # tests × p
    df: Floats  # tests × p
    f_stat: Floats  # p; the whole term's F statistic, on k2 and `f_df` degrees of freedom
    f_df: Floats  # p
    factors: Floats | None = None  # Z2 above Z3
    tails: tuple[Floats, Floats, Floats] | None = None  # lfsr and interval ends, where they are not a t's
    extra: Mapping[str, Floats] = field(default_factory=dict)  # further arrays, tests × p × ...
    diagnostics: Mapping[str, float | Floats] = field(default_factory=dict)  # one number, or one per test
    interval: tuple[Floats, Floats] | None = None  # its ends, where it is skewed
    uninformed: Mask | None = None  # tests × p; no counts or seen values bear on these, so they have no estimate
    bounded: Mask | None = None  # tests × p; one side of these was never seen, so they have only a bound

    @property
    def rare(self) -> Floats:
        """The share of rare genes in each test's `reference` distribution."""
        return np.zeros(len(self.coef)) + self.diagnostics.get("rare_share", 0)

    def widened(self, factor: Floats, f_stat: Floats) -> "Effects":
        """Return the effects with their standard errors, and all other measures of doubt, times `factor`."""
        tails, extra = self.tails, dict(self.extra)
        if tails is not None:
            lfsr, low, high = tails
            low, high = (self.coef + factor * (end - self.coef) for end in (low, high))
            tails = special.ndtr(special.ndtri(lfsr) / factor), low, high
        if "draws" in extra:
            centre = self.coef[..., None, None]
            extra["draws"] = centre + factor[..., None, None] * (extra["draws"] - centre)
        return replace(self, se=self.se * factor, f_stat=f_stat, tails=tails, extra=extra)

    def moved(self, coef: Floats, se: Floats, f_stat: Floats) -> "Effects":
        """Return the effects with other estimates and standard errors. Draws and their summaries move along."""
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = se / self.se
        tails, extra = self.tails, dict(self.extra)
        if tails is not None:
            lfsr, low, high = tails
            # The tail keeps its distance from that of a normal distribution.
            score = special.ndtri(np.maximum(lfsr, 1e-300)) * np.abs(coef / se) / np.abs(self.coef / self.se)
            tails = special.ndtr(score), coef + factor * (low - self.coef), coef + factor * (high - self.coef)
        if "draws" in extra:
            deviations = extra["draws"] - self.coef[..., None, None]
            extra["draws"] = coef[..., None, None] + factor[..., None, None] * deviations
        if "mcse" in extra:
            extra["mcse"] = extra["mcse"] * factor
        return replace(self, coef=coef, se=se, f_stat=f_stat, tails=tails, extra=extra)
