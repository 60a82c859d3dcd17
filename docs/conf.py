from importlib.metadata import version as installed
from pathlib import Path
from shutil import copytree

project = "ruv-sc"
author = "The ruv-sc developers"
copyright = "2026, the ruv-sc developers"
release = installed("ruv-sc")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "tables"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_custom_sections = ["Returns"]  # as prose: ours describe the keys written, not typed values
nb_execution_mode = "off"  # they are committed with their outputs, and CI runs them
html_theme = "furo"
html_title = "ruv-sc"

# Sphinx reads nothing outside this folder.
here = Path(__file__).parent
copytree(here.parent / "notebooks", here / "notebooks", dirs_exist_ok=True)
