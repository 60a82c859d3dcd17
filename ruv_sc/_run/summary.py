"""What `run` prints: a script that repeats it, under comments that say what was chosen and found."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ruv_sc._errors import InputError, RuvWarning, Wording, hold_warnings, preview
from ruv_sc._results.storage import Result

_FDR = 0.05
_MOST_NAMED = 8


def findings(result: Result) -> str:
    tests, padj = result.tests, result.arrays["padj"]
    called, tested = (padj < _FDR).sum(axis=0), np.isfinite(padj).sum(axis=0)
    parts = [tests[name].astype(str) for name in ("group", "contrast") if tests[name].nunique() > 1]
    lost = result.emptied()
    if not parts:
        found = f"{called[0]:,} of {tested[0]:,} genes differ at an FDR of {_FDR:.0%} ({tests['contrast'].iloc[0]})."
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
    return f"Genes that differ at an FDR of {_FDR:.0%}{contrast}: {'; '.join(named)}.{untested}{removed}"


def _broad_difference(result: Result, specific: Result | None) -> str:
    """Return a note on the tests whose broad difference was kept, or nothing if there are none."""
    called, broad = result.arrays["padj"] < _FDR, result.broad()
    if specific is None or not called[:, broad].any():
        return ""
    same_way = result.arrays["coef"] * specific.arrays["coef"] > 0
    survivors = (called & (specific.arrays["padj"] < _FDR) & same_way)[:, broad].sum()
    where = f" in {len(broad):,} of the comparisons" * (len(result.tests) > 1)
    return (
        f" The groups differ more broadly than chance explains{where}, and that was kept; {survivors:,} of those "
        f"{called[:, broad].sum():,} calls also survive the removal of every factor."
    )


def show(result: Result, specific: Result | None) -> None:
    record = result.params["run"]
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for line in (
        f"# {' '.join(record['choices'])}",
        f"# {findings(result)}{_broad_difference(result, specific)}",
        *record["calls"],
    ):
        plain = "".join(letter if letter.isprintable() else " " for letter in line)
        print(plain.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def warnings_last() -> Iterator[list[RuvWarning]]:
    """Hold them until the summary is shown. A refusal gets them at once, since they often tell its cause."""
    try:
        with hold_warnings() as held:
            yield held
    except InputError:
        warn_briefly(held)
        raise


def warn_briefly(held: Sequence[RuvWarning]) -> None:
    """Each on one line. `warnings.warn` would repeat the caller's source line after every one."""
    for warning in {str(warning): warning for warning in held if warning.notice.severity != "note"}.values():
        text = warning.text
        brief = type(warning)(Wording(text.python.replace("\n  ", " "), text.command.replace("\n  ", " ")))
        brief.notice, brief.parts = warning.notice, warning.parts
        warnings.warn_explicit(brief, type(warning), "ruv_sc.run", 0, "ruv_sc")
