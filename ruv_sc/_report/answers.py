"""What each test found, and whether to trust it, in plain sentences."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from ruv_sc._errors import preview
from ruv_sc._report.samples import OUTLYING
from ruv_sc._report.study import Study
from ruv_sc._report.warnings import stored_warnings
from ruv_sc.pl._selection import Test

Level = Literal["good", "note", "caution", "untested"]

_VERDICTS = {"good": "No sign of trouble", "caution": "Read with care", "untested": "Not tested"}
_NAMED_GENES = 5
_FEW_SAMPLES = 3  # in a level; with two, nothing shows which of them is odd
_FEW_GENES = 200  # too few for the shape of their p-values to mean much
_TOO_MANY_LARGE = 0.6  # of the p-values over one half, where even a test that finds nothing has 0.5
_RESPONDING = 0.05  # of the controls; a few stragglers do not steer a fit
_AGREEING = 0.9  # of the calls


@dataclass(frozen=True)
class Check:
    level: Level
    sentence: str
    brief: str = ""  # for the overview, if it is a caution


@dataclass(frozen=True)
class Answer:
    group: str | None
    contrast: str
    samples: str
    sentence: str
    checks: list[Check]
    n_tested: int = 0
    up: int = 0
    down: int = 0
    top: tuple[str, ...] = ()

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


def count(n: float, noun: str) -> str:
    return f"{int(n):,} {noun}{'s' * bool(n != 1)}"


def ranked(test: Test) -> np.ndarray:
    """The genes that have an estimate, best first."""
    genes = np.flatnonzero(np.isfinite(test["pvalue"]))
    return genes[np.lexsort((-np.abs(test["coef"][genes] / test["se"][genes]), test["pvalue"][genes]))]


def headline(study: Study, answers: list[Answer]) -> str:
    tested = [found for found in answers if found.n_tested]
    with_calls, doubted = sum(found.up + found.down > 0 for found in tested), sum(f.level == "caution" for f in tested)
    genes = int((study.result.arrays["padj"] < study.fdr).any(axis=1).sum())
    sentences = [
        f"{count(genes, 'gene')} {'differs' if genes == 1 else 'differ'} at a false discovery rate of "
        f"{100 * study.fdr:g}%, in {with_calls} of {count(len(tested), 'comparison')}."
    ]
    if doubted:
        sentences.append(f"Read {doubted} of them with care.")
    if untested := len(answers) - len(tested):
        sentences.append(f"Another {untested} could not be made.")
    return " ".join(sentences)


def answer(study: Study, test: Test) -> Answer:
    samples = count(test.result.tests["n_samples"].iloc[test.column], "sample")
    if not (n_tested := int(test.tested.sum())):
        reason = (test.failure or "none of these genes has an estimate").removeprefix("group not fitted: ")
        return Answer(test.group, test.contrast, samples, reason[0].upper() + reason[1:].rstrip(".") + ".", [])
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
    checks = [check for ask in _QUESTIONS for check in ask(study, test)]
    checks.sort(key=lambda check: check.level != "caution")
    return Answer(test.group, test.contrast, samples, sentence, checks, n_tested, up, down, top)


def _compared_levels(study: Study, test: Test) -> tuple[str, str] | None:
    """The two levels of the tested column, if the contrast is one of them against the other."""
    levels = study.table.columns[0].levels or ()
    pairs = (
        (test.contrast.removesuffix(f" vs {base}"), base) for base in levels if test.contrast.endswith(f" vs {base}")
    )
    return next((pair for pair in pairs if pair[0] in levels), None)


def _direction(study: Study, test: Test) -> str:
    if pair := _compared_levels(study, test):
        return f"in {pair[0]} than in {pair[1]}"
    is_slope = study.table.columns[0].levels is None and test.contrast == study.table.columns[0].name
    return f"as {test.contrast} rises" if is_slope else f"for {test.contrast}"


def _errors_expected(study: Study, test: Test) -> Iterator[Check]:
    rate = f"{100 * study.fdr:g}%"
    if n_called := study.called(test).sum():
        yield Check(
            "note", f"The false discovery rate is {rate}: on average, up to that share of such a list is wrong."
        )
    # The effect that a test of this precision detects four times in five, at the p-value that a call needs.
    needed = study.fdr * max(n_called, 1) / test.tested.sum()
    se, df = (np.median(test[name][test.tested]) for name in ("se", "df"))
    size = se * (special.stdtrit(min(df, 1e6), 0.8) - special.stdtrit(min(df, 1e6), needed / 2))
    yield Check(
        "note",
        f"A gene that is not called may still differ. A typical gene needs a true {test.effect_label} of about "
        f"{size:.2g} to be found four times in five.",
    )


def _replicates(study: Study, test: Test) -> Iterator[Check]:
    samples, column = study.groups[test.group], study.table.columns[0]
    if samples.reason:
        yield Check("caution", f"The samples could not be checked. {samples.reason}", "The samples were not checked.")
    elif pair := _compared_levels(study, test):
        sizes = [int((column.values[samples.rows] == (column.levels or ()).index(level)).sum()) for level in pair]
        sentence = f"It compares {count(sizes[0], 'sample')} of {pair[0]} with {sizes[1]:,} of {pair[1]}."
        if min(sizes) < _FEW_SAMPLES:
            yield Check("caution", f"{sentence} With so few, one odd sample can make the result.", "Few samples.")
        else:
            yield Check("good", sentence)


def _outliers(study: Study, test: Test) -> Iterator[Check]:
    samples = study.groups[test.group]
    if samples.distance is None:
        return
    far = [i for i in np.argsort(-samples.distance) if samples.distance[i] > OUTLYING]
    if not far:
        yield Check("good", "No sample lies far from the others.")
        return
    yield Check(
        "caution",
        f"{count(len(far), 'sample')} {'lies' if len(far) == 1 else 'lie'} far from what the design predicts: "
        f"{preview(study.adata.obs_names[samples.rows[far]])}. Check the labels and the quality, and see whether "
        f"the answer holds without {'it' if len(far) == 1 else 'them'}.",
        f"{count(len(far), 'outlying sample')}.",
    )


def _p_values(study: Study, test: Test) -> Iterator[Check]:
    p = test["pvalue"][test.tested]
    if len(p) >= _FEW_GENES and (large := (p > 0.5).mean()) > _TOO_MANY_LARGE:
        yield Check(
            "caution",
            f"{large:.0%} of the p-values are over 0.5, where at most half should be. The tests are too cautious, "
            "so real effects may be missed.",
            "The tests are too cautious.",
        )


def _controls(study: Study, test: Test) -> Iterator[Check]:
    params, checked = study.result.params, study.groups[test.group].controls.get(test.contrast)
    if params["method"] == "ols":
        sentence = "Least squares removes no unwanted variation, so a hidden batch can cause false discoveries."
        yield Check("caution", sentence, "Not adjusted.")
    elif not (m := test.result.tests["n_controls"].iloc[test.column]):
        yield Check("note", "There are no control genes, so a shift that all genes share cannot be seen.")
    elif checked is None:
        yield Check("note", f"The {count(m, 'control gene')} could not be checked against each other.")
    elif checked.differs.mean() > _RESPONDING:
        yield Check(
            "caution",
            f"{checked.differs.sum():,} of the {count(len(checked.gene), 'control gene')} respond to "
            f"{params['term']}. A method that relies on them removes real effects too.",
            "Controls respond.",
        )
    else:
        agreeing = (~checked.differs).sum()
        yield Check(
            "good", f"{agreeing:,} of the {count(len(checked.gene), 'control gene')} show no effect of their own."
        )


def _second_opinion(study: Study, test: Test) -> Iterator[Check]:
    if study.second_opinion is None:
        return
    other = Test("", study.second_opinion, test.column)
    both = study.called(test) & other.tested
    if not both.any():
        return
    same = (np.sign(test["coef"][both]) == np.sign(other["coef"][both])).mean()
    yield Check(
        "good" if same >= _AGREEING else "caution",
        f"RUVB, which relies on the controls alone, gives {same:.0%} of these genes the same direction. It calls "
        f"{(both & study.called(other)).sum():,} of them, and {(study.called(other) & ~both).sum():,} others.",
        "RUVB disagrees.",
    )


def _warnings(study: Study, test: Test) -> Iterator[Check]:
    for warning in stored_warnings(study.result):
        if warning.concerns(test.group):
            yield Check("caution", warning.sentence, "The analysis gave a warning.")


_QUESTIONS = (_replicates, _outliers, _p_values, _controls, _second_opinion, _warnings, _errors_expected)
