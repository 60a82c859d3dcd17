"""The adaptive method, put together: its limits, the contrasts and the joint test."""

from collections.abc import Hashable

import numpy as np

from ruv_sc._core.adaptive.contrast import Contrast, fit_contrast
from ruv_sc._core.adaptive.doubts import warn_of_doubts
from ruv_sc._core.adaptive.empty_rows import without_empty_rows
from ruv_sc._core.adaptive.factors import leading_factors
from ruv_sc._core.adaptive.regression import LEAST_GENES
from ruv_sc._core.adaptive.tails import Tails, draw_scores, match_tails, sample_weights, shuffle
from ruv_sc._core.adaptive.whitening import Whitened, whiten
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Effects, Floats
from ruv_sc._core.workers import checkpoint, in_threads, progress
from ruv_sc._errors import InputError

_FEW_AXES = 8  # with more, contrasts that are alike share their tails
_MOST_ROWS = 5000  # the samples' covariance takes about a minute to decompose, and time grows with the cube


def adaptive(data: Rotated, rng: np.random.Generator, *, trust_controls: bool = False, n_jobs: int = 1) -> Effects:
    """Effects, standard errors and the joint test, with no number of factors to choose."""
    _check_size(*data.y3.shape)
    data = without_empty_rows(data)
    white = whiten(data.y3, data.mean, data.loan)
    lengths = np.linalg.norm(data.contrasts, axis=1, keepdims=True)
    axes, directions = _principal_axes(data.y2, white), data.contrasts / lengths

    # Estimates come from the axes, so that contrasts add up. Each contrast has noise of its own, though, so it is also
    # fitted alone, and its variance is the estimate's mean squared error under that fit.
    every = axes if len(axes) == 1 else np.vstack([axes, directions])
    with progress(len(every), "Contrasts") as advance:

        def fit(job: tuple[Floats, Tails]) -> Contrast:
            contrast = fit_contrast(data, white, *job, trusted=trust_controls)
            advance(1)
            return contrast

        fits = in_threads(fit, list(zip(every, _tails(data, white, every, rng), strict=True)), n_jobs)
    along = fits[: len(axes)]
    effects = np.array([each.answer.effect for each in along])
    effect = directions @ axes.T @ effects
    if len(axes) == 1:
        alone, signs = along * len(directions), directions @ axes.T
    else:
        alone, signs = fits[len(axes) :], np.ones_like(lengths)
    disagreement = (effect - signs * [each.answer.effect for each in alone]) ** 2
    # A dense answer keeps its unwanted variation in the variance, so an estimate that has less of it is no worse.
    variance = [each.answer.variance + (1 - each.dense) * gap for each, gap in zip(alone, disagreement, strict=True)]

    diagnostics = {name: np.array([each.diagnostics[name] for each in alone]) for name in alone[0].diagnostics}
    warn_of_doubts(int(data.control.sum()), diagnostics, all(each.converged for each in along + alone))
    own = np.r_[: len(white.w), -1]  # borrowed profiles belong to no sample of this group
    return Effects(
        coef=lengths * effect,
        se=lengths * np.sqrt(variance),
        df=np.array([each.answer.df for each in alone]),
        f_stat=(effects**2 / [each.answer.variance for each in along]).mean(axis=0),
        f_df=np.array([each.answer.df for each in along]).min(axis=0),
        factors=leading_factors(white, axes.T @ [each.answer.unwanted[own] for each in along]),
        diagnostics=diagnostics,
    )


def _tails(data: Rotated, white: Whitened, directions: Floats, rng: np.random.Generator) -> list[Tails]:
    """The axes come first. Shuffles depend only on the values of a contrast's weights, not on who has them."""
    scores, k2 = draw_scores(data, rng), len(data.y2)

    def kind(index: int) -> Hashable:
        if k2 <= _FEW_AXES:
            return index
        # Any mixture of many levels spreads over all samples.
        return "axis" if index < k2 else np.sort(np.abs(sample_weights(data, directions[index]))).round(2).tobytes()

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
            f"{n3:,}. If the rows are cells, sum them with pp.pseudobulk; otherwise use tl.ruvb or tl.cate."
        )
    if p < LEAST_GENES:
        raise InputError(
            f"The adaptive method learns from many genes at once: it needs at least {LEAST_GENES}, and there are "
            f"{p}. Fit more genes, or use tl.ruvb."
        )


def _principal_axes(y2: Floats, white: Whitened) -> Floats:
    """A basis for the term that does not depend on its coding, and that keeps large effects apart from small ones."""
    if len(y2) == 1:
        return np.ones((1, 1))
    root = np.sqrt(white.s2)
    x, y = np.vstack([white.w, np.ones(len(root))]) / root, y2 / root
    residual = y - np.linalg.lstsq(x @ x.T, x @ y.T)[0].T @ x
    return np.linalg.eigh(residual @ residual.T)[1].T
