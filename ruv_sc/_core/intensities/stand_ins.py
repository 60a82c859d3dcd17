"""Equation 5: complete values for the estimators, which must learn nothing false from those that were filled in.

A filled value lies on the fit, so a filled feature seems quieter than it is, and its effect noisier. Its stand-in keeps
its factors, but has the residual variance and the noise in its effect that a complete feature would have.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from ruv_sc._core.donors.means import Donors, residual_df, typical_ratio, within_squares
from ruv_sc._core.inference.moderation import ENDLESS_DF, floored, variance_prior
from ruv_sc._core.intensities.bounds import bounds
from ruv_sc._core.intensities.detection import DetectionCurve
from ruv_sc._core.intensities.normalisation import best_seen, loadings, seen_mean
from ruv_sc._core.intensities.regression import UNDETERMINED, Model, Regression, with_factors
from ruv_sc._core.intensities.seen_fit import SeenFit, Variances
from ruv_sc._core.linalg import column_squares, span, without
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._runtime.workers import checkpoint

_ENOUGH_FEATURES = 1000  # to learn the factors and the donors' variance from
_DONOR_RATIOS = 0.01, 100  # the donors' variance over σ²; beyond these, the filled values no longer change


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


def to_stand_ins(y: Floats, control: Mask, layout: Layout, curve: DetectionCurve) -> SeenFit:
    """Overwrite the incomplete features with their stand-ins, and return the way back. Each must have residuals."""
    missing, level, everything = np.isnan(y), seen_mean(y), np.ones(y.shape[1], bool)
    # An estimator that removes factors takes what all features of a sample share apart, so it is no one's noise.
    shared = loadings(y, everything) if layout.has_factors else np.zeros(len(y))
    y -= shared[:, None]
    curve = replace(curve, intercepts=curve.intercepts + curve.slope * shared)
    spaces, spare = _Spaces.of(y[:, best_seen(y, everything, _ENOUGH_FEATURES)], layout), _spare_noise(y, level)
    tests = _on_coefficients(layout, spaces.model)

    first = _FirstFit.of(y, level, control, spaces, layout)
    found, s2 = _complete(y, first, spaces.model, tests, curve, spare)
    within = _stand_in_variances(s2, first.df, level, spaces.n3)
    _add_noise(y, missing, spaces, within.stand_in, level, spare)
    y += shared[:, None]
    return replace(found, variances=_of_each_test(within, missing, spaces, tests))


@dataclass(frozen=True)
class _FirstFit:
    """What least squares on the seen values finds in all features, before the curve is used."""

    term: slice  # of the model's coefficients
    df: Floats
    s2: Floats
    variance: Floats  # s2, moderated
    predicted: Floats  # k2 × features; the part of the effects that goes with the loadings
    unpredicted: Floats  # k2 × coefficients; takes those to the rest of the effects, which is what an estimator keeps
    usual: Floats  # the covariance of a complete feature's coefficients, over σ²

    @classmethod
    def of(cls, y: Floats, level: Floats, control: Mask, spaces: _Spaces, layout: Layout) -> "_FirstFit":
        model, p, k2 = spaces.model, y.shape[1], layout.contrasts.shape[1]
        term, factors = slice(model.k - k2, model.k), slice(model.k, model.k + spaces.q)
        coef, (df, s2, doubt) = np.empty((len(model.prior), p)), np.empty((3, p))
        for block in model.blocks(np.arange(p)):
            checkpoint()
            fit = Regression.of_seen(y[:, block], model)
            coef[:, block], df[block], s2[block] = fit.coef, fit.variance_df, fit.squares / fit.df
            doubt[block] = np.trace(fit.covariance[:, term, term], axis1=1, axis2=2)
        complete = Regression.of_seen(np.zeros((len(y), 1)), model)
        df = np.where(np.isnan(y).any(axis=0), np.clip(df * spaces.n3 / complete.variance_df, 1, spaces.n3), spaces.n3)
        prior, prior_df = _prior(s2, df, level)
        variance = prior + (s2 - prior) * df / (df + prior_df)

        predicted, unpredicted = np.zeros((k2, p)), np.eye(len(coef))[term]
        if layout.has_factors:  # a regression across the features, in which the controls have a level of their own
            regressors, root = np.vstack([coef[factors], np.ones(p), control]), 1 / np.sqrt(doubt * variance)
            slopes = np.linalg.lstsq((regressors * root).T, (coef[term] * root).T)[0].T
            predicted, unpredicted[:, factors] = slopes @ regressors, -slopes[:, : spaces.q]
        return cls(term, df, s2, variance, predicted, unpredicted, complete.covariance[0])


def _complete(
    y: Floats, first: _FirstFit, model: Model, tests: Floats, curve: DetectionCurve, spare: Floats
) -> tuple[SeenFit, Floats]:
    """Fit each incomplete feature with the curve, and overwrite it by its filled values, times √w and centred.

    Its effects are made as noisy as a complete feature's. Returns the way back, and all features' variances.
    """
    incomplete, lowest, s2 = np.isnan(y).any(axis=0), float(np.nanmin(y)), first.s2.copy()
    columns, contrasts, shape = model.fixed[:, first.term], tests[:, first.term], (len(tests), y.shape[1])
    (shift, direction, bound_se), inflation = np.zeros((3, *shape)), np.ones(shape)
    expected, whole_term = np.zeros(shape, bool), np.ones(shape[1], bool)
    usual = first.unpredicted @ first.usual @ first.unpredicted.T
    usual_of_tests = ((contrasts @ usual) * contrasts).sum(axis=1)
    for block in model.blocks(np.flatnonzero(incomplete)):
        checkpoint()
        variance = first.variance[block]
        fit = Regression.of_seen(y[:, block], model).with_missing(curve, variance)
        completed, s2[block] = fit.completed, fit.squares / fit.df
        effects, covariance = columns.T @ completed, first.unpredicted @ fit.covariance @ first.unpredicted.T
        noise, made_up = effects - first.predicted[:, block], np.sqrt(variance) * (columns.T @ spare[:, block])
        as_if_complete, whole_term[block] = _as_if_complete(noise, covariance, usual, made_up)
        y[:, block] = completed + columns @ (as_if_complete - noise)
        shift[:, block] = contrasts @ (noise - as_if_complete)
        inflation[:, block] = (((contrasts @ covariance) * contrasts).sum(axis=2) / usual_of_tests).T
        for test in np.flatnonzero((undetermined := inflation[:, block] > UNDETERMINED).any(axis=1)):
            own = np.flatnonzero(undetermined[test])
            at = test, block[own]
            direction[at], estimate, bound_se[at] = bounds(fit, tests[test], own, curve, variance, lowest)
            expected[at] = estimate == 0
            shift[at] += estimate - contrasts[test] @ effects[:, own]
            inflation[at] = np.nan_to_num(bound_se[at] ** 2 / (variance[own] * usual_of_tests[test]), nan=1)
    return SeenFit(incomplete, shift, inflation, direction, bound_se, expected, whole_term, len(usual)), s2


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
    return scale + np.zeros(len(s2)), min(prior_df, ENDLESS_DF)


def _spare_noise(y: Floats, level: Floats) -> Floats:
    """Return standard normal numbers that are the same in every run, in whatever order the samples and features are."""
    rows, columns = (np.argsort(np.argsort(key.astype(np.float32))) for key in (seen_mean(y.T), level))
    return np.random.default_rng(0).standard_normal(y.shape)[np.ix_(rows, columns)]


def _as_if_complete(noise: Floats, covariance: Floats, usual: Floats, spare: Floats) -> tuple[Floats, Mask]:
    """Return noise with this `covariance` scaled to the `usual` one, and whether every direction was determined.

    An undetermined direction gets `spare` noise, since without any it would make all features seem quieter.
    """
    root = np.linalg.cholesky(usual)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ covariance @ inverse.T)
    known = values < UNDETERMINED
    scores = np.einsum("jab,aj->jb", vectors, inverse @ noise) / np.sqrt(np.maximum(values, 1))
    scores = np.where(known, scores, np.einsum("jab,aj->jb", vectors, spare))
    return root @ np.einsum("jab,jb->aj", vectors, scores), known.all(axis=1)


def _stand_in_variances(s2: Floats, df: Floats, level: Floats, n3: int) -> Variances:
    """Return the variances, with those on `n3` degrees of freedom that are just as unusual."""
    prior, prior_df = _prior(s2, df, level)
    ratio = floored(s2) / prior
    below, above = special.fdtr(df, prior_df, ratio), special.fdtrc(df, prior_df, ratio).clip(1e-100)
    matched, fewer = ratio.copy(), df < n3
    # Each tail is taken from its own side, where it keeps its digits.
    low, high = fewer & (below < 0.5), fewer & (below >= 0.5)
    matched[low], matched[high] = _f_quantile(n3, prior_df, below[low]), 1 / _f_quantile(prior_df, n3, above[high])
    return Variances(n3, df, ratio * prior, matched * prior, prior)


def _f_quantile(numerator_df: float, denominator_df: float, area: Floats) -> Floats:
    """Return the F below which `area` lies. Older SciPy's `fdtri` gives 0 for a tiny area."""
    share = special.betaincinv(numerator_df / 2, denominator_df / 2, area)
    return denominator_df / numerator_df * share / (1 - share)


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
