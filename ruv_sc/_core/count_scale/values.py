"""Equations 3 and 4: from counts to the values that every estimator takes, and to each test's `CountFit`."""

from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.count_scale.fold_changes import LOG2, CountFit
from ruv_sc._core.count_scale.likelihood import pooled
from ruv_sc._core.count_scale.regression import (
    LEAST_BLOCK,
    LinearModel,
    LogScores,
    NegativeBinomial,
    typical_dispersion,
)
from ruv_sc._core.count_scale.size_factors import spread_over
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._runtime.workers import checkpoint

_BLOCK = 2**16  # values that are worked on at once, so that they stay in the cache
_DISPERSION_GENES = 300  # enough for a median
_PRIOR_COUNT = 0.5  # for each level of the term: it keeps a group of zeros finite, and removes the logarithm's bias
_EMPTY = 1.5  # a sample is fitted to have no counts if its mean is under this many times its prior count
_EMPTY_SHARE = 0.1  # of a side's weight; less is that of donors without counts, which the others make up for
_TINY = 1e-100  # keeps 0/0 at 0
_LEAST_WITHOUT = 0.01  # of a fitted mean; one count may be all that its level has
_OUTLYING = 4.0  # standard deviations from what the other samples predict


def depth_weights(size: Floats, given: Floats, means: Floats, dispersion: float = 0.25) -> Floats:
    """Return equation 3: each sample's precision at the median gene among those with counts enough to test.

    The default dispersion, that of noisy pseudobulk, serves the plots, which fit no design.
    """
    testable = means[means >= 1]
    mu = size[:, None] * (np.median(testable) if len(testable) else 1)
    weights = NegativeBinomial(dispersion, given[:, None]).precision(mu)[:, 0]
    return weights / weights.mean()


@dataclass(frozen=True)
class CountModel:
    """What all genes share."""

    size: Floats  # n
    noise: NegativeBinomial
    full: LinearModel
    without_term: LinearModel
    weights: Floats  # n; w of equation 3, with mean 1
    basis: Floats  # n × k; an orthonormal basis of the design, with its rows scaled by √w and the term's columns last
    k2: int
    estimators: Floats  # tests × n; weighted least squares estimates a test as this times the values

    @classmethod
    def of(
        cls,
        y: Floats,
        genes: Mask,
        size: Floats,
        offsets: Floats | None,
        given: Floats,
        x: Floats,
        contrasts: Floats,
        levels: tuple[np.ndarray, np.ndarray],
        family: type[NegativeBinomial],
    ) -> "CountModel":
        """Return the model. `contrasts` weigh x's last columns; `levels` are a factor's in x, and one's in the rest."""
        k2, given = contrasts.shape[1], given[:, None] / given.mean()
        full, without_term = LinearModel.of(x, levels[0]), LinearModel.of(x[:, :-k2], levels[1])
        mean = (1 / size) @ y / len(y)
        # The dispersion shows beside counting noise in the better-expressed half.
        some = spread_over(mean, genes & (mean >= np.median(mean[genes]) * (1 - 1e-9)), _DISPERSION_GENES)
        unit = size[:, None] * (1 if offsets is None else offsets[:, some])
        noise = family(typical_dispersion(y[:, some] + _prior(unit, k2), unit, given, full, family), given)

        root = np.sqrt(depth_weights(size, given[:, 0], mean[genes], noise.dispersion))
        basis, r = np.linalg.qr(x * root[:, None])
        estimators = np.linalg.solve(r[-k2:, -k2:].T, contrasts.T).T @ basis[:, -k2:].T * root
        return cls(size, noise, full, without_term, root**2, basis, k2, estimators)

    @property
    def least_mean(self) -> float:
        """The log2 mean count at which the poorer side of the poorest test expects about one count."""
        sides = self.estimators / np.abs(self.estimators).sum(axis=1, keepdims=True) * 2  # each weighs 1
        return float(np.log2((sides**2 @ (1 / self.size)).max()))


def to_values(y: Floats, genes: Mask, offsets: Floats | None, model: CountModel, *, even: float | None) -> CountFit:
    """Turn these genes of `y` into values, in place, and return their fit.

    With `even`, weak genes vary about as much as strong ones, so that they do not decide a factor analysis. It is the
    number of samples that are averaged into each row of that analysis, where their counts add up.
    """
    chosen, n_columns = np.flatnonzero(genes), model.full.x.shape[1]
    # Each test is a pass over a block. Where it needs only a few rows, narrow blocks would be all overhead.
    width = max(_BLOCK // max(len(y), n_columns**2), LEAST_BLOCK, 0 if n_columns else len(model.estimators) // 2)

    def fit(own: np.ndarray) -> CountFit:
        checkpoint()
        unit = model.size[:, None] * (1 if offsets is None else offsets.take(own, axis=1))
        y[:, own], found = _fit_block(y.take(own, axis=1), unit, model, even)
        return found

    return CountFit.joined((fit(chosen[start : start + width]) for start in range(0, len(chosen), width)), len(chosen))


def _prior(unit: Floats, k2: int) -> Floats:
    """Return the prior counts. They follow the depth, so they can make no difference between samples."""
    return unit * (_PRIOR_COUNT * (k2 + 1) / unit.sum(axis=0))


def _fit_block(y: Floats, unit: Floats, model: CountModel, even: float | None) -> tuple[Floats, CountFit]:
    noise, basis, term = model.noise, model.basis, model.basis[:, -model.k2 :]
    prior, free = _prior(unit, model.k2), 1 - column_squares(basis.T)
    y += prior
    mu, null_mu = noise.fit(y, unit, model.full), noise.fit(y, unit, model.without_term)
    residuals, empty = noise.residuals(y, mu), mu < _EMPTY * prior

    # Y3: the residuals. A sample that is fitted to have no counts has none, and so does not count.
    rows = residuals - basis @ (basis.T @ residuals)
    rows *= np.sqrt(free.sum() / np.maximum(free @ ~empty, 1))
    # Y2: the way from the fit without the term to the one with it. For large counts it is straight in the effect.
    distances = noise.distances(mu, null_mu)
    y2, squared_length = term.T @ distances, column_squares(distances) + _TINY
    y2 *= np.sqrt(squared_length / (column_squares(y2) + _TINY))
    explained = term @ y2 / np.sqrt(model.weights)[:, None]

    mean = mu.sum(axis=0) / unit.sum(axis=0)
    typical = noise.precision(unit * mean).mean(axis=0)
    sd = 1 / np.sqrt(typical) / LOG2  # of a value, at the model's variance
    if even is not None:
        sd = sd * even * mean / (even * mean + 1 / noise.dispersion)
    values = sd * (rows / np.sqrt(model.weights)[:, None] + explained)
    values += np.log2(mean) - values.mean(axis=0)  # moderation reads the mean count off the values

    # For small counts Y2 bends, so what is removed goes back along its secant. Up to 1 it is as good as straight.
    null_precision = noise.precision(null_mu)
    straight = np.einsum("ij,ij->j", null_precision, np.log(mu / null_mu) ** 2)
    secant = np.sqrt(null_precision.mean(axis=0) * (squared_length + 1) / (straight + 1))
    # Maximum likelihood follows an outlier so far that all residuals look large. Those of the logarithm do not.
    logs = residuals if isinstance(noise, LogScores) else LogScores(noise.dispersion, noise.given).residuals(y, mu)
    pools, uninformed, outlier_pull = _tests(mu, empty, *_outlier(y, mu, logs, free, model), model)
    counting_share = free @ (~empty / (1 + noise.dispersion * mu)) / np.maximum(free @ ~empty, 1)
    return values, CountFit(
        coef=model.estimators @ np.log2(mu / unit),
        pools=pools,
        uninformed=uninformed,
        outlier_pull=outlier_pull / LOG2,
        on_values=sd * (model.estimators @ explained),
        nominal_se=np.outer(np.sqrt(model.estimators**2 @ (1 / model.weights)), sd),
        per_log2=sd * secant * LOG2,
        counting_in_residuals=counting_share,
        counting_variance=counting_share * sd**2,
        deviance_per_square=noise.deviances(mu, null_mu).sum(axis=0) / squared_length,
        counting_in_term=column_squares(term.T) @ (1 / (1 + noise.dispersion * null_mu)) / model.k2,
    )


def _tests(
    mu: Floats, empty: Mask, outlier: np.ndarray, displacement: Floats, model: CountModel
) -> tuple[Floats, Mask, Floats]:
    """Return each test's pools, whether its counts say nothing, and the pull of each gene's one outlying count."""
    precision = model.noise.precision(mu)
    information, genes = model.full.information(precision), np.arange(mu.shape[1])
    some_empty, outlying = np.flatnonzero(empty.any(axis=0)), np.flatnonzero(displacement)
    pools, uninformed, pulls = [], np.zeros((len(model.estimators), len(genes)), bool), []
    for test, common in enumerate(model.estimators):
        rows, on_outlier = model.full.moved_by(common), np.zeros(len(genes))
        movement = information.solve(common[:, None], rows)
        estimator = precision[rows] * movement  # equation 5
        pools.append(pooled(estimator, movement, mu[rows], replace(model.noise, given=model.noise.given[rows])))
        place, gene = np.nonzero(np.arange(len(mu))[rows, None] == outlier[outlying])
        on_outlier[outlying[gene]] = estimator[place, outlying[gene]]
        pulls.append(on_outlier * displacement)
        own, lacking = estimator[:, some_empty], empty[rows][:, some_empty]
        sides = np.maximum(own, 0), np.maximum(-own, 0)
        shares = [(side * lacking).sum(axis=0) > _EMPTY_SHARE * side.sum(axis=0) for side in sides]
        uninformed[test, some_empty] = shares[0] & shares[1]
    return np.array(pools), uninformed, np.array(pulls)


def _outlier(y: Floats, mu: Floats, residuals: Floats, free: Floats, model: CountModel) -> tuple[np.ndarray, Floats]:
    """Return each gene's furthest sample, and the change in its η that moves the fit as much; 0 if it is ordinary."""
    judged = np.where(free > 1e-6, 1 / np.maximum(free, 1e-6), 0)  # the design fits the others exactly
    squares, genes = (residuals - model.basis @ (model.basis.T @ residuals)) ** 2, np.arange(y.shape[1])
    furthest = (squares * judged[:, None]).argmax(axis=0)
    own = squares[furthest, genes] * judged[furthest]
    others = np.maximum((squares.sum(axis=0) - own) / max(free.sum() - 1, 1), 1)  # at least the model's variance
    outlying = np.flatnonzero(own > _OUTLYING**2 * others)

    place, leverage, displacement = (furthest[outlying], outlying), 1 - free[furthest[outlying]], np.zeros(len(genes))
    without = np.maximum(model.noise.without_own_count(y[place], mu[place], leverage), _LEAST_WITHOUT * mu[place])
    displacement[outlying] = np.log(mu[place] / without) / leverage
    return furthest, displacement
