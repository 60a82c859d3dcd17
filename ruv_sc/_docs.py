"""The documentation of the arguments that the fitting functions share."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

ARGUMENTS = {
    "adata": "Samples × genes. Dense, sparse and backed data all work, and the counts are not changed.",
    "design": """A formula over ``.obs`` such as ``"~ batch + condition"``, one column name, or a list of column names.
        There is always an intercept. Add ``(1|donor)`` if donors have several samples. See :doc:`/designs`.""",
    "controls": """The genes that the term of interest does not affect: a boolean column of ``.var``, a boolean mask,
        or gene names. Only :func:`ols` and :func:`ruv_adaptive` can do without, and ``False`` makes them ignore a
        column "control".""",
    "effect": """``"total"`` asks what differs between the groups: it removes the unwanted variation that chance
        explains, and keeps a broad difference that is beyond chance. ``"specific"`` removes every factor. It is safe
        against a hidden batch that partly follows the groups, but loses real effects that lie along the factors.""",
    "borrow": """With ``groupby``, learn each gene's noise and the directions of unwanted variation from the other
        groups' residuals too. Their effects are never used. It gains most with few donors and many cell types; see
        :doc:`/single-cell`.""",
    "trust_controls": """Whether the controls are known to be sound. If so they decide what is unwanted, however much
        they differ between the groups. Otherwise a large difference in them is taken for a response to the term.""",
    "term": "The term of interest, by default the last one as typed. The others are nuisance.",
    "reference": "The term's reference level, by default the first category or the first in sorted order.",
    "contrasts": """By default each level against the reference. Otherwise a list of ``(level, reference)`` pairs, an
        expression such as ``"(b + c)/2 - a"``, or named weights that sum to zero, such as
        ``{"drugs": {"b": 0.5, "c": 0.5, "a": -1}}``.""",
    "n_factors": """The number of unwanted factors, the paper's q: 0 or more, and fewer than both the controls and the
        residual degrees of freedom. By default it is chosen by parallel analysis; ``"bcv"`` chooses it by
        bi-cross-validation.""",
    "layer": 'Where the counts are, by default ``.X``. ``"raw"`` reads them from ``.raw``.',
    "transform": """``"counts"`` is the best choice for counts: it allows for depth and counting noise, and does not
        understate weak genes' fold changes. ``"log2"`` is log2(count + 1), as in the paper. ``"log2cpm"`` is
        log2(counts per million + 1), and ``"none"`` takes the values as they are. ``"intensities"`` and
        ``"log_intensities"`` are for measurements before and after taking log2, which may be missing; see
        :doc:`/intensities`.""",
    "size_factors": """With ``transform="counts"`` or intensities: a column of ``.obs`` with each sample's depth or
        loading, up to a common factor and not as a logarithm.
        By default it is estimated from the controls if the method rests on them, and else from all genes.
        Those that you give also decide whether all genes change together.""",
    "offsets": """With ``transform="counts"``: a layer of positive factors, such as transcript lengths, that each
        count is expected to be proportional to. They are not logarithms, and size factors apply on top of them.""",
    "mask_var": "The genes to fit, given like ``controls``. By default all.",
    "groupby": """A column of ``.obs``, such as the cell type. Each of its values gets a separate fit, and one that
        cannot be fitted gets a status.""",
    "weights": """A column of ``.obs`` with each sample's precision, up to a common factor, or ``"auto"`` to learn it
        from all genes. See :doc:`/results`.""",
    "moderate": """Empirical Bayes moderation of the variances: ``True``, ``False``, ``"trend"`` (along the mean
        expression) or ``"robust"`` (against outlying variances). :func:`ruv3` and :func:`cate` also take ``"before"``,
        which moderates ahead of their GLS step too.""",
    "calibrate": """Rescale the standard errors, so that the statistics have unit spread over the controls
        (``"controls"`` for each test, ``"mle"`` for the whole term) or over the bulk of all genes (``"mad"``).
        ``"empirical"`` fits the scale to all genes while allowing for their real effects, and is the one to prefer.
        Methods that impute take only ``"empirical"`` and ``"mad"``.""",
    "factor_analysis": """``"svd"``, ``"ml"`` (quasi-maximum likelihood), or a function
        ``(Y, q) -> (Z, alpha, sigma2)`` of shapes rows × q, q × genes and genes. GLS uses that ``sigma2``; loadings
        and standard errors come from least squares on ``Z``.""",
    "inflate": "Add the variance that estimating the factors from few controls brings (Wang et al. 2017).",
    "n_draws": """Iterations of each chain after burn-in. By default the chains run until the Monte Carlo error is at
        most 0.03 posterior SD for 95% of the genes, or until 8,192 draws.""",
    "burn_in": """Iterations that each chain discards first. The chains start near the posterior's mode. If this and
        ``n_draws`` are left alone, a first try discards only 2, and is kept only if it is precise.""",
    "n_chains": "The number of chains.",
    "likelihood": """How the draws are summarised: by a ``"t"`` or a ``"normal"`` with their mean and variance, or by
        the ``"draws"`` themselves, to which ``moderate`` does not apply.""",
    "prior": """A function that gets one draw of the effects, as an array of genes × tests without the controls and the
        genes that were not fitted, and returns its log prior density. One number re-weights whole draws, which is
        exact but soon rests on very few of them. A number for each gene or effect re-weights gene by gene, which is an
        approximation. The default is flat.""",
    "hyperparameters": "Any of the paper's ``rho`` (0.1), ``alpha`` (0.1), ``beta`` (1), ``eta`` (1) and ``tau`` (1).",
    "keep_draws": """Also store draws under the flat prior in ``varm[f"{key}_draws"]``, as genes × tests × chains ×
        draws. Without it, memory does not grow with ``n_draws``.""",
    "imputer": """A function, or an object with ``fit_transform``. It gets the rotated matrix, rows × genes, with NaN
        where the top rows meet the genes that are not controls, and returns it filled, or a stack of filled ones. By
        default hard-impute at rank ``n_factors``.""",
    "predictor": """An object with ``fit`` and ``predict``, such as a scikit-learn regressor. It is copied, not changed.
        By default least squares, which gives the estimates of :func:`ruv4`.""",
    "level": "The level of the intervals.",
    "rng": "A seed or a NumPy generator. A seed gives the same result whatever ``n_jobs`` is.",
    "n_jobs": "Threads for chains, groups and the choice of ``n_factors``, by default one for each core.",
    "key_added": "Where to store the result, by default under the function's name. A refit replaces it.",
    "copy": "Return a changed copy, and leave ``adata`` as it is.",
}

_WRAP = textwrap.TextWrapper(116, "    ", "    ", break_on_hyphens=False).fill
_RETURNS = """\
Returns
-------
The copy if ``copy=True``, else ``None``. Read the result with :func:`ruv_sc.get.results`. These keys are written
(see :doc:`/storage`):

``varm[f"{key}_coef"]``, ``varm[f"{key}_se"]``, ``varm[f"{key}_lfsr"]`` and others
    Genes × tests. ``uns[key]["arrays"]`` lists them all.
``uns[key]``
    The table of ``"tests"``, the ``"params"`` as resolved, the ``"diagnostics"`` and the ``"format"``.
"""
_FACTORS = """\
``obsm[f"X_{key}"]``
    The unwanted factors, samples × factors.
"""
_EXAMPLE = """\
Examples
--------
>>> import ruv_sc
>>> adata = ruv_sc.datasets.simulated()
>>> ruv_sc.tl.{0}(adata, "~ group")
>>> ruv_sc.get.results(adata, "{0}").shape[0]
1000
"""


def documented(**own: str) -> Callable[[F], F]:
    """Fill a docstring's {parameters}, {returns}, {factors} and {example}. `own` describes further arguments."""

    def fill(function: F) -> F:
        texts = ARGUMENTS | own
        lines = [f"{name}\n{_WRAP(' '.join(texts[name].split()))}" for name in inspect.signature(function).parameters]
        parameters, example = "\n".join(["Parameters", "-" * 10, *lines]), _EXAMPLE.format(function.__name__)
        doc = inspect.cleandoc(function.__doc__ or "")
        parts = {"parameters": parameters, "returns": _RETURNS, "factors": _FACTORS, "example": example}
        for name, text in parts.items():
            doc = doc.replace(f"{{{name}}}", text.rstrip())
        function.__doc__ = doc
        return function

    return fill
