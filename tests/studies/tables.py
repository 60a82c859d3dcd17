"""Measured tables, written into the pages as Markdown so that GitHub shows them too.

A page marks each table's place once, and `write_table(name, ...)` replaces what stands between the marks:

    <!-- table: name -->
    <!-- end of table -->
"""

import re
from numbers import Integral, Real
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
_NUMBERS = re.compile(r"([-−+<>±×%/().,\d ]|to)+")


def write_table(name, table, *, note="", root=ROOT):
    """Put a table into the one page that marks a place for `name`, and print it. `note` goes below it."""
    start, end = f"<!-- table: {name} -->", "<!-- end of table -->"
    text = markdown(table) + (f"\n\n{note}" if note else "")
    print(text, end="\n\n", flush=True)  # first, so that a missing mark does not lose a long run
    pages = [page for page in _pages(root) for _ in _marks(page, start)]
    if len(pages) != 1:
        raise LookupError(
            f"{start} must stand once in the README, the manual or beside the scripts, but stands {len(pages)} times."
        )
    before, _, rest = pages[0].read_text("utf-8").partition(start)
    old, closed, after = rest.partition(end)
    if not closed or "<!-- table:" in old:
        raise LookupError(f"In {pages[0].name}, {start} is not followed by {end}.")
    pages[0].write_text(f"{before}{start}\n\n{text}\n\n{end}{after}", "utf-8")


def _pages(root):
    return [page for pattern in ("*.md", "docs/*.md", "tests/*/*.md") for page in root.glob(pattern)]


def _marks(page, start):
    return range(page.read_text("utf-8").count(start))


def markdown(table):
    """From a DataFrame, or rows as dicts. A named index is shown; format floats yourself for other than 3 digits."""
    table = pd.DataFrame(table)
    if any(table.index.names):
        table = table.reset_index()
    columns = [[_cell(value) for value in values] for _, values in table.items()]
    numeric = [all(_NUMBERS.fullmatch(cell) for cell in cells if cell) for cells in columns]
    rows = [map(_cell, table.columns), *zip(*columns, strict=True)]
    lines = [f"| {' | '.join(cells)} |" for cells in rows]
    lines.insert(1, f"|{'|'.join('--:' if right else '---' for right in numeric)}|")
    return "\n".join(lines)


def _cell(value):
    if pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:,.0f}" if isinstance(value, Integral) or abs(value) >= 100 else f"{value:.3g}"
    return " ".join(str(value).split()).replace("|", r"\|")
