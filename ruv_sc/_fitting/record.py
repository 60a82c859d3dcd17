"""A fit's arguments in a form that can be stored, and the way back from there to its problem."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from ruv_sc._core.ruvb.model import Hyperparameters
from ruv_sc._core.stages import Mask
from ruv_sc._errors import (
    DataWarning,
    InputError,
    hold_warnings,
    issue,
)
from ruv_sc._inputs.contrasts import Comparisons
from ruv_sc._inputs.design import full_rank
from ruv_sc._inputs.formula import Formula
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.problem import MASKED
from ruv_sc._inputs.reading import Group, Inputs, read_inputs
from ruv_sc._inputs.scale import scale
from ruv_sc._inputs.variables import level_text
from ruv_sc._storage import Result


def parameters(
    method: str, design: Formula, given: Iterable[str], options: Options, inputs: Inputs, n_factors: list[int]
) -> dict[str, Any]:
    """`uns` cannot hold None, tuples or functions, so an argument that is None is left out and a function is named."""
    values = {name: getattr(options, name) for name in given if name != "n_jobs"}
    tests = inputs.design.tests
    reference = tests.reference if options.reference is None else level_text(options.reference)
    values |= {"term": inputs.design.term, "reference": reference, "contrasts": None}
    if "n_factors" in values:
        automatic = not isinstance(options.n_factors, int)
        values["n_factors_method"] = (options.n_factors or "parallel") if automatic else "given"
        values["n_factors"] = n_factors[0] if len(set(n_factors)) == 1 else None
    return {
        "method": method,
        "design": design if isinstance(design, str) else np.array(list(design), dtype=object),
        "contrast_weights": tests.weights,
        **{name: _storable(name, value) for name, value in values.items() if value is not None},
    }


def _storable(name: str, value: Any) -> Any:
    if isinstance(value, Hyperparameters):
        return value._asdict()
    if isinstance(value, int) and value >= 2**63:
        return str(value)
    if isinstance(value, str | int | float):
        return value
    if name in ("controls", "mask_var"):
        return "<given directly>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def restore(adata: AnnData, result: Result, *, all_genes: bool = False) -> Inputs:
    """Read a stored result's inputs again, without repeating its warnings. `pose` then gives a group's problem."""
    params, first = result.params, result.group_columns()
    own: dict[str | None, Mask] = {g: (result.arrays["status"][:, c] != MASKED) | all_genes for g, c in first.items()}
    fitted = [own[group] for group, column in first.items() if result.tests["term_df"].iloc[column]]
    options = Options.checked(
        **{
            name: params[name]
            for name in ("term", "reference", "layer", "transform", "offsets", "groupby", "weights")
            if name in params
        },
        controls=result.arrays["control"][:, 0] == 1,
        mask_var=np.any(fitted, axis=0),
    )
    try:
        with hold_warnings() as held:
            inputs = read_inputs(adata, params["design"], options, needs_controls=False)
    except InputError as error:
        raise error.prefixed("The data have changed since this result was fitted, and no longer suit it.") from None
    inputs = replace(inputs, depth=replace(inputs.depth, given=result.size_factors))
    weights = np.asarray(params["contrast_weights"])
    if weights.shape[1] != inputs.design.interest.shape[1]:
        raise InputError(f"The levels of {params['term']!r} have changed since this result was fitted. Fit it anew.")
    design = replace(inputs.design, tests=Comparisons(tuple(result.tests["contrast"][: len(weights)]), weights))
    groups = [replace(g, genes=own[g.label] & inputs.chosen) for g in inputs.groups if g.label in own]
    if not _check_counts_unchanged(inputs, groups, result):
        # Without the same samples to compare, the look of the values is all there is to go by.
        for warning in held:
            if isinstance(warning, DataWarning):
                issue(warning)
    return replace(inputs, design=design, basis=full_rank(design), groups=groups)


def _check_counts_unchanged(inputs: Inputs, groups: list[Group], result: Result) -> bool:
    """Refuse counts whose genes' means are not the stored ones. False if no group still has all its samples."""
    columns, compared = result.group_columns(), False
    for group in groups:
        stored = result.arrays["mean"][inputs.chosen, columns[group.label]]
        some = np.flatnonzero(stored > 0)
        if len(some) == 0 or len(group.rows) != result.tests["n_samples"].iloc[columns[group.label]]:
            continue
        mean, relative = scale(inputs, group).mean[some], inputs.transform == "log2cpm"
        if np.median(np.abs(mean / stored[some] - 1)) > (1e-3 if relative else 1e-6):
            where = f"layers[{result.params['layer']!r}]" if "layer" in result.params else ".X"
            raise InputError(
                f"The values in {where}{', or the genes that make up its totals,' * relative} have "
                "changed since this result was fitted. Do this step before you normalise or subset, or keep the "
                "counts in a layer and fit with layer=."
            )
        compared = True
    return compared
