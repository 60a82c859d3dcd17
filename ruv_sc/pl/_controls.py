from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData
from scipy import special

from ruv_sc._arguments import check_number
from ruv_sc._core.inference.p_values import benjamini_hochberg
from ruv_sc._core.linear.control_effects import ControlEffects
from ruv_sc._data.gene_names import shown_names
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import tools as notices
from ruv_sc._results.control_check import ControlCheck, check_controls
from ruv_sc._results.fit_record import restore
from ruv_sc._results.roster import roster
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc._results.storage import n_estimated
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 150
_OWN = {
    "adata": _style.WITH_COUNTS,
    "fdr": "The false discovery rate, among the controls, at which one counts as differing.",
}


@documented(**_style.ARGUMENTS | _OWN)
def controls(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Are my controls good? Sound ones lie along zero, and those that respond to the term of interest are red.

    A control's height is its log fold change, less the common shift and the factors that the other controls show. It
    is computed from the counts in the same way for every method, with the result's number of factors or, if it has
    none, with the number that parallel analysis finds. Up to 150 controls get 95% intervals. A response that all
    controls share cannot be told from unwanted variation, and shows as a cloud of other genes that lies off zero.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ruv_sc.pl.controls(adata).get_title().splitlines()[-1]
    '0 of 100 controls differ at FDR 0.05'
    """
    fdr, tests = check_number("fdr", fdr, 0, 1), choose_tests(adata, key, group, contrast)
    gene_symbols = tests[0].result.symbols(adata.var, gene_symbols)
    names = shown_names(adata.var, gene_symbols)
    if not (tests[0]["control"] == 1).any():
        raise InputError(
            f"None of these genes was a control when {tests[0].key!r} was fitted. Flag some with pp.flag_controls and "
            "fit anew, or use the data from before the genes were subset."
        )
    inputs = restore(adata, tests[0].result, partial=True)
    checked = {
        label: check_controls(inputs, test) for label, test in {t.group: t for t in tests if not t.failure}.items()
    }
    if isinstance(reason := checked.get(None), str):
        raise InputError(reason)
    _warn_if_subset(adata, tests)
    axes = _style.make_axes(len(tests), ax, size=(5.2, 4.2))
    for panel, test in zip(axes, tests, strict=True):
        own, place = checked.get(test.group, ""), test.column % len(inputs.design.tests.names)
        if isinstance(own, str) or place not in own.effects:
            reason = own if isinstance(own, str) else "The samples that are left do not allow this test."
            _style.show_missing(panel, test, reason)
        else:
            _draw(panel, test, own, own.effects[place], names[own.problem.fitted], fdr)
    return _style.returned(axes)


def _warn_if_subset(adata: AnnData, tests: list[Test]) -> None:
    result = tests[0].result
    roster(adata, result).warn_if_short(test.group for test in tests)
    n_controls = result.tests["n_controls"].to_numpy()
    lost = any((t.fitted & (t["control"] == 1)).sum() != n_controls[t.column] for t in tests if not t.failure)
    if result.record is not None and result.genes_changed:
        warn(notices.check_after_subsetting((result.record.n_estimated, n_estimated(result.arrays))))
    elif lost:
        warn(notices.check_after_subsetting(None))


def _draw(ax: "Axes", test: Test, own: ControlCheck, found: ControlEffects, names: np.ndarray, fdr: float) -> None:
    control, mean = own.problem.data.control, own.problem.data.mean
    x, y = mean[control], found.effect[control]
    differs = benjamini_hochberg(found.p_value, np.zeros(len(x), bool)) < fdr
    half, few = special.stdtrit(found.df, 0.975) * found.se, len(x) <= _MOST_BARS
    handles = [_style.scatter(ax, mean[~control], found.effect[~control], "#DCDCDC", 5)]
    ax.axhline(0, color=_style.DARK, linewidth=0.8)
    for chosen, color, marker in ((~differs, _style.BLUE, "o"), (differs, _style.RED, "D")):
        if few:
            ax.vlines(x[chosen], (y - half)[chosen], (y + half)[chosen], color=color, linewidth=0.7, alpha=0.5)
        handles.append(
            _style.scatter(ax, x[chosen], y[chosen], color, 22 if few or marker == "D" else 7, marker=marker)
        )
    # The scale follows the controls; genes with huge real effects would flatten them.
    reach = max(1.25 * np.abs(y).max(), 1.5 * np.median(half), np.quantile(np.abs(found.effect), 0.75), 1e-6)
    ax.set(xlabel=f"mean {_style.values_label(test.result)}", ylim=(-reach, 1.25 * reach))
    ax.set_ylabel(f"{test.effect_label} left after {own.q} factor{'s' * (own.q != 1)}")
    box = {"loc": "upper center", "ncols": 3, "handletextpad": 0, "columnspacing": 0.6, "framealpha": 1}
    _style.legend(ax, handles, ["other genes", "agrees", "differs"], frameon=True, **box)
    most = "Most controls respond: " * bool(differs.mean() > 0.5)
    count = f"{differs.sum():,} of {len(x):,}{' controls' * (not most)} differ at FDR {fdr:g}"
    _style.title_test(ax, test, most + count)
    worst = np.argsort(found.p_value)[: min(differs.sum(), 6)]
    _style.name_points(ax, x[worst], y[worst], names[control][worst])
