"""The data that the page's scripts draw: one block for the study, and one for each test and each group."""

import base64
from collections.abc import Iterator
from typing import Any

import numpy as np

from ruv_sc._report.answers import Finding, ranked
from ruv_sc._report.samples import OUTLYING
from ruv_sc._report.study import Study
from ruv_sc.pl._selection import Test

_MOST_ROWS = 750_000  # of all tests together, at 40 bytes each; 30 cell types × 20,000 genes fit whole
_LEAST_ROWS = 100
_BINS = 20

Block = dict[str, Any]


def encode(array: np.ndarray) -> dict[str, str]:
    """An array as JSON can hold it: NaN included, and in a third of the space of decimals."""
    dtype = np.dtype({"f": "<f4", "b": "u1"}.get(array.dtype.kind, "<i4"))
    with np.errstate(over="ignore"):
        return {"dtype": dtype.name, "base64": base64.b64encode(array.astype(dtype).tobytes()).decode()}


def most_rows(study: Study) -> int | None:
    """How many genes each test may list, if not all."""
    if np.isfinite(study.result.arrays["pvalue"]).sum() <= _MOST_ROWS:
        return None
    return max(_MOST_ROWS // len(study.tests), _LEAST_ROWS)


def blocks(study: Study, answers: list[Finding]) -> Iterator[tuple[str, Block]]:
    yield "study", _study(study, answers)
    most = most_rows(study)
    for number, test in enumerate(study.tests):
        yield f"test-{number}", _test(study, test, ranked(test)[:most])
    for number, samples in enumerate(study.groups.values()):
        yield f"group-{number}", samples.drawn()


def _study(study: Study, answers: list[Finding]) -> Block:
    groups, contrasts = list(study.groups), list(dict.fromkeys(test.contrast for test in study.tests))
    label = study.tests[0].effect_label
    return {
        "genes": [str(name) for name in study.adata.var_names],
        "symbols": study.symbols,
        "samples": [str(name) for name in study.adata.obs_names],
        "columns": [{"name": c.name, "levels": c.levels, "values": c.values} for c in study.table.columns],
        "groups": [group or "" for group in groups],
        "contrasts": contrasts,
        "tests": [
            {
                "group": groups.index(test.group),
                "contrast": contrasts.index(test.contrast),
                "label": found.label,
                "name": test.group if len(groups) > 1 else test.contrast,
                "tested": found.level != "untested",
            }
            for test, found in zip(study.tests, answers, strict=True)
        ],
        "first": max(range(len(answers)), key=lambda i: (answers[i].up + answers[i].down, answers[i].n_tested)),
        "effectLabel": label,
        "effectTitle": "Effect" if label == "effect" else "log2 FC",
        "level": f"{100 * study.result.params['level']:g}%",
        "outlying": OUTLYING,
    }


def _test(study: Study, test: Test, genes: np.ndarray) -> Block:
    controls = study.groups[test.group].controls.get(test.contrast)
    survives = study.survives(test)
    return {
        "gene": genes,
        "effect": test["coef"][genes],
        "low": test["low"][genes],
        "high": test["high"][genes],
        "shrunk": test["shrunk"][genes] if "shrunk" in study.result.arrays else None,
        "logP": _minus_log10(test["pvalue"][genes]),
        "logFdr": _minus_log10(test["padj"][genes]),
        "called": study.called(test)[genes],
        "survives": None if survives is None else survives[genes],
        "control": test["control"][genes] == 1,
        "histogram": np.histogram(test["pvalue"][test.tested], _BINS, (0, 1))[0],
        "controls": controls and vars(controls),
    }


def _minus_log10(p: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p, np.finfo(np.float64).tiny))
