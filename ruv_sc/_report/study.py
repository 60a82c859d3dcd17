"""All that a report says, read from the AnnData once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._data.gene_names import gene_labels, symbol_column
from ruv_sc._methods import METHODS, Method
from ruv_sc._report.samples import GroupView, SampleTable, describe_groups, sample_table
from ruv_sc._report.warnings import Warnings
from ruv_sc._results import storage
from ruv_sc.pl._selection import Test, choose_tests


@dataclass(frozen=True)
class Study:
    adata: AnnData
    result: storage.Result
    tests: list[Test]  # each group's contrasts, one group after the other
    fdr: float
    symbols: list[str] | None
    table: SampleTable
    groups: dict[str | None, GroupView]
    second_opinion: storage.Result | None  # the RUVB fit that `run` made beside its main one
    specific: storage.Result | None  # the adaptive method's answer with every factor removed, likewise

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings.of(self.result)

    @property
    def method(self) -> Method:
        return METHODS[self.result.params["method"]]

    def name(self, gene: int) -> str:
        return (self.symbols[gene] if self.symbols else "") or str(self.adata.var_names[gene])

    def called(self, test: Test) -> np.ndarray:
        return test["padj"] < self.fdr

    def survives(self, test: Test) -> np.ndarray | None:
        """Return the genes that the specific answer calls in the same direction, if that is another answer."""
        if self.specific is None or self.result.params.get("effect") == "specific":
            return None
        other = Test("", self.specific, test.column)
        return self.called(other) & (other["coef"] * test["coef"] > 0)


def read_study(adata: AnnData, key: str | None, fdr: float, gene_symbols: str | None) -> Study:
    tests = choose_tests(adata, key, None)
    result = tests[0].result
    if (gene_symbols := result.symbols(adata.var, gene_symbols)) is None:
        gene_symbols = symbol_column(loaded(adata.var))
    symbols = None if gene_symbols is None else gene_labels(adata.var, gene_symbols)
    table = sample_table(adata, result)
    groups = describe_groups(adata, tests, table)
    return Study(
        adata,
        result,
        tests,
        fdr,
        symbols,
        table,
        groups,
        *(storage.read_beside(adata, result, role) for role in ("second_opinion", "specific")),
    )
