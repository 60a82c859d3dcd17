"""The questions that a careful reader would ask of a test, each answered in a sentence."""

import re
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

_FEW_SAMPLES = 3  # in a level; with two, nothing shows which of them is odd
_FEW_GENES = 200  # too few for the shape of their p-values to mean much
_TOO_MANY_LARGE = 0.6  # of the p-values over one half, where even a test that finds nothing has 0.5
_RESPONDING = 0.05  # of the controls; a few stragglers do not steer a fit
_REMOVAL = ("calls_before", "calls_after", "effect_removed")
_AGREEING = 0.9  # of the calls


@dataclass(frozen=True)
class Check:
    level: Level
    sentence: str
    brief: str = ""  # for the overview, if it is a caution


def checks(study: Study, test: Test) -> list[Check]:
    """Cautions first."""
    questions = (_replicates, _outliers, _p_values, _controls, _second_opinion, _warnings, _removal, _errors_expected)
    return sorted((check for ask in questions for check in ask(study, test)), key=lambda c: c.level != "caution")


def count(n: float, noun: str) -> str:
    return f"{int(n):,} {noun}{'s' * bool(n != 1)}"


def compared_levels(study: Study, test: Test) -> tuple[str, str] | None:
    """The two levels of the tested column, if the contrast is one of them against the other."""
    levels = study.table.columns[0].levels or ()
    pairs = (
        (test.contrast.removesuffix(f" vs {base}"), base) for base in levels if test.contrast.endswith(f" vs {base}")
    )
    return next((pair for pair in pairs if pair[0] in levels), None)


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
    elif pair := compared_levels(study, test):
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
        yield Check("note", "There are no control genes, so a shift or a weak effect that most genes share is missed.")
    elif checked is None:
        yield Check("note", f"The {count(m, 'control gene')} could not be checked against each other.")
    elif any(
        w.concerns(test.group) and "controls seem to respond" in w.sentence for w in stored_warnings(study.result)
    ):
        return  # the warning says it, with their names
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
    confirmed = (both & study.called(other)).sum()
    overcorrected = study.second_opinion.diagnostics.get("overcorrected")
    why = " Its controls respond, so it removed most of the effect."
    yield Check(
        "caution" if same < _AGREEING else "good" if confirmed >= both.sum() / 2 else "note",
        f"RUVB, which relies on the controls alone, gives {same:.0%} of these genes the same direction. It calls "
        f"{confirmed:,} of them, and {count(int((study.called(other) & ~both).sum()), 'other')}."
        + why
        * bool(overcorrected is not None and overcorrected[test.column] == 1),
        "RUVB disagrees.",
    )


def _warnings(study: Study, test: Test) -> Iterator[Check]:
    if cause := study.result.genes_changed:
        yield Check("caution", f"{cause} This page describes the genes that are left.", "Genes were dropped.")
    for warning in stored_warnings(study.result):
        if warning.casts_doubt and warning.concerns(test.group):
            yield Check("caution", warning.sentence, _gist(warning.sentence))


def _gist(sentence: str) -> str:
    if "a batch that coincides with the groups would look the same" in sentence:
        return "A strong effect, or a batch that coincides with it."
    return re.split(r"(?<!donors): |[.,;] ", sentence.rstrip("."))[0] + "."


def removal(test: Test) -> str:
    """What the adjustment did, if the result records it."""
    before, after, share = (test.result.diagnostics.get(name) for name in _REMOVAL)
    if before is None or after is None or share is None or not np.isfinite(before[test.column]):
        return ""
    sentence = (
        f"At a false discovery rate of 5%, {count(before[test.column], 'gene')} would be called without the "
        f"adjustment, and {int(after[test.column]):,} with it."
    )
    if before[test.column] and np.isfinite(removed := share[test.column]):
        amount = "next to nothing" if removed < 0.05 else "all" if removed > 0.95 else f"{removed:.0%}"
        sentence += f" It removed {amount} of the unadjusted fold changes."
    return sentence


def _removal(study: Study, test: Test) -> Iterator[Check]:
    if sentence := removal(test):
        yield Check("note", sentence)
