"""The columns of ``.obs`` as plots of samples use them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._design.formula import columns_of, parse, term_name
from ruv_sc._design.variables import categories
from ruv_sc._results.roster import Roster
from ruv_sc._results.storage import Result
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 14


def design_columns(data: AnnData | Roster, result: Result) -> tuple[list[str], list[str]]:
    """The columns that the term of interest names, and those that the other terms name."""
    obs = data.obs
    terms = parse(result.params["design"], list(obs.columns if result.record is None else result.record.obs.columns))
    tested = columns_of(*(term for term in terms if term_name(term) == result.params["term"]))
    others = [name for name in columns_of(*terms) if name not in tested]
    return [name for name in tested if name in obs], [name for name in others if name in obs]


@dataclass(frozen=True)
class Covariate:
    name: str
    values: np.ndarray  # numbers, or the numbers of levels; NaN where missing
    levels: tuple[str, ...] | None

    @classmethod
    def of(cls, values: pd.Series) -> "Covariate":
        """As in a design, a column of two numbers holds two groups."""
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > 2:
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            return cls(str(values.name), np.where(np.isfinite(numbers), numbers, np.nan), None)
        known, codes = values.notna().to_numpy(), np.full(len(values), np.nan)
        codes[known], levels = categories(values[known]) if known.any() else (0, ())
        return cls(str(values.name), codes, levels)

    def _scale(self) -> Any:
        from matplotlib import cm, colors

        return cm.ScalarMappable(colors.Normalize(np.nanmin(self.values), np.nanmax(self.values)), "viridis")

    def colors(self) -> np.ndarray:
        """Samples × RGBA."""
        from matplotlib.colors import to_rgba_array

        out, known = np.repeat(to_rgba_array(_style.GREY), len(self.values), axis=0), ~np.isnan(self.values)
        if self.levels is None:
            out[known] = self._scale().to_rgba(self.values[known])
        else:
            out[known] = to_rgba_array(_style.PALETTE)[self.values[known].astype(int) % len(_style.PALETTE)]
        return out

    def markers(self) -> np.ndarray:
        """Shapes tell levels apart once the colours repeat."""
        turns = (
            np.nan_to_num(self.values).astype(int) // len(_style.PALETTE)
            if self.levels
            else np.zeros(len(self.values), int)
        )
        return np.array(_style.MARKERS)[turns % len(_style.MARKERS)]

    def explain(self, ax: "Axes", rows: np.ndarray, *, shapes: bool = True) -> None:
        """A legend or a colour bar for these samples, beside the panel."""
        from matplotlib.lines import Line2D

        name = _style.plain(self.name, 22)
        if self.levels is None:
            ax.figure.colorbar(self._scale(), ax=ax, label=name)
            return
        codes, first = np.unique(self.values[rows], return_index=True)
        labels = ["missing" if np.isnan(code) else self.levels[int(code)] for code in codes[:_MOST_IN_LEGEND]]
        shown = rows[first[:_MOST_IN_LEGEND]]
        markers = self.markers()[shown] if shapes else ["s"] * len(shown)
        handles = [Line2D([], [], ls="", marker=m, color=c) for m, c in zip(markers, self.colors()[shown], strict=True)]
        if (more := len(codes) - len(shown)) > 0:
            handles, labels = [*handles, Line2D([], [], ls="")], [*labels, f"and {more:,} more"]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left", "handletextpad": 0.2}
        _style.legend(ax, handles, labels, title=name, title_fontsize="small", frameon=True, **place)
