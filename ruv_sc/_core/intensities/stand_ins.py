"""Equation 5: complete values for the estimators, which must learn nothing false from those that were filled in.

A filled value lies on the fit, so a filled feature seems quieter than it is, and its effect noisier. Its stand-in keeps
its factors, but has the residual variance and the noise in its effect that a complete feature would have.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from ruv_sc._core.donors.means import Donors, residual_df, typical_ratio, within_squares
from ruv_sc._core.inference.moderation import floored, variance_prior
from ruv_sc._core.intensities.bounds import bounds
from ruv_sc._core.intensities.detection import DetectionCurve
from ruv_sc._core.intensities.normalisation import best_seen, loadings, seen_mean
from ruv_sc._core.intensities.regression import UNDETERMINED, Model, Regression, with_factors
from ruv_sc._core.intensities.seen_fit import Missingness, Variances
from ruv_sc._core.linalg import column_squares, span, without
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._runtime.workers import checkpoint

_ENOUGH_FEATURES = 1000  # to learn the factors and the donors' variance from
_DONOR_RATIOS = 0.01, 100  # the donors' variance over σ²; beyond these, the filled values no longer change
_ENDLESS = 1e6  # degrees of freedom that stand for infinity where an F distribution needs a number


@dataclass(frozen=True)
class Layout:
    """A group's samples and tests."""

    x: Floats  # n × k, the k2 columns of interest last
    contrasts: Floats  # tests × k2
    weights: Floats
    donors: np.ndarray | None
    has_factors: bool  # whether the estimator removes any


def fill(y: Floats, features: Mask, curve: DetectionCurve, weights: Floats) -> None:
    """Replace each missing value by what the feature's mean, the factors and the curve predict. No design is used."""
    model = Model.of(np.ones((len(y), 1)), weights)
    if features.any():
        model = with_factors(y[:, best_seen(y, features, _ENOUGH_FEATURES)], model)[0]
    for block in model.blocks(np.flatnonzero(np.isnan(y).any(axis=0))):
        fit = Regression.of_seen(y[:, block], model)
        fit = fit.with_missing(curve, floored(fit.squares / np.maximum(fit.df, 1e-9)))
        y[:, block] = np.where(fit.seen, y[:, block], fit.mean + fit.completed / model.root[:, None])


def with_residuals(y: Floats, x: Floats) -> Mask:
    """Return the features of which more values were seen than the design takes to fit them."""
    model, n_seen = Model.of(x, np.ones(len(y))), np.count_nonzero(~np.isnan(y), axis=0)
    enough = n_seen > model.k
    for block in model.blocks(np.flatnonzero(~enough)):
        enough[block] = Regression.of_seen(y[:, block], model).df > 0.5
    return enough


@dataclass(frozen=True)
class _Spaces:
    """The model, and orthonormal bases of the parts into which it splits a feature's residuals."""

    model: Model
    q: int  # its first random columns are factors, and any others donors
    donors: Donors | None
    ratio: float  # of the donors' variance to σ²
    between: Floats  # the residuals between donors
    explained: Floats  # the design, the donors and the factors; the rest is noise

    @classmethod
    def of(cls, y: Floats, layout: Layout) -> "_Spaces":
        model = Model.of(layout.x, layout.weights)
        donors, ratio = None if layout.donors is None else Donors.of(layout.donors, layout.weights), 0.0
        if donors is not None and residual_df(donors, layout.x)[1]:
            marks = (donors.codes[:, None] == np.arange(len(donors.totals))) * model.root[:, None]
            # A first fill that takes each donor as it is, so that it does not make its samples differ.
            fixed = replace(model, random=np.sqrt(_DONOR_RATIOS[1]) * marks)
            fits = (Regression.of_seen(y[:, block], fixed) for block in fixed.blocks(np.arange(y.shape[1])))
            filled = np.hstack([fit.completed for fit in fits]) / model.root[:, None]
            ratio = typical_ratio(donors, layout.x, filled, within_squares(donors, layout.x, filled))
            ratio = float(np.clip(ratio, *_DONOR_RATIOS))
            model = replace(model, random=np.sqrt(ratio) * marks)
        plain = cls(model, 0, donors if ratio else None, ratio, *_bases(model, 0))
        if not layout.has_factors:
            return plain
        model, q = with_factors(y, model)
        full = cls(model, q, plain.donors, ratio, *_bases(model, q))
        return full if full.n3 >= q else plain

    @property
    def n3(self) -> int:
        return len(self.explained) - self.explained.shape[1]


def _bases(model: Model, q: int) -> tuple[Floats, Floats]:
    known = model.fixed
    for columns in (model.random[:, q:], model.random[:, :q]):
        known = np.c_[known, span(without(known, columns))] if columns.size else known
    return known[:, model.k : known.shape[1] - q], known


def to_stand_ins(y: Floats, control: Mask, layout: Layout, curve: DetectionCurve) -> Missingness:
    """Overwrite the incomplete features with their stand-ins, and return the way back. Each must have residuals."""
    # An estimator that removes factors takes what all features of a sample share apart, so that must not be stretched.
    shared = loadings(y, np.ones(y.shape[1], bool)) if layout.has_factors else np.zeros(len(y))
    level = seen_mean(y)
    y -= shared[:, None]
    found = _to_stand_ins(y, level, control, layout, replace(curve, intercepts=curve.intercepts + curve.slope * shared))
    y += shared[:, None]
    return found


def _to_stand_ins(y: Floats, level: Floats, control: Mask, layout: Layout, curve: DetectionCurve) -> Missingness:
    missing, lowest = np.isnan(y), float(np.nanmin(y))
    incomplete, (n_tests, k2), p = missing.any(axis=0), layout.contrasts.shape, y.shape[1]
    spaces = _Spaces.of(y[:, best_seen(y, np.ones(p, bool), _ENOUGH_FEATURES)], layout)
    model, term = spaces.model, slice(spaces.model.k - k2, spaces.model.k)
    tests = _on_coefficients(layout, model)
    complete = Regression.of_seen(np.zeros((len(y), 1)), model)
    usual = complete.covariance[0]
    root = np.linalg.cholesky(usual[term, term])  # of the covariance of a complete feature's effects, over σ²

    # First, least squares on what was seen gives each feature's variance, and the effects that the factors predict.
    coef, (df, s2, doubt) = np.empty((len(model.prior), p)), np.empty((3, p))
    for block in model.blocks(np.arange(p)):
        checkpoint()
        fit = Regression.of_seen(y[:, block], model)
        coef[:, block], df[block], s2[block] = fit.coef, fit.df, fit.squares / fit.df
        doubt[block] = np.trace(fit.covariance[:, term, term], axis1=1, axis2=2)
    df = np.where(incomplete, np.clip(df * spaces.n3 / complete.df, 1, spaces.n3), spaces.n3)
    prior, prior_df = _prior(s2, df, level)
    variance = prior + (s2 - prior) * df / (df + prior_df)
    predicted = np.zeros((k2, p))
    if layout.has_factors:
        predicted = _predicted(coef[term], np.vstack([coef[model.k :][: spaces.q], control]), 1 / (doubt * variance))

    # Then each incomplete feature gets its fit with the curve, and effects that are as noisy as a complete one's.
    (shift, direction, bound_se), inflation = np.zeros((3, n_tests, p)), np.ones((n_tests, p))
    expected, whole_term, spare = np.zeros((n_tests, p), bool), np.ones(p, bool), _spare_noise(y, level)
    for block in model.blocks(np.flatnonzero(incomplete)):
        checkpoint()
        fit = Regression.of_seen(y[:, block], model).with_missing(curve, variance[block])
        completed, s2[block] = fit.completed, fit.squares / fit.df
        effects = model.fixed[:, term].T @ completed
        unit = np.sqrt(variance[block]) * (model.fixed[:, term].T @ spare[:, block])
        noise, whole_term[block] = _as_if_complete(
            effects - predicted[:, block], fit.covariance[:, term, term], root, unit
        )
        change = predicted[:, block] + noise - effects
        y[:, block] = completed + model.fixed[:, term] @ change
        shift[:, block] = -tests[:, term] @ change
        inflation[:, block] = ((tests @ fit.covariance) * tests).sum(axis=2).T / ((tests @ usual) * tests).sum(axis=1)[
            :, None
        ]
        for test, contrast in enumerate(tests):
            if len(own := np.flatnonzero(inflation[test, block] > np.sqrt(UNDETERMINED) * len(y))):
                at = test, block[own]
                direction[at], estimate, bound_se[at] = bounds(fit, contrast, own, curve, variance[block], lowest)
                expected[at] = estimate == 0
                shift[at] += estimate - contrast[term] @ effects[:, own]
                inflation[at] = np.nan_to_num(
                    bound_se[at] ** 2 / (variance[block[own]] * (contrast @ usual @ contrast)), nan=1
                )

    within = _stand_in_variances(s2, df, level, spaces.n3)
    if not layout.has_factors:  # least squares reports the prior's degrees of freedom as they are
        within = replace(within, least_prior_df=0)
    _add_noise(y, missing, spaces, within.stand_in, level, spare)
    variances = _of_each_test(within, missing, spaces, tests)
    return Missingness(incomplete, shift, inflation, direction, bound_se, expected, whole_term, k2, variances)


def _on_coefficients(layout: Layout, model: Model) -> Floats:
    """Return the contrasts as weights on the model's coefficients."""
    (n_tests, k2), k = layout.contrasts.shape, model.k
    r22 = model.fixed[:, -k2:].T @ (layout.x[:, -k2:] * model.root[:, None])
    tests = np.zeros((n_tests, len(model.prior)))
    tests[:, k - k2 : k] = linalg.solve_triangular(r22, layout.contrasts.T, trans="T").T
    return tests


def _prior(s2: Floats, df: Floats, level: Floats) -> tuple[Floats, float]:
    if len(s2) < 3:  # too few to learn from
        return floored(s2), 1.0
    scale, prior_df = variance_prior(floored(s2), df, level)
    return scale + np.zeros(len(s2)), min(prior_df, _ENDLESS)


def _predicted(effects: Floats, loadings: Floats, precision: Floats) -> Floats:
    """Return the part of the effects that a regression across the features, on their loadings, explains."""
    regressors, root = np.vstack([np.ones(len(precision)), loadings]).T, np.sqrt(precision)[:, None]
    return (regressors @ np.linalg.lstsq(regressors * root, effects.T * root)[0]).T


def _spare_noise(y: Floats, level: Floats) -> Floats:
    """Return standard normal numbers that are the same in every run, in whatever order the samples and features are."""
    rows, columns = (np.argsort(np.argsort(key.astype(np.float32))) for key in (seen_mean(y.T), level))
    return np.random.default_rng(0).standard_normal(y.shape)[np.ix_(rows, columns)]


def _as_if_complete(noise: Floats, covariance: Floats, root: Floats, spare: Floats) -> tuple[Floats, Mask]:
    """Return noise with this `covariance` scaled to that of `root`, and whether every direction was determined.

    An undetermined direction gets `spare` noise, since without any it would make all features seem quieter.
    """
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ covariance @ inverse.T)
    known = values < UNDETERMINED
    scores = np.einsum("jab,aj->jb", vectors, inverse @ noise) / np.sqrt(np.maximum(values, 1))
    scores = np.where(known, scores, np.einsum("jab,aj->jb", vectors, spare))
    return root @ np.einsum("jab,jb->aj", vectors, scores), known.all(axis=1)


def _stand_in_variances(s2: Floats, df: Floats, level: Floats, n3: int) -> Variances:
    """Return the variances, with those on `n3` degrees of freedom that are just as unusual."""
    prior, prior_df = _prior(s2, df, level)
    # Each tail is taken from its own side, where it keeps its digits.
    ratio = floored(s2) / prior
    below, above = special.fdtr(df, prior_df, ratio), special.fdtrc(df, prior_df, ratio).clip(1e-100)
    matched, fewer = ratio.copy(), df < n3
    low, high = fewer & (below < 0.5), fewer & (below >= 0.5)
    matched[low], matched[high] = special.fdtri(n3, prior_df, below[low]), 1 / special.fdtri(prior_df, n3, above[high])
    return Variances(n3, df, ratio * prior, matched * prior, prior, prior_df)


def _add_noise(y: Floats, missing: Mask, spaces: _Spaces, variance: Floats, level: Floats, spare: Floats) -> None:
    """Give the filled features' residuals this `variance`, and take them back to the units and the level of the data.

    What they lack is made up at the missing values, so that a sample with many of them does not pass for a precise one.
    """
    model = spaces.model
    for block in model.blocks(np.flatnonzero(missing.any(axis=0))):
        values, wanted = y[:, block], spaces.n3 * variance[block]
        own, added = without(spaces.explained, values), without(spaces.explained, spare[:, block] * missing[:, block])
        values -= own
        own += added * np.sqrt(np.maximum(wanted - column_squares(own), 0) / (column_squares(added) + 1e-12))
        values += own * np.sqrt(wanted / np.maximum(column_squares(own), 1e-20 * wanted))
        if (donors := spaces.donors) is not None:
            # The share of the variance of the donors' means that their seen values carry.
            seen_weight = donors.means(np.where(missing[:, block], 0.0, 1.0)) * donors.totals[:, None]
            carried = (spaces.ratio + 1 / donors.totals) @ (seen_weight / (1 + spaces.ratio * seen_weight))
            values += spaces.between @ (spaces.between.T @ values) * (np.sqrt(len(donors.totals) / carried) - 1)
        values /= model.root[:, None]
        y[:, block] = values + (level[block] - values.mean(axis=0))


def _of_each_test(within: Variances, missing: Mask, spaces: _Spaces, tests: Floats) -> tuple[Variances, ...]:
    """Return the variances that each test rests on. Between donors, only a donor that is wholly missing costs any."""
    if (donors := spaces.donors) is None:
        return (within,) * len(tests)
    model, n3, same = spaces.model, max(spaces.between.shape[1], 1), np.ones(missing.shape[1])
    lost = (donors.means(np.where(missing, 0.0, 1.0)) == 0).sum(axis=0)
    between = Variances(n3, np.maximum(n3 - lost, 1.0), same, same, same)
    on_samples = model.columns @ tests.T
    inside = column_squares(donors.deviations(on_samples / model.root[:, None])) / column_squares(on_samples)
    return tuple(within if share > 0.5 else between for share in inside)
