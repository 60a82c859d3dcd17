"""The page: its template, its scripts, and the blocks of data that they draw."""

import base64
from collections.abc import Iterator
from importlib import resources, util
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from ruv_sc._checks.screening import OUTLYING
from ruv_sc._report.any_change import AnyChange
from ruv_sc._report.contents import Study
from ruv_sc._report.findings import Finding, concerns, finding, headline, ranked
from ruv_sc._report.methods_paragraph import describe_methods
from ruv_sc._report.trust import count
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.sample_values import PCA_GENES
from ruv_sc._results.selection import Test

_SCRIPTS = ("data.js", "table.js", "plots.js", "page.js")
_MOST_ROWS = 750_000  # of all tests together, at 40 bytes each; 30 cell types × 20,000 genes fit whole
_LEAST_ROWS = 100
_BINS = 20
_MOST_IN_PROSE = 6  # comparisons; more make a grid
_MOST_SETS = 100  # of each test


class _Comparison(NamedTuple):
    term: int  # its place among the studies
    group: int
    test: Test
    found: Finding


def _own(name: str) -> str:
    return resources.files("ruv_sc._report").joinpath("page", name).read_text("utf-8")


def _plotly() -> str:
    """Return plotly.js as its Python package ships it, without the time that importing the package takes."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs the package plotly.", name="plotly")
    return Path(spec.origin).with_name("package_data").joinpath("plotly.min.js").read_text("utf-8")


def render(studies: list[Study], title: str | None) -> Iterator[str]:
    """Yield the page in pieces, so that only one group's data is in memory at a time."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"default": _encode, "allow_nan": False}
    study, comparisons = studies[0], _comparisons(studies)
    params, findings = study.params, [comparison.found for comparison in comparisons]
    width = len(findings) // len(study.groups)
    too_long = sum(np.isfinite(comparison.test["pvalue"]).sum() for comparison in comparisons) > _MOST_ROWS
    most_rows = max(_MOST_ROWS // len(findings), _LEAST_ROWS) if too_long else None  # that each test may list
    n_fitted = study.result.tests["n_samples"].iloc[list(study.result.group_columns().values())].sum()
    facts = [f"{n_fitted:,} samples", study.method.label]
    if study.result.grouped:
        facts[0] += f" in {len(study.groups):,} groups of {params['groupby']}"
    return environment.from_string(_own("report.html")).generate(
        title=_title(studies) if title is None else title,
        design=study.design,
        facts=facts,
        groupby=params.get("groupby"),
        width=width,
        is_grid=width > 1 and len(study.groups) > 1 and len(findings) > _MOST_IN_PROSE,
        concerns=concerns(findings),
        headline=headline(study, findings),
        findings=findings,
        most_calls=max(1, *(found.n_calls for found in findings)),
        longest_bar=max(1, *(max(found.up, found.down) for found in findings if not found.is_joint)),
        fdr=study.rate,
        most_rows=most_rows and f"{most_rows:,}",
        has_sets=any(own.gene_sets is not None for own in studies),
        pca_genes=f"{PCA_GENES:,}",
        gene=study.gene,
        values_hint=study.result.scale.values_hint,
        warnings=_warnings(studies),
        methods=describe_methods(studies),
        blocks=_blocks(studies, comparisons, most_rows),
        style=_own("style.css"),
        scripts=[_plotly(), *map(_own, _SCRIPTS)],
    )


def _comparisons(studies: list[Study]) -> list[_Comparison]:
    """Return all terms' tests, one group after the other."""
    found = [
        _Comparison(term, place // len(study.contrasts), test, finding(study, test, len(studies) > 1))
        for term, study in enumerate(studies)
        for place, test in enumerate(study.tests)
    ]
    return sorted(found, key=lambda comparison: comparison.group)


def _title(studies: list[Study]) -> str:
    *others, term = (study.params["term"] for study in studies)
    if others:
        return f"The effects of {', '.join(others)} and {term}"
    contrast, *more = studies[0].contrasts
    title = studies[0].with_term(contrast)
    return f"The effect of {term}" if more or title == contrast else title


def _warnings(studies: list[Study]) -> list[tuple[str, str]]:
    """Return each warning once with its severity, after the terms that it concerns unless it concerns them all."""
    terms: dict[str, list[str]] = {}
    for study in studies:
        for text in study.warning_texts():
            terms.setdefault(text, []).append(study.params["term"])
    earlier = set(studies[0].params.get("run", {}).get("warnings", ()))
    notes = tuple(own.text for study in studies for own in study.notices if own.notice.severity == "note")
    listed = []
    for text, own in terms.items():
        start = "" if len(own) >= len(studies) or text in earlier else f"Testing {' and '.join(own)}: "
        listed.append(("note" if text.endswith(notes) else "caution", start + text))
    return listed


def _encode(array: np.ndarray) -> dict[str, str]:
    """Return an array as JSON can hold it: NaN included, and in a third of the space of decimals."""
    dtype = np.dtype({"f": "<f4", "b": "u1"}.get(array.dtype.kind, "<i4"))
    with np.errstate(over="ignore"):
        return {"dtype": dtype.name, "base64": base64.b64encode(array.astype(dtype).tobytes()).decode()}


def _blocks(
    studies: list[Study], comparisons: list[_Comparison], most_rows: int | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield one named block for the whole, one for each test, and one for each term's view of each group."""
    yield "study", _study_block(studies, comparisons)
    for number, (term, _, test, _) in enumerate(comparisons):
        yield f"test-{number}", _test_block(studies[term], test, ranked(test)[:most_rows])
    for number, own in enumerate(view for study in studies for view in study.groups.values()):
        judged = own.screening is not None and np.isfinite(own.screening.distance).any()
        distance = own.screening.distance if own.screening and judged else None
        yield f"group-{number}", {"rows": own.rows, "reason": own.reason, "distance": distance, **own.plots}


def _study_block(studies: list[Study], comparisons: list[_Comparison]) -> dict[str, Any]:
    study, label = studies[0], comparisons[0].test.effect_label
    groups, width = list(study.groups), len(comparisons) // len(study.groups)
    layouts = [own.table.cells for own in studies]
    columns: dict[str, Covariate] = {}
    for column in [cells.combined for cells in layouts] + study.table.columns:
        columns.setdefault(column.name, column)

    def opening(place: int) -> tuple[bool, bool, bool, int, int]:
        term, _, _, found = comparisons[place]
        return found.n_tested > 0, term == 0, found.is_joint, found.n_calls, found.n_tested

    return {
        "genes": [str(name) for name in study.adata.var_names],
        "symbols": study.symbols,
        "samples": [str(name) for name in study.adata.obs_names],
        "columns": [vars(column) for column in columns.values()],
        "terms": [
            {
                "axis": vars(cells.axis),
                "split": cells.split and vars(cells.split),
                "colour": list(columns).index(cells.combined.name),
            }
            for cells in layouts
        ],
        "groups": [group or "" for group in groups],
        "contrasts": [comparison.found.contrast for comparison in comparisons[:width]],
        "tests": [
            {
                "term": term,
                "group": group,
                "contrast": place % width,
                "label": found.label,
                "name": found.group if len(groups) > 1 else found.contrast,
                "tested": found.level != "untested",
                "joint": isinstance(test, AnyChange),
            }
            for place, (term, group, test, found) in enumerate(comparisons)
        ],
        "first": max(range(len(comparisons)), key=opening),
        "gene": study.gene,
        "valueLabel": study.result.scale.value_label,
        "effectLabel": label,
        "effectTitle": "Effect" if label == "effect" else "log2 FC",
        "level": f"{100 * study.params['level']:g}%",
        "outlying": OUTLYING,
        "learntWeights": study.result.learnt_weights,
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
        "histogram": np.histogram(study.plain_p_values(test), _BINS, (0, 1))[0],
        "controls": controls and vars(controls),
        "sets": _sets_block(study, test),
    }


def _sets_block(study: Study, test: Test) -> dict[str, Any] | None:
    if (sets := study.sets_of(test)) is None:
        return None
    best, called = sets.iloc[:_MOST_SETS], (sets["adj_p_value"] < study.fdr).to_numpy()
    verb = "moves" if called.sum() == 1 else "move"
    summary = f"{called.sum():,} of {count(len(sets), 'set')} {verb} at a false discovery rate of {study.rate}."
    if isinstance(test, AnyChange):
        summary = "Each set is shown in the contrast where it is clearest, with the FDR that it has there."
    return {
        "summary": summary + f" The best {_MOST_SETS} are listed." * (len(sets) > _MOST_SETS),
        **{name: [str(text) for text in best[name]] for name in ("set", "contrast", "leading_genes")},
        "size": best["n_genes"].to_numpy(),
        "effect": best["log_fc"].to_numpy(),
        "rises": best["stat"].to_numpy() > 0,
        "logFdr": _minus_log10(best["adj_p_value"].to_numpy()),
        "called": called[:_MOST_SETS],
    }


def _minus_log10(p: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p, np.finfo(np.float64).tiny))
