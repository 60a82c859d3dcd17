from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import get
from ruv_sc._checks.screening import CARRIES
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._docs import documented
from ruv_sc._errors import warn
from ruv_sc._notices import tools as notices
from ruv_sc._results.arrangement import Arrangement, crossed
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.roster import roster
from ruv_sc._results.sample_values import components, correlations, sample_values
from ruv_sc._results.selection import choose_groups
from ruv_sc._results.storage import n_estimated
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SURELY_NAMED = 10  # of more flagged samples, those are named that find room
_OWN = {
    "adata": _style.WITH_COUNTS,
    "group": "Only these groups. By default each gets three panels.",
    "color": "The column of ``.obs`` that colours and orders the samples, by default that of the tested term.",
    "ax": "Where to draw: three ``Axes`` for each group.",
}


@documented(**_style.ARGUMENTS | _OWN)
def samples(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    color: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """Do the samples lie where they should? Principal components before and after the adjustment, and correlations.

    The components are those of the 2,000 most variable fitted genes. The correlations are Pearson's, of all fitted
    genes before the adjustment. Samples that :func:`ruv_sc.get.sample_checks` flags are ringed and named. The
    adjustment keeps the design's effects, chance ones included, so levels that part only afterwards prove nothing.

    {parameters}

    Returns
    -------
    An array of ``Axes``: before, after and the correlations, for one group after the other.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> before, after, correlations = ruv_sc.pl.samples(adata, color="batch")
    """
    tests = choose_groups(adata, key, group)
    result, flagged = tests[0].result, _flagged(get.sample_checks(adata, tests[0].key))
    found = roster(adata, result)
    if result.genes_changed:
        warn(notices.check_after_subsetting((found.record.n_estimated, n_estimated(result.arrays))))
    arrangement = Arrangement.of(found, result)
    by = _cells(arrangement) if color is None else arrangement.named(found.obs, color)
    stages = [sample_values(adata, result, adjusted=adjusted) for adjusted in (False, result.factors is not None)]
    axes = _style.make_axes(3 * len(tests), ax, columns=3, size=(4.4, 3.8))
    for i, test in enumerate(tests):
        before, after, pairs = axes[3 * i : 3 * i + 3]
        rows, name = found.rows(test.group), _style.heading(test.key, test.group)
        rows = rows[np.lexsort([own.values[rows] for own in (*arrangement.columns[::-1], by)])]
        if test.failure or not len(rows) or not test.fitted.any():
            for panel in (before, after, pairs):
                _style.title(panel, name)
                _style.show_reason(panel, test.failure or "None of the fitted samples or genes is left.")
            continue
        raw, names = stages[0][np.ix_(rows, test.fitted)], _style.sample_names(adata, rows, test.group)
        first, q = components(raw), test.factors(rows).shape[1]
        _components(before, first, by, rows, flagged[rows], names)
        _style.title(before, name, "before" + ", flagged samples ringed" * bool(flagged[rows].any()))
        _style.sample_legend(after if q else before, by, rows)
        if q:
            second = components(stages[1][np.ix_(rows, test.fitted)])
            for axis in "xy":  # a component's sign is free, so let the samples stay on their side
                second[axis] *= np.copysign(1, second[axis] @ first[axis])
            _components(after, second, by, rows, flagged[rows], names)
            _style.title(after, name, f"after removing {q} factor{'s' * (q != 1)}")
        else:
            stored = result.factors is not None
            _style.show_reason(after, "No factor was removed." if stored else "This method stores no factors.")
        _correlations(pairs, correlations(raw), _style.sample_colors(by)[rows], flagged[rows], names)
        _style.title(pairs, name, "correlation, before")
    return np.array(axes, dtype=object)


def _flagged(checks: pd.DataFrame) -> Mask:
    wrong = checks[["outlying", "sex_mismatch"]].any(axis=1) | checks[["resembles", "duplicate_of"]].notna().any(axis=1)
    return (wrong | (checks["influence"] > CARRIES)).to_numpy(bool)


def _cells(arrangement: Arrangement) -> Covariate:
    """Return the cells of an interaction if a legend can list them, and else the tested column."""
    cells = crossed(arrangement.columns)
    listed = len(arrangement.columns) > 1 and len(cells.levels or ()) <= _style.MOST_IN_LEGEND
    return cells if listed else arrangement.columns[-1]


def _components(
    ax: "Axes", found: dict[str, Floats], by: Covariate, rows: np.ndarray, flagged: Mask, names: np.ndarray
) -> None:
    x, y, shares = found["x"], found["y"], found["shares"]
    _style.scatter_samples(ax, x, y, by, rows, 30)
    if flagged.any():
        ax.scatter(x[flagged], y[flagged], 90, facecolors="none", edgecolors=_style.DARK, linewidths=0.8)
    ax.margins(0.1)
    ax.set(xlabel=f"PC1 ({shares[0]:.0%})", ylabel=f"PC2 ({shares[1]:.0%})")
    _style.name_points(ax, x[flagged], y[flagged], names[flagged], crowd=bool(flagged.sum() <= _SURELY_NAMED))


def _correlations(ax: "Axes", r: Floats, colors: np.ndarray, flagged: Mask, names: np.ndarray) -> None:
    n = len(r)
    image = ax.imshow(np.where(np.eye(n), np.nan, r), "magma", interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 0.6))).ax.tick_params(labelsize="small")
    _style.draw_bars(ax, colors[None], top=-0.5 - n / 80, height=n / 25)
    named: list[int] = []
    for i in np.flatnonzero(flagged | (n <= _style.MOST_NAMES)).tolist():
        if not named or i - named[-1] >= n / _style.MOST_NAMES:  # or its name would cover the last one
            named.append(i)
    ax.set_yticks(named, [_style.plain(name, 18, 1) for name in names[named]], fontsize=6)
    for label, i in zip(ax.get_yticklabels(), named, strict=True):
        label.set_fontweight("bold" if flagged[i] else "normal")
    ax.set(xticks=[], xlabel=f"{n:,} samples", aspect="equal")
    ax.tick_params(axis="y", length=2)
