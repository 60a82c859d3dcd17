"""Run every benchmark and write the table for the docs: `python tests/benchmarks/run_all.py`.

With names, such as `ruvb cells`, it runs only those and writes nothing. It fails if a target is missed.
"""

import importlib
import os
import platform
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
TABLE = HERE.parents[1] / "docs" / "tables" / "benchmarks.md"


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    processor = [*names, platform.machine()][0]
    return f"Measured on {os.cpu_count()} cores of {processor}, with Python {platform.python_version()}, {packages}."


def main(names):
    os.environ["TQDM_DISABLE"] = "1"
    sys.path.insert(0, str(HERE.parent))
    warnings.simplefilter("ignore", importlib.import_module("ruv_sc").RuvWarning)
    lines, missed = [machine(), "", "| What | Measured | Target | Details |", "|---|--:|---|---|"], False
    for name in names or sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py")):
        for row in importlib.import_module(f"bench_{name}").run():
            bounds = {"at least": row.at_least, "at most": row.at_most}
            target = ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
            met = (row.at_least is None or row.value >= row.at_least) and (
                row.at_most is None or row.value <= row.at_most
            )
            missed |= not met
            value = f"{row.value:.3g}" if row.value < 1000 else f"{row.value:,.0f}"
            lines.append(f"| {row.what} | {value} | {target}{'' if met else ' (missed)'} | {row.detail} |")
            print(lines[-1], flush=True)
    if not names:
        TABLE.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
