"""What each test found, and whether to trust it, in plain sentences."""

from dataclasses import dataclass

import numpy as np

from ruv_sc._report.checks import Check, Level, checks, compared_levels, count, is_slope, removal
from ruv_sc._report.study import Study
from ruv_sc.pl._selection import Test

_VERDICTS = {"good": "No sign of trouble", "caution": "Read with care", "untested": "Not tested"}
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
    def verdict(self) -> str:
        return _VERDICTS[self.level]

    @property
    def concerns(self) -> str:
        return " ".join(dict.fromkeys(check.brief for check in self.checks if check.level == "caution"))


def ranked(test: Test) -> np.ndarray:
    """The genes that have an estimate, best first."""
    genes = np.flatnonzero(np.isfinite(test["pvalue"]))
    return genes[np.lexsort((-np.abs(test["coef"][genes] / test["se"][genes]), test["pvalue"][genes]))]


def headline(study: Study, answers: list[Finding]) -> str:
    tested = [found for found in answers if found.n_tested]
    with_calls, doubted = sum(found.up + found.down > 0 for found in tested), sum(f.level == "caution" for f in tested)
    genes = int((study.result.arrays["padj"] < study.fdr).any(axis=1).sum())
    rate, made = f"at a false discovery rate of {100 * study.fdr:g}%", count(len(tested), "comparison")
    if genes:
        sentences = [
            f"{count(genes, 'gene')} {'differs' if genes == 1 else 'differ'} {rate}, in {with_calls} of {made}."
        ]
    else:
        sentences = [f"No gene differs clearly {rate}, in {made}."]
    if doubted:
        sentences.append(f"Read {doubted:,} of the {made} with care.")
    if untested := len(answers) - len(tested):
        sentences.append(f"Another {untested:,} could not be made.")
    return " ".join(sentences)


def answer(study: Study, test: Test) -> Finding:
    samples = count(test.result.tests["n_samples"].iloc[test.column], "sample")
    if not (n_tested := int(test.tested.sum())):
        reason = (test.failure or "none of these genes has an estimate").removeprefix("group not fitted: ")
        return Finding(test.group, test.contrast, samples, reason[0].upper() + reason[1:].rstrip(".") + ".", [])
    called, order = study.called(test), ranked(test)
    up, down = int((called & (test["coef"] > 0)).sum()), int((called & (test["coef"] <= 0)).sum())
    if up + down:
        sentence = (
            f"{up + down:,} of {count(n_tested, 'gene')} {'differs' if up + down == 1 else 'differ'}: {up:,} higher "
            f"and {down:,} lower {_direction(study, test)}."
        )
    else:
        sentence = f"None of {count(n_tested, 'gene')} differs clearly."
    top = tuple(study.name(gene) for gene in order[called[order]][:_NAMED_GENES])
    return Finding(
        test.group, test.contrast, samples, sentence, checks(study, test), n_tested, up, down, top, removal(study, test)
    )


def _direction(study: Study, test: Test) -> str:
    if pair := compared_levels(study, test):
        return f"in {pair[0]} than in {pair[1]}"
    return f"as {test.contrast} rises" if is_slope(study, test) else f"for {test.contrast}"
