"""The page: the template, its scripts, and the data that they draw."""

from collections.abc import Iterator
from importlib import resources, util
from pathlib import Path

import jinja2

from ruv_sc._report import blocks
from ruv_sc._report.answers import answer, headline
from ruv_sc._report.methods import describe_methods, design_text
from ruv_sc._report.samples import PCA_GENES
from ruv_sc._report.study import Study

_SCRIPTS = ("data.js", "table.js", "plots.js", "page.js")


def _own(name: str) -> str:
    return resources.files("ruv_sc._report").joinpath("page", name).read_text("utf-8")


def _plotly() -> str:
    """plotly.js as its Python package ships it, without the time that importing the package takes."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs the package plotly.", name="plotly")
    return Path(spec.origin).with_name("package_data").joinpath("plotly.min.js").read_text("utf-8")


def render(study: Study, title: str | None) -> Iterator[str]:
    """The page in pieces, so that only one group's data is in memory at a time."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"default": blocks.encode, "allow_nan": False}
    params, answers = study.result.params, [answer(study, test) for test in study.tests]
    contrasts = list(dict.fromkeys(test.contrast for test in study.tests))
    most_rows = blocks.most_rows(study)
    n_fitted = study.result.tests["n_samples"].iloc[list(study.result.group_columns().values())].sum()
    facts = [f"{n_fitted:,} samples", study.method.label]
    if study.result.grouped:
        facts[0] += f" in {len(study.groups):,} groups of {params['groupby']}"
    return environment.from_string(_own("report.html")).generate(
        title=_default_title(params["term"], contrasts) if title is None else title,
        design=design_text(params),
        facts=facts,
        groupby=params.get("groupby"),
        several_contrasts=len(contrasts) > 1,
        headline=headline(study, answers),
        answers=answers,
        most_calls=max(1, *(max(found.up, found.down) for found in answers)),
        fdr=f"{100 * study.fdr:g}%",
        most_rows=most_rows and f"{most_rows:,}",
        pca_genes=f"{PCA_GENES:,}",
        values_hint=study.result.scale.values_hint,
        warnings=study.warnings.texts,
        methods=describe_methods(study),
        blocks=blocks.blocks(study, answers),
        style=_own("style.css"),
        scripts=[_plotly(), *map(_own, _SCRIPTS)],
    )


def _default_title(term: str, contrasts: list[str]) -> str:
    return f"{term}: {contrasts[0]}" if len(contrasts) == 1 and contrasts[0] != term else f"The effect of {term}"
