"""The adaptive method, put together: its limits, the contrasts, the joint test, the factors and the warnings."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ruv_sc._core.adaptive.across_genes import LEAST_GENES, SOUND
from ruv_sc._core.adaptive.chance import BEYOND, Chance
from ruv_sc._core.adaptive.contrast import OUTLYING, Contrast, Controls, fit_contrast
from ruv_sc._core.adaptive.empty_rows import without_empty_rows
from ruv_sc._core.adaptive.tails import Tails, contrast_weights, draw_scores, match_tails, shuffle
from ruv_sc._core.adaptive.whitening import Whitened, whiten
from ruv_sc._core.inference.moderation import floored
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.linalg import signs
from ruv_sc._core.linear.adjustment import controls_excess, controls_move_alike, generous_q
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effect, Effects, Floats
from ruv_sc._errors import InputError, Notice, warn
from ruv_sc._notices import estimation as notices
from ruv_sc._runtime.workers import checkpoint, in_threads, progress

_FEW_AXES = 8  # with more, contrasts that are alike share their tails
MANY_ARMS = 20  # more make a screen
_MOST_ROWS = 5000  # the samples' covariance takes about a minute to decompose, and time grows with the cube

_FALSE_ALARM = 0.001  # the share of sound fits that may get each warning
_QUIET = 0.6  # sound controls have a spread of 1 or more, but a contrast can be quieter than replicates suggest
_NO_NOISE = 0.05  # far under the noise scale of any contrast between independent samples


@dataclass(frozen=True)
class Answers:
    """The two answers of one fit."""

    total: Effects
    specific: Effects
    converged: bool

    def chosen(self, effect: Effect, n_controls: int) -> Effects:
        """Return one of them, and give the warnings that concern it."""
        effects = self.total if effect == "total" else self.specific
        _warn_of_doubts(n_controls, effects.diagnostics, self.converged)
        return effects


def adaptive(data: Rotated, rng: np.random.Generator, *, trust_controls: bool = False, n_jobs: int = 1) -> Answers:
    """Return the total and the specific effects. There is no number of factors to choose."""
    _check_size(*data.y3.shape)
    data = without_empty_rows(data)
    white = whiten(data.y3, data.mean, data.borrowed)
    is_screen, tests = len(data.y2) > MANY_ARMS, _unit(data.contrasts)
    # A screen's principal axes would gather the unwanted variation of all arms, so there the arms are the axes.
    axes = _unit(np.linalg.inv(data.rotation.r22)) if is_screen else _principal_axes(data.y2, white)

    # Estimates come from the axes, so that contrasts add up. Each contrast has noise of its own, though, so it is also
    # fitted alone, and its variance is the estimate's mean squared error under that fit.
    tests_are_axes = len(axes) == 1 or (is_screen and tests.shape == axes.shape and np.allclose(tests, axes))
    every = axes if tests_are_axes else np.vstack([axes, tests])
    tails, chance = _tails(data, white, every, rng), Chance.of(white.directions, rng, data.slope_inflation)
    each = replace(data, contrasts=every)
    controls = list(map(Controls, controls_move_alike(each, "clearly"), controls_excess(each, generous_q(data))))
    with progress(len(every), "Contrasts") as advance:

        def fit(job: tuple[Floats, Tails, Controls]) -> Contrast:
            contrast = fit_contrast(data, white, chance, *job, trusted=trust_controls)
            advance(1)
            return contrast

        fits = in_threads(fit, list(zip(every, tails, controls, strict=True)), n_jobs)
    along, alone = fits[: len(axes)], fits[len(axes) :] or fits * (len(tests) // len(axes))
    total, specific = (_effects(data, white, axes, along, alone, effect) for effect in ("total", "specific"))
    total = replace(total, extra={"broad": (total.coef - specific.coef) / total.se})
    return Answers(total, specific, all(own.converged for own in fits))


def _unit(contrasts: Floats) -> Floats:
    return contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)


def _effects(
    data: Rotated, white: Whitened, axes: Floats, along: list[Contrast], alone: list[Contrast], effect: Effect
) -> Effects:
    """Return one answer, put together from the fits `along` the axes and of each contrast `alone`."""
    p_values = [np.array([fit.diagnostics["broad_p_value"] for fit in fits]) for fits in (along, alone)]
    if is_screen := len(axes) > MANY_ARMS:  # among many arms, some always differ broadly by chance
        p_values = [benjamini_hochberg(own, np.zeros(len(own), bool)) for own in p_values]
    of_axes, of_tests = (
        [fit.answer(effect, p) for fit, p in zip(fits, own, strict=True)]
        for fits, own in zip((along, alone), p_values, strict=True)
    )
    on_axes, lengths = np.array([answer.effect for answer in of_axes]), np.linalg.norm(data.contrasts, axis=1)[:, None]
    to_rows = np.linalg.inv(axes)  # of Y2
    rows, kept = to_rows @ on_axes, np.array([answer.kept for answer in of_tests])
    estimates, signs = _unit(data.contrasts) @ rows, np.sign(data.contrasts) if len(axes) == 1 else 1
    disagreement = (estimates - signs * np.array([answer.effect for answer in of_tests])) ** 2
    # An answer that keeps its slopes has them in its variance, so an estimate that has less of them is no worse.
    variance = [answer.variance for answer in of_tests] + (1 - kept[:, None]) * disagreement
    of_each_axis = np.array([answer.variance for answer in of_axes])
    # Arms that share their controls are not at right angles, as the rows of Y2 are.
    squares = rows**2 / of_each_axis.mean(axis=0) if is_screen else on_axes**2 / of_each_axis

    diagnostics = {name: np.array([fit.diagnostics[name] for fit in alone]) for name in alone[0].diagnostics}
    diagnostics["broad_p_value"] = p_values[1]
    diagnostics |= {"broad_kept": kept, "rare_share": np.array([answer.rare for answer in of_tests])}
    # Programs written against earlier releases read these two.
    diagnostics |= {"dense_probability": np.floor(kept), "noise_over_ceiling": BEYOND / diagnostics["broad_p_value"]}
    own = np.r_[: len(white.w), -1]  # borrowed profiles belong to no sample of this group
    return Effects(
        coef=lengths * estimates,
        se=lengths * np.sqrt(variance),
        df=np.array([answer.df for answer in of_tests]),
        f_stat=squares.mean(axis=0),
        f_df=np.array([answer.df for answer in of_axes]).min(axis=0),
        factors=_leading_factors(white, to_rows @ [answer.unwanted[own] for answer in of_axes]),
        diagnostics=diagnostics,
    )


def _tails(data: Rotated, white: Whitened, directions: Floats, rng: np.random.Generator) -> list[Tails]:
    """Return each direction's tails. The axes come first. Contrasts with the same set of weights shuffle alike."""
    scores, k2 = draw_scores(data, rng), len(data.y2)

    def kind(index: int) -> Hashable:
        if k2 <= _FEW_AXES:
            return index
        if index < k2 <= MANY_ARMS:
            return "axis"  # any mixture of many levels spreads over all samples
        return np.sort(np.abs(contrast_weights(data, directions[index]))).round(2).tobytes()

    kinds = [kind(index) for index in range(len(directions))]
    found = {}
    for each in dict.fromkeys(kinds):
        checkpoint()
        found[each] = match_tails(data, white, shuffle(data, white, directions[kinds.index(each)], scores))
    return [found[each] for each in kinds]


def _check_size(n3: int, p: int) -> None:
    if n3 > _MOST_ROWS:
        raise InputError(
            f"The adaptive method takes at most {_MOST_ROWS:,} residual degrees of freedom, and this design has "
            f"{n3:,}. If the rows are cells, sum them with pp.pseudobulk; otherwise use tl.ruvb or tl.cate.",
            notice=Notice("too-many-rows"),
        )
    if p < LEAST_GENES:
        raise InputError(
            f"The adaptive method learns from many genes at once: it needs at least {LEAST_GENES}, and there are "
            f"{p}. Fit more genes, or use tl.ruvb.",
            notice=Notice("too-few-genes"),
        )


def _principal_axes(y2: Floats, white: Whitened) -> Floats:
    """Return a basis for the term that does not depend on its coding, and keeps large effects apart from small ones."""
    if len(y2) == 1:
        return np.ones((1, 1))
    precision = 1 / floored(white.residuals.squares)
    centred = y2 - np.average(y2, axis=1, weights=precision, keepdims=True)
    return np.linalg.eigh(centred * precision @ centred.T)[1].T


def _leading_factors(white: Whitened, unwanted: Floats) -> Floats:
    """Return Z2 above Z3, given each row of Y2's slopes and level. They serve plots and other tools, not the fit."""
    rows = np.c_[white.directions.vectors * np.sqrt(white.directions.values), white.residuals.level]
    basis = np.vstack([white.w, np.ones(len(white.s2))]) / np.sqrt(white.pooled)
    gram = basis @ basis.T
    span, within = np.linalg.qr(rows)
    values, vectors = np.linalg.eigh(within @ gram @ within.T)
    values, vectors = values[::-1][: len(white.w)], span @ vectors[:, ::-1]
    # Gavish & Donoho's (2014) threshold for a wide matrix is √2 times the median singular value.
    rest = np.full(white.directions.rest_count, white.directions.rest_value * len(white.s2))
    q = max(1, int((values > 2 * np.median(np.r_[values, rest])).sum()))
    loadings = vectors[:, :q].T @ rows
    return np.vstack([unwanted @ gram @ loadings.T / values[:q], vectors[:, :q]]) * signs(loadings @ basis)


def _warn_of_doubts(m: int, figures: Mapping[str, float | Floats], converged: bool) -> None:
    """Give the warnings that follow from the diagnostics of a fit with `m` controls."""
    diagnostics = {name: np.asarray(values) for name, values in figures.items()}
    # A broad difference that is kept has no use for the controls, and assumes nothing that they could contradict.
    broad = diagnostics["broad_kept"] == 1
    if not m and not broad.any():
        warn(notices.no_controls())
    count = round(m * diagnostics["controls_outlying"][~broad].max(initial=0)) if m else 0
    # Each of the next three faults can bring on those after it, so only the first is named.
    if m and diagnostics["controls_spread"].min() < _QUIET * special.chdtri(m, 1 - _FALSE_ALARM) / m:
        warn(notices.quiet_controls())
    elif diagnostics["noise_scale"].min() < _NO_NOISE:
        warn(notices.sample_in_two_groups())
    elif count and special.bdtrc(count - 1, m, OUTLYING + SOUND) < _FALSE_ALARM:
        warn(notices.controls_disagree(count, m, OUTLYING))
    if not converged:
        warn(notices.regression_unsettled())
