"""Which of the fitted samples an AnnData holds now. Whatever reads a result together with the samples starts here."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import column, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._design.variables import categories, level_text, obs_column
from ruv_sc._errors import InputError, preview, warn
from ruv_sc._inputs.scales.base import ROUNDING
from ruv_sc._notices import fit as notices
from ruv_sc._results.storage import FitRecord, Result


@dataclass(frozen=True)
class Roster:
    record: FitRecord  # for a result of version 0.1.0, which has none, made from the AnnData as it is now
    positions: np.ndarray  # of each row in the record
    certain: Mask  # the rows that could not be another sample with the same labels
    obs: pd.DataFrame  # the AnnData's, and those columns of the fit that it has lost
    n_fitted: dict[str | None, int]  # the samples of each group that was fitted

    def rows(self, group: str | None) -> np.ndarray:
        """Return the rows that were fitted in this group, whatever its label is now."""
        own = self.record.samples["used"] & (self.record.samples["group"] == (group or ""))
        return np.flatnonzero(own.to_numpy()[self.positions])

    def figure(self, name: str) -> Floats:
        """Return each row's "total", "depth" or "weight" at the time of the fit. NaN where that is not known."""
        return np.where(self.certain, self.record.samples[name].to_numpy()[self.positions], np.nan)

    def shortfall(self, groups: Iterable[str | None]) -> list[tuple[str | None, int, int]]:
        """Return the groups that have lost some samples but not all, each with its numbers of them now and then."""
        counts = [(group, len(self.rows(group)), self.n_fitted.get(group, 0)) for group in dict.fromkeys(groups)]
        return [(group, left, fitted) for group, left, fitted in counts if 0 < left < fitted]

    def warn_if_short(self, groups: Iterable[str | None]) -> None:
        if short := self.shortfall(groups):
            warn(notices.samples_dropped(short))


def roster(adata: AnnData, result: Result, only: Collection[str] | None = None) -> Roster:
    """Return the fitted samples that are left. Refuse others, and labels that now say something else.

    A reader that depends on `only` some columns of the design names them.
    """
    obs, tests = loaded(adata.obs), {group: result.tests.iloc[i] for group, i in result.group_columns().items()}
    n_fitted = {group: int(test["n_samples"]) for group, test in tests.items() if test["term_df"]}
    if (record := result.record) is None:
        return Roster(_as_it_is(adata, result), np.arange(adata.n_obs), np.zeros(adata.n_obs, bool), obs, n_fitted)
    kept = [name for name in record.obs if name in obs]
    now = {name: column(obs, name, ".obs") for name in kept}
    positions, certain = _identify(record, now, adata.obs_names, result.factors)
    if (positions < 0).any():
        edited = ", or had its stored factors changed" * (result.factors is not None)
        raise InputError(
            f"This result was fitted to {len(record.samples):,} samples, and "
            f"{preview(adata.obs_names[positions < 0], 3)} cannot be found among them: each was added or repeated "
            f"since, as by anndata.concat{edited}.",
            "Fit it anew, or use the data that it was fitted to.",
        )
    then, used = record.obs.iloc[positions].set_axis(obs.index), record.samples["used"].to_numpy()[positions]
    for name, values in now.items():
        if (only is None or name in only) and (changed := _relabelled(then[name][used], values[used])).any():
            raise InputError(
                f"{name!r} has changed for {preview(obs.index[used][changed], 3)} since this result was fitted.",
                "Fit it anew, or put the new values in another column.",
            )
    return Roster(record, positions, certain, pd.concat([obs, then.drop(columns=kept)], axis=1), n_fitted)


def _identify(
    record: FitRecord, now: dict[str, pd.Series], names: pd.Index, factors: Floats | None
) -> tuple[np.ndarray, Mask]:
    """Return each row's position in the record, or -1, and whether that is certain.

    A row of factors moves with its sample through any renaming, so it must agree, and it usually decides alone.
    """
    known = factors is not None and record.factors is not None
    old = _marks(record.factors if known else None, len(record.samples))
    new = _marks(factors if known else None, len(names))
    positions = np.full(len(names), -1)

    def match(recorded: Sequence[Hashable], present: Sequence[Hashable], eligible: Mask) -> None:
        waiting: dict[Hashable, list[int]] = {}
        for i in np.setdiff1d(np.flatnonzero(eligible), positions)[::-1].tolist():
            waiting.setdefault(recorded[i], []).append(i)
        for row in np.flatnonzero(positions < 0).tolist():
            positions[row] = (waiting.get(present[row]) or [-1]).pop()

    def unique(keys: Sequence[Hashable]) -> Mask:
        return ~pd.Series(keys).duplicated(keep=False).to_numpy()

    match(old, new, unique(old) & np.array([bool(mark) for mark in old]))
    named = list(zip(old, record.samples["name"], strict=True))
    match(named, list(zip(new, map(str, names), strict=True)), unique(named))
    certain, used = positions >= 0, record.samples["used"].to_numpy()
    # Samples with the same labels are the same to the design.
    labelled = list(zip(old, *(_texts(record.obs[name]) for name in now), strict=True))
    match(labelled, list(zip(new, *map(_texts, now.values()), strict=True)), used & (len(now) == record.obs.shape[1]))
    match(old, new, ~used)  # empty rows, whose labels the fit did not read
    return positions, certain


def _marks(factors: Floats | None, n: int) -> list[bytes]:
    return [b""] * n if factors is None else [row[~np.isnan(row)].tobytes() for row in factors.astype(np.float64)]


def _texts(values: pd.Series) -> np.ndarray:
    return np.array([level_text(value) for value in values], dtype=object)


def _relabelled(then: pd.Series, now: pd.Series) -> Mask:
    """Return the samples of which the column now says something else. New level names or units say the same."""
    old, new = _texts(then), _texts(now)
    differs = old != new
    if not differs.any() or now.isna().any():
        return differs & now.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(then) and pd.api.types.is_numeric_dtype(now) and then.nunique() > 2:
        x, y = (values.to_numpy(np.float64) for values in (then, now))
        x, centred = x - x.mean(), y - y.mean()
        slope = (x @ centred) / (x @ x)
        return differs & (not (slope > 0 and np.abs(centred - slope * x).max() <= ROUNDING * np.abs(y).max()))
    pairs = pd.DataFrame({"old": old, "new": new}).drop_duplicates()
    one_to_one = pairs["old"].is_unique and pairs["new"].is_unique
    return differs & (np.isin(new, old) | (not one_to_one))


def _as_it_is(adata: AnnData, result: Result) -> FitRecord:
    """Return a record for a result that has none, which can be checked only by each group's number of samples."""
    group = np.full(adata.n_obs, "", dtype=object)
    if result.grouped:
        codes, labels = categories(obs_column(adata, result.params["groupby"]))
        group = np.array(labels, dtype=object)[codes]
    fitted = dict(zip(map(str, result.tests["group"]), result.tests["n_samples"], strict=True))
    for label, n in zip(*np.unique(group, return_counts=True), strict=True):
        if n > fitted.get(label, 0):
            raise InputError(
                f"This result was fitted to {fitted.get(label, 0):,} samples{f' of {label!r}' * result.grouped}, and "
                f"there are {n:,} now: some were added or relabelled since.",
                "Fit it anew.",
            )
    samples = pd.DataFrame({"name": adata.obs_names, "group": group, "used": True})
    samples[["total", "depth", "weight"]] = np.nan
    return FitRecord(samples, loaded(adata.obs), result.factors, np.empty(0), 0)
