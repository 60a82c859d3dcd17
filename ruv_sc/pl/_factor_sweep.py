from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ruv_sc._design.variables import level_text
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("n_factors", "n_significant", "n_shared", "is_default", "method", "fdr", "status")


@documented(**_style.ARGUMENTS | {"table": "What :func:`ruv_sc.tl.sweep_factors` returned."})
def factor_sweep(
    table: pd.DataFrame,
    *,
    group: str | Iterable[str] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """How much does the number of factors matter? Choose it where the bars are level and nearly all dark.

    A bar is the number of discoveries. Its dark part was also found with the number of factors before it.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> table = ruv_sc.tl.sweep_factors(ruv_sc.datasets.simulated(), "~ group", method="ruv4")
    >>> ax = ruv_sc.pl.factor_sweep(table)
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected the table that tl.sweep_factors returns, not {type(table).__name__}.")
    if missing := [name for name in _COLUMNS if name not in table]:
        raise InputError(f"The table lacks {preview(missing)}. Pass what tl.sweep_factors returns, with all columns.")
    if group is not None and "group" not in table:
        raise InputError(f"group={group!r} was given, but this sweep was not run with groupby. Leave it out.")
    if group is not None:
        known = table["group"].map(level_text)
        wanted = [level_text(g) for g in (group if pd.api.types.is_list_like(group) else [group])]
        if unknown := [label for label in wanted if label not in set(known)]:
            raise InputError(f"This sweep has no group {unknown[0]!r}. {suggest(unknown[0], known.unique())}")
        table = table[known.isin(wanted)]
    if table.empty:
        raise InputError("There are no rows to draw. Check the table and group=.")
    by = ["method", "group"] if "group" in table else ["method"]
    parts = list(table.groupby(by, sort=False, dropna=False, observed=True))
    axes = _style.make_axes(len(parts), ax, size=(4.8, 3.6))
    for panel, (labels, part) in zip(axes, parts, strict=True):
        _style.title(panel, _style.heading(*map(str, labels)))
        if (ok := part["status"] == "ok").any():
            _draw(panel, part[ok].sort_values("n_factors"))
        else:
            _style.show_reason(panel, part["status"].iloc[0])
    return _style.returned(axes)


def _draw(ax: "Axes", part: pd.DataFrame) -> None:
    x, found, shared = range(len(part)), part["n_significant"].to_numpy(float), part["n_shared"].to_numpy(float)
    bars = ax.bar(x, found, color=_style.SKY), ax.bar(x, pd.Series(shared).fillna(0), color=_style.BLUE)
    handles, labels = [bar[0] for bar in bars], ["new", "also in the bar before"]
    default, top = part["is_default"].to_numpy(bool), max(found.max(), 1)
    if default.any():
        handles += ax.plot(default.argmax(), found[default.argmax()] + 0.04 * top, "v", color=_style.RED)  # type: ignore[arg-type]
        labels.append("default")
    step = -(-len(part) // 16)
    ax.set_xticks(x[::step], [str(q) for q in part["n_factors"].iloc[::step]])
    ax.set(xlabel="number of factors", ylabel=f"discoveries at FDR {part['fdr'].iloc[0]:g}", ylim=(0, 1.2 * top))
    ax.locator_params(axis="y", integer=True)
    _style.legend(ax, handles, labels, loc="upper center", ncols=3, handlelength=1, columnspacing=1, borderaxespad=0)
