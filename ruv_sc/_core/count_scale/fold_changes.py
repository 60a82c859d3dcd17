"""Equations 7 and 8: from an estimator's answer on the values to fold changes, tests and intervals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.count_scale.likelihood import Likelihood
from ruv_sc._core.inference import reference
from ruv_sc._core.stages import Effects, Floats, Mask

LOG2 = np.log(2)
_LEAST_BIOLOGICAL = 1e-3  # of the model's; a gene may be as good as Poisson
_LONGEST_ARM = 40.0  # of an interval, in log2: no library has reads enough to tell larger fold changes apart


@dataclass(frozen=True)
class CountFit:
    """What the regression knows of each test. The genes are along the last axis of every array."""

    coef: Floats  # tests × p; in log2
    pools: Floats  # tests × 3 × pools × p; the arrays of each test's `Likelihood`
    uninformed: Mask  # tests × p; both sides of the contrast hold samples that are fitted to have no counts
    outlier_pull: Floats  # tests × p; what one outlying count adds to `coef`
    on_values: Floats  # tests × p; least squares' estimate from the values
    nominal_se: Floats  # tests × p; of that estimate, if the gene varies as the model says
    per_log2: Floats  # p; the change in the values when the means double
    counting_in_residuals: Floats  # p; the share of the variance that is counting noise
    counting_variance: Floats  # p; the variance that counting noise alone gives a value of weight 1
    deviance_per_square: Floats  # p; the term's deviance over the squared length of Y2
    counting_in_term: Floats  # p

    @classmethod
    def joined(cls, parts: Iterable["CountFit"], n_genes: int) -> "CountFit":
        """Return one fit from those of successive blocks of genes, of which only one is held at a time."""
        arrays, start = dict[str, np.ndarray](), 0
        for part in parts:
            own = vars(part)
            arrays = arrays or {name: np.empty((*a.shape[:-1], n_genes), a.dtype) for name, a in own.items()}
            for name, values in own.items():
                arrays[name][..., start : start + len(part.per_log2)] = values
            start += len(part.per_log2)
        return cls(**arrays)

    def adjusted(self, effect: Floats, genes: Mask | slice = slice(None)) -> Floats:
        """Return the regression's fold changes, less what an estimator has removed to arrive at this `effect`."""
        return self.coef[:, genes] - (self.on_values[:, genes] - effect) / self.per_log2[genes]

    def likelihood(self, test: int, ratio: Floats) -> Likelihood:
        """Return the test's likelihood for genes that have `ratio` times the model's variance."""
        return Likelihood(*self.pools[test]).scaled(*self._scales(ratio))

    def _scales(self, ratio: Floats) -> tuple[Floats, Floats]:
        """Return equation 7. A quiet gene has less biological variance, but no count is steadier than Poisson."""
        share = np.minimum(self.counting_in_residuals, 1 - 1e-9)
        biological = np.where(ratio < 1, (ratio - share) / (1 - share), ratio)
        return np.maximum(ratio, 1), np.maximum(biological, _LEAST_BIOLOGICAL)

    def variance_ratio(self, test: int, coef: Floats, se: Floats) -> Floats:
        """Return about the ratio that a reported `coef` and `se` were made with, so that it need not be stored."""
        ratio = np.ones(len(coef))
        for _ in range(3):  # the standard error is nearly proportional to its root
            ratio = ratio * np.nan_to_num(se / secant_se(self.likelihood(test, ratio), coef), nan=1.0) ** 2
        return ratio

    def se_on_values(self, test: int, coef: Floats, se: Floats) -> Floats:
        """Return about the standard errors on the values that these reported ones were made from."""
        return self.nominal_se[test] * np.sqrt(self.variance_ratio(test, coef, se))

    def reported(self, effects: Effects, level: float | None) -> Effects:
        """Return log2 fold changes with their tests and, at a `level`, their intervals."""
        known = np.isfinite(effects.coef) & (effects.se > 0)
        coef = np.where(self.uninformed, np.nan, self.adjusted(effects.coef))
        ratios = np.where(known, effects.se / self.nominal_se, 1) ** 2
        se, arms = np.empty(coef.shape), np.empty((2, *coef.shape))
        for test, ratio in enumerate(ratios):
            likelihood = self.likelihood(test, ratio)
            se[test] = secant_se(likelihood, coef[test])
            if level is not None and effects.tails is None:
                bound = np.nan_to_num(reference.quantile(effects.df[test], (1 + level) / 2, effects.rare[test]), nan=1)
                arms[:, test] = [likelihood.reach(bound, direction) / LOG2 for direction in (1, -1)]
        se[~known | self.uninformed] = np.nan

        interval = None
        if level is not None and effects.tails is None:
            below, above = np.minimum(arms, _LONGEST_ARM + np.abs(coef))
            interval = coef - below, coef + above
        counting, biological = self._scales(ratio := ratios.mean(axis=0))
        in_term = biological + (counting - biological) * self.counting_in_term
        f_stat = effects.f_stat * self.deviance_per_square * ratio / in_term
        one_outlier = (self.outlier_pull * coef > coef**2 / 2) & (np.abs(coef) > 2 * se)
        moved = effects.moved(coef, se, f_stat)
        extra = {**moved.extra, "outlier": one_outlier.astype(np.float64)}
        return replace(moved, interval=interval, uninformed=self.uninformed, extra=extra)


def secant_se(likelihood: Likelihood, fall: Floats) -> Floats:
    """Return `Likelihood.secant_se` in log2 units. A gene without an estimate gets that of a small fall."""
    return likelihood.secant_se(np.nan_to_num(fall) * LOG2) / LOG2
