"""The tests of a stored result, one at a time, chosen by group and contrast."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import as_list
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._design.variables import level_text
from ruv_sc._errors import InputError, suggest
from ruv_sc._inputs.problem import ALL_ZERO, CONSTANT, MASKED
from ruv_sc._results import storage


@dataclass(frozen=True)
class Test:
    """One column of a result's arrays."""

    key: str
    result: storage.Result
    column: int

    def __getitem__(self, array: str) -> Floats:
        return self.result.arrays[array][:, self.column]

    def _text(self, name: str) -> str:
        return str(self.result.tests[name].iloc[self.column])

    @property
    def contrast(self) -> str:
        return self._text("contrast")

    @property
    def group(self) -> str | None:
        return self._text("group") if self.result.grouped else None

    @property
    def n_factors(self) -> int:
        return int(self.result.tests["n_factors"].iloc[self.column])

    def diagnostic(self, name: str, default: float = np.nan) -> float:
        """Return one of the test's stored figures, or `default` if it has none of that name."""
        values = self.result.diagnostics.get(name)
        return default if values is None or np.isnan(values[self.column]) else float(values[self.column])

    def factors(self, rows: np.ndarray) -> Floats:
        """Return the stored factors of these samples. A fit between and within donors has `n_factors` of each."""
        stored = np.empty((len(rows), 0)) if self.result.factors is None else self.result.factors[rows]
        return stored[:, ~np.isnan(stored).any(axis=0)]

    @property
    def failure(self) -> str | None:
        return None if self._text("status") == "ok" else self._text("status")

    @property
    def fitted(self) -> Mask:
        """The genes that the method saw."""
        return ~np.isin(self["status"], (MASKED, ALL_ZERO, CONSTANT)) & ~np.isnan(self["status"])

    @property
    def tested(self) -> Mask:
        """The genes that have a p-value and are not controls."""
        return ~np.isnan(self["pvalue"]) & (self["control"] != 1)

    @property
    def effect_label(self) -> str:
        return self.result.scale.effect_label

    def discoveries(self, fdr: float) -> str:
        return f"{(self['padj'] < fdr).sum():,} of {self.tested.sum():,} {self.result.scale.feature}s at FDR {fdr:g}"


def choose_tests(adata: AnnData, key: str | None, group: object, contrast: object = None) -> list[Test]:
    """Return tests of one result. After a run of several terms, that is the first term which has the contrasts."""
    refusals = []
    for own in storage.term_keys(adata, key):
        result = storage.read(adata, own)
        try:
            columns = result.select(contrast=contrast, group=group)
        except InputError as error:
            refusals.append(error)
            continue
        if not len(columns):
            raise InputError("group= or contrast= is empty, so there is nothing to draw. Name one, or leave it out.")
        return [Test(own, result, int(column)) for column in columns]
    raise refusals[0]


def columns_of_terms(terms: list[storage.Result], contrast: object, group: object) -> list[np.ndarray]:
    """Return each term's tests that were asked for. A contrast need belong to only one of the terms."""
    if contrast is None or len(terms) == 1:
        return [result.select(contrast=contrast, group=group) for result in terms]
    labels = [level_text(label) for label in as_list(contrast)]
    own = [[label for label in labels if result.contrast_label(label)] for result in terms]
    if unknown := [label for label in labels if not any(label in known for known in own)]:
        names = dict.fromkeys(name for result in terms for name in result.tests["contrast"])
        raise InputError(f"This result has no contrast {unknown[0]!r}. {suggest(unknown[0], names)}")
    return [result.select(contrast=known, group=group) for result, known in zip(terms, own, strict=True)]


def choose_groups(adata: AnnData, key: str | None, group: object) -> list[Test]:
    """Return one test that stands for each group."""
    tests = choose_tests(adata, key, group)
    standing = set(tests[0].result.group_columns().values())
    return [test for test in tests if test.column in standing]


def by_group(tests: list[Test]) -> list[list[Test]]:
    return [[test for test in tests if test.group == group] for group in dict.fromkeys(test.group for test in tests)]


def spans_the_term(tests: list[Test]) -> bool:
    """Return whether one group's tests are several that make up the term, so that its test of any change is theirs."""
    term_df = tests[0].result.tests["term_df"].iloc[tests[0].column]
    fitted = [test for test in tests if not test.failure]
    return bool(len(fitted) >= term_df > 1 and not np.isnan(fitted[0]["fpvalue"]).all())


def top_genes(tests: list[Test]) -> tuple[np.ndarray, Floats]:
    """Return the genes that one group's tests have tested, the clearest first, and the p-values that rank them."""
    genes = np.flatnonzero(np.any([test.tested for test in tests], axis=0))
    name = "fpvalue" if spans_the_term(tests) else "pvalue"
    p = np.fmin.reduce([test[name][genes] for test in tests])
    size = np.fmax.reduce([np.abs(test["coef"][genes]) for test in tests])
    order = np.lexsort((-size, p))
    return genes[order], p[order]
