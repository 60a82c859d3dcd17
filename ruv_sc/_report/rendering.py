"""The page: its template, its scripts, and the blocks of data that they draw."""

import base64
from collections.abc import Iterator
from importlib import resources, util
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ruv_sc._checks.screening import OUTLYING
from ruv_sc._report.contents import Study
from ruv_sc._report.findings import Finding, finding, headline, ranked
from ruv_sc._report.methods_paragraph import describe_methods
from ruv_sc._report.sample_views import PCA_GENES
from ruv_sc._results.selection import Test

_SCRIPTS = ("data.js", "table.js", "plots.js", "page.js")
_MOST_ROWS = 750_000  # of all tests together, at 40 bytes each; 30 cell types × 20,000 genes fit whole
_LEAST_ROWS = 100
_BINS = 20


def _own(name: str) -> str:
    return resources.files("ruv_sc._report").joinpath("page", name).read_text("utf-8")


def _plotly() -> str:
    """Return plotly.js as its Python package ships it, without the time that importing the package takes."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs the package plotly.", name="plotly")
    return Path(spec.origin).with_name("package_data").joinpath("plotly.min.js").read_text("utf-8")


def render(study: Study, title: str | None) -> Iterator[str]:
    """Yield the page in pieces, so that only one group's data is in memory at a time."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"default": _encode, "allow_nan": False}
    params, term, contrasts = study.params, study.params["term"], study.contrasts
    if title is None:
        title = f"{term}: {contrasts[0]}" if len(contrasts) == 1 and contrasts[0] != term else f"The effect of {term}"
    findings = [finding(study, test) for test in study.tests]
    too_long = np.isfinite(study.result.arrays["pvalue"]).sum() > _MOST_ROWS
    most_rows = max(_MOST_ROWS // len(study.tests), _LEAST_ROWS) if too_long else None  # that each test may list
    n_fitted = study.result.tests["n_samples"].iloc[list(study.result.group_columns().values())].sum()
    facts = [f"{n_fitted:,} samples", study.method.label]
    if study.result.grouped:
        facts[0] += f" in {len(study.groups):,} groups of {params['groupby']}"
    return environment.from_string(_own("report.html")).generate(
        title=title,
        design=study.design,
        facts=facts,
        groupby=params.get("groupby"),
        several_contrasts=len(contrasts) > 1,
        headline=headline(study, findings),
        findings=findings,
        most_calls=max(1, *(max(found.up, found.down) for found in findings)),
        fdr=study.rate,
        most_rows=most_rows and f"{most_rows:,}",
        pca_genes=f"{PCA_GENES:,}",
        values_hint=study.result.scale.values_hint,
        warnings=study.warning_texts(),
        methods=describe_methods(study),
        blocks=_blocks(study, findings, most_rows),
        style=_own("style.css"),
        scripts=[_plotly(), *map(_own, _SCRIPTS)],
    )


def _encode(array: np.ndarray) -> dict[str, str]:
    """Return an array as JSON can hold it: NaN included, and in a third of the space of decimals."""
    dtype = np.dtype({"f": "<f4", "b": "u1"}.get(array.dtype.kind, "<i4"))
    with np.errstate(over="ignore"):
        return {"dtype": dtype.name, "base64": base64.b64encode(array.astype(dtype).tobytes()).decode()}


def _blocks(study: Study, findings: list[Finding], most_rows: int | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield one named block for the study, and one for each test and each group."""
    yield "study", _study_block(study, findings)
    for number, test in enumerate(study.tests):
        yield f"test-{number}", _test_block(study, test, ranked(test)[:most_rows])
    for number, own in enumerate(study.groups.values()):
        judged = own.screening is not None and np.isfinite(own.screening.distance).any()
        distance = own.screening.distance if own.screening and judged else None
        yield f"group-{number}", {"rows": own.rows, "reason": own.reason, "distance": distance, **own.plots}


def _study_block(study: Study, findings: list[Finding]) -> dict[str, Any]:
    groups, contrasts, label = list(study.groups), study.contrasts, study.tests[0].effect_label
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
            for test, found in zip(study.tests, findings, strict=True)
        ],
        "first": max(range(len(findings)), key=lambda i: (findings[i].up + findings[i].down, findings[i].n_tested)),
        "effectLabel": label,
        "effectTitle": "Effect" if label == "effect" else "log2 FC",
        "level": f"{100 * study.params['level']:g}%",
        "outlying": OUTLYING,
    }


def _test_block(study: Study, test: Test, genes: np.ndarray) -> dict[str, Any]:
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
