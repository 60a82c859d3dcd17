"""All that a report says, read from the AnnData once."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc import _storage
from ruv_sc._inputs.gene_names import gene_labels, symbol_column
from ruv_sc._inputs.lazy import loaded
from ruv_sc._report.samples import GroupView, SampleTable, describe_groups, sample_table
from ruv_sc.pl._selection import Test, choose_tests


@dataclass(frozen=True)
class Study:
    adata: AnnData
    result: _storage.Result
    tests: list[Test]  # each group's contrasts, one group after the other
    fdr: float
    symbols: list[str] | None
    table: SampleTable
    groups: dict[str | None, GroupView]
    second_opinion: _storage.Result | None  # the RUVB fit that `run` made beside its main one

    def name(self, gene: int) -> str:
        return (self.symbols[gene] if self.symbols else "") or str(self.adata.var_names[gene])

    def called(self, test: Test) -> np.ndarray:
        return test["padj"] < self.fdr


def read_study(adata: AnnData, key: str | None, fdr: float, gene_symbols: str | None) -> Study:
    tests = choose_tests(adata, key, None)
    result = tests[0].result
    if (gene_symbols := result.symbols(adata.var, gene_symbols)) is None:
        gene_symbols = symbol_column(loaded(adata.var))
    symbols = None if gene_symbols is None else gene_labels(adata.var, gene_symbols)
    table = sample_table(adata, result)
    groups = describe_groups(adata, tests, table)
    return Study(adata, result, tests, fdr, symbols, table, groups, _second_opinion(adata, result))


def _second_opinion(adata: AnnData, result: _storage.Result) -> _storage.Result | None:
    key = result.params.get("run", {}).get("second_opinion")
    if key not in _storage.keys(adata):
        return None
    other = _storage.read(adata, key)
    return other if "run" in other.params else None  # otherwise it was fitted anew, perhaps to another design
