"""Each group's tests, laid out over all genes as they are stored."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ruv_sc._core.inference.p_values import benjamini_hochberg, significance
from ruv_sc._core.inference.reference import f_tail
from ruv_sc._core.stages import Effects, Floats, Mask
from ruv_sc._errors import RuvWarning, in_full
from ruv_sc._inputs.problem import FITTED, TOO_FEW_SEEN
from ruv_sc._inputs.reading import Inputs
from ruv_sc._results.storage import Result, StoredNotice
from ruv_sc._runtime.memory import require_memory

BOUNDED = "observed in one group only"  # the one status beside "ok" that can have a test
# The first four follow the states of a problem's genes.
_STATUSES = (
    "ok",
    "not in mask_var",
    "all counts are zero",
    "constant",
    "control gene",
    "no residual variance",
    "contrast cannot be estimated in this group",
    "the prior leaves too few draws",
    "no counts bear on this contrast",
    "too few values were observed",
    BOUNDED,
)
_CONTROL, _NO_VARIANCE, _NOT_ESTIMABLE, _NO_DRAWS, _UNINFORMED, _TOO_FEW_SEEN, _BOUNDED = range(4, 11)
_ALWAYS = ("coef", "se", "df", "pvalue", "padj", "lfsr", "low", "high", "mean", "fstat", "fdf", "fpvalue", "fpadj")


@dataclass(frozen=True)
class Outcome:
    """What is kept of a group's fit: none of its data, so that it is cheap to send."""

    effects: Effects
    q: int | None
    term_df: int
    control: Mask  # fitted genes
    state: np.ndarray
    mean: Floats
    estimable: Mask
    size_factors: Floats | None
    weights: Floats | None
    quality: Floats | None
    observed: Mapping[str, Floats]


class Gatherer:
    """Groups write to their own columns, so they may do so from several threads."""

    def __init__(self, inputs: Inputs, level: float) -> None:
        self.inputs, self.level, self.width = inputs, level, len(inputs.design.tests.names)
        self.shape = (len(inputs.chosen), self.width * len(inputs.groups))
        job = f"Storing {self.shape[1]:,} tests of {self.shape[0]:,} genes"
        require_memory(8 * 30 * self.shape[0] * self.shape[1], job, "Choose fewer contrasts, groups or genes.")
        self._arrays: dict[str, Floats] = {}
        self._lock = threading.Lock()
        self.statuses, self.test_status = list(_STATUSES), np.full(self.shape[1], "", dtype=object)
        self.test_counts = {name: np.zeros(self.shape[1], int) for name in ("n_factors", "n_controls", "term_df")}
        self.extras: dict[int, list[tuple[str, tuple[np.ndarray, ...], Floats]]] = {}
        self.diagnostics: dict[int, dict[str, Floats]] = {}
        self.factors: dict[int, Floats] = {}
        self.weights, self.quality = np.full((2, inputs.counts.shape[0]), np.nan)
        self.size_factors = np.full(inputs.counts.shape[0], np.nan) if inputs.scale.has_size_factors else None

    @property
    def arrays(self) -> dict[str, Floats]:
        """The stored arrays. They are made when first needed, once a lone group's fit has given its memory back."""
        with self._lock:
            if not self._arrays:
                self._arrays = {name: np.full(self.shape, np.nan) for name in (*_ALWAYS, "status")}
                self._arrays["control"] = np.repeat(self.inputs.control[:, None] * 1.0, self.shape[1], axis=1)
        return self._arrays

    def _columns(self, index: int) -> np.ndarray:
        return np.arange(index * self.width, (index + 1) * self.width)

    def fail(self, index: int, reason: str) -> None:
        """Give a group that could not be fitted its own status. Call this from one thread, in the groups' order."""
        self.arrays["status"][:, self._columns(index)] = len(self.statuses)
        self.statuses.append(f"group not fitted: {reason}")
        self.test_status[self._columns(index)] = self.statuses[-1]

    def add(self, index: int, fit: Outcome) -> None:
        q, effects, columns, fitted = fit.q, fit.effects, self._columns(index), fit.state == FITTED
        genes, tested = np.flatnonzero(fitted), significance(effects, fit.control, self.level)
        ok = np.isfinite(effects.se) & np.isfinite(effects.coef)
        uninformed, bounded = (
            np.zeros(ok.shape, bool) if own is None else own for own in (effects.uninformed, effects.bounded)
        )
        # Other levels of the term may have counts where a contrast has none.
        has_f = ok | (uninformed & (fit.term_df > 1))
        f_stat = np.where(has_f.any(axis=0), effects.f_stat, np.nan)
        if fit.term_df == 1:  # F is t²
            f_stat = (effects.coef[0] / effects.se[0]) ** 2
            f_p, f_adjusted = tested.p_value[0], tested.adj_p_value[0]
        else:
            f_p = f_tail(f_stat, fit.term_df, effects.f_df, effects.rare.max())
            f_adjusted = benjamini_hochberg(f_p, fit.control)
        values = {"coef": effects.coef, "se": effects.se, "low": tested.ci_low, "high": tested.ci_high}
        values |= {"df": effects.df, "pvalue": tested.p_value, "padj": tested.adj_p_value, "lfsr": tested.lfsr}
        f_test = {"fstat": f_stat, "fdf": effects.f_df, "fpvalue": f_p, "fpadj": f_adjusted}
        place = np.ix_(genes, columns[fit.estimable])
        for name, array in (values | f_test).items():
            self.arrays[name][place] = np.where(
                has_f if name in f_test else ok | (bounded & (name in ("low", "high"))), array, np.nan
            ).T
        self.arrays["mean"][:, columns] = fit.mean[:, None]
        untested = np.select([fitted, fit.state == TOO_FEW_SEEN], [_NOT_ESTIMABLE, _TOO_FEW_SEEN], fit.state)
        self.arrays["status"][:, columns] = untested[:, None]
        unreported = fit.control & ~ok[:, fit.control].any()
        lacking = _NO_DRAWS if "prior_ess" in effects.diagnostics else _NO_VARIANCE
        no_data = _TOO_FEW_SEEN if self.inputs.scale.may_be_missing else _UNINFORMED
        status = np.select(
            [bounded & ~unreported, ok, unreported, uninformed], [_BOUNDED, 0, _CONTROL, no_data], lacking
        )
        self.arrays["status"][place] = status.T
        self.extras[index] = [(name, place, array.swapaxes(0, 1)) for name, array in effects.extra.items()]
        chosen = np.ix_(np.flatnonzero(self.inputs.chosen), columns[fit.estimable])
        self.extras[index] += [(name, chosen, array.T) for name, array in fit.observed.items()]
        self.diagnostics[index] = {name: np.full(self.width, np.nan) for name in effects.diagnostics}
        for name, value in effects.diagnostics.items():
            self.diagnostics[index][name][fit.estimable] = value
        if (z := effects.factors) is not None:
            self.factors[index] = z / np.sqrt((z**2).mean(axis=0))
        if fit.weights is not None:
            self.weights[self.inputs.groups[index].rows] = fit.weights
        if fit.quality is not None:
            self.quality[self.inputs.groups[index].rows] = fit.quality
        if self.size_factors is not None:
            self.size_factors[self.inputs.groups[index].rows] = fit.size_factors
        self.test_counts["n_factors"][columns] = (0 if z is None else z.shape[1]) if q is None else q
        self.test_counts["n_controls"][columns] = fit.control.sum()
        self.test_counts["term_df"][columns] = fit.term_df
        self.test_status[columns] = [_STATUSES[0 if able else _NOT_ESTIMABLE] for able in fit.estimable]

    @property
    def n_factors(self) -> list[int]:
        """The number of factors in each test of the groups that were fitted."""
        return self.test_counts["n_factors"][self.test_counts["term_df"] > 0].tolist()

    def result(self, params: dict[str, Any], warnings: list[RuvWarning]) -> Result:
        diagnostics: dict[str, Any] = {}
        for index, figures in sorted(self.diagnostics.items()):
            for name, values in figures.items():
                diagnostics.setdefault(name, np.full(self.shape[1], np.nan))[self._columns(index)] = values
        diagnostics["warnings"] = np.array([in_full(warning) for warning in warnings], dtype=object)
        notices = tuple(StoredNotice(str(part), part.notice) for own in warnings for part in own.parts or [own])
        arrays, tests, factors = self.arrays | self._extra_arrays(), self._tests(), self._factors()
        return Result(arrays, tests, self.statuses, params, diagnostics, factors, self.size_factors, notices=notices)

    def _tests(self) -> pd.DataFrame:
        table = {
            "contrast": list(self.inputs.design.tests.names) * len(self.inputs.groups),
            "group": [group.label or "" for group in self.inputs.groups for _ in range(self.width)],
            **self.test_counts,
            "n_samples": np.repeat([len(group.rows) for group in self.inputs.groups], self.width),
            "status": self.test_status.tolist(),
        }
        return pd.DataFrame(table, index=[str(i) for i in range(self.shape[1])])

    def _extra_arrays(self) -> dict[str, Floats]:
        parts = [part for _, group in sorted(self.extras.items()) for part in group]
        arrays = {}
        for name in dict.fromkeys(part[0] for part in parts):
            own = [(place, values) for other, place, values in parts if other == name]
            # Groups may keep different numbers of draws.
            arrays[name] = np.full((*self.shape, *max(values.shape[2:] for _, values in own)), np.nan)
            for place, values in own:
                corner: Any = (*place, *map(slice, values.shape[2:]))
                arrays[name][corner] = values
        return arrays

    def _factors(self) -> Floats | None:
        if not self.factors:
            return None
        out = np.full((self.inputs.counts.shape[0], max(z.shape[1] for z in self.factors.values())), np.nan)
        for index, z in self.factors.items():
            out[self.inputs.groups[index].rows, : z.shape[1]] = z
        return out
