"""Gene sets, from a GMT file, a mapping or a table like decoupler's."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._data.gene_sets import GeneSets
from ruv_sc._errors import InputError, preview
from ruv_sc.io._bytes import as_utf8, read_bytes
from ruv_sc.io._table import PathLike, split_sheet

Sets: TypeAlias = PathLike | Mapping[Any, Iterable[Any]] | pd.DataFrame

_GMT = "Each line of a GMT file has a set's name, a description and its genes, with tabs between them."
_COLUMNS = (("source", "target"), ("geneset", "genesymbol"))  # decoupler's, and those of its MSigDB


def read_gene_sets(sets: Sets | GeneSets) -> GeneSets:
    """Return the sets, however they were given."""
    if isinstance(sets, GeneSets):
        return sets
    if isinstance(sets, str | os.PathLike):
        return _from_gmt(sets)
    if isinstance(sets, pd.DataFrame):
        return _from_table(sets)
    if isinstance(sets, Mapping):
        return _from_mapping(sets)
    raise InputError(
        f"sets is a {type(sets).__name__}.",
        "Give the path of a GMT file, a dict such as {'interferon': ['MX1', 'ISG15', 'IFIT1']}, or a table with the "
        "columns 'source' and 'target'.",
    )


def _from_gmt(source: PathLike) -> GeneSets:
    path = split_sheet(source)[0]
    lines = as_utf8(read_bytes(path), path, None).decode(errors="replace").split("\n")
    sets: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if line.startswith("#") or not line.strip():
            continue
        if '"' in line:  # as a spreadsheet saves it
            line = re.sub(r'(?<![^\t])"([^\t]*)"(?![^\t])', r"\1", line)
        name, tab, rest = line.partition("\t")
        if not tab or not (name := name.strip()):
            raise InputError(f"Line {number:,} of {path} is no gene set: it starts {line[:40]!r}.", _GMT)
        if sets.setdefault(name, genes := rest.partition("\t")[2]) != genes:
            raise InputError(f"{path} has two different sets named {name!r}; see line {number:,}.", "Rename one.")
    if not any(map(str.strip, sets.values())):
        raise InputError(f"{path} lists no genes.", _GMT)
    return GeneSets.of(list(sets), (genes.split("\t") for genes in sets.values()), None)


def _from_mapping(sets: Mapping[Any, Any]) -> GeneSets:
    genes, weights = [], []
    for name, members in sets.items():
        own = list(members) if isinstance(members, Iterable) and not isinstance(members, str | bytes) else None
        if own is None or not all(issubclass(kind, Hashable) for kind in set(map(type, own))):
            raise InputError(f"The gene set {name!r} is {members!r:.60}.", "Give each set as a list of gene names.")
        genes.append(own)
        weights.append(_weights(members.values()) if isinstance(members, Mapping) else np.ones(len(own)))
    return GeneSets.of(list(sets), genes, np.concatenate([[], *weights]))


def _from_table(table: pd.DataFrame) -> GeneSets:
    source, target = next((pair for pair in _COLUMNS if set(pair) <= set(table.columns)), (None, None))
    if source is None:
        raise InputError(
            f"The table of gene sets has the columns {preview(table.columns)}.",
            "Name the sets' column 'source' and the genes' column 'target', as decoupler does.",
        )
    codes, names = pd.factorize(table[source])
    if (codes < 0).any():
        raise InputError(f"The column {source!r} of the gene sets has missing values.", "Drop those rows.")
    table = table.iloc[np.argsort(codes, kind="stable")]
    genes = np.split(table[target].to_numpy(object), np.cumsum(np.bincount(codes))[:-1])
    return GeneSets.of(list(names), genes, _weights(table["weight"]) if "weight" in table else None)


def _weights(values: Iterable[object]) -> np.ndarray:
    weights = pd.to_numeric(pd.Series(list(values), dtype=object), errors="coerce").to_numpy(np.float64)
    if not np.isfinite(weights).all():
        raise InputError("Some weights of the gene sets are missing or are no numbers.", "Correct or drop them.")
    return weights
