import zlib
from importlib.metadata import version as installed
from pathlib import Path
from shutil import copytree

project = "ruv-sc"
author = "The ruv-sc developers"
copyright = "2026, the ruv-sc developers"
release = installed("ruv-sc")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_custom_sections = ["Returns"]  # as prose: ours describe the keys written, not typed values
nb_execution_mode = "off"  # they are committed with their outputs, and CI runs them
html_theme = "furo"
html_title = "ruv-sc"

# Sphinx reads nothing outside this folder.
here = Path(__file__).parent
copytree(here.parent / "notebooks", here / "notebooks", dirs_exist_ok=True)

# The types that the API names, and their pages. Each project's own inventory would need a network, so these make one.
TYPES = {
    "https://anndata.readthedocs.io/en/latest/": {"anndata.AnnData": "generated/anndata.AnnData.html"},
    "https://pandas.pydata.org/docs/": {"pandas.DataFrame": "reference/api/pandas.DataFrame.html"},
    "https://numpy.org/doc/stable/": {
        "numpy.ndarray": "reference/generated/numpy.ndarray.html",
        "numpy.random.Generator": "reference/random/generator.html",
    },
    "https://matplotlib.org/stable/": {"matplotlib.axes.Axes": "api/_as_gen/matplotlib.axes.Axes.html"},
    "https://docs.python.org/3/": {
        **{name: f"library/functions.html#{name}" for name in ("bool", "float", "int", "object")},
        **{name: f"library/stdtypes.html#{name}" for name in ("dict", "list", "str", "tuple")},
        "os.PathLike": "library/os.html#os.PathLike",
    },
}
intersphinx_mapping = {}
for number, (address, pages) in enumerate(TYPES.items()):
    inventory = here / "generated" / f"types{number}.inv"
    inventory.parent.mkdir(exist_ok=True)
    header = "# Sphinx inventory version 2\n# Project: \n# Version: \n# The rest is compressed with zlib.\n"
    entries = "".join(f"{name} py:class 1 {page} -\n" for name, page in pages.items())
    inventory.write_bytes(header.encode() + zlib.compress(entries.encode()))
    intersphinx_mapping[f"types{number}"] = (address, str(inventory))


def by_public_name(app, env, node, text):
    """Let intersphinx find a class that its module defines privately, as anndata does AnnData."""
    public = {name.rpartition(".")[2]: name for pages in TYPES.values() for name in pages}
    if node.get("refdomain") == "py" and node["reftype"] == "class":
        node["reftarget"] = public.get(node["reftarget"].rpartition(".")[2], node["reftarget"])


def to_copied_notebooks(app, page, source):
    """Point links, which are written to work in a clone, at the copies."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def setup(app):
    app.connect("source-read", to_copied_notebooks)
    app.connect("missing-reference", by_public_name, priority=100)
