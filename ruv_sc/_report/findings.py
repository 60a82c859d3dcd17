"""What each test found, and whether to trust it, in plain sentences."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._report.contents import Study
from ruv_sc._report.trust import Check, Level, checks, count, removal
from ruv_sc._results.selection import Test

_NAMED_GENES = 5


@dataclass(frozen=True)
class Finding:
    group: str | None
    contrast: str
    samples: str
    sentence: str
    checks: list[Check]
    n_tested: int = 0
    up: int = 0
    down: int = 0
    top: tuple[str, ...] = ()
    removal: str = ""

    @property
    def label(self) -> str:
        return self.contrast if self.group is None else f"{self.group}, {self.contrast}"

    @property
    def level(self) -> Level:
        if not self.n_tested:
            return "untested"
        return "caution" if any(check.level == "caution" for check in self.checks) else "good"

    @property
    def concerns(self) -> str:
        return " ".join(dict.fromkeys(check.brief for check in self.checks if check.level == "caution"))


def ranked(test: Test) -> np.ndarray:
    """Return the genes that have an estimate, best first."""
    genes = np.flatnonzero(np.isfinite(test["pvalue"]))
    return genes[np.lexsort((-np.abs(test["coef"][genes] / test["se"][genes]), test["pvalue"][genes]))]


def headline(study: Study, findings: list[Finding]) -> str:
    """Return the sentences that sum up all tests."""
    tested = [found for found in findings if found.n_tested]
    with_calls, doubted = sum(found.up + found.down > 0 for found in tested), sum(f.level == "caution" for f in tested)
    genes = int((study.result.arrays["padj"] < study.fdr).any(axis=1).sum())
    rate, made = f"at a false discovery rate of {study.rate}", count(len(tested), "comparison")
    differ = f"{count(genes, 'gene')} {_differ(genes)} {rate}, in {with_calls} of {made}."
    sentences = [differ if genes else f"No gene differs clearly {rate}, in {made}."]
    if doubted:
        sentences.append(f"Read {doubted:,} of the {made} with care.")
    if untested := len(findings) - len(tested):
        sentences.append(f"Another {untested:,} could not be made.")
    return " ".join(sentences)


def finding(study: Study, test: Test) -> Finding:
    samples = count(test.result.tests["n_samples"].iloc[test.column], "sample")
    if not (n_tested := int(test.tested.sum())):
        reason = (test.failure or "none of these genes has an estimate").removeprefix("group not fitted: ")
        return Finding(test.group, test.contrast, samples, reason[0].upper() + reason[1:].rstrip(".") + ".", [])
    called, order = study.called(test), ranked(test)
    up, down = int((called & (test["coef"] > 0)).sum()), int((called & (test["coef"] <= 0)).sum())
    sentence = f"None of {count(n_tested, 'gene')} differs clearly."
    if n_called := up + down:
        sentence = f"{n_called:,} of {count(n_tested, 'gene')} {_differ(n_called)}: "
        sentence += f"{up:,} higher and {down:,} lower {_direction(study, test)}."
    top = tuple(study.name(gene) for gene in order[called[order]][:_NAMED_GENES])
    trust, removed = checks(study, test), removal(study, test)
    return Finding(test.group, test.contrast, samples, sentence, trust, n_tested, up, down, top, removed)


def _differ(n_genes: int) -> str:
    return "differs" if n_genes == 1 else "differ"


def _direction(study: Study, test: Test) -> str:
    if pair := study.compared_levels(test):
        return f"in {pair[0]} than in {pair[1]}"
    return f"as {test.contrast} rises" if study.is_slope(test) else f"for {test.contrast}"
