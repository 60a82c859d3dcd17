"""What each test found, and whether to trust it, in plain sentences."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ruv_sc._report.any_change import AnyChange
from ruv_sc._report.contents import Study
from ruv_sc._report.trust import Check, Level, checks, count, removal
from ruv_sc._results.selection import Test

_NAMED_GENES = 5
_TWO_WAY = re.compile(r"[^\[]+\[([^\]]+) vs ([^\]]+)\]:[^\[]+\[([^\]]+ vs [^\]]+)\]")  # as an interaction is labelled


@dataclass(frozen=True)
class Finding:
    group: str | None
    contrast: str  # with its term, if there are several
    samples: str
    sentence: str
    checks: list[Check]
    n_tested: int = 0
    up: int = 0
    down: int = 0
    top: tuple[str, ...] = ()
    removal: str = ""
    is_joint: bool = False  # its calls have no one direction

    @property
    def n_calls(self) -> int:
        return self.up + self.down

    @property
    def label(self) -> str:
        return self.contrast if self.group is None else f"{self.group}, {self.contrast}"

    @property
    def level(self) -> Level:
        if not self.n_tested:
            return "untested"
        levels = {check.level for check in self.checks}
        return "caution" if "caution" in levels else "weak" if "weak" in levels else "good"

    @property
    def concerns(self) -> list[str]:
        own = (check.brief for check in self.checks if check.level in ("caution", "weak"))
        return list(dict.fromkeys(own))


def ranked(test: Test) -> np.ndarray:
    """Return the genes that have an estimate, best first."""
    genes = np.flatnonzero(np.isfinite(test["pvalue"]))
    return genes[np.lexsort((-np.abs(test["coef"][genes] / test["se"][genes]), test["pvalue"][genes]))]


def headline(study: Study, findings: list[Finding]) -> str:
    """Return the sentences that sum up all tests. Their genes are not counted together: no rate holds for that."""
    tested = [found for found in findings if found.n_tested]
    with_calls, levels = sum(found.n_calls > 0 for found in tested), Counter(found.level for found in findings)
    made = count(len(tested), "comparison")
    some = f"{study.gene.capitalize()}s differ in {with_calls:,} of {made}."
    sentences = [some if with_calls else f"No {study.gene} differs clearly in {made}."]
    sentences.append(f"The false discovery rate of {study.rate} holds within each comparison, not for all together.")
    if levels["caution"]:
        sentences.append(f"Read {levels['caution']:,} of them with care.")
    if levels["untested"]:
        sentences.append(f"Another {levels['untested']:,} could not be made.")
    return " ".join(sentences)


def concerns(findings: list[Finding]) -> list[str]:
    """Return each reason for a caution once, with the number of comparisons that it concerns."""
    cautions = (dict.fromkeys(own.brief for own in found.checks if own.level == "caution") for found in findings)
    reasons = Counter(brief for briefs in cautions for brief in briefs)
    return [f"{brief.removesuffix('.')}: {count(n, 'comparison')}." for brief, n in reasons.most_common()]


def finding(study: Study, test: Test, with_term: bool = False) -> Finding:
    term, is_joint = study.params["term"], isinstance(test, AnyChange)
    contrast = study.with_term(test.contrast) if with_term else test.contrast
    samples = _samples(study, test)
    if not (n_tested := int(test.tested.sum())):
        reason = (test.failure or f"none of these {study.gene}s has an estimate").removeprefix("group not fitted: ")
        return Finding(test.group, contrast, samples, reason[0].upper() + reason[1:].rstrip(".") + ".", [])
    called, order = study.called(test), ranked(test)
    n_called, up = int(called.sum()), int((called & (test["coef"] > 0)).sum())
    beyond = f" by a {test.effect_label} of over {study.min_log_fc:g}" * bool(study.min_log_fc and not is_joint)
    sentence = f"None of {count(n_tested, study.gene)} differs clearly{beyond}."
    if n_called:
        sentence = f"{n_called:,} of {count(n_tested, study.gene)} {_differ(n_called)}{beyond}"
        sentence += f" in some way with {term}." if is_joint else f": {_directions(study, test, up, n_called - up)}."
    top = tuple(study.name(gene) for gene in order[called[order]][:_NAMED_GENES])
    trust, removed = checks(study, test), removal(study, test)
    return Finding(test.group, contrast, samples, sentence, trust, n_tested, up, n_called - up, top, removed, is_joint)


def _samples(study: Study, test: Test) -> str:
    """Return the number of samples that this comparison itself rests on."""
    sides = study.sides(test)
    if not test.tested.any():
        return ""
    if len(sides) == 2 and not isinstance(test, AnyChange):
        return " vs ".join(f"{len(side.rows):,}" for side in sorted(sides, key=lambda side: -side.sign)) + " samples"
    return count(sum(len(side.rows) for side in sides) or test.result.tests["n_samples"].iloc[test.column], "sample")


def _differ(n_genes: int) -> str:
    return "differs" if n_genes == 1 else "differ"


def _directions(study: Study, test: Test, up: int, down: int) -> str:
    at, both = study.params.get("at", ""), f"{up:,} higher and {down:,} lower"
    label = test.contrast.removesuffix(at)
    if pair := study.compared_levels(test):
        return f"{both} in {pair[0]} than in {pair[1]}{at}"
    if len(sides := sorted(study.sides(test), key=lambda side: -side.sign)) == 2:
        return f"{both} in {sides[0].name} than in {sides[1].name}"
    if two_way := _TWO_WAY.fullmatch(label):
        level, base, change = two_way.groups()
        return f"the change of {change} is higher in {level} than in {base} for {up:,}, and lower for {down:,}{at}"
    return f"{both} as {label} rises{at}" if study.is_slope(test) else f"{both} for {test.contrast}"
