"""The diagnostic plots of `ruv-sc fit --plots`."""

from argparse import Namespace
from io import BytesIO
from pathlib import Path

import numpy as np
from anndata import AnnData

import ruv_sc
from ruv_sc._cli.parser import PLOTS, SHARING_PLOT
from ruv_sc._errors import InputError, RuvWarning, warn, wording
from ruv_sc._locale import user_path


def plot_paths(arguments: Namespace) -> dict[str, Path]:
    """Where each plot goes. The method is in the name, so that several fits can share a folder."""
    if arguments.plots is None:
        return {}
    folder = user_path(arguments.plots)
    names = (*PLOTS, SHARING_PLOT) if arguments.shrink_across or arguments.differences else PLOTS
    return {name: folder / f"{arguments.method}_{name}.{arguments.plot_format}" for name in names}


def _applies(name: str, adata: AnnData, key: str) -> bool:
    tests = adata.uns[key]["tests"]
    has_factors = f"X_{key}" in adata.obsm and tests["n_factors"].any()
    needs = {
        "controls": tests["n_controls"].any(),
        "factors": has_factors,
        "rle": has_factors,
        "convergence": key == "ruvb",
    }
    return bool(needs.get(name, True))


def draw_plots(adata: AnnData, key: str, paths: dict[str, Path]) -> dict[Path, bytes]:
    """Each file's content. A plot that cannot be drawn must not cost the user the fit."""
    if not paths:
        return {}
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    images = {}
    for name, path in paths.items():
        if not _applies(name, adata, key):
            continue
        try:
            axes = getattr(ruv_sc.pl, name)(adata, key)
        except InputError as error:
            warn(wording(f"The {name} plot was left out. ", error.cause), RuvWarning, error.advice)
            continue
        figure = np.ravel(axes)[0].figure
        figure.savefig(image := BytesIO(), format=path.suffix[1:], dpi=150, bbox_inches="tight")
        pyplot.close(figure)
        images[path] = image.getvalue()
    return images
