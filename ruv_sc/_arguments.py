"""Checks of single arguments, shared by every public function."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._errors import InputError, Text, Wording, preview, suggest, wording

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def rna_among(modalities: Iterable[str]) -> str:
    return min([*modalities] or ["rna"], key=lambda name: name.lower() not in ("rna", "gex"))


def check_adata(adata: object) -> None:
    if isinstance(modalities := getattr(adata, "mod", None), Mapping) and type(adata).__name__ == "MuData":
        raise InputError(
            f"This is a MuData, with the modalities {preview(modalities)}.",
            f"Give one of them, such as mdata[{rna_among(modalities)!r}], with the design's columns in its .obs.",
        )
    if not isinstance(adata, AnnData):
        raise InputError(
            f"Expected an AnnData, not {type(adata).__name__}. ruv_sc.io.read_counts makes one from a count table "
            "and a sample sheet."
        )
    if 0 in adata.shape:
        raise InputError(f"The AnnData is empty: {adata.n_obs} samples × {adata.n_vars} genes. Check your filters.")


def as_list(given: Any) -> list[Any]:
    """Return an argument that takes one value or several as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def check_choice(name: str, value: object, choices: Sequence[object]) -> Any:
    plain = value.item() if isinstance(value, np.generic) else value
    # 1 == True, so the types must agree as well.
    if not any(isinstance(plain, type(choice)) and plain == choice for choice in choices):
        raise InputError(f"{name}={value!r} is not allowed here. Use one of {', '.join(map(repr, choices))}.")
    return plain


def check_count(name: Text, value: object, least: int = 0, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least:,}" if most == np.inf else f"from {least:,} to {most:,}"
        raise InputError(wording(name, f" must be a whole number {span}, not {value!r}."))
    return int(value)


def check_number(name: str, value: object, low: float = 0, high: float = np.inf, *, closed: bool = False) -> float:
    """Return a finite number between `low` and `high`, which are themselves allowed only if `closed`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (np.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        span = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")
    return number


def check_seed(rng: Seed) -> int:
    """Return one whole number that reproduces the run, so that it can be stored."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    return check_count(Wording("rng, unless it is a numpy Generator,", "rng"), rng)


def check_jobs(n_jobs: int | None) -> int:
    """Return the number of workers; as in joblib, -1 is all cores and -2 all but one."""
    from joblib import cpu_count

    if n_jobs is None:
        return int(cpu_count())
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        every = Wording("-1 or None", "-1")
        raise InputError(wording("n_jobs must be a number of cores, or ", every, f" for all of them, not {n_jobs!r}."))
    return int(n_jobs) if n_jobs > 0 else max(int(cpu_count()) + 1 + int(n_jobs), 1)


def column(table: pd.DataFrame, name: object, where: str) -> pd.Series:
    """Return the one column of `.obs` or `.var` that has this name."""
    found = [i for i, label in enumerate(table.columns) if isinstance(name, str) and label == name]
    if not found and isinstance(name, str) and name == table.index.name:
        raise InputError(
            f"{name!r} holds the names of the rows of {where}, one for each, so it cannot serve as a column.",
            f"Leave it out, or name another. {suggest(name, table.columns)}",
        )
    if not found:
        raise InputError(f"There is no column {name!r} in {where}. {suggest(name, table.columns)}")
    if len(found) > 1:
        raise InputError(f"{len(found)} columns of {where} are called {name!r}. Rename all but one.")
    return table.iloc[:, found[0]] if isinstance(table, pd.DataFrame) else loaded(table[[name]])[name]


def on_disk(adata: AnnData) -> bool:
    """Return whether it is backed or lazy, and so cannot always be copied without loading it."""
    return adata.isbacked or not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame))


def loaded(value: Any) -> Any:
    """Return a table, an array or an entry of `uns` in memory. One that is there already is not copied."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "to_delayed"):
        array = np.asarray(value.compute())
        return array.astype(object) if array.dtype.kind == "T" else array
    if isinstance(value, Mapping):
        return {name: loaded(part) for name, part in value.items()}
    return value
