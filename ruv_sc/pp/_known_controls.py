"""The built-in kinds of control genes. Unlike a user's own list, they match every copy of a name, in any version."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ruv_sc._data.gene_names import gene_labels, no_match, without_version
from ruv_sc._errors import InputError, issue, preview
from ruv_sc._notices import tools as notices
from ruv_sc._runtime.download import fetch

ORGANISMS = ("human", "mouse")
# Five digits, because ERCC1 to ERCC8 are human genes.
_SPIKE_IN = re.compile(r"ERCC[-_.]?\d{5}(?!\d)", re.IGNORECASE)


def housekeeping(var: pd.DataFrame, column: str | None, organism: str | None) -> np.ndarray:
    """The mask of the HRT Atlas' genes, named by symbol or by Ensembl gene or transcript ID."""
    labels = _plain(gene_labels(var, column))
    likeliest = _likeliest_organism(var, labels)
    organism = organism or likeliest or "human"
    listed = pd.read_csv(fetch(f"Housekeeping_Genes{organism.title()}.csv"), sep=";", na_filter=False)
    transcripts, symbols = listed.iloc[:, 0].tolist(), listed.iloc[:, 1].unique().tolist()
    genes = _ensembl(organism)
    names = symbols + genes["id"][genes["symbol"].isin(symbols)].tolist()
    mask = labels.isin(names + transcripts)
    likelier = None if likeliest == organism else likeliest
    if not mask.any():
        # Symbols alone keep the count in the message true; a column of IDs gets its own sentence.
        with_ids = [
            name for name in _text_columns(var) if _plain(gene_labels(var, name)).isin(names[len(symbols) :]).any()
        ]
        more = f" Ensembl IDs would match with column={with_ids[0]!r}." if with_ids else ""
        more += f" The names look like those of organism={likelier!r}." if likelier else ""
        raise no_match(var, symbols, column=column, what="controls", more=more)
    if 2 * mask.sum() < len(symbols):
        issue(notices.few_housekeeping_genes(int(mask.sum()), len(symbols), organism, likelier))
    return mask


def spike_ins(var: pd.DataFrame, column: str | None) -> np.ndarray:
    """The mask of the ERCC spike-ins."""

    def find(place: str | None) -> np.ndarray:
        return np.array([_SPIKE_IN.search(label) is not None for label in gene_labels(var, place)])

    if (mask := find(column)).any():
        return mask
    places = [place for place in (None, *_text_columns(var)) if find(place).any()]
    raise InputError(
        f"No gene is named like the spike-in 'ERCC-00002'; the data has {preview(gene_labels(var, column)[:3])}. "
        + (f"They would match with column={places[0]!r}." if places else "Were they counted, and kept by your filters?")
    )


def _plain(labels: Iterable[str]) -> pd.Index:
    # Symbols such as AL135905.2 end like a version, so only Ensembl IDs lose theirs.
    return pd.Index([without_version(name) if name.startswith("ENS") else name for name in map(str.strip, labels)])


def _text_columns(var: pd.DataFrame) -> list[str]:
    names = var.columns[~var.columns.duplicated(keep=False)]
    return [name for name in names if isinstance(name, str) and not pd.api.types.is_numeric_dtype(var[name])]


@cache
def _ensembl(organism: str) -> pd.DataFrame:
    path = Path(__file__).with_name("_ensembl") / f"{organism}.tsv.xz"
    return pd.read_csv(path, sep="\t", names=["id", "symbol"], na_filter=False, dtype=object)


def _likeliest_organism(var: pd.DataFrame, labels: pd.Index) -> str | None:
    """The organism that has the most of these names or, if none has any, of the names in `.var`'s columns."""
    columns = (name for place in _text_columns(var) for name in gene_labels(var, place))
    for names in map(_plain, (labels, columns)):
        found = {
            organism: names.isin(_ensembl(organism).to_numpy().ravel()).sum()
            + sum(name.startswith(prefix) for name in names)
            for organism, prefix in zip(ORGANISMS, ("ENST0", "ENSMUST0"), strict=True)
        }
        if any(found.values()):
            return max(found, key=found.__getitem__)
    return None
