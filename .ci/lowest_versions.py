"""Print the lowest version of each dependency that `pyproject.toml` allows, as constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
