"""All that a report says, read from the AnnData once."""

import ast
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import loaded
from ruv_sc._data.gene_names import ensembl_symbols, gene_labels, symbol_column
from ruv_sc._design.variables import level_text
from ruv_sc._errors import Notice, hold_warnings
from ruv_sc._methods import METHODS
from ruv_sc._report.any_change import AnyChange, with_any_change
from ruv_sc._report.cells import Side
from ruv_sc._report.sample_views import describe_groups, sample_table
from ruv_sc._results import storage
from ruv_sc._results.selection import Test
from ruv_sc._results.storage import Result, StoredNotice
from ruv_sc._run.transcript import survivors
from ruv_sc.get._tables import beyond_threshold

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
    """One term's stored result, with the samples, the names and the warnings that belong to it."""

    def __init__(
        self, adata: AnnData, key: str, fdr: float, gene_symbols: str | None, min_log_fc: float = 0, n_terms: int = 1
    ) -> None:
        self.adata, self.key, self.fdr, self.rate = adata, key, fdr, f"{100 * fdr:g}%"
        self.min_log_fc, self.stored = min_log_fc, storage.read(adata, key)
        self.result = result = beyond_threshold(self.stored, min_log_fc)
        # Each group's contrasts, one group after the other.
        self.tests = with_any_change([Test(key, result, column) for column in range(len(result.tests))])
        self.contrasts = [test.contrast for test in self.tests[: len(self.tests) // len(result.group_columns())]]
        self.params, self.method = result.params, METHODS[result.params["method"]]
        if (gene_symbols := result.symbols(adata.var, gene_symbols)) is None:
            gene_symbols = symbol_column(loaded(adata.var))
        self.symbols = None if gene_symbols is None else gene_labels(adata.var, gene_symbols)
        self.symbols = self.symbols or ensembl_symbols(adata.var_names)
        self.gene = result.scale.feature  # the word for one
        self.table = sample_table(adata, result)
        tested = self.table.columns[0]
        self._levels = set(tested.levels or map(level_text, tested.values))  # as `C(hours)` would name numbers
        self.groups = describe_groups(adata, self.tests, self.table, n_terms)
        # What `run` fitted beside its main result: RUVB, and the adaptive method with every factor removed.
        self.second_opinion, self.specific = self._beside("second_opinion"), self._beside("specific")
        self.gene_sets = result.gene_sets
        self.notices = result.notices or tuple(_from_texts(result))
        self._by_group: dict[str | None, list[StoredNotice]] = {}  # under None, those about the whole analysis
        for stored in self.notices:
            self._by_group.setdefault(stored.notice.group, []).append(stored)

    def _beside(self, role: str) -> Result | None:
        other = storage.read_beside(self.adata, self.result, role)
        with hold_warnings():  # they have been given for the same genes
            return other and beyond_threshold(other, self.min_log_fc)

    def plain_p_values(self, test: Test) -> np.ndarray:
        """Return the tested genes' p-values without the threshold, which alone are flat where nothing differs."""
        return replace(test, result=self.stored)["pvalue"][test.tested]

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
        if self.specific is None or self.params.get("effect") == "specific" or isinstance(test, AnyChange):
            return None
        return survivors(self.result, self.specific, self.fdr, test.column)

    def sides(self, test: Test) -> list[Side]:
        """Return the cells of the design that the test compares, if it has any and the samples could be read."""
        by_contrast = self.groups[test.group].sides
        if isinstance(test, AnyChange):
            return list({side.label: side for own in by_contrast.values() for side in own}.values())
        return by_contrast.get(test.contrast, [])

    def compared_levels(self, test: Test) -> tuple[str, str] | None:
        """Return two levels of the tested column, if the contrast is one of them against the other."""
        levels, label = self._levels, test.contrast.removesuffix(self.params.get("at", ""))
        cuts = ((label[: found.start()], label[found.end() :]) for found in re.finditer(" vs ", label))
        return next((pair for pair in cuts if set(pair) <= levels), None)

    def sets_of(self, test: Test) -> pd.DataFrame | None:
        """Return the test's gene sets, best first. That of any change has each set at its clearest contrast."""
        if self.gene_sets is None:
            return None
        of_group = self.gene_sets.iloc[self._set_rows.get(test.group or "", [])]
        if isinstance(test, AnyChange):
            return of_group.drop_duplicates("set")
        return of_group[of_group["contrast"] == test.contrast]

    @cached_property
    def _set_rows(self) -> dict[Any, np.ndarray]:
        return {} if self.gene_sets is None else self.gene_sets.groupby("group", observed=True).indices

    def with_term(self, contrast: str) -> str:
        """Return the contrast's label, after the term unless the label names it."""
        term = self.params["term"]
        named = contrast.removesuffix(self.params.get("at", "")) == term or contrast.startswith(
            term.split(":")[0] + "["
        )
        return contrast if named else f"{term}: {contrast}"

    def is_slope(self, test: Test) -> bool:
        numeric = self.table.n_tested == 1 and self.table.columns[0].levels is None
        return numeric and test.contrast.removesuffix(self.params.get("at", "")) == self.params["term"]

    def notices_about(self, test: Test) -> list[StoredNotice]:
        found = [stored for owner in dict.fromkeys([None, test.group]) for stored in self._by_group.get(owner, ())]
        if isinstance(test, AnyChange):
            return found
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
