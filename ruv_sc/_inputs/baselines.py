"""A first level that plain sorting chose, and that a reader of numbers, or anndata on saving, would not."""

import pandas as pd
from natsort import natsorted, realsorted

from ruv_sc._errors import DesignWarning, Notice, Wording, warn
from ruv_sc._inputs.design import Design, choose_term
from ruv_sc._inputs.formula import Expression, columns_of, lookup
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.variables import Samples, categories, level_text


def warn_about_baselines(samples: Samples, design: Design, options: Options) -> None:
    """The first level matters in the tested term, and in whatever that interacts with."""
    terms = design.model.terms
    tested = choose_term(terms, design.term)
    for expression in dict.fromkeys(e for term in terms if set(tested) <= set(term) for e in term):
        if (name := _plain_column(expression)) is None or (expression in tested and options.contrasts is not None):
            continue
        levels = categories(samples.used[name])[1]
        if (natural := _natural_first(samples.used[name], levels)) is None:
            continue
        if expression in tested and options.reference is None:
            first = natural if len(tested) == 1 or design.levels is None else f"{natural}:..."
            advice: str | Wording = f"Say which you mean, as in reference={first!r}."
        elif expression in tested and (design.levels is not None or level_text(options.reference) in levels):
            continue
        else:
            advice = Wording(
                "Say which you mean by making the column an ordered pandas.Categorical, with that level first.",
                "To change it, rename the levels so that the one you mean sorts first.",
            )
        warn(
            f"The reference level of {name!r} is {levels[0]!r}, which sorts first as text. Sorted with regard to "
            f"numbers, as anndata does with text when it saves, {natural!r} would be.",
            DesignWarning,
            advice,
            notice=Notice("reference-sorted-as-text", values={"column": name}),
        )


def _plain_column(expression: Expression) -> str | None:
    names = columns_of((expression,))
    forms = [text for name in names[:1] for text in (lookup(name).text, f"Q({name!r})")]
    return names[0] if expression.text in (*forms, *(f"C({text})" for text in forms)) else None


def _natural_first(values: pd.Series, levels: tuple[str, ...]) -> str | None:
    if pd.api.types.is_numeric_dtype(values.infer_objects()) or list(levels) != sorted(levels):
        return None
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return first if (first := natsorted(levels)[0]) != levels[0] else None
    # Saving leaves categories alone, but those of a sample sheet, or of astype("category"), are sorted as text.
    first = natsorted(levels)[0]
    return None if values.cat.ordered or levels[0] in (first, realsorted(levels)[0]) else first
