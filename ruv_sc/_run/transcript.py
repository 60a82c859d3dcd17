"""What `run` chose, called and found. It is printed as a script that repeats the analysis, under a few comments."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._design.variables import level_text
from ruv_sc._errors import InputError, Notice, RuvWarning, Wording, hold_warnings, preview
from ruv_sc._results import storage
from ruv_sc._results.storage import MAIN_KEY, Result
from ruv_sc.get._tables import beyond_threshold

_FDR = 0.05
_MOST_NAMED = 8  # comparisons whose numbers of calls are printed


class Variable(NamedTuple):
    """An argument that a call shows by its name."""

    name: str
    value: Any


@dataclass
class Transcript:
    choices: list[str] = field(default_factory=list)
    calls: list[str] = field(default_factory=list)

    def call(self, function: Callable[..., Any], data: Variable, *args: Any, **options: Any) -> Any:
        """Call a public function, write down the same call, and return what it returned."""
        returned = function(*(arg.value if isinstance(arg, Variable) else arg for arg in (data, *args)), **options)
        self.write(function, data, *args, **options)
        if returned is not None:
            self.calls[-1] = f"out = {self.calls[-1]}"
        return returned

    def write(self, function: Callable[..., Any], *args: Any, **options: Any) -> None:
        """Write down a call of a public function, without its defaults."""
        defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
        texts = [_text(value) for value in args]
        for name, value in options.items():
            if type(value) is not type(defaults[name]) or value != defaults[name]:
                texts.append(f"{name}={_text(value)}")
        package = function.__module__.split("._")[0]
        self.calls.append(f"{package}.{function.__name__}({', '.join(texts)})")


def _text(argument: Any) -> str:
    return argument.name if isinstance(argument, Variable) else repr(_plain(argument))


def _plain(value: Any) -> Any:
    """Return an argument in Python's own types, which read back without any import. A date becomes its level's text."""
    if isinstance(value, Mapping | pd.Series):
        return {_plain(key): _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    return value if isinstance(value, str | int | float | None) else level_text(value)


def _findings(result: Result) -> str:
    """Return how many genes differ, in the comparisons that have the most."""
    tests, padj = result.tests, result.arrays["padj"]
    called, tested = (padj < _FDR).sum(axis=0), np.isfinite(padj).sum(axis=0)
    parts = [tests[name].astype(str) for name in ("group", "contrast") if tests[name].nunique() > 1]
    lost, genes = result.emptied(), f"{result.scale.feature}s"
    if not parts:
        found = f"{called[0]:,} of {tested[0]:,} {genes} differ at an FDR of {_FDR:.0%} ({tests['contrast'].iloc[0]})."
        if len(lost):
            found += f" Without the adjustment {result.diagnostics['calls_before'][0]:,.0f} would: see the report."
        return found
    labels = np.array([", ".join(row) for row in zip(*parts, strict=True)])
    order = [i for i in np.argsort(-called, kind="stable") if tested[i]]
    named = [f"{labels[i]}: {called[i]:,} of {tested[i]:,}" for i in order[:_MOST_NAMED] if called[i]]
    if rest := order[len(named) :]:
        amount = f"at most {called[rest[0]]:,}" if called[rest[0]] else "none"
        named.append(f"{amount} in {len(rest):,} {'other ' * bool(named)}comparison{'s' * (len(rest) > 1)}")
    contrast = f" ({tests['contrast'].iloc[0]})" * (tests["contrast"].nunique() == 1)
    untested = f" Not tested: {preview(labels[tested == 0])}." * (len(order) < len(tests))
    removed = f" The adjustment removed nearly all calls of {preview(labels[lost], 3)}." * bool(len(lost))
    return f"{genes.capitalize()} that differ at an FDR of {_FDR:.0%}{contrast}: {'; '.join(named)}.{untested}{removed}"


def survivors(result: Result, specific: Result, fdr: float, tests: int | np.ndarray) -> np.ndarray:
    """Return, for these tests, the genes that the specific answer calls in the same direction as the result."""
    same_way = result.arrays["coef"][:, tests] * specific.arrays["coef"][:, tests] > 0
    return same_way & (specific.arrays["padj"][:, tests] < fdr)


def _broad_difference(result: Result, specific: Result | None) -> str:
    """Return a note on the tests whose broad difference was kept, or nothing if there are none."""
    broad = result.broad()
    called = result.arrays["padj"][:, broad] < _FDR
    if specific is None or not called.any():
        return ""
    n_specific = (called & survivors(result, specific, _FDR, broad)).sum()
    where = f" in {len(broad):,} of the comparisons" * (len(result.tests) > 1)
    return (
        f" The groups differ more broadly than chance explains{where}, and that was kept; {n_specific:,} of those "
        f"{called.sum():,} calls also survive the removal of every factor."
    )


def _any_change(result: Result) -> str:
    """Return a sentence on the joint test of a term with several contrasts, or nothing."""
    if not result.has_joint_test:
        return ""
    called = (result.arrays["fpadj"][:, list(result.group_columns().values())] < _FDR).sum(axis=0)
    most = f"{called.max():,} {result.scale.feature}s"
    if len(called) > 1 and called.any():
        most = f"Up to {most} of a group"
    return f"{most} show any change with {result.params['term']}. "


def _gene_sets(result: Result) -> str:
    """Return a sentence on the gene sets, or nothing if none was tested."""
    if result.gene_sets is None:
        return ""
    called = result.gene_sets["set"][result.gene_sets["adj_p_value"] < _FDR]
    return f" The clearest gene sets: {preview(called.unique(), 3)}." if len(called) else " No gene set differs."


def findings(out: AnnData, min_log_fc: float = 0) -> list[str]:
    """Return a line on what was found for each term."""
    terms, lines = storage.read_terms(out, MAIN_KEY), []
    for stored in terms:
        result, specific = beyond_threshold(stored, min_log_fc), storage.read_beside(out, stored, "specific")
        start = f"{result.params['term']}: " * (len(terms) > 1) + _any_change(result)
        start += f"Only log fold changes beyond {min_log_fc:g} count. " * bool(min_log_fc)
        broad = _broad_difference(result, specific and beyond_threshold(specific, min_log_fc))
        lines.append(start + _findings(result) + broad + _gene_sets(result))
    return lines


def show(out: AnnData) -> None:
    record = out.uns[MAIN_KEY]["params"]["run"]
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    comments = " ".join(record["choices"]), *findings(out)
    for line in (*(f"# {comment}" for comment in comments), *record["calls"]):
        plain = "".join(letter if letter.isprintable() else " " for letter in line)
        print(plain.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def warnings_last() -> Iterator[list[RuvWarning]]:
    """Hold warnings until the summary is shown. A refusal gets them at once, since they often tell its cause."""
    try:
        with hold_warnings() as held:
            yield held
    except InputError:
        warn_briefly(held)
        raise


def warn_briefly(held: Sequence[RuvWarning]) -> None:
    """Give each warning on one line. `warnings.warn` would repeat the caller's source line after every one."""
    alike: dict[str, list[RuvWarning]] = {}
    for warning in held:
        if warning.notice.severity != "note":
            alike.setdefault(_subject(warning), []).append(warning)
    for warning in (max(own, key=_calls_at_stake) for own in alike.values()):
        text = warning.text
        brief = type(warning)(Wording(text.python.replace("\n  ", " "), text.command.replace("\n  ", " ")))
        brief.notice, brief.parts = warning.notice, warning.parts
        warnings.warn_explicit(brief, type(warning), "ruv_sc.run", 0, "ruv_sc")


def _doubts(warning: RuvWarning) -> list[Notice]:
    """Return the warning's notices of samples in doubt, one for each group."""
    return [part.notice for part in warning.parts or [warning] if part.notice.code == "suspect-samples"]


def _subject(warning: RuvWarning) -> str:
    """Return what a warning is about. Each term's fit may doubt the same samples, with its own numbers of calls."""
    return str([(notice.group, notice.values["samples"]) for notice in _doubts(warning)] or warning)


def _calls_at_stake(warning: RuvWarning) -> float:
    """Return by how many the calls would change without the samples that a warning doubts."""
    values: list[Any] = [notice.values for notice in _doubts(warning)]
    return sum(abs((own["calls_after"] or 0) - own["calls_before"]) for own in values)
