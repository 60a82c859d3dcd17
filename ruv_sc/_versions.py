"""The versions that a methods section should name."""

import platform
from importlib import metadata

from ruv_sc import __version__


def versions() -> str:
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("anndata", "numpy", "scipy"))
    return f"ruv-sc {__version__} (Python {platform.python_version()}, {packages})"
