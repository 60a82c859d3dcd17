from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import as_list, check_count, column
from ruv_sc._core.stages import Floats
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results.covariates import Covariate, design_columns, explained
from ruv_sc._results.fit_record import fitted_design, restore
from ruv_sc._results.roster import Roster, roster
from ruv_sc._results.selection import choose_groups
from ruv_sc._results.storage import Result
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FACTORS = 20
_MOST_COVARIATES = 12  # unless the user names them
_OWN = {
    "covariates": """The columns of ``.obs`` to show. By default the term of interest, and then those that explain most
        among the others and the sequencing depth (the log of the fitted genes' total count), up to 12 in all.""",
    "color": "A column of ``.obs``. In place of the table, draw the samples on two factors, coloured by it.",
    "components": """With ``color``, the two factors, counted from 1. A single factor is drawn against the column
        itself.""",
}


@documented(**_style.ARGUMENTS | _OWN)
def factors(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    covariates: str | Iterable[str] | None = None,
    color: str | None = None,
    components: tuple[int, int] = (1, 2),
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """What was removed, and does it follow my batches or my condition?

    A table shows the share of each factor's variance that each column of ``.obs`` explains, as adjusted R², so that a
    column gains nothing from having many levels. The term of interest comes first: a factor that follows it closely
    is either strong confounding or signal that the controls let through. The factors hold only what the design's
    nuisance terms leave, so those score 0 and are taken out of the other columns too: in a paired design, depth is
    depth within donors. The first 20 factors are shown.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ax = ruv_sc.pl.factors(adata)
    >>> ax = ruv_sc.pl.factors(adata, color="batch", components=(2, 3))
    """
    tests = choose_groups(adata, key, group)
    stored = stored_factors(tests[0].key, tests[0].result)
    found = roster(adata, tests[0].result)
    if color is None:
        tested, table = _covariates(adata, found, tests[0].result, covariates)
        design = fitted_design(found, tests[0].result)
        found.warn_if_short(test.group for test in tests)
        n_rows = len(table) if covariates is not None else min(len(table), _MOST_COVARIATES)
        size = (max(4.2, 2.4 + 0.45 * min(stored.shape[1], _MOST_FACTORS)), max(2.4, 1.5 + 0.36 * n_rows))
    elif covariates is not None:
        raise InputError("color= draws the samples and covariates= draws a table. Give only one of them.")
    else:
        by, pair, size = Covariate.of(column(found.obs, color, ".obs")), _pair(components, stored.shape[1]), (5, 3.7)
    members = [found.rows(test.group) for test in tests]
    axes = _style.make_axes(len(tests), ax, size=size)
    for panel, test, rows in zip(axes, tests, members, strict=True):
        z, name = test.factors(rows), _style.heading(test.key, test.group)
        _style.title(panel, name)
        if not z.size:
            _style.show_reason(panel, test.failure or ("No factor was removed." if len(rows) else "No sample is left."))
        elif color is None:
            own = [replace(c, values=c.values[rows]) for c in table]
            _table(panel, explained(z[:, :_MOST_FACTORS], own, design.of_rows(rows)), own, tested, n_rows)
            _style.title(panel, name, "share of each factor explained")
        else:
            _scatter(panel, z, by, rows, pair)
    return _style.returned(axes)


def stored_factors(key: str, result: Result) -> Floats:
    if result.factors is None:
        raise InputError(
            f"The result {key!r} of {result.params['method']} has no factors in obsm['X_{key}']. Fit ruv2, ruv3, ruv4, "
            "cate, ruvb or ruv_adaptive, which store them."
        )
    return result.factors


def _pair(components: object, q: int) -> tuple[int, int]:
    if not isinstance(components, Sequence | np.ndarray) or len(components) != 2:
        raise InputError(f"components must be two numbers of factors, such as (1, 2), not {components!r}.")
    first, second = (check_count("Each of components", number, 1, max(q, 2)) - 1 for number in components)
    return first, second


def _covariates(adata: AnnData, found: Roster, result: Result, names: object) -> tuple[int, list[Covariate]]:
    """Return how many of the covariates must be shown, and all that may be, with those first."""
    tested, others = design_columns(found, result)
    notes = dict.fromkeys(tested, " (tested)") | dict.fromkeys(others, " (in design)")

    def read(values: pd.Series) -> Covariate:
        return replace(Covariate.of(values), name=_style.plain(values.name, 24, 1) + notes.get(values.name, ""))

    if names is not None:
        if not (listed := as_list(names)):
            raise InputError("covariates is empty. Name columns of .obs, or leave it out.")
        return len(listed), [read(column(found.obs, name, ".obs")) for name in listed]
    candidates = [read(column(found.obs, name, ".obs")) for name in tested]
    for name, values in found.obs.items():
        with suppress(TypeError):  # lists and the like are no covariates
            if name not in tested:
                candidates.append(read(values))
    if result.scale.holds_counts:
        depth = found.record.samples["depth"].to_numpy()[found.positions]
        with suppress(InputError):  # the counts may be gone, and the rest is still worth showing
            if result.record is None:
                depth = restore(adata, result, partial=True).counts.dense().sum(axis=1)
        candidates.append(Covariate("sequencing depth", np.log1p(depth), None))
    return len(tested), candidates


def _table(ax: "Axes", shares: Floats, covariates: list[Covariate], required: int, most: int) -> None:
    best = shares.max(axis=1)
    order = [*range(required), *(i for i in np.argsort(-best, kind="stable") if i >= required and best[i] >= 0)][:most]
    if not order:
        _style.show_reason(ax, "No column of .obs varies among these samples.")
        return
    ax.imshow(shares[order], cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for (i, j), share in np.ndenumerate(shares[order]):
        text = "–" if np.isnan(share) else f"{share:.0%}"
        ax.text(j, i, text, ha="center", va="center", fontsize=8, color="white" if share > 0.6 else "black")
    ax.set_xticks(range(shares.shape[1]), [str(j + 1) for j in range(shares.shape[1])])
    ax.set_yticks(range(len(order)), [covariates[i].name for i in order])
    ax.set_xlabel("factor")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _scatter(ax: "Axes", z: Floats, by: Covariate, rows: np.ndarray, pair: tuple[int, int]) -> None:
    if z.shape[1] == 1:
        x, y = z[:, 0], by.values[rows]
        ax.set(xlabel="factor 1", ylabel=_style.plain(by.name))
        if by.levels is not None:
            step = max(-(-len(by.levels) // 15), 1)
            ax.set_yticks(range(0, len(by.levels), step), [_style.plain(level, 22, 1) for level in by.levels[::step]])
            ax.set_ylim(max(len(by.levels), 1) - 0.5, -0.5)
    elif max(pair) >= z.shape[1]:
        _style.show_reason(ax, f"This group has only {z.shape[1]} factors.")
        return
    else:
        x, y = z[:, pair[0]], z[:, pair[1]]
        ax.set(xlabel=f"factor {pair[0] + 1}", ylabel=f"factor {pair[1] + 1}")
        _style.sample_legend(ax, by, rows)
    _style.scatter_samples(ax, x, y, by, rows, 30)
