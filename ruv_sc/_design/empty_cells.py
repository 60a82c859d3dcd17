"""An interaction of levels in which some combinations have no samples, as when two arms share their baseline."""

from itertools import product

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc._design.variables import Variable

Cell = tuple[int, ...]  # a level's number for each variable


def has_empty_cells(variables: list[Variable]) -> bool:
    """Return whether the variables are all sets of levels, and some combination of them has no sample."""
    if not all(variable.levels for variable in variables):
        return False
    return len(_cells(variables)) < np.prod([len(variable.levels or ()) for variable in variables], dtype=float)


def _cells(variables: list[Variable]) -> list[Cell]:
    return list(map(tuple, np.unique(np.column_stack([variable.values for variable in variables]), axis=0).tolist()))


def comparable_cells(parts: list[tuple[Variable, bool]]) -> tuple[Floats, list[str]]:
    """Return a column and a label for each comparison that has samples in all its combinations.

    The variables that are compared are so within each combination of the others. There, their base is the first
    combination among those that allow the most comparisons.
    """
    variables, compared = [variable for variable, _ in parts], [flag for _, flag in parts]
    cells = _cells(variables)
    present, blocks = set(cells), dict[Cell, list[Cell]]()
    for cell in cells:
        blocks.setdefault(tuple(own for own, flag in zip(cell, compared, strict=True) if not flag), []).append(cell)

    def comparable(cell: Cell, base: Cell) -> bool:
        differs = all(a != b for a, b, flag in zip(cell, base, compared, strict=True) if flag)
        return differs and all(corner in present for corner in product(*map(set, zip(cell, base, strict=True))))

    pairs: list[tuple[Cell, Cell]] = []
    for block in blocks.values():
        by_base = [[(cell, base) for cell in block if comparable(cell, base)] for base in block]
        pairs.extend(by_base[np.argmax([len(own) for own in by_base])])
    pairs.sort()
    codes = np.column_stack([variable.values for variable in variables])
    columns = np.array([(codes == cell).all(axis=1) for cell, _ in pairs], float).reshape(len(pairs), len(codes))
    return columns.T, [":".join(map(_label, variables, *pair)) for pair in pairs]


def _label(variable: Variable, level: int, base: int) -> str:
    levels = variable.levels or ()
    return f"{variable.name}[{levels[level]}{f' vs {levels[base]}' * (level != base)}]"
