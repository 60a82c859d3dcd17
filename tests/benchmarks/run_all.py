"""Run every benchmark, and write the rows marked `shown` into the manual: `python tests/benchmarks/run_all.py`.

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
    shown, missed = [], False
    for name in names or sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py")):
        for row in importlib.import_module(f"bench_{name}").run():
            bounds = {"at least": row.at_least, "at most": row.at_most}
            target = ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
            met = (row.at_least is None or row.value >= row.at_least) and (
                row.at_most is None or row.value <= row.at_most
            )
            missed |= not met
            value = f"{row.value:.3g}" if row.value < 1000 else f"{row.value:,.0f}"
            print(f"{row.what} | {value} | {target}{'' if met else ' (missed)'} | {row.detail}", flush=True)
            if row.shown:
                shown.append({"What": row.what, "Measured": value, "Details": row.detail})
    if not names:
        importlib.import_module("studies.tables").write_table("benchmarks", shown, note=machine())
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
