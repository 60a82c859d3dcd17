"""The questions that a careful reader would ask of a test, each answered in a sentence."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from ruv_sc._core.adaptive.chance import BEYOND
from ruv_sc._core.adaptive.contrast import GIVEN_BACK
from ruv_sc._core.inference.empirical import LIKELY
from ruv_sc._design.formula import columns_of, parse_model
from ruv_sc._errors import Notice, preview
from ruv_sc._notices import briefs
from ruv_sc._notices.sample_checks import describe_suspects
from ruv_sc._report.any_change import AnyChange
from ruv_sc._report.contents import Study
from ruv_sc._results.selection import Test

# A caution is something to act on. A weak test has no calls, and too little power for that to mean much.
Level = Literal["good", "note", "weak", "caution", "untested"]

_FEW_SAMPLES = 3  # in a level; with two, nothing shows which of them is odd
_LISTED_CELLS = 6
_FEW_GENES = 200  # too few for the shape of their p-values to mean much
_TOO_MANY_LARGE = 0.6  # of the p-values over one half, where even a test that finds nothing has 0.5
_RESPONDING = 0.05  # of the controls; a few stragglers do not steer a fit
_LEADING_GENES = 8
_AGREEING = 0.9  # of the calls
_OUT_OF_REACH = 3  # a log2 fold change that few real effects exceed
_ANY_WARNING = "See the warnings."  # stands in the overview for a warning without a known code
# These cast doubt on calls alone, so an empty list needs no action.
_ABOUT_CALLS = ("suspected-batch", "controls-move-along", "shared-donors", "single-sample", "few-df")


@dataclass(frozen=True)
class Check:
    level: Level
    sentence: str
    brief: str = ""  # for the overview, if it is a caution or the test is weak


def checks(study: Study, test: Test) -> list[Check]:
    """Return the answers to every question, with the cautions first."""
    about_data = (_replicates, _outliers, _p_values, _controls, _shift, _broad, _specific_calls, _single_counts)
    questions: tuple[Callable[[Study, Test], Iterator[Check]], ...]
    questions = (*about_data, _bounds, _second_opinion, _warnings, _removal, _errors_expected)
    if isinstance(test, AnyChange):
        questions = (_meaning, _replicates, _outliers, _p_values, _controls, _warnings)
    found = (check for ask in questions for check in ask(study, test))
    return sorted(found, key=lambda check: (check.level != "caution", check.level != "weak"))


def _meaning(study: Study, test: Test) -> Iterator[Check]:
    sentence = f"This is one F test of all that {study.params['term']} does. Each {study.gene} has its clearest effect"
    yield Check("note", sentence + ", and the threshold on fold changes does not apply" * bool(study.min_log_fc) + ".")


def count(n: float, noun: str) -> str:
    return f"{int(n):,} {noun}{'s' * bool(n != 1)}"


def _errors_expected(study: Study, test: Test) -> Iterator[Check]:
    if n_called := study.called(test).sum():
        sentence = f"The false discovery rate is {study.rate}: on average, up to that share of such a list is wrong."
        yield Check("note", sentence)
    lost_half = test.diagnostic("calls_after") < test.diagnostic("calls_before") / 2
    if lost_half or test.diagnostic("overcorrected") == 1:
        return  # the effects that were removed may be larger than any that could be found
    # The effect that a test of this precision detects four times in five, at the p-value that a call needs.
    needed = study.fdr * max(n_called, 1) / test.tested.sum()
    se, df = (np.median(test[name][test.tested]) for name in ("se", "df"))
    size = study.min_log_fc + se * (special.stdtrit(min(df, 1e6), 0.8) - special.stdtrit(min(df, 1e6), needed / 2))
    unit = f" for each unit of {test.contrast}" * study.is_slope(test)
    blind = not n_called and size > _OUT_OF_REACH and test.effect_label != "effect" and study.compared_levels(test)
    yield Check(
        "weak" if blind else "note",
        f"A {study.gene} that is not called may still differ. A typical one needs a true {test.effect_label} of "
        f"about {size:.2g}{unit} to be found four times in five.",
        "Only huge effects could be found.",
    )


def _broad(study: Study, test: Test) -> Iterator[Check]:
    """Say how far a broad difference is beyond chance, and what was done with it."""
    if (p_value := test.diagnostic("broad_p_value")) <= BEYOND:
        chance = f"p = {p_value:.1g}" if p_value >= 0.001 else "p < 0.001"
        sentence = (
            f"The groups differ broadly, up to {test.diagnostic('broad_excess'):.1f} times as much as chance "
            f"makes replicates differ ({chance})."
        )
        if test.column in study.result.broad():
            leading = np.argsort(-np.nan_to_num(np.abs(test["broad"])) * test.tested)[:_LEADING_GENES]
            sentence += (
                f" It is led by {', '.join(map(study.name, leading))}. It was kept, although a hidden batch that "
                "follows the groups would look the same."
            )
            if not study.result.diagnostics["batch_suspects"][test.column]:
                sentence += " No column of the sample table points to one."
        elif study.params["effect"] == "specific" or study.params.get("trust_controls"):
            sentence += " As asked, it was removed as far as it lies along the factors."
        elif test.diagnostic("leak_share") > GIVEN_BACK:
            sentence += " The controls show most of it to be real, and only the rest was removed."
        else:
            sentence += " The controls move with it as other genes do, so it was removed as unwanted."
        yield Check("note", sentence)


def _specific_calls(study: Study, test: Test) -> Iterator[Check]:
    called, survives = study.called(test), study.survives(test)
    if survives is not None and called.any():
        n_calls, n_specific = count(called.sum(), "call"), (called & survives).sum()
        sentence = f"None of the {n_calls} survives the removal of every factor."
        if n_specific:
            sentence = (
                f"Of the {n_calls}, {n_specific:,} would also survive the removal of every factor, and so hold even "
                "if a hidden batch partly follows the groups. The table marks them as specific."
            )
        elif test.column in study.result.broad():
            sentence += " That is usual when a disease moves many genes together."
        yield Check("note", sentence)


def _single_counts(study: Study, test: Test) -> Iterator[Check]:
    if "outlier" in study.result.arrays and len(genes := np.flatnonzero(study.called(test) & (test["outlier"] == 1))):
        names = preview(map(study.name, genes[np.argsort(test["pvalue"][genes])]))
        yield Check("note", f"One outlying count makes most of the effect in {count(len(genes), 'call')}: {names}.")


def _bounds(study: Study, test: Test) -> Iterator[Check]:
    if n_bounds := (study.called(test) & np.isinf(test["high"] - test["low"])).sum():
        sentence = f"In {count(n_bounds, 'call')}, one side was never observed. Such a fold change is only a guess"
        yield Check("note", f"{sentence}, and its interval has one open end.")


def _replicates(study: Study, test: Test) -> Iterator[Check]:
    if reason := study.groups[test.group].reason:
        yield Check("caution", f"The samples could not be checked. {reason}", "The samples were not checked.")
    elif sides := sorted(study.sides(test), key=lambda side: -side.sign):
        sizes, is_pair = [len(side.rows) for side in sides], len(sides) == 2
        each = [f"{size:,} of {side.name}" for size, side in zip(sizes, sides, strict=True)]
        sentence = f"It uses {from_to(sizes)} samples in each of {len(sides):,} conditions."
        if is_pair:
            sentence = f"It compares {count(sizes[0], 'sample')} of {sides[0].name} with {each[1]}."
        elif len(sides) <= _LISTED_CELLS:
            sentence = f"It uses these samples: {'; '.join(each)}."
        if donor := _donor_column(study):
            names = np.asarray(study.adata.obs[donor])
            if (donors := [len(pd.unique(names[side.rows])) for side in sides]) != sizes:
                sizes = donors
                numbers = f"{sizes[0]:,} and {count(sizes[1], 'donor')}" if is_pair else f"{from_to(sizes)} donors each"
                sentence += f" They come from {numbers} ({donor!r})."
        fewest, called = min(sizes), study.called(test)
        if isinstance(test, AnyChange):
            # It has power as long as two cells have replicates, but its calls rest on the contrast that makes them.
            behind = study.sides(test.leading(called)) if called.any() else []
            own = [size for size, side in zip(sizes, sides, strict=True) if side.label in {x.label for x in behind}]
            fewest = min(own or sorted(sizes)[-2:])
        if fewest >= _FEW_SAMPLES:
            yield Check("good", sentence)
        elif called.any():
            advice = f"With so few, one odd sample can make the result: look at the top {study.gene}s' own values."
            yield Check("caution", f"{sentence} {advice}", "Few samples.")
        else:
            yield Check("weak", f"{sentence} With so few, an empty list proves little.", "Few samples.")


def from_to(sizes: Collection[int]) -> str:
    return f"{min(sizes):,}" + f" to {max(sizes):,}" * (max(sizes) > min(sizes))


def _donor_column(study: Study) -> str | None:
    """Return the column of the design's random term, or None if there is none or it was renamed since the fit."""
    record, now = study.result.record, study.adata.obs.columns
    random = parse_model(study.params["design"], now if record is None else record.obs.columns).random
    names = columns_of(*(term.groups for term in random))
    return names[0] if len(names) == 1 and names[0] in now else None


def _outliers(study: Study, test: Test) -> Iterator[Check]:
    samples = study.groups[test.group]
    if (found := samples.screening) is None:
        return
    unjudged = study.adata.obs_names[samples.rows[np.isnan(found.distance)]]
    if samples.doubted and not any(stored.notice.code == "suspect-samples" for stored in study.notices_about(test)):
        # `run` has warned already of those that matter, and another outlier has been given little weight.
        harmless = study.result.learnt_weights and all(reason == "outlying" for _, reason, _ in samples.doubted)
        advice = "The fit gives outlying samples less weight." if harmless else "Check the labels and the quality."
        sentence = f"{describe_suspects(samples.doubted)} {advice}"
        acts = not harmless and _compares_any(study, test, samples.doubted)
        yield Check("caution" if acts else "note", sentence, briefs()["suspect-samples"])
    if len(unjudged) == len(samples.rows):
        yield Check("note", f"No sample could be checked against the others, since {found.unjudged}.")
    elif len(unjudged):
        yield Check("note", f"{preview(unjudged)} could not be checked against the others: {found.unjudged}.")
    elif not samples.doubted:
        yield Check("good", "No sample lies far from the others.")


def _compares_any(study: Study, test: Test, doubted: list[tuple[str, str, str]]) -> bool:
    """Return whether one of these samples is in a cell that the test compares, or may belong in one."""
    sides = study.sides(test)
    own = {name for side in sides for name in study.adata.obs_names[side.rows]}
    known = set(study.adata.obs_names[study.groups[test.group].rows])  # unless they were renamed since the fit
    labels = {part for side in sides for part in (side.label, *side.label.split(", "))}
    return not sides or any(name in own or name not in known or other in own | labels for name, _, other in doubted)


def _p_values(study: Study, test: Test) -> Iterator[Check]:
    p = study.plain_p_values(test)
    if len(p) >= _FEW_GENES and (large := (p > 0.5).mean()) > _TOO_MANY_LARGE:
        sentence = f"{large:.0%} of the p-values are over 0.5, where at most half should be."
        advice = "The tests are too cautious, so real effects may be missed."
        yield Check("caution", f"{sentence} {advice}", "The tests are too cautious.")


def _controls(study: Study, test: Test) -> Iterator[Check]:
    term, checked = study.params["term"], study.groups[test.group].controls.get(test.contrast)
    control = f"control {study.gene}"
    if not study.method.removes:
        sentence = "Least squares removes no unwanted variation, so a hidden batch can cause false discoveries."
        yield Check("caution", sentence, "Not adjusted.")
    elif not (m := test.result.tests["n_controls"].iloc[test.column]):
        missed = "a weak effect" if "size_factors" in study.params else "a shift or a weak effect"
        yield Check("note", f"There are no control {study.gene}s, so {missed} that most {study.gene}s share is missed.")
    elif isinstance(test, AnyChange):
        return  # the controls are checked for each contrast
    elif checked is None:
        yield Check("note", f"The {count(m, control)} could not be checked against each other.")
    elif any(stored.notice.code == "controls-respond" for stored in study.notices_about(test)):
        return  # the warning says it, with their names
    elif checked.differs.mean() > _RESPONDING:
        sentence = f"{checked.differs.sum():,} of the {count(len(checked.gene), control)} respond to {term}."
        sentence += " A method that relies on them removes real effects too."
        yield Check("caution", sentence, "Controls respond.")
    else:
        agreeing = f"{(~checked.differs).sum():,} of the {count(len(checked.gene), control)}"
        yield Check("good", f"{agreeing} show no effect of their own.")


def _shift(study: Study, test: Test) -> Iterator[Check]:
    """Say so if the controls have moved the typical gene by more than its standard error."""
    if not study.method.removes or "size_factors" in study.params or test.tested.sum() < _FEW_GENES:
        return
    typical, se = (np.median(test[name][test.tested]) for name in ("coef", "se"))
    if test.result.tests["n_controls"].iloc[test.column] and abs(typical) > se:
        sentence = (
            f"Against the controls, the typical {study.gene} has a {test.effect_label} of {typical:+.2f}. That is real "
            "only if the controls measure the same amount of material in every sample; otherwise leave them out."
        )
        yield Check("caution", sentence, "The controls shift all results.")


def _second_opinion(study: Study, test: Test) -> Iterator[Check]:
    if study.second_opinion is None:
        return
    other = Test("", study.second_opinion, test.column)
    both = study.called(test) & other.tested
    if not both.any():
        return
    same = (np.sign(test["coef"][both]) == np.sign(other["coef"][both])).mean()
    confirmed = (both & study.called(other)).sum()
    sentence = (
        f"RUVB, which relies on the controls alone, gives {same:.0%} of these calls the same direction. It calls "
        f"{confirmed:,} of them, and {count(int((study.called(other) & ~both).sum()), 'other')}."
    )
    if other.diagnostic("overcorrected") == 1:
        sentence += " Its controls respond, so it removed most of the effect."
    level: Level = "caution" if same < _AGREEING else "good" if confirmed >= both.sum() / 2 else "note"
    yield Check(level, sentence, "RUVB disagrees.")


def _warnings(study: Study, test: Test) -> Iterator[Check]:
    if cause := study.result.genes_changed:
        yield Check("caution", f"{cause} This page describes the genes that are left.", "Genes were dropped.")
    for stored in study.notices_about(test):
        if stored.notice.severity == "caution" and _bears_on(stored.notice.code, study, test):
            level: Level = "caution" if _needs_action(stored.notice, study, test) else "note"
            if stored.notice.code == "few-df" and level == "note":
                level = "weak"
            yield Check(level, stored.text, briefs().get(stored.notice.code) or _ANY_WARNING)


def _needs_action(notice: Notice, study: Study, test: Test) -> bool:
    """Return whether acting on a warning could change what this test found."""
    has_calls = bool(study.called(test).any())
    if notice.code == "aliased-nuisance":
        return False  # the tests are the same without those columns
    if isinstance(test, AnyChange) and notice.contrasts:
        return False  # the caution stands by those contrasts
    if notice.code == "suspect-samples":
        values: dict[str, Any] = dict(notice.values)
        before, after = values["calls_before"], values["calls_after"]
        only_noisy = values["weighted"] and all(reason == "outlying" for _, reason, _ in values["samples"])
        if only_noisy and after is not None and min(before, after) >= _AGREEING * max(before, after):
            return False  # they have little weight, and leaving them out changes little
        # A wrong label can also hide an effect, which the calls without the sample would show.
        return (has_calls or bool(after)) and _compares_any(study, test, values["samples"])
    return has_calls or notice.code not in _ABOUT_CALLS


def _bears_on(code: str, study: Study, test: Test) -> bool:
    """Return whether a warning holds for this test. Two are given without their contrasts, but hold for only some."""
    if code == "dense-effects" and (dense := study.result.diagnostics.get("dense_probability")) is not None:
        return bool(dense[test.column] > LIKELY)
    return code != "single-sample" or not study.sides(test)  # `_replicates` has then counted each side


def removal(study: Study, test: Test) -> str:
    """Return a sentence on what the adjustment did, or nothing if the result does not record it."""
    before, after, removed = (test.diagnostic(name) for name in ("calls_before", "calls_after", "effect_removed"))
    if not study.method.removes or np.isnan(before) or isinstance(test, AnyChange):
        return ""
    rate = "At a false discovery rate of 5%" + " and without the threshold" * bool(study.min_log_fc)
    if before == after == 0:
        return f"{rate}, no {study.gene} is called with or without the adjustment."
    sentence = (
        f"{rate}, {count(before, study.gene)} would be called without the adjustment, and {int(after):,} with it."
    )
    if before and np.isfinite(removed):
        amount = "next to nothing" if removed < 0.05 else "all" if removed > 0.95 else f"{removed:.0%}"
        sentence += f" It removed {amount} of the unadjusted fold changes."
    return sentence


def _removal(study: Study, test: Test) -> Iterator[Check]:
    if not (sentence := removal(study, test)):
        return
    if test.column in study.result.emptied():
        yield Check(
            "caution",
            f"{sentence} Either unwanted variation made those calls, or a real effect moves many genes together and "
            "was taken for it. Only controls that the effect cannot move tell which.",
            "The adjustment removed nearly all calls.",
        )
    else:
        yield Check("note", sentence)
