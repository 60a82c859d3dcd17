"""The genes that a plot's `genes=` asks for."""

from collections.abc import Iterable

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import as_list, check_count, loaded
from ruv_sc._data.gene_names import gene_labels, match_genes, naming_column
from ruv_sc._errors import InputError

MOST_GENES = 200


def choose_genes(adata: AnnData, genes: int | Iterable[str], symbols: str | None) -> int | np.ndarray:
    """Return how many genes to show, or the rows of the named ones in the order given."""
    if not isinstance(genes, Iterable):
        return check_count("genes, unless it names them,", genes, 1, MOST_GENES)
    listed = as_list(genes)
    column = naming_column(var := loaded(adata.var), listed, symbols)
    rows = np.flatnonzero(match_genes(var, listed, column=column, what="genes to show"))
    names = gene_labels(var, column)
    if len(rows) > MOST_GENES:
        raise InputError(f"{len(rows):,} genes are too many to read; the limit is {MOST_GENES}.", "Choose fewer.")
    place = {str(name): i for i, name in reversed(list(enumerate(listed)))}
    return np.array(sorted(rows, key=lambda row: place.get(names[row], len(place))))
