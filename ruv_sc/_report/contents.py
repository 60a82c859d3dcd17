"""All that a report says, read from the AnnData once."""

import ast
import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._data.gene_names import gene_labels, symbol_column
from ruv_sc._design.variables import categories
from ruv_sc._errors import Notice
from ruv_sc._methods import METHODS
from ruv_sc._report.sample_views import describe_groups, sample_table
from ruv_sc._results import storage
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc._results.storage import Result, StoredNotice
from ruv_sc._run.transcript import survivors

# Earlier releases stored texts alone. Their words can no longer change, so they tell the codes that a report acts on.
_RELEASED_WORDS = {
    "Without control genes, the adaptive method assumes": Notice("no-controls", "note"),
    "a batch that coincides with the groups would look the same": Notice("dense-effects"),
    "has only one sample of": Notice("single-sample"),
    "of freedom are left": Notice("few-df"),
    "of freedom is left": Notice("few-df"),
    "pass for independent samples": Notice("technical-replicates"),
    "takes those rows for replicates": Notice("forgotten-groups"),
    "is fitted as a straight line": Notice("straight-line"),
    "controls seem to respond": Notice("controls-respond"),
}
_LABELLED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"): (.*)""", re.DOTALL)


class Study:
    """A stored result, with the samples, the names and the warnings that belong to it."""

    def __init__(self, adata: AnnData, key: str | None, fdr: float, gene_symbols: str | None) -> None:
        self.adata, self.fdr, self.rate = adata, fdr, f"{100 * fdr:g}%"
        self.tests = choose_tests(adata, key, None)  # each group's contrasts, one group after the other
        self.contrasts = list(dict.fromkeys(test.contrast for test in self.tests))
        self.result = result = self.tests[0].result
        self.params, self.method = result.params, METHODS[result.params["method"]]
        if (gene_symbols := result.symbols(adata.var, gene_symbols)) is None:
            gene_symbols = symbol_column(loaded(adata.var))
        self.symbols = None if gene_symbols is None else gene_labels(adata.var, gene_symbols)
        self.table = sample_table(adata, result)
        self.groups = describe_groups(adata, self.tests, self.table)
        # What `run` fitted beside its main result: RUVB, and the adaptive method with every factor removed.
        self.second_opinion = storage.read_beside(adata, result, "second_opinion")
        self.specific = storage.read_beside(adata, result, "specific")
        self.notices = result.notices or tuple(_from_texts(result))
        self._by_group: dict[str | None, list[StoredNotice]] = {}  # under None, those about the whole analysis
        for stored in self.notices:
            self._by_group.setdefault(stored.notice.group, []).append(stored)

    @property
    def design(self) -> str:
        design = self.params["design"]
        return design if isinstance(design, str) else "~ " + " + ".join(design)

    def name(self, gene: int) -> str:
        return (self.symbols[gene] if self.symbols else "") or str(self.adata.var_names[gene])

    def called(self, test: Test) -> np.ndarray:
        return test["padj"] < self.fdr

    def survives(self, test: Test) -> np.ndarray | None:
        """Return the genes that survive the removal of every factor, or None if that is no other answer."""
        if self.specific is None or self.params.get("effect") == "specific":
            return None
        return survivors(self.result, self.specific, self.fdr, test.column)

    @cached_property
    def tested_column(self) -> Covariate:
        """The tested column as levels. One of numbers has those that `C(hours)` would give it."""
        column = self.table.columns[0]
        return column if column.levels is not None else Covariate(column.name, *categories(pd.Series(column.values)))

    def compared_levels(self, test: Test) -> tuple[str, str] | None:
        """Return two levels of the tested column, if the contrast is one of them against the other."""
        levels = self.tested_column.levels or ()
        for base in levels:
            if test.contrast.endswith(ending := f" vs {base}") and test.contrast.removesuffix(ending) in levels:
                return test.contrast.removesuffix(ending), base
        return None

    def is_slope(self, test: Test) -> bool:
        numeric = self.table.n_tested == 1 and self.table.columns[0].levels is None
        return numeric and test.contrast == self.params["term"]

    def notices_about(self, test: Test) -> list[StoredNotice]:
        found = [stored for owner in dict.fromkeys([None, test.group]) for stored in self._by_group.get(owner, ())]
        return [stored for stored in found if test.contrast in (stored.notice.contrasts or [test.contrast])]

    def warning_texts(self) -> list[str]:
        """Return each warning once, with the groups that it concerns."""
        groups: dict[str, list[str]] = {}
        for stored in self.notices:
            groups.setdefault(stored.text, []).extend(filter(None, [stored.notice.group]))
        # What `run` was told before the fit says what was left out, and casts no doubt on the rest.
        earlier = [str(text) for text in self.params.get("run", {}).get("warnings", ()) if str(text) not in groups]
        return earlier + [f"{', '.join(own)}: {text}" if own else text for text, own in groups.items()]


def _from_texts(result: Result) -> Iterator[StoredNotice]:
    """Yield the notices of an earlier release. One about groups is a heading, then a line for each quoted label."""
    for text in map(str, result.diagnostics.get("warnings", ())):
        lines = [_LABELLED.fullmatch(line) for line in text.split("\n  ")[1:]]
        parts = [(ast.literal_eval(line[1]), line[2]) for line in lines if line]
        for group, sentence in parts if result.grouped and parts and all(lines) else [(None, text)]:
            known = next((notice for words, notice in _RELEASED_WORDS.items() if words in sentence), Notice())
            yield StoredNotice(sentence, Notice(known.code, known.severity, group))
