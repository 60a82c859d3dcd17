"""Gene sets, and which of the data's genes are in each."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd
from scipy import sparse

from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import ORGANISMS, as_texts, ensembl_table, gene_labels, no_match, plain_names
from ruv_sc._errors import InputError, preview


@dataclass(frozen=True)
class GeneSets:
    names: np.ndarray
    genes: pd.Index  # distinct names
    weights: sparse.csr_array  # sets × genes, perhaps with repeated entries

    @classmethod
    def of(cls, names: Sequence[object], genes: Iterable[Iterable[object]], weights: Floats | None) -> "GeneSets":
        """Return the sets from each one's genes. `weights` run through all of those in turn, and are 1 by default."""
        if (labels := pd.Index(as_texts(names), dtype=object)).has_duplicates:
            raise InputError(f"Two gene sets are named {preview(labels[labels.duplicated()])}.", "Rename one.")
        numbers: dict[object, int] = defaultdict(count().__next__)  # a million entries have only some thousand names
        entries = [np.fromiter(map(numbers.__getitem__, own), np.int32) for own in genes]
        codes, distinct = pd.factorize(plain_names(as_texts(numbers)))
        if not any(distinct):
            raise InputError("The gene sets list no genes.", "Give at least one set with genes in it.")
        columns, starts = codes[np.concatenate(entries)], np.cumsum([0, *map(len, entries)])
        values = np.ones(len(columns)) if weights is None else weights
        return cls(
            labels.to_numpy(), distinct, sparse.csr_array((values, columns, starts), (len(names), len(distinct)))
        )

    def members(self, var: pd.DataFrame, symbols: str | None) -> sparse.csr_array:
        """Return the weights as sets × the data's genes, which go by the index, by `symbols` and by Ensembl's names."""
        known = _all_names(var, symbols)
        listed = self.genes.get_indexer(known["name"])
        found, wanted = listed >= 0, [name for name in self.genes if name]
        # A few symbols, such as C3, are spelt alike in human and mouse.
        in_any_case = len(set(map(str.casefold, wanted)).intersection(map(str.casefold, known["name"])))
        if in_any_case > 2 * (n_found := len(np.unique(listed[found]))):
            raise InputError(
                f"Only {n_found:,} of the sets' {len(wanted):,} genes are in the data, but {in_any_case:,} differ from "
                "its names in case alone, as human and mouse symbols do.",
                "Use the sets of the data's organism, or spell their genes as the data does.",
            )
        if not n_found:
            raise no_match(var, wanted, column=symbols, what="genes of the sets")
        places = listed[found], known["gene"].to_numpy()[found]
        naming = sparse.csr_array((np.ones(found.sum()), places), (len(self.genes), len(var)))
        # A gene that a set lists twice, or under two names, gets its mean weight. The imaginary part counts the times.
        counted = sparse.csr_array(
            (self.weights.data + 1j, self.weights.indices, self.weights.indptr), self.weights.shape
        )
        sums = counted @ naming
        means = sparse.csr_array((sums.data.real / sums.data.imag, sums.indices, sums.indptr), sums.shape)
        means.eliminate_zeros()
        return means


def _all_names(var: pd.DataFrame, symbols: str | None) -> pd.DataFrame:
    """Return a row for each `name` of each `gene`, which is its position."""
    own = pd.concat(
        pd.DataFrame({"gene": np.arange(len(var)), "name": plain_names(gene_labels(var, column))})
        for column in dict.fromkeys([None, symbols])
    ).astype({"name": object})
    table = pd.concat(map(ensembl_table, ORGANISMS))
    translated = [
        own.merge(table, left_on="name", right_on=given)[["gene", other]].rename(columns={other: "name"})
        for given, other in (("id", "symbol"), ("symbol", "id"))
    ]
    names = pd.concat([own, *translated])
    return names[names["name"] != ""]
