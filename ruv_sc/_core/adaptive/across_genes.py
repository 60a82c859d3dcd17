"""Step 3: fit equation 4 to all genes, by maximising the posterior of the slopes, the level, c and the shares.

A gene's residual follows the `Mixture` of equation 5. Without an effect it is a t of squared scale c s2. An effect
moves and widens it by one of a few sizes, up or down, each with its own share of the genes, so that one-sided effects
do not drag the fit. `Expected` holds the priors of equation 6: what replicates lead one to expect of a contrast.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ruv_sc._core.linalg import RobustFit, fitted_variance, inverse_gram, robust_regression
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._runtime.workers import checkpoint

# Mean squares of the effects, in units of the typical gene's noise; smaller effects cannot be told from noise.
_SIZES = np.array([1.0, 4, 16, 64, 400, 4000])
_SIGNED_ROOTS = np.r_[0, np.sqrt(_SIZES), -np.sqrt(_SIZES)][:, None]
# Each component has the mean and the variance of a half-normal distribution.
_MEANS, _VARIANCES = np.sqrt(2 / np.pi) * _SIGNED_ROOTS, (1 - 2 / np.pi) * _SIGNED_ROOTS**2
_N_COMPONENTS = len(_SIGNED_ROOTS)

_LEAST_LOG_DENSITY = -300  # so that products and ratios of two densities do not underflow

# The chance that a control responds like any other gene, and the prior on that chance. Most sets of controls are sound.
RESPONDING_SHARES = np.array([0.02, 0.15, 0.5])
RESPONDING_PRIOR = np.array([0.9, 0.07, 0.03])
SOUND = float(RESPONDING_SHARES[0])

# The priors on sizes are t distributions on a log scale, with heavy tails since a confounded design departs far.
_PRIOR_DF = 3
_SPREAD = 0.5  # random splits of real samples mostly have a c within a factor of e^0.5 of that expected

LEAST_GENES = 50  # to fit a mixture of 13 components, a scale and a few slopes

# Pseudo-genes on the shares. Doubt goes to "no effect", as in Stephens (2017), and more so without controls.
_NULL_COUNT, _SPARSE_NULL_COUNT, _EFFECT_COUNT = 4, 40, 0.1
_EFFECTIVE_GENES = 1000  # genes are not independent: with more, the model's own error outweighs that of sampling
_LEAST_SCALE = 1e-6  # of that expected; copies of samples can leave nothing unexplained

# The search. These set its speed, not where it ends.
_STARTING_NULL_SHARE = 0.7
_REGRIDS = 4  # steps during which the effects' sizes follow c, as the start can be far off
_LONGEST_LOG_STEP = np.log(2)  # of c
_OVERSTEP = 1.3  # reweighting falls short of the slopes' maximum; under 2 it cannot overshoot
_REFRESH = 3  # the slopes' curvature is the costly part, and soon settles: it is renewed once in so many steps
_ENOUGH_GENES = 2000  # to find the mixture roughly, before all genes are used
_MOST_STEPS = 80
_TOLERANCE = 0.02  # the squared distance left to go, in standard errors

# The positions of the parameters that Fisher scoring moves together.
_SHARES, _LOG_SCALE, _LEVELS = slice(_N_COMPONENTS), _N_COMPONENTS, slice(_N_COMPONENTS + 1, None)


def t_density(z2: Floats, df: float) -> Floats:
    """Return the t density at the root of `z2`, up to a factor that depends on `df` alone."""
    out = np.log(z2 / df + 1)
    out *= -(df + 1) / 2
    return np.exp(np.maximum(out, _LEAST_LOG_DENSITY, out=out), out=out)


@dataclass(frozen=True)
class Scores:
    """Derivatives of each gene's log likelihood."""

    by_shares: Floats  # components × p
    by_log_scale: Floats  # p
    by_fitted: Floats  # p; the gene's pull on its fitted value
    weights: Floats  # p; the precision of the normal likelihood that pulls alike


@dataclass(frozen=True)
class Mixture:
    shares: Floats  # π: of no effect, then of each size
    scale: float  # c
    unit: float  # of the sizes
    df: float

    def _components(self, residual: Floats, s2: Floats) -> tuple[Floats, Floats, Floats]:
        """Return, for each component and gene, the density, the precision and the deviation from the mean."""
        precision = 1 / (self.scale * s2 + self.unit * _VARIANCES)
        deviation = residual - np.sqrt(self.unit) * _MEANS
        return t_density(deviation**2 * precision, self.df) * np.sqrt(precision), precision, deviation

    def density(self, residual: Floats, s2: Floats) -> Floats:
        return self.shares @ self._components(residual, s2)[0]

    def scores(self, residual: Floats, s2: Floats, free: Floats) -> Scores:
        """Return the scores at these residuals. With the chance `1 - free` a gene is known to have no effect."""
        density, precision, deviation = self._components(residual, s2)
        pinned_density = (1 - free) * density[0]
        likelihood = free * (self.shares @ density) + pinned_density
        by_share, pinned = density * (free / likelihood), pinned_density / likelihood
        membership = by_share * self.shares[:, None]
        membership[0] += pinned

        # A t pulls like a normal whose precision is (df + 1) / (df + z²) times its own.
        z2 = deviation**2 * precision
        weight = membership * precision / (self.df + z2) * (self.df + 1)
        weights = weight.sum(axis=0)
        by_variance = self.df / (self.df + 1) / 2 * (np.einsum("kj,kj->j", weight, z2) - weights)
        return Scores(
            by_share + pinned, self.scale * s2 * by_variance, np.einsum("kj,kj->j", weight, deviation), weights
        )


@dataclass(frozen=True)
class Expected:
    """A contrast like those between replicates. A real one's slopes have κ, its `strength`, times the variance."""

    scale: float  # c₀
    slopes: Floats  # their variances
    sparse: bool = True  # whether to presume, where there are no controls, that few genes have an effect

    def _surprise(self, scale: Floats | float, strength: Floats | float) -> Floats:
        """Return log c's excess over expectation, in spreads. Half of c is the profiles' error, which grows with κ."""
        return np.asarray(np.log(scale / (self.scale * (1 + strength) / 2)) / _SPREAD)

    def density(self, scale: Floats, strength: Floats) -> Floats:
        """Return the density of log c and log κ, up to a factor. With few slopes, κ is known only roughly."""
        of_strength = t_density(np.log(strength) ** 2 / (_SPREAD**2 + 2 / len(self.slopes)), _PRIOR_DF)
        return of_strength * t_density(self._surprise(scale, strength) ** 2, _PRIOR_DF)

    def pull_on_log_scale(self, scale: float, strength: float) -> tuple[float, float]:
        """Return the log prior's derivative by log c, and the precision of the normal prior that pulls alike."""
        surprise = float(self._surprise(scale, strength))
        precision = (_PRIOR_DF + 1) / (_PRIOR_DF + surprise**2) / _SPREAD**2
        return -precision * surprise * _SPREAD, precision


@dataclass(frozen=True)
class GeneFacts:
    """What the regression knows of each gene."""

    y: Floats
    w: Floats  # profiles × p
    members: Floats  # levels × p; marks the genes that have each level
    s2: Floats
    control: Mask

    def among(self, genes: Mask) -> "GeneFacts":
        """Return what is known of these genes alone."""
        if genes.all():
            return self
        return GeneFacts(self.y[genes], self.w[:, genes], self.members[:, genes], self.s2[genes], self.control[genes])

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.s2))

    @cached_property
    def redundancy(self) -> float:
        """The number of genes that tell as much about the mixture as an independent one."""
        return max(1, len(self.y) / _EFFECTIVE_GENES)


@dataclass(frozen=True)
class Parameters:
    slopes: Floats  # g
    levels: Floats  # a
    strength: float  # κ
    mixture: Mixture  # with c and π

    def residual(self, genes: GeneFacts) -> Floats:
        return genes.y - self.slopes @ genes.w - self.levels @ genes.members


@dataclass(frozen=True)
class Regression:
    """The slopes and levels hold the unwanted variation, and any real effects that look like it."""

    best: Parameters
    residual: Floats  # p; each gene's, from its own level and from slopes fitted without it
    variance: Floats  # p; of the fitted value, from the slopes' error
    slope_cov: Floats
    level_variances: Floats
    log_scale_variance: float
    converged: bool

    def extended(self, genes: GeneFacts, fitted: Mask) -> "Regression":
        """Return the regression with a residual for all `genes`, of which it has seen only the `fitted` ones."""
        if fitted.all():
            return self
        residual, variance = self.best.residual(genes), fitted_variance(genes.w, self.slope_cov)
        residual[fitted] = self.residual
        return replace(self, residual=residual, variance=variance)


def regress(genes: GeneFacts, expected: Expected, df: float) -> Regression:
    start = _start(genes, expected, df)
    if (stride := len(genes.y) // _ENOUGH_GENES) < 2:
        return _maximise(genes, expected, start, _REGRIDS)
    some, no_slopes = np.argsort(genes.s2)[stride // 2 :: stride], np.empty(0)
    left = genes.y[some] - start.slopes @ genes.w[:, some]
    fewer = GeneFacts(left, genes.w[:0, some], genes.members[:, some], genes.s2[some], genes.control[some])
    rough = _maximise(fewer, replace(expected, slopes=no_slopes), replace(start, slopes=no_slopes), _REGRIDS).best
    return _maximise(genes, expected, replace(start, levels=rough.levels, mixture=rough.mixture), regrids=0)


def _maximise(genes: GeneFacts, expected: Expected, now: Parameters, regrids: int) -> Regression:
    """Return the fit, by Fisher scoring for the mixture and levels in turn with reweighted least squares for slopes."""
    free = np.where(genes.control, SOUND, 1.0)
    pace, step = 1.0, np.zeros(_N_COMPONENTS + 1 + len(genes.members))
    for count in range(_MOST_STEPS):
        checkpoint()
        if count < regrids:
            now = replace(now, mixture=replace(now.mixture, unit=now.mixture.scale * genes.typical))
        scores = now.mixture.scores(now.residual(genes), genes.s2, free)

        # The mixture and the levels: step = information⁻¹ gradient, at half the pace after a step that went too far.
        gradient, cov = _gradient_and_cov(scores, now, genes, expected)
        full_step = cov @ gradient
        overshot = gradient @ step < -abs(gradient @ full_step) / 2
        pace = pace / 2 if overshot else min(1.0, 1.25 * pace)
        step = full_step * pace / max(1, abs(full_step[_LOG_SCALE]) / _LONGEST_LOG_STEP)
        mixture = _moved(now.mixture, step, _LEAST_SCALE * expected.scale)

        # The slopes: step = (w diag(weights) wᵀ + ridge)⁻¹ (w pull − ridge g), where ridge = 1 / (κ Λ / n3).
        ridge = 1 / (now.strength * expected.slopes)
        if count < _REFRESH or count % _REFRESH == 0:
            slope_cov = inverse_gram(genes.w, scores.weights, ridge)
        slope_gradient = genes.w @ scores.by_fitted - ridge * now.slopes
        slope_step = _OVERSTEP * slope_cov @ slope_gradient
        slopes = now.slopes + slope_step

        # Their strength: κ = mean of E[g²] / (Λ / n3), with one pseudo-slope of the expected size.
        strength = (((slopes**2 + np.diag(slope_cov)) / expected.slopes).sum() + 1) / (len(slopes) + 1)

        now = Parameters(slopes, now.levels + step[_LEVELS], strength, mixture)
        distance = gradient @ full_step + slope_gradient @ slope_step
        if converged := distance < _TOLERANCE * genes.redundancy or mixture.scale == _LEAST_SCALE * expected.scale:
            break

    residual, variance, slope_cov = _left_out(now.residual(genes), scores, genes, ridge)
    doubts = genes.redundancy * np.diag(cov)
    return Regression(now, residual, variance, slope_cov, doubts[_LEVELS], doubts[_LOG_SCALE], bool(converged))


def fit_scale(y: Floats, s2: Floats, control: Mask, df: float, expected_scale: float) -> float:
    """Return c alone, for estimates `y` from which nothing more is to be removed."""
    nothing = np.empty((0, len(y)))
    genes, expected = GeneFacts(y, nothing, nothing, s2, control), Expected(expected_scale, np.empty(0))
    return regress(genes, expected, df).best.mixture.scale


def most_expressed(mean: Floats, count: int) -> Mask:
    """Return the `count` genes with the largest `mean`, in which counting noise does not hide modest effects."""
    return mean >= np.partition(mean, -count)[-count]


def _start(genes: GeneFacts, expected: Expected, df: float) -> Parameters:
    """Return a Cauchy regression under all but flat priors, and the scale of its smallest quarter of residuals."""
    x, n_slopes = np.vstack([genes.w, genes.members]), len(genes.w)

    def scale(fit: RobustFit) -> float:
        quartile = np.partition(fit.residual**2 / genes.s2, len(genes.y) // 4)[len(genes.y) // 4]
        return max(quartile / special.stdtrit(df, 1 / 2 + 1 / 8) ** 2, _LEAST_SCALE * expected.scale)

    ridge = np.r_[1e-3 / expected.slopes, np.full(len(genes.members), 1e-9 / genes.typical)]
    fit = robust_regression(
        x, genes.y, noise=lambda fit: scale(fit) * genes.s2 / 2, df=1, ridge=ridge, start=np.zeros(len(x)), rounds=3
    )
    shares = np.r_[_STARTING_NULL_SHARE, np.full(_N_COMPONENTS - 1, (1 - _STARTING_NULL_SHARE) / (_N_COMPONENTS - 1))]
    null_scale = _STARTING_NULL_SHARE * scale(fit)  # effects have widened even the smallest quarter
    return Parameters(fit.coef[:n_slopes], fit.coef[n_slopes:], 1.0, Mixture(shares, null_scale, 0.0, df))


def _gradient_and_cov(scores: Scores, now: Parameters, genes: GeneFacts, expected: Expected) -> tuple[Floats, Floats]:
    """Return the log posterior's gradient and inverse curvature in the shares, log c and the levels."""
    shares, p = now.mixture.shares, len(genes.y)
    each = np.vstack([scores.by_shares, scores.by_log_scale, genes.members * scores.by_fitted])
    gradient, prior_curvature = each.sum(axis=1), np.zeros(len(each))

    # The shares have a Dirichlet prior, and a Lagrange multiplier for their sum.
    null_count = _SPARSE_NULL_COUNT if expected.sparse and not genes.control.any() else _NULL_COUNT
    counts = genes.redundancy * np.r_[null_count, np.full(_N_COMPONENTS - 1, _EFFECT_COUNT)]
    gradient[_SHARES] += counts / shares - p - counts.sum()
    prior_curvature[_SHARES] = counts / shares**2

    # As in REML, c gets back the degrees of freedom that the slopes took from the genes without an effect.
    prior_pull, prior_precision = expected.pull_on_log_scale(now.mixture.scale, now.strength)
    gradient[_LOG_SCALE] += min(len(genes.w), shares[0] * p / 2) / 2 + prior_pull
    prior_curvature[_LOG_SCALE] = 1 + prior_precision

    # Squared scores understate a level's curvature when its genes are few, or none, or fit too well. It is at least
    # 0.6 of their weights, as for a t on 3 degrees of freedom, and a tenth of one gene's.
    shortfall = genes.members @ (0.6 * scores.weights - scores.by_fitted**2)
    prior_curvature[_LEVELS] = np.maximum(shortfall, 0) + 0.1 / now.mixture.unit

    cov = np.linalg.inv(each @ each.T + np.diag(prior_curvature))
    with_sum = cov[_SHARES].sum(axis=0)  # the covariance is that given that the shares keep their sum
    return gradient, cov - np.outer(with_sum, with_sum) / with_sum[_SHARES].sum()


def _moved(mixture: Mixture, step: Floats, least_scale: float) -> Mixture:
    shares = np.maximum(mixture.shares + step[_SHARES], mixture.shares / 4)  # so that they stay positive
    scale = max(mixture.scale * np.exp(step[_LOG_SCALE]), least_scale)
    return replace(mixture, shares=shares / shares.sum(), scale=scale)


def _left_out(residual: Floats, scores: Scores, genes: GeneFacts, ridge: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each gene's residual from slopes fitted without it, its fitted value's variance, and the slopes'.

    A gene without an effect draws the fit towards itself and one with an effect does not. Undoing that pull gives both
    the same variance. The bounds keep genes that fit exactly, or that carry a slope alone, from dividing by zero.
    """
    information = np.maximum(scores.by_fitted**2, scores.weights / 10)
    slope_cov = inverse_gram(genes.w, information, ridge)
    variance = fitted_variance(genes.w, slope_cov)
    leverage = np.minimum(variance * scores.weights, 1 / 2)
    return residual + variance * scores.by_fitted / (1 - leverage), variance, slope_cov
